"""What a round promises, checked by plain loops. Each check returns how much it had to judge."""

import itertools
import math
import random
from collections import Counter
from fractions import Fraction

from msgspec.structs import replace

from caei.admission.audit.room import Nodes
from caei.admission.model.holds import Cause
from caei.admission.model.jobs import Admission, Hand, RunningJob, Shape, Via
from caei.admission.model.memory import Cache
from caei.admission.model.nodes import NodeSet
from caei.admission.model.pod_rules import PodRules
from caei.admission.model.preemption import leaving
from caei.admission.model.snapshot import Policy, Snapshot
from caei.admission.model.waits import Reason
from tests.support.builders import hold, started
from tests.support.calendar import backfills, delays_no_reservation, keeps_off_windows
from tests.support.large import decide
from tests.support.owners import (
    guarantee_is_met_or_on_its_way,
    guarantee_stops_only_borrowers,
    history_alone_stops_nobody,
    pauses_hold,
)

_HELD_BACK = (Reason.NAMESPACE_LIMIT, Reason.DRIVER_LIMIT, Reason.OVER_LIMIT, Reason.SEARCH_LIMIT)
_HELD_BACK += (Reason.PAUSED, Reason.GUARANTEED)


def no_fault(snapshot, policy, decision):
    assert decision.faults == []
    return 1


def safe(snapshot, policy, decision):
    nodes, used, held = {n.name: n for n in snapshot.node_set.nodes}, Counter(), Counter()
    for each in decision.admissions:
        held.update({(each.job.namespace, good): n for good, n in each.job.demand.items()})
        for shape, name in zip(each.job.pods, each.nodes, strict=True):
            assert nodes[name].suits(shape.constraints)
            used.update({(name, good): amount for good, amount in shape.demand.items()})
    for (name, good), amount in used.items():
        before = snapshot.usage.used.get(name, {}).get(good, 0)
        evicted = snapshot.usage.fillers.get(name, {}).get(good, 0)
        assert before - evicted + amount <= nodes[name].allocatable[good]
    limited = [(name, good) for name, good in held if good in snapshot.limits.get(name, {})]
    for name, good in limited:
        before = snapshot.usage.by_namespace.get(name, {}).get(good, 0)
        its = (each.job.key for each in decision.admissions if each.job.namespace == name)
        surge = max(snapshot.surges.get(key, {}).get(good, 0) for key in its)
        assert before + held[name, good] <= snapshot.limits[name][good] + surge
    return len(limited)


def held_room_is_not_sold(snapshot, policy, decision):
    """A reservation yields only to jobs that are owed, and with job incomes to a priority."""
    jobs, checked = {job.key: job for job in snapshot.jobs}, 0
    earlier = {
        (h.owner, h.cause, h.nodes) for h in snapshot.memory.holds if h.start <= snapshot.now
    }
    for each in decision.memory.holds:
        is_kept = (each.owner, each.cause, each.nodes) in earlier and each.start <= snapshot.now
        if is_kept and len(each.pods) == 1 and each.nodes[0] not in snapshot.usage.fillers:
            is_firm = policy.incomes == "tenant" or each.cause is Cause.PREEMPTION
            sold = [a for a in decision.admissions if a.via is not Via.RESERVATION]
            sold = [a for a in sold if is_firm or a.job.priority <= jobs[each.owner].priority]
            before, after = (_free(snapshot, its, *each.nodes) for its in ([], sold))
            assert all(after[g] >= min(n, before[g]) for g, n in each.pods[0].demand.items())
            checked += 1
    return checked


def priced(snapshot, policy, decision):
    for market in decision.markets:
        cost = _costs(market, snapshot, decision, policy)
        if policy.incomes == "tenant":
            assert market.leontief_welfare is None
        elif all(job.priced_minutes == 1440 for job in [*market.winners, *market.losers]):
            assert len(market.winners) >= market.leontief_welfare
        assert all(cost[job.key] <= 1 for job in market.winners)
        assert all(cost[job.key] >= 1 for job in market.losers)
        won = [(job.created, job.key) for job in market.winners if cost[job.key] == 1]
        lost = [(job.created, job.key) for job in market.losers if cost[job.key] == 1]
        assert all(older < younger for older in won for younger in lost)
    return sum(bool(market.losers) for market in decision.markets)


