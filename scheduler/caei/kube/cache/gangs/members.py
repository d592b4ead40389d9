"""What is known of each gang besides its waiting pods: admitted members, and owners."""

from collections import defaultdict
from collections.abc import Callable

from msgspec import Struct

from caei.admission.model.gang_topology import GangTopology
from caei.kube.objects.admitted import Kept
from caei.kube.objects.gangs import Demand, Gang
from caei.kube.objects.jobs import OwnerJob
from caei.kube.objects.operators.adapter import Membership
from caei.kube.objects.pods import Pod

GangKey = tuple[str, str]  # namespace and name


class Member(Struct, frozen=True, gc=False):
    """An admitted pod of a gang, finished or not."""

    namespace: str
    gang: Gang
    demand: Demand
    started: float | None
    outcome: str
    node: str
    topology: GangTopology | None
    selector: tuple[tuple[str, str], ...]  # with a topology; it names the domains that it is in
    counts_claims: bool  # in its demand; earlier releases recorded only what containers ask for
    gang_ends: float
    job: str
    kept: tuple[Kept, ...]

    @property
    def membership(self) -> Membership:
        """Its place in a gang that an owner declares, which it must have."""
        assert self.gang.membership is not None
        return self.gang.membership

    @property
    def has_failed(self) -> bool:
        return self.outcome == "Failed"


class AdmittedGangIndex:
    """The members of each gang. A terminating pod still holds room, but is no longer one."""

    def __init__(self, on_change: Callable[[GangKey], None]) -> None:
        self.owners: dict[str, OwnerJob] = {}  # by UID
        # The watches of live and of finished pods are not in step, so each is its own source.
        self.sources: defaultdict[str, dict[str, Member]] = defaultdict(dict)
        self._uids: dict[GangKey, set[tuple[str, str]]] = {}  # with their sources
        self._on_change = on_change

    def members(self, gang: GangKey) -> list[Member]:
        """In order of UID. Where sources disagree, the pod has finished."""
        found: dict[str, Member] = {}
        for uid, source in sorted(self._uids.get(gang, ())):
            if uid not in found or self.sources[source][uid].outcome:
                found[uid] = self.sources[source][uid]
        return list(found.values())

    def has_started(self, pod: Pod) -> bool:
        """Whether a pod is of a gang that has members."""
        return pod.gang is not None and (pod.namespace, pod.gang.name) in self._uids

    def put(self, source: str, pod: Pod) -> None:
        was_ungated = pod.admitted_to if pod.outcome else not pod.gates
        if pod.gang is None or pod.is_terminating or not was_ungated:
            self.drop(source, pod.uid)
            return
        demand, node = pod.bought or tuple(pod.requested.items()), pod.bound_to or pod.admitted_to
        selector = pod.shape.constraints.selector if pod.topology else ()
        where = node * bool(pod.topology), pod.topology, selector
        facts = *where, bool(pod.bought), pod.gang_ends, pod.job, pod.kept
        member = Member(pod.namespace, pod.gang, demand, pod.started, pod.outcome, *facts)
        if self.sources[source].get(pod.uid) != member:
            self.drop(source, pod.uid)
            self.sources[source][pod.uid] = member
            gang = pod.namespace, pod.gang.name
            self._uids.setdefault(gang, set()).add((pod.uid, source))
            self._on_change(gang)

    def drop(self, source: str, uid: str) -> None:
        if member := self.sources[source].pop(uid, None):
            self._uids[gang := (member.namespace, member.gang.name)].remove((uid, source))
            if not self._uids[gang]:
                del self._uids[gang]
            self._on_change(gang)

    def set_owner(self, uid: str, job: OwnerJob | None) -> None:
        """Record a Job, or with None that it is gone."""
        before = self.owners.pop(uid, None)
        if job:
            self.owners[uid] = job
        for each in filter(None, (before, job) if before != job else ()):
            self._on_change((each.namespace, each.gang))
