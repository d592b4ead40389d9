"""Charging a tenant for the pods that its running gangs have lost.

A replacement starts ahead of the market. If a lost pod's place were free, a tenant could delete
most of a gang, win more room with its lower share, and then take the first room back too.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence

from caei.admission.model.jobs import Shape
from caei.admission.model.usage import Usage, add_usage
from caei.kube.cache.gangs.members import GangKey, Member
from caei.kube.objects.gangs import Requests
from caei.kube.objects.pods import Pod


class Vacancies:
    """Charges each gang's tenant up to what the gang was admitted with, while any of it runs."""

    def __init__(self, tenant_of: Callable[[str], str], usage: Usage) -> None:
        self._tenant_of, self._usage = tenant_of, usage
        self._holding: dict[GangKey, dict[str, Pod]] = {}  # the pods that hold room, by UID
        self._charged: dict[GangKey, tuple[str, list[Shape]]] = {}  # with the tenant
        self._changed: set[GangKey] = set()

    def count(self, pod: Pod, sign: int) -> None:
        """Count a gang's pod that holds room, or with a sign of -1 undo that."""
        assert pod.gang is not None
        pods = self._holding.setdefault(gang := (pod.namespace, pod.gang.name), {})
        if sign > 0:
            pods[pod.uid] = pod
        else:
            del pods[pod.uid]
        self.revisit(gang)
        if not pods:
            del self._holding[gang]
            self._changed.discard(gang)
            self._charge(gang, [])

    def revisit(self, gang: GangKey) -> bool:
        """Note that a gang's members have changed. True if it has vacancies."""
        if gang in self._holding:
            self._changed.add(gang)
        return gang in self._charged

    def settle(self, members_of: Callable[[GangKey], Sequence[Member]]) -> None:
        """Bring the charges up to date."""
        while self._changed:
            gang = self._changed.pop()
            self._charge(gang, _lacking(list(self._holding[gang].values()), members_of(gang)))

    def _charge(self, gang: GangKey, shapes: list[Shape]) -> None:
        now = self._tenant_of(gang[0]), shapes
        for sign, (tenant, its) in ((-1, self._charged.pop(gang, ("", []))), (+1, now)):
            for shape in its:
                self._usage.charge(tenant, shape, sign)
                add_usage(self._usage.vacant, tenant, shape.demand, sign)
        if shapes:
            self._charged[gang] = now


def _lacking(holding: Sequence[Pod], members: Sequence[Member]) -> list[Shape]:
    """For each start of a gang: what it recorded, less what its pods hold or have finished with."""
    paid, starts = (
        defaultdict[str, Counter[str]](Counter),
        defaultdict[tuple[str, ...], set[Requests]](set),
    )
    sample: dict[tuple[str, ...], Pod] = {}
    for pod in sorted(holding, key=lambda pod: pod.uid):
        assert pod.gang is not None
        paid[pod.gang.owner].update(dict(pod.charge))
        if not (pod.gates or pod.is_terminating):
            starts[pod.gang.owners].add(pod.gang.requests)
            sample[pod.gang.owners] = pod
    for member in (each for each in members if each.outcome == "Succeeded"):
        paid[member.gang.owner].update(dict(member.demand))
    shapes = []
    for owners, recorded in starts.items():
        lack = Counter[str]()
        for demand, pods in (each for requests in recorded for each in requests):
            lack.update({good: amount * pods for good, amount in demand})
        for owner in owners:
            lack -= paid[owner]
        shapes += [Shape(lack, sample[owners].shape.constraints)] * bool(lack)
    return shapes