def no_envy(snapshot, policy, decision):
    checked = 0
    ahead = [each.job for each in decision.admissions if each.via is not Via.MARKET]
    jobs = [*ahead, *(job for market in decision.markets for job in market.winners)]
    is_whole = not _opens_room(decision) and sum(len(j.pods) for j in jobs) < snapshot.max_starts
    for market in decision.markets if is_whole else ():
        cost = _costs(market, snapshot, decision, policy)
        left = [job for job in [*market.winners, *market.losers] if job.key in decision.waiting]
        if policy.incomes == "tenant":  # the rest stand in line behind these
            left = {job.tenant: job for job in left[::-1]}.values()
        bumpers = {(job.namespace, job.user) for job in snapshot.jobs if job.bumped_by}
        left = [job for job in left if (job.namespace, job.user) not in bumpers]
        left = [job for job in left if not _may_be_barred(snapshot, policy, job)]
        left = {(job.pods, cost[job.key]): job for job in left if not _is_driver(job)}.values()
        for each in (each for each in decision.admissions if each.job.key in cost):
            paid = cost[each.job.key] * (1 - 1e-12)  # far behind the margin, floats give the order
            if cheaper := [job for job in left if cost[job.key] < paid]:
                after = _after(snapshot, decision, without=each)
                assert [job.key for job in cheaper if could_start(after, job)] == []
                checked += len(cheaper)
    return checked


def no_waste(snapshot, policy, decision):
    """Room that the round itself opened, or had no time to sell, is sold by the rounds after it."""
    for turn in itertools.count():
        asks_again = decision.memory.review_at <= snapshot.now and turn < 3
        if not (asks_again or _opens_room(decision) or _was_cut_short(snapshot, decision)):
            break
        snapshot = replace(next_snapshot(snapshot, decision), max_starts=3)
        no_fault(snapshot, policy, decision := decide(snapshot, policy))
    after, waits = _after(snapshot, decision), decision.waiting
    jobs = [job for job in waits.jobs if waits[job.key].reason not in _HELD_BACK]
    winners = waits.because(Reason.PREEMPTING)  # under a limit they may wait for headroom alone
    jobs = [job for job in jobs if not (job.key in winners and job.namespace in snapshot.limits)]
    jobs = [job for job in jobs if not _may_be_barred(snapshot, policy, job)]
    jobs = {job.pods: job for job in jobs if not _is_driver(job)}.values()
    assert [job.key for job in jobs if could_start(after, job)] == []
    return sum(len(job.pods) > 1 or bool(job.pods[0].pod_rules.filters) for job in jobs)


def no_gain_from_flooding(snapshot, policy, decision):
    losers = [job for market in decision.markets for job in market.losers]
    left = next((job for job in losers if job.key in decision.waiting), None)
    has_limits = snapshot.limits or snapshot.scoped_limits or policy.max_queue < 1000
    if not left or policy.incomes == "job" or has_limits or policy.preemption:
        return 0
    if left.tenant in snapshot.guarantees:  # more jobs may rightly fill that
        return 0
    fresh = {
        "priority": -1,
        "created": snapshot.now + 1,
        "resumes": False,
        "bumped_by": Hand.NOBODY,
    }
    fresh |= {"tenant": left.tenant, "namespace": left.namespace}
    extra = [replace(j, key=f"flood-{j.key}", **fresh) for j in snapshot.jobs if not _is_driver(j)]
    flooded = decide(replace(snapshot, jobs=[*snapshot.jobs, *extra]), policy)
    assert {a.job.key for a in decision.admissions if a.job.tenant != left.tenant} <= started(
        flooded
    )
    return 1


