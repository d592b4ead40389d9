"""All that a pod's spec says about other pods and about volumes."""

from itertools import chain, islice

from msgspec import Struct

from caei.admission.model.constraints import Constraints
from caei.admission.model.pod_rules import NO_RULES, PodRules
from caei.kube.objects import schema
from caei.kube.objects.placement.conflicts import host_ports, inline_disks
from caei.kube.objects.placement.storage import driver_of
from caei.kube.objects.placement.terms import Selection, on_itself, on_others
from caei.kube.objects.sharing import shared

MAX_RULES, MAX_NODE_REQUIREMENTS = 256, 1000


class Declared(Struct, frozen=True, cache_hash=True):
    """A pod's rules before its claims, and other pods' selectors, are looked up."""

    pod_rules: PodRules = NO_RULES
    selections: tuple[Selection, ...] = ()
    claims: tuple[str, ...] = ()
    ephemeral: tuple[str, ...] = ()  # volumes whose claims are named after the pod
    disks: tuple[str, ...] = ()  # the CSI driver of each that it names itself
    features: tuple[str, ...] = ()  # that its node must declare
    is_cut_short: bool = False  # it is past one of the limits above


NOTHING_DECLARED = Declared()


def declared_by(pod: schema.Pod, constraints: Constraints | None) -> Declared:
    """What a pod declares. Without constraints it is not ours: only its effect on others counts."""
    spec = pod.spec
    effects = chain(
        ((each, None) for each in chain(host_ports(spec), inline_disks(spec))),
        on_others(pod),
        on_itself(pod, constraints) if constraints else (),
    )
    read = list(islice(effects, MAX_RULES + 1))
    claims = [c.claim_name for each in spec.volumes if (c := each.persistent_volume_claim)]
    ephemeral = [each.name for each in spec.volumes if each.ephemeral]
    disks, features = tuple(filter(None, map(driver_of, spec.volumes))), _features(spec)
    if not (read or claims or ephemeral or disks or features):
        return NOTHING_DECLARED
    affinity = spec.affinity
    terms = len(affinity.pod_affinity.required) + len(affinity.node_affinity.preferred)
    declared = Declared(
        sum(dict.fromkeys(own for own, _ in read), NO_RULES),
        tuple(dict.fromkeys(selection for _, selection in read if selection)),
        tuple(dict.fromkeys(claims[:MAX_RULES])),
        tuple(ephemeral[:MAX_RULES]),
        disks[:MAX_RULES],
        features,
        len(read) + terms + len(claims) + len(ephemeral) + len(disks) > MAX_RULES,
    )
    return shared(declared)


def asks_too_much(spec: schema.PodSpec) -> bool:
    """Whether a pod has more requirements of node labels than a round can afford to read."""
    affinity = spec.affinity.node_affinity
    terms = [each.preference for each in affinity.preferred]
    terms += affinity.required.node_selector_terms if affinity.required else ()
    sizes = (len(term.match_expressions) + len(term.match_fields) for term in terms)
    return len(spec.node_selector) + sum(sizes) > MAX_NODE_REQUIREMENTS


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
