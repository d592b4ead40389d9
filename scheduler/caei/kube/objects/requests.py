"""A pod's effective request, by the rules of kube-scheduler 1.37."""

import math
from collections.abc import Callable
from functools import lru_cache

from caei.errors import InputError
from caei.kube.objects import schema
from caei.quantity import parse_quantity, units_per_whole

# Sums are kept in thousandths, the API server's precision for requests, and rounded once.
Milli = dict[str, int]
_BEYOND_ANY_NODE = 10**100


def effective_request(pod: schema.Pod) -> dict[str, int]:
    """What the pod takes from a node, its pod slot included."""
    spec, status = pod.spec, pod.status
    # While a resize is under way the pod holds the larger of what it wants and what it has.
    infeasible = any(
        each.type == "PodResizePending" and each.reason == "Infeasible"
        for each in status.conditions
    )
    wanted = {} if infeasible else _of_containers(spec, lambda each: each.resources.requests)
    total = _largest(wanted, *_as_running(pod, infeasible))

    pod_level = _milli(spec.resources.requests)
    if any(map(_is_pod_level, pod_level)):
        if status.resources is not None:
            pod_level = _largest(
                {} if infeasible else pod_level,
                _milli(status.resources.requests),
                _milli(status.allocated_resources),
            )
        total |= {good: amount for good, amount in pod_level.items() if _is_pod_level(good)}
    return _units(_sum(total, _milli(spec.overhead))) | {"pods": 1}


def allocatable(node: schema.Node) -> dict[str, int]:
    return _units(_milli(node.status.allocatable))


def _as_running(pod: schema.Pod, infeasible: bool) -> tuple[Milli, ...]:
    """What the kubelet has set aside for the pod, and what it has put into effect."""
    status = pod.status
    if status.allocated_resources and status.resources and status.resources.requests:
        return _milli(status.allocated_resources), _milli(status.resources.requests)
    reports = {each.name: each for each in status.container_statuses}
    reports |= {each.name: each for each in status.init_container_statuses}
    if not reports:
        return ()
    unreported = schema.ContainerStatus()

    def allocated(container: schema.Container) -> schema.Quantities | None:
        wanted = None if infeasible else container.resources.requests
        return reports.get(container.name, unreported).allocated_resources or wanted

    def actuated(container: schema.Container) -> schema.Quantities | None:
        return reports.get(container.name, unreported).resources.requests or allocated(container)

    return _of_containers(pod.spec, allocated), _of_containers(pod.spec, actuated)


def _of_containers(
    spec: schema.PodSpec, requests: Callable[[schema.Container], schema.Quantities | None]
) -> Milli:
    """The peak: each init container runs beside the sidecars before it, the rest beside all."""
    sidecars: Milli = {}
    peak: Milli = {}
    for container in spec.init_containers:
        # Only its own goods are looked at, so that many containers take no quadratic time.
        for good, amount in _milli(requests(container)).items():
            peak[good] = max(peak.get(good, 0), together := sidecars.get(good, 0) + amount)
            if container.restart_policy == "Always":
                sidecars[good] = together
    return _largest(_sum(sidecars, *(_milli(requests(each)) for each in spec.containers)), peak)


def _is_pod_level(good: str) -> bool:
    return good in ("cpu", "memory") or good.startswith("hugepages-")


def _milli(quantities: schema.Quantities | None) -> Milli:
    return {good: thousandths(text) for good, text in quantities.items()} if quantities else {}


@lru_cache(maxsize=4096)
def thousandths(quantity: str | float) -> int:
    """A quantity in thousandths, rounded up."""
    try:
        return math.ceil(parse_quantity(str(quantity)) * 1000)
    except InputError:  # the API server takes exponents that would take minutes to expand
        return _BEYOND_ANY_NODE


def _units(amounts: Milli) -> dict[str, int]:
    return {good: -(-n * units_per_whole(good) // 1000) for good, n in amounts.items() if n > 0}


def _sum(first: Milli, *others: Milli) -> Milli:
    total = dict(first)
    for other in others:
        for good, amount in other.items():
            total[good] = total.get(good, 0) + amount
    return total


def _largest(first: Milli, *others: Milli) -> Milli:
    most = dict(first)
    for other in others:
        for good, amount in other.items():
            if amount > most.get(good, -1):
                most[good] = amount
    return most
