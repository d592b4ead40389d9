"""Checking each preemption against the terms, on the cluster as it will be by then."""

from collections import Counter
from collections.abc import Iterator, Mapping
from fractions import Fraction
from functools import cached_property

from msgspec.structs import replace

from caei.admission.audit.prices import node_finder
from caei.admission.audit.room import Nodes
from caei.admission.audit.screen import Screen
from caei.admission.decision import Decision
from caei.admission.model.holds import Cause
from caei.admission.model.jobs import Admission, Job, RunningJob, Via, total_demand
from caei.admission.model.preemption import (
    BONUS_SECONDS,
    LEAST_PRICE,
    WAIT_PART,
    Preemption,
    can_be_stopped,
    leaving,
)
from caei.admission.model.snapshot import Policy, Snapshot
from caei.admission.model.usage import add_usage
from caei.admission.queue.table import JobTable

_ROUNDING = Fraction(1_000_001, 1_000_000)


class Future:
    """The cluster once the terminating jobs have gone, and the winners have started."""

    def __init__(self, snapshot: Snapshot, policy: Policy, decision: Decision) -> None:
        self._snapshot, self._policy = snapshot, policy
        self._then = replace(snapshot, usage=snapshot.usage.copy())
        self._usage, self._by_tenant = self._then.usage, policy.incomes == "tenant"
        self._disruptions, self._held_nodes = Counter(snapshot.disruptions), set[str]()
        self._started = {each.job.key for each in decision.admissions}
        for node, devices in snapshot.usage.releasing.items():
            add_usage(self._usage.used, node, devices, -1)
        for running in leaving(snapshot.usage.terminating.values(), snapshot.now):
            self._count(running, -1)
        held = {h.owner: h.nodes for h in decision.memory.holds if h.cause is Cause.PREEMPTION}
        for job in JobTable.of(snapshot.jobs).only(
            held.keys() - {each.job.key for each in decision.preemptions}
        ):
            self.start(job, held[job.key])
            self._held_nodes.update(held[job.key])

    def start(self, job: Job, nodes: tuple[str, ...]) -> None:
        for shape, node in zip(job.pods, nodes, strict=True):
            self._usage.occupy(node, shape)
            self._usage.charge(job.tenant, shape, +1, job.namespace)

    def intrusion(self, admission: Admission) -> str:
        """Why an admission would leave a winner too little, in words; nothing if it would not."""
        if self._held_nodes.isdisjoint(admission.nodes):
            return ""
        fault = Nodes(self._then).lack(admission)
        return fault and f"takes a winner's room: it {fault}"

    def preempt(self, preemption: Preemption) -> str:
        """Which term a preemption breaks, in words. If none, nothing, and it is carried out."""
        job, victims = preemption.job, [each.job for each in preemption.victims]
        if not (self._policy.preemption and job.may_preempt and victims):
            return "may not preempt, or has no victim"
        if job.key in self._started:
            return "starts without its victims' room"
        for victim in victims:
            is_running = self._usage.running.get(victim.nodes[0], {}).get(victim.key) == victim
            if not (is_running and can_be_stopped(victim) and victims.count(victim) == 1):
                return f"stops {victim.key}, which is not to be stopped"
        shares = {victim.key: self._shares(job, job, victim) for victim in victims}
        for victim in victims:
            self._count(victim, -1)
            self._disruptions.subtract(victim.budgets)
        if fault := next(self._faults(preemption, victims, shares), ""):
            for victim in victims:
                self._count(victim, +1)
                self._disruptions.update(victim.budgets)
        else:
            self.start(job, preemption.nodes)
            self._held_nodes.update(preemption.nodes)
        return fault

    def _faults(
        self,
        preemption: Preemption,
        victims: list[RunningJob],
        shares: Mapping[str, tuple[Fraction, Fraction]],
    ) -> Iterator[str]:
        job, now = preemption.job, self._snapshot.now
        for victim in victims:
            if any(self._disruptions[budget] < 0 for budget in victim.budgets):
                yield f"breaks a disruption budget of {victim.key}"
            if not self._may(job, victim, shares[victim.key]):
                yield f"has no right to stop {victim.key}"
        is_owed = shares[victims[0].key][0] <= self._fair_share * _ROUNDING or all(
            v.priority < job.priority and (v.tenant == job.tenant or not self._by_tenant)
            for v in victims
        )
        seconds = WAIT_PART * max(0.0, now - job.created) + BONUS_SECONDS * is_owed
        lost = sum(self._size(total_demand(v.pods)) * Fraction(v.unsaved(now)) for v in victims)
        if lost > self._size(job.demand) * Fraction(seconds) * _ROUNDING:
            yield "destroys more work than its budget"
        start = Admission(job, preemption.nodes, 0, Via.RESERVATION, preemption.order)
        if fault := Nodes(self._then).admit(start):
            yield f"would not fit: it {fault}"

    def _may(self, job: Job, victim: RunningJob, shares: tuple[Fraction, Fraction]) -> bool:
        if self._by_tenant and victim.tenant != job.tenant:
            kept = self._shares(victim, job, victim)
            return all(its * _ROUNDING >= won for its, won in zip(kept, shares, strict=True))
        is_smaller = self._size(total_demand(victim.pods)) < self._size(job.demand)
        is_junior = self._by_tenant and victim.created > job.created and is_smaller
        return victim.priority < job.priority or (victim.priority == job.priority and is_junior)

    def _shares(
        self, of: Job | RunningJob, job: Job, victim: RunningJob
    ) -> tuple[Fraction, Fraction]:
        """What the tenant `of` the job or the victim holds, for its weight. The job counts.

        First its share of the cluster; then its share of the victim's main good, in pods that
        could run on the job's nodes.
        """
        total, added = self._snapshot.node_set.total, job.demand if of is job else {}
        held, weight = self._usage.by_tenant.get(of.tenant, {}), self._snapshot.weight(of.tenant)
        overall = max(Fraction(held.get(g, 0) + added.get(g, 0), total[g]) for g in total)
        demand, nodes_for, nodes = total_demand(victim.pods), node_finder(self._snapshot), 0
        good = max(total, key=lambda g: self._price(g) / total[g] * demand.get(g, 0))
        for pod in job.pods:
            nodes |= nodes_for(pod.constraints)
        disputed = added.get(good, 0) + sum(
            totals[of.tenant].get(good, 0)
            for constraints, totals in self._usage.by_constraints.items()
            if of.tenant in totals and nodes_for(constraints) & nodes
        )
        return overall / weight, disputed / weight

    @cached_property
    def _fair_share(self) -> Fraction:
        tenants = {
            *self._snapshot.usage.by_tenant,
            *Screen.of(self._snapshot).tenants_of(self._snapshot.jobs),
        }
        return 1 / sum(map(self._snapshot.weight, tenants), Fraction())

    def _count(self, job: RunningJob, sign: int) -> None:
        self._usage.index(job, sign)
        for shape, node in zip(job.pods, job.nodes, strict=True):
            self._usage.charge(job.tenant, shape, sign, job.namespace)
            self._usage.occupy(node, shape, sign)

    def _price(self, good: str) -> float:
        return max(self._snapshot.scarcity.get(good, 0), LEAST_PRICE)

    def _size(self, demand: Mapping[str, int]) -> Fraction:
        total = self._snapshot.node_set.total
        parts = (Fraction(self._price(g)) * demand.get(g, 0) / total[g] for g in total)
        return sum(parts, Fraction())
