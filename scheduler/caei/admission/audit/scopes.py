"""Plain sums of what is held on some of the nodes, for guarantees and limits."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from functools import cached_property

from caei.admission.model.guarantees import Guarantee, in_force
from caei.admission.model.jobs import Job, RunningJob, total_demand
from caei.admission.model.scopes import Scope
from caei.admission.model.snapshot import Snapshot


def is_in(snapshot: Snapshot, name: str, scope: Scope) -> bool:
    topology = snapshot.node_set.topology
    if name not in topology.index:
        return not scope.selector
    return scope.has(topology.nodes[topology.index[name]].labels)


def charge_within(
    snapshot: Snapshot, job: Job | RunningJob, nodes: Sequence[str], scope: Scope
) -> Counter[str]:
    """What a job's pods count as on the nodes of a scope."""
    total = Counter[str]()
    for pod, node in zip(job.pods, nodes, strict=True):
        total.update(pod.charge if is_in(snapshot, node, scope) else {})
    return total


class Running:
    """A snapshot's running jobs, by tenant."""

    def __init__(self, snapshot: Snapshot) -> None:
        self._snapshot = snapshot

    def of(self, tenant: str) -> Iterable[RunningJob]:
        return self._by_tenant[tenant].values()

    @cached_property
    def _by_tenant(self) -> dict[str, dict[str, RunningJob]]:
        found = defaultdict[str, dict[str, RunningJob]](dict)
        for jobs in self._snapshot.usage.running.values():
            for key, job in jobs.items():
                found[job.tenant][key] = job
        return found


class Guarantees:
    """Judges preemptions by the guarantees.

    A round may move its admissions afterwards, so those count in favour of each preemption.
    """

    def __init__(self, snapshot: Snapshot) -> None:
        self._snapshot, self._running = snapshot, Running(snapshot)
        self._of = defaultdict[str, list[Guarantee]](list)
        for each in in_force(snapshot):
            self._of[each.tenant].append(each)
        self._gone: set[str] = set()
        self._admitted, self._won = list[Job](), list[tuple[Job, Sequence[str]]]()

    def count_ends(self, jobs: Iterable[RunningJob]) -> None:
        self._gone.update(job.key for job in jobs)

    def count_admission(self, job: Job) -> None:
        self._admitted.append(job)

    def count_winner(self, job: Job, nodes: Sequence[str]) -> None:
        self._won.append((job, nodes))

    def cover(self, job: Job, nodes: Sequence[str], victims: Sequence[RunningJob]) -> bool:
        """Whether a job is within a guarantee on these nodes, and stops only its borrowers."""
        for each in self._of[job.tenant]:
            if not all(is_in(self._snapshot, node, each.scope) for node in nodes):
                continue
            winners = [its for its in self._won if its[0].tenant == job.tenant]
            held = self._held(each, [*winners, (job, nodes)], ())
            if each.applies_to(job.pods) and each.has_room_for({g: held[g] for g in job.demand}):
                is_own = any(victim.tenant == job.tenant for victim in victims)
                if not (is_own or self.shield(victims, each)):
                    return True
        return False

    def shield(self, victims: Sequence[RunningJob], claimed: Guarantee | None = None) -> bool:
        """Whether some tenant would lose a job that it has not borrowed room for."""
        for each in (each for t in {v.tenant for v in victims} for each in self._of[t]):
            if claimed and each.gives_way_to(claimed, self._snapshot.node_set):
                continue
            inside = [
                victim
                for victim in victims
                if victim.tenant == each.tenant and each.applies_to(victim.pods)
                if all(is_in(self._snapshot, node, each.scope) for node in victim.nodes)
            ]
            held = self._held(each, [], inside)
            for job in self._admitted:
                held.update(job.demand if job.tenant == each.tenant else {})
            before_last = (held + Counter(total_demand(last.pods)) for last in inside)
            if inside and all(map(each.has_room_for, before_last)):
                return True
        return False

    def _held(
        self,
        guarantee: Guarantee,
        more: Sequence[tuple[Job, Sequence[str]]],
        less: Sequence[RunningJob],
    ) -> Counter[str]:
        gone, held = self._gone | {job.key for job in less}, Counter[str]()
        staying = (job for job in self._running.of(guarantee.tenant) if job.key not in gone)
        placed = [(job.pods, nodes) for job, nodes in more] + [(j.pods, j.nodes) for j in staying]
        for pods, nodes in (each for each in placed if guarantee.applies_to(each[0])):
            for pod, node in zip(pods, nodes, strict=True):
                is_open = node in self._snapshot.node_set.index
                if is_open and is_in(self._snapshot, node, guarantee.scope):
                    held.update(pod.demand)
        return held
