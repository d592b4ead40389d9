"""All that a pod's spec says about other pods and about volumes."""

from itertools import chain, islice

from msgspec import Struct

from caei.admission.model.constraints import Constraints
from caei.admission.model.pod_rules import NO_RULES, PodRules
from caei.admission.model.waits import Wait
from caei.kube.objects import schema
from caei.kube.objects.placement.conflicts import host_ports, inline_disks
from caei.kube.objects.placement.sizes import (
    MAX_REQUIREMENTS,
    MAX_RULES,
    TOO_MANY_RULES,
    pod_requirements,
)
from caei.kube.objects.placement.storage import driver_of
from caei.kube.objects.placement.terms import Selection, on_itself, on_others
from caei.kube.objects.sharing import shared


class Declared(Struct, frozen=True, cache_hash=True):
    """A pod's rules before its claims, and other pods' selectors, are looked up."""

    pod_rules: PodRules = NO_RULES
    selections: tuple[Selection, ...] = ()
    claims: tuple[str, ...] = ()
    ephemeral: tuple[str, ...] = ()  # volumes whose claims are named after the pod
    disks: tuple[str, ...] = ()  # the CSI driver of each that it names itself
    features: tuple[str, ...] = ()  # that its node must declare
    past_limit: Wait | None = None  # why it was not read whole


NOTHING_DECLARED = Declared()


def declared_by(
    pod: schema.Pod, constraints: Constraints | None, past_limit: Wait | None = None
) -> Declared:
    """What a pod declares. Without constraints it is not ours: only its effect on others counts."""
    spec = pod.spec
    effects = chain(
        ((each, None) for each in chain(host_ports(spec), inline_disks(spec))),
        () if past_limit and pod_requirements(spec) > MAX_REQUIREMENTS else on_others(pod),
        on_itself(pod, constraints) if constraints else (),
    )
    read = list(islice(effects, MAX_RULES + 1))
    claims = [c.claim_name for each in spec.volumes if (c := each.persistent_volume_claim)]
    ephemeral = [each.name for each in spec.volumes if each.ephemeral]
    disks, features = tuple(filter(None, map(driver_of, spec.volumes))), _features(spec)
    if not (read or claims or ephemeral or disks or features or past_limit):
        return NOTHING_DECLARED
    affinity = spec.affinity
    terms = len(affinity.pod_affinity.required) + len(affinity.node_affinity.preferred)
    count = len(read) + terms + len(claims) + len(ephemeral) + len(disks)
    declared = Declared(
        PodRules.joined(dict.fromkeys(own for own, _ in read)),
        tuple(dict.fromkeys(selection for _, selection in read if selection)),
        tuple(dict.fromkeys(claims[:MAX_RULES])),
        tuple(ephemeral[:MAX_RULES]),
        disks[:MAX_RULES],
        features,
        past_limit or (TOO_MANY_RULES if count > MAX_RULES else None),
    )
    return shared(declared)


def _features(spec: schema.PodSpec) -> tuple[str, ...]:
    """Those that kube-scheduler infers from a pod."""
    needed = (
        {"UserNamespacesHostNetworkSupport"} if spec.host_network and not spec.host_users else set()
    )
    for each in (*spec.init_containers, *spec.containers):
        for rule in each.restart_policy_rules:
            if rule.action == "RestartAllContainers":
                needed.add("RestartAllContainersOnContainerExits")
        for mount in each.volume_mounts:
            if mount.bind_mount_options:
                needed.add("VolumeBindMountOptions")
    return tuple(sorted(needed))
