"""What a round promises to owners, admins and users, checked by plain loops."""

from collections import Counter

from msgspec.structs import replace

from caei.admission.model.guarantees import in_force
from caei.admission.model.history import History
from caei.admission.model.pod_rules import NO_RULES
from caei.admission.model.preemption import Ground
from caei.admission.model.waits import Reason
from tests.support.builders import GPU, all_running, started
from tests.support.large import decide

_KEPT_BACK = (Reason.NAMESPACE_LIMIT, Reason.PAUSED, Reason.OVER_LIMIT, Reason.FAULT)


def guarantee_is_met_or_on_its_way(snapshot, policy, decision):
    """If all that a tenant runs and queues is within a guarantee, a job starts or has room kept."""
    has_windows = snapshot.bookings or len(snapshot.node_set.maintenance[0])
    is_cut_short = sum(len(each.nodes) for each in decision.admissions) >= snapshot.max_starts
    served = started(decision) | {hold.owner for hold in decision.memory.holds}
    checked = 0
    for each in () if has_windows or is_cut_short else in_force(snapshot):
        line = [job for job in snapshot.jobs if job.tenant == each.tenant]
        wanted = sum((Counter(job.demand) for job in line), _held(snapshot, each.tenant))
        ready = [job for job in line if _could_run(snapshot, decision, job, each)]
        if ready and each.has_room_for(wanted):
            rivals = [h for h in decision.memory.holds if h.owner not in {job.key for job in line}]
            taken = {name for hold in (*rivals, *snapshot.holds) for name in hold.nodes}
            is_queued = all(_nodes_for(snapshot, job, each) <= taken for job in ready)
            assert is_queued or served & {job.key for job in line}
            checked += not is_queued
    return checked


def guarantee_stops_only_borrowers(snapshot, policy, decision):
    """A tenant whose pods all fit in its GPUs of the whole cluster loses none to another."""
    checked = 0
    for each in (
        each for each in in_force(snapshot) if not each.scope.selector and GPU in each.named
    ):
        held = _held(snapshot, each.tenant)
        for admission in (a for a in decision.admissions if a.job.tenant == each.tenant):
            held.update(admission.job.demand)
        is_plain = not any(scope.selector for its in snapshot.guarantees.values() for scope in its)
        for made in (p for p in decision.preemptions if p.job.tenant != each.tenant and is_plain):
            lost = [v.job for v in made.victims if v.ground is not Ground.BOOKING]
            lost = [job for job in lost if job.tenant == each.tenant and each.applies_to(job.pods)]
            has_won = any(p.job.tenant == each.tenant for p in decision.preemptions)
            assert has_won or not (lost and each.has_room_for(held))
            checked += 1
    return checked


def history_alone_stops_nobody(snapshot, policy, decision):
    """It may change who starts. Where it does not, it causes no stop."""
    if not (snapshot.history.discounts and policy.preemption):
        return 0
    without = decide(replace(snapshot, history=History()), policy)
    if without.preemptions or without.admissions or decision.admissions:
        return 0
    assert decision.preemptions == []
    return 1


def pauses_hold(snapshot, policy, decision):
    """Of what is paused, only the rest of a started gang starts, and nothing else stops a job."""
    acting = [each.job for each in (*decision.admissions, *decision.preemptions)]
    for job in acting:
        assert job.resumes or not (snapshot.is_paused or job.namespace in snapshot.paused)
    return len(decision.waiting.because(Reason.PAUSED))


def _held(snapshot, tenant):
    running = all_running(snapshot.usage)
    pods = (pod for job in running if job.tenant == tenant for pod in job.pods)
    return sum((Counter(pod.demand) for pod in pods), Counter())


def _could_run(snapshot, decision, job, guarantee):
    pod, wait = job.pods[0], decision.waiting.get(job.key)
    is_plain = len(job.pods) == 1 and pod.pod_rules is NO_RULES and not pod.constraints.is_driver
    is_free = (
        not (wait and wait.reason in _KEPT_BACK) and job.namespace not in snapshot.scoped_limits
    )
    return (
        is_plain
        and is_free
        and guarantee.applies_to(job.pods)
        and _nodes_for(snapshot, job, guarantee)
    )


def _nodes_for(snapshot, job, guarantee):
    """Those of a guarantee's nodes on which a lone pod would fit once all jobs there had ended."""
    return {
        node.name
        for node in snapshot.node_set.nodes
        for staying in [snapshot.usage.permanent.get(node.name, {})]
        if guarantee.scope.has(node.labels) and node.suits(job.pods[0].constraints)
        if all(n + staying.get(g, 0) <= node.allocatable.get(g, 0) for g, n in job.demand.items())
    }
