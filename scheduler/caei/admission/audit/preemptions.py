"""Checking each preemption against the terms, on the cluster as it will be by then."""

from collections import Counter
from collections.abc import Iterator, Mapping
from fractions import Fraction

from msgspec.structs import replace

from caei.admission.audit.pod_rules import broken_rules
from caei.admission.audit.room import unsafe
from caei.admission.audit.screen import Screen
from caei.admission.decision import Decision
from caei.admission.model.jobs import Admission, Job, RunningJob, Via, total_demand
from caei.admission.model.preemption import (
    ALLOWANCE_SECONDS,
    LEAST_PRICE,
    MAX_STOPS,
    WAIT_PART,
    Preemption,
)
from caei.admission.model.snapshot import Policy, Snapshot
from caei.admission.model.usage import add_usage
from caei.admission.queue.table import JobTable

_ROUNDING = Fraction(1_000_001, 1_000_000)


def unjustified(snapshot: Snapshot, policy: Policy, decision: Decision) -> Iterator[str]:
    """The terms that the preemptions break, in words."""
    if not decision.preemptions:
        return
    if not policy.preemption:
        yield "preemption is off"
    checker, done = _Checker(snapshot, policy), 0
    held = decision.reservation_state.nominations.keys() - {p.job.key for p in decision.preemptions}
    for job in JobTable.of(snapshot.jobs).only(held):
        checker.start(job, decision.reservation_state.nominations[job.key].nodes)
    for each in decision.preemptions:
        for admission in decision.admissions[done : each.turn]:
            checker.start(admission.job, admission.nodes)
        done = each.turn
        yield from (f"{each.job.key} {fault}" for fault in checker.faults(each))
    started = {each.job.key for each in decision.admissions}
    for each in (each for each in decision.preemptions if each.job.key in started):
        yield f"{each.job.key} starts without its victims' room"
    yield from checker.overcommitted(decision.admissions[done:])


class _Checker:
    def __init__(self, snapshot: Snapshot, policy: Policy) -> None:
        self._future = replace(snapshot, usage=snapshot.usage.copy())
        self._usage, self._by_tenant = self._future.usage, policy.incomes == "tenant"
        self._disruptions, self._winners = Counter(snapshot.disruptions), set[str]()
        jobs = JobTable.of(snapshot.jobs)
        tenants = {*self._usage.by_tenant, *Screen.of(jobs, snapshot.node_set).tenants_of(jobs)}
        self._fair_share = 1 / sum(map(snapshot.weight, tenants), Fraction())
        for node, devices in snapshot.usage.releasing.items():
            add_usage(self._usage.used, node, devices, -1)
        for job in snapshot.usage.terminating.values():
            self._stop(job, frees_room=(job.gone_by or 0) > snapshot.now)

    def start(self, job: Job, nodes: tuple[str, ...]) -> None:
        for shape, node in zip(job.pods, nodes, strict=True):
            self._usage.occupy(node, shape)
            self._usage.charge(job.tenant, shape, +1, job.namespace)

    def overcommitted(self, later: list[Admission]) -> Iterator[str]:
        """Whether the round went on to sell a winner's room."""
        near = [each for each in later if not self._winners.isdisjoint(each.nodes)]
        return unsafe(self._future, Decision(near))

    def faults(self, preemption: Preemption) -> Iterator[str]:
        job, victims = preemption.job, [each.job for each in preemption.victims]
        share, now = self._share(job.tenant, job.demand), self._future.now
        if not (job.may_preempt and victims):
            yield "may not preempt, or has no victim"
        for victim in victims:
            is_running = self._usage.running.get(victim.nodes[0], {}).get(victim.key) == victim
            if not (is_running and victim.is_preemptible and victim.stops < MAX_STOPS):
                yield f"stops {victim.key}, which is not to be stopped"
            self._disruptions.subtract(victim.budgets)
            if any(self._disruptions[budget] < 0 for budget in victim.budgets):
                yield f"breaks a disruption budget of {victim.key}"
            self._stop(victim)
        yield from (
            f"has no right to stop {v.key}" for v in victims if not self._may(job, v, share)
        )

        is_owed = share <= self._fair_share * _ROUNDING or all(
            v.priority < job.priority and (v.tenant == job.tenant or not self._by_tenant)
            for v in victims
        )
        seconds = WAIT_PART * max(0.0, now - job.created) + ALLOWANCE_SECONDS * is_owed
        lost = sum(self._size(total_demand(v.pods)) * Fraction(v.unsaved(now)) for v in victims)
        if lost > self._size(job.demand) * Fraction(seconds) * _ROUNDING:
            yield "destroys more work than its budget"

        start = Decision([Admission(job, preemption.nodes, 0, Via.RESERVATION, preemption.order)])
        yield from (f"would not fit: {fault}" for fault in unsafe(self._future, start))
        yield from (f"would not fit: {fault}" for fault in broken_rules(self._future, start))
        self.start(job, preemption.nodes)
        self._winners.update(preemption.nodes)

    def _may(self, job: Job, victim: RunningJob, share: Fraction) -> bool:
        if self._by_tenant and victim.tenant != job.tenant:
            return self._share(victim.tenant, {}) * _ROUNDING >= share
        is_smaller = self._size(total_demand(victim.pods)) < self._size(job.demand)
        is_junior = self._by_tenant and victim.created > job.created and is_smaller
        return victim.priority < job.priority + is_junior

    def _stop(self, job: RunningJob, frees_room: bool = True) -> None:
        self._usage.index(job, -1)
        for shape, node in zip(job.pods, job.nodes, strict=True):
            self._usage.charge(job.tenant, shape, -1, job.namespace)
            if frees_room:
                self._usage.occupy(node, shape, -1)

    def _size(self, demand: Mapping[str, int]) -> Fraction:
        scarcity, total = self._future.scarcity, self._future.node_set.total
        prices = {good: Fraction(max(scarcity.get(good, 0), LEAST_PRICE)) for good in total}
        return sum((prices[g] * demand.get(g, 0) / total[g] for g in total), Fraction())

    def _share(self, tenant: str, added: Mapping[str, int]) -> Fraction:
        held, total = self._usage.by_tenant.get(tenant, {}), self._future.node_set.total
        parts = (Fraction(held.get(g, 0) + added.get(g, 0), total[g]) for g in total)
        return max(parts) / self._future.weight(tenant)