def no_needless_victim(snapshot, policy, decision):
    """With any one of them spared, the job would not start even if it were the only one waiting."""
    is_simple = not (snapshot.memory.holds or snapshot.holds or snapshot.limits)
    # Room that is coming free may be meant for a job ahead of the winner.
    is_simple &= not (
        leaving(snapshot) or snapshot.bookings or len(snapshot.node_set.maintenance[0])
    )
    checked = 0
    for each in decision.preemptions[:1] if is_simple and not _opens_room(decision) else ():
        usage = snapshot.usage.copy()
        for earlier in decision.admissions[: each.admissions_before]:
            for shape, name in zip(earlier.job.pods, earlier.nodes, strict=True):
                usage.occupy(name, shape)
        for spared in (one for one in each.cleared if not _goes_with_another(one, each.cleared)):
            freed = usage.copy()
            for victim in (victim for victim in each.cleared if victim is not spared):
                hold(freed, victim, -1)
            assert not decide(Snapshot(snapshot.node_set, [each.job], freed), Policy()).admissions
            checked += 1
    return checked


def _goes_with_another(part, victims):
    """Whether its Job would give back this pod, or might, in place of another of the victims."""
    others = (each.removal for each in victims if each is not part and each.removal)
    its = part.removal
    return its and any(each.job == its.job and its.place <= each.last for each in others)


def deterministic(snapshot, policy, decision):
    """Neither the order of the lists nor what earlier rounds have cached changes anything."""
    jobs, usage = (
        random.Random(0).sample(list(snapshot.jobs), len(snapshot.jobs)),
        snapshot.usage.copy(),
    )
    usage.running.update({n: dict([*jobs.items()][::-1]) for n, jobs in usage.running.items()})
    node_set = NodeSet(snapshot.node_set.topology.nodes[::-1], snapshot.node_set.topology.levels)
    memory = replace(snapshot.memory, cache=Cache())
    shuffled = replace(snapshot, jobs=jobs, node_set=node_set, usage=usage, memory=memory)
    assert decide(shuffled, policy) == decision
    return 1


PROMISES = [
    no_fault,
    safe,
    held_room_is_not_sold,
    priced,
    no_envy,
    no_waste,
    no_gain_from_flooding,
    no_needless_victim,
    deterministic,
    keeps_off_windows,
    delays_no_reservation,
    backfills,
    guarantee_is_met_or_on_its_way,
    guarantee_stops_only_borrowers,
    history_alone_stops_nobody,
    pauses_hold,
]


def next_snapshot(snapshot, decision):
    """The cluster once the admitted jobs run, and the victims are terminating."""
    usage, now = snapshot.usage.copy(), snapshot.now
    for each in decision.admissions:
        job = each.job
        facts = job.key, job.tenant, job.pods, each.nodes, now, job.priority, job.created
        ends = (job.end(now),) * len(job.pods) if job.end(now) < math.inf else ()
        whose = {"namespace": job.namespace, "user": job.user}
        hold(usage, RunningJob(*facts, is_preemptible=True, ends=ends, **whose))
    for each in decision.preemptions:
        for victim in (victim.job for victim in each.victims):
            usage.index(victim, -1)
            usage.index(replace(victim, gone_by=each.deadline, stopped_for=each.job.key))
    return replace(snapshot, jobs=list(decision.waiting.jobs), usage=usage, memory=decision.memory)


def could_start(snapshot, job):
    """Whether the audit would let a job start anywhere, by trying every way."""

    def is_safe(pods, nodes, order=()):
        return not Nodes(snapshot).admit(
            Admission(replace(job, pods=pods), nodes, 0, Via.MARKET, order)
        )

    empty = Nodes(snapshot)
    roomy = [
        [
            n
            for n in snapshot.node_set.index
            if not empty.lack(Admission(replace(job, pods=(pod,)), (n,), 0, Via.MARKET))
        ]
        for pod in job.pods
    ]
    is_ordered = any(pod.pod_rules.is_ordered for pod in job.pods)
    orders = list(itertools.permutations(range(len(job.pods)))) if is_ordered else [()]
    return any(
        is_safe(job.pods, nodes, order) for nodes in itertools.product(*roomy) for order in orders
    )


