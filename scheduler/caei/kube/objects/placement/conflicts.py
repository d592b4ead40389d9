"""What only one pod on a node may hold: host ports, and disks that the pod names itself."""

from collections.abc import Iterator

from caei.admission.model.pod_rules import NODE, Avoid, Mark, PodRules, Role
from caei.kube.objects import schema

_EVERY_ADDRESS = ("", "0.0.0.0")


def host_ports(spec: schema.PodSpec) -> Iterator[PodRules]:
    """A port on every address conflicts with that port on any one."""
    sidecars = (each for each in spec.init_containers if each.restart_policy == "Always")
    for port in (port for each in (*sidecars, *spec.containers) for port in each.ports):
        if (number := port.host_port or port.container_port * spec.host_network) > 0:
            name = f"host port {number}/{port.protocol}"
            yield _holding(name, name, None if port.host_ip in _EVERY_ADDRESS else port.host_ip)


def inline_disks(spec: schema.PodSpec) -> Iterator[PodRules]:
    """Pods may share a disk if all only read it, except on EBS."""
    for volume in spec.volumes:
        if disk := volume.aws_elastic_block_store:
            yield _holding(
                f"another pod's use of its disk {volume.name}", f"ebs {disk.volume_id}", None
            )
        elif disk := volume.gce_persistent_disk or volume.iscsi or volume.rbd:
            for monitor in disk.monitors or ("",):
                which = repr((disk.pd_name, disk.iqn, monitor, disk.pool, disk.image))
                name = f"another pod's use of its disk {volume.name}"
                yield _holding(name, which, "" if disk.read_only else None)


def _holding(name: str, thing: str, part: str | None) -> PodRules:
    """The rules for holding all of a thing (None), a named part of it, or a share ("")."""
    somehow, whole = Mark(Role.CONFLICT, thing), Mark(Role.CONFLICT, f"{thing}, whole")
    if part is None:
        return PodRules((somehow, whole), (Avoid(name, somehow, NODE),))
    own = (Mark(Role.CONFLICT, f"{thing} at {part}"),) if part else ()
    return PodRules((somehow, *own), tuple(Avoid(name, mark, NODE) for mark in (whole, *own)))
