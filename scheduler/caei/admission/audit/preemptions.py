"""Checking each preemption against the terms, on the cluster as it will be by then."""

from collections import Counter
from collections.abc import Iterator, Mapping
from fractions import Fraction
from functools import cached_property

from msgspec.structs import replace

from caei.admission.audit.prices import node_finder
from caei.admission.audit.room import Nodes
from caei.admission.audit.scopes import Guarantees
from caei.admission.audit.screen import Screen
from caei.admission.decision import Decision
from caei.admission.model.holds import Cause
from caei.admission.model.jobs import Admission, Job, RunningJob, Via, total_demand
from caei.admission.model.preemption import (
    BONUS_SECONDS,
    LEAST_PRICE,
    WAIT_PART,
    Ground,
    Preemption,
    can_be_stopped,
    ends_in_time,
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
        self._given_back: set[tuple[str, int]] = set()  # places in Jobs' orders of removal
        self._started = {each.job.key for each in decision.admissions}
        for node, devices in snapshot.usage.releasing.items():
            add_usage(self._usage.used, node, devices, -1)
        self._guarantees = Guarantees(snapshot)
        self._guarantees.count_ends(going := leaving(snapshot))
        for running in going:
            self._usage.count(running, -1)
        bookings = (each for each in decision.memory.bookings if each.hold)
        self._bookings = [each for each in bookings if each.booking.window.start <= snapshot.now]
        held = {h.owner: h.nodes for h in decision.memory.holds if h.cause is Cause.PREEMPTION}
        for job in JobTable.of(snapshot.jobs).only(
            held.keys() - {each.job.key for each in decision.preemptions}
        ):
            self.start(job, held[job.key])
            self._held_nodes.update(held[job.key])

    def start(self, job: Job, nodes: tuple[str, ...]) -> None:
        self._guarantees.count_admission(job)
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
        """The rule that a preemption breaks, in words. If none, apply it and return ""."""
        job, victims, now = preemption.job, preemption.cleared, self._snapshot.now
        if not (self._policy.preemption and job.may_preempt and victims):
            return "may not preempt, or has no victim"
        if job.key in self._started:
            return "starts without its victims' room"
        for victim in victims:
            is_running = self._usage.running.get(victim.nodes[0], {}).get(victim.key) == victim
            if not (is_running and can_be_stopped(victim) and victims.count(victim) == 1):
                return f"stops {victim.key}, which is not to be stopped"
        for each in preemption.victims:
            if each.ground not in (Ground.BOOKING, Ground.GUARANTEE) and ends_in_time(
                each.job, now
            ):
                return f"stops {each.job.key}, which ends by itself in time"
        removed = {each.job.removal for each in preemption.victims if each.job.removal}
        places = self._given_back | {(each.job, each.place) for each in removed}
        if any(each.place and (each.job, each.place - 1) not in places for each in removed):
            return "takes a pod that its Job would not give back yet"
        if not all(ends_in_time(each, now) for each in preemption.awaited):
            return "waits for a job that does not end in time"
        shares = {victim.key: self._shares(job, job, victim) for victim in victims}
        budgets = [budget for each in preemption.victims for budget in each.job.budgets]
        self._disruptions.subtract(budgets)
        for victim in victims:
            self._usage.count(victim, -1)
        if fault := next(self._faults(preemption, victims, shares), ""):
            self._disruptions.update(budgets)
            for victim in victims:
                self._usage.count(victim, +1)
        else:
            self.start(job, preemption.nodes)
            self._given_back = places
            self._guarantees.count_winner(job, preemption.nodes)
            self._guarantees.count_ends(victims)
            self._held_nodes.update(preemption.nodes)
        return fault

    def _faults(
        self,
        preemption: Preemption,
        victims: list[RunningJob],
        shares: Mapping[str, tuple[Fraction, Fraction]],
    ) -> Iterator[str]:
        job = preemption.job
        for victim in (each.job for each in preemption.victims):
            if any(self._disruptions[budget] < 0 for budget in victim.budgets):
                yield f"breaks a disruption budget of {victim.key}"
        is_owner = self._is_within_booking(job, victims)
        if not (is_owner or self._guarantees.cover(job, preemption.nodes, victims)):
            yield from self._faults_of_rights(preemption, victims, shares)
        start = Admission(job, preemption.nodes, 0, Via.RESERVATION, preemption.order)
        if fault := Nodes(self._then).admit(start):
            yield f"would not fit: it {fault}"

    def _is_within_booking(self, job: Job, victims: list[RunningJob]) -> bool:
        """Whether it asks for no more than its namespace booked, and stops only others there."""
        nodes, goods, booked = set[str](), set[str](), Counter[str]()
        for each in self._bookings:
            if each.hold and each.booking.namespace == job.namespace:
                nodes.update(each.hold.nodes)
                goods.update(dict(each.booking.amounts))
                booked.update(total_demand(each.hold.pods))
        return all(job.demand.get(good, 0) <= booked[good] for good in goods) and all(
            each.namespace != job.namespace and (each.removal or not nodes.isdisjoint(each.nodes))
            for each in victims
        )

    def _faults_of_rights(
        self,
        preemption: Preemption,
        victims: list[RunningJob],
        shares: Mapping[str, tuple[Fraction, Fraction]],
    ) -> Iterator[str]:
        job, now = preemption.job, self._snapshot.now
        for victim in victims:
            if not self._may(job, victim, shares[victim.key]):
                yield f"has no right to stop {victim.key}"
        if self._guarantees.shield([each for each in victims if each.tenant != job.tenant]):
            yield "stops a job that is within its tenant's guarantee"
        is_owed = shares[victims[0].key][0] <= self._fair_share * _ROUNDING or all(
            v.priority < job.priority and (v.tenant == job.tenant or not self._by_tenant)
            for v in victims
        )
        seconds = WAIT_PART * max(0.0, now - job.waits_since) + BONUS_SECONDS * is_owed
        stopped = (each.job for each in preemption.victims)
        lost = sum(self._size(total_demand(v.pods)) * Fraction(v.unsaved(now)) for v in stopped)
        if lost > self._size(job.demand) * Fraction(seconds) * _ROUNDING:
            yield "destroys more work than its budget"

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

    def _price(self, good: str) -> float:
        return max(self._snapshot.scarcity.get(good, 0), LEAST_PRICE)

    def _size(self, demand: Mapping[str, int]) -> Fraction:
        total = self._snapshot.node_set.total
        parts = (Fraction(self._price(g)) * demand.get(g, 0) / total[g] for g in total)
        return sum(parts, Fraction())