def _after(snapshot, decision, without=None):
    """The cluster after the admissions, with all that was held, or will be, counted as taken."""
    usage, pods_of = snapshot.usage.copy(), {job.key: job.pods for job in snapshot.jobs}
    for each in (each for each in decision.admissions if each is not without):
        for shape, name in zip(each.job.pods, each.nodes, strict=True):
            usage.occupy(name, shape)
    holds = {
        (h.owner, h.nodes): pods_of.get(h.owner, h.pods)
        for h in (*snapshot.holds, *snapshot.memory.holds, *decision.memory.holds)
    }
    for (_, nodes), pods in holds.items():
        for shape, name in zip(pods, nodes, strict=True):
            marks = tuple(mark for mark in shape.pod_rules.marks if not mark.is_ordered)
            usage.occupy(name, Shape(shape.demand, pod_rules=PodRules(marks)))
    for booked in (each.hold for each in decision.memory.bookings if each.hold):
        for shape, name in zip(booked.pods, booked.nodes, strict=True):
            usage.occupy(name, shape)
    for node in snapshot.node_set.nodes:
        if any(window.end > snapshot.now for window in node.maintenance):
            usage.occupy(node.name, Shape(node.allocatable))
    return replace(snapshot, usage=usage, holds=(), limits={})


def _opens_room(decision):
    """Whether a job started that may have moved to a node that it prefers, or lets others in."""
    rules = (pod.pod_rules for each in decision.admissions for pod in each.job.pods)
    return any(each.has_preferences or each.is_ordered for each in rules)


def _was_cut_short(snapshot, decision):
    return sum(len(each.nodes) for each in decision.admissions) >= snapshot.max_starts


def _may_be_barred(snapshot, policy, job):
    """From some room by a guarantee or a limit."""
    is_firm = policy.preemption and snapshot.guarantees and not job.is_preemptible
    return is_firm or job.namespace in snapshot.scoped_limits


def _is_driver(job):
    return any(pod.constraints.is_driver for pod in job.pods)


def _free(snapshot, admissions, name):
    node = snapshot.node_set.nodes[snapshot.node_set.index[name]]
    free = Counter(node.allocatable) - Counter(snapshot.usage.used.get(name))
    for each in admissions:
        for shape, its in zip(each.job.pods, each.nodes, strict=True):
            free.subtract(shape.demand if its == name else {})
    return free


def _costs(market, snapshot, decision, policy):
    """What each buyer pays, in incomes."""

    def nodes(constraints):
        return {node.name for node in snapshot.node_set.nodes if node.suits(constraints)}

    members = {name: set().union(*map(nodes, its)) for name, its in market.pools.items()}

    def price_of(demand, constraints):
        pools = {""} | {name for name, its in members.items() if nodes(constraints) <= its}
        return sum(
            p * demand.get(good, 0) for (good, pool), p in market.prices.items() if pool in pools
        )

    def cost_of(job):
        return sum(price_of(pod.demand, pod.constraints) for pod in job.pods)

    buyers = [*market.winners, *market.losers]
    if policy.incomes == "job":
        return {job.key: cost_of(job) * Fraction(job.priced_minutes, 1440) for job in buyers}
    spent, costs = Counter(), {}
    for constraints, tenants in snapshot.usage.by_constraints.items():
        spent.update({tenant: price_of(held, constraints) for tenant, held in tenants.items()})
    for job in (*(a.job for a in decision.admissions if a.via is Via.RESERVATION), *market.holders):
        spent[job.tenant] += cost_of(job)
    for job in buyers if market.in_line is None else market.in_line:
        own = cost_of(job) * Fraction(job.priced_minutes, 1440)
        costs[job.key] = (spent[job.tenant] + own) / snapshot.income(job.tenant)
        spent[job.tenant] += cost_of(job)
    return costs
