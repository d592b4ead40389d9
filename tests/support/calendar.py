"""What a round promises about time, checked by plain loops over each node's pods."""

import math
from collections import Counter

from caei.admission.model.holds import Cause
from caei.admission.model.jobs import Via
from caei.admission.model.pod_rules import NO_RULES
from caei.admission.model.waits import Reason


def keeps_off_windows(snapshot, policy, decision):
    """No job runs into maintenance, or into the room of a booking that is yet to begin."""
    now, nodes, checked = snapshot.now, {n.name: n for n in snapshot.node_set.nodes}, 0
    bookings = [each.hold for each in decision.memory.bookings if each.hold]
    begun = {hold.owner for hold in bookings if hold.start <= now}
    for number, each in enumerate(decision.admissions, 1):
        end = end if (end := each.job.end(now)) < math.inf else now + policy.drain_ahead
        for name in each.nodes:
            for window in nodes[name].maintenance:
                assert window.end <= now or (window.start > now and window.start >= end)
                checked += window.end > now
        for hold in bookings:
            if now < hold.start < end and not hold.owner == each.job.namespace in begun:
                checked += _leaves_room(snapshot, decision.admissions[:number], hold, hold.pods)
    return checked


def delays_no_reservation(snapshot, policy, decision):
    """What the market sells leaves a reservation all that it would have had at its start."""
    jobs, checked = {job.key: job for job in snapshot.jobs}, 0
    begun = {
        b.hold.owner for b in decision.memory.bookings if b.hold and b.hold.start <= snapshot.now
    }
    for hold in snapshot.memory.holds:
        is_timed = hold.cause is Cause.RESERVATION and hold.start > snapshot.now
        if not (is_timed and _is_honoured(snapshot, decision, hold)):
            continue
        for number, each in enumerate(decision.admissions, 1):
            is_above = policy.incomes == "job" and each.job.priority > jobs[hold.owner].priority
            if not (each.via is Via.RESERVATION or is_above or each.job.namespace in begun):
                earlier = decision.admissions[:number]
                checked += _leaves_room(snapshot, earlier, hold, jobs[hold.owner].pods)
    return checked


def backfills(snapshot, policy, decision):
    """No plain pod is left waiting if it fits, and would end before anything begins on its node."""
    pods = [pod for each in decision.admissions for pod in each.job.pods]
    if len(pods) >= snapshot.max_starts or any(pod.pod_rules is not NO_RULES for pod in pods):
        return 0
    holds = [*snapshot.holds, *snapshot.memory.holds, *decision.memory.holds]
    holds += [each.hold for each in decision.memory.bookings if each.hold]
    waits, checked = decision.waiting.because(Reason.NO_ROOM, Reason.PRICED_OUT, Reason.BOOKED), 0
    lone = [job for job in waits.jobs if len(job.pods) == 1 and job.pods[0].pod_rules is NO_RULES]
    for node in snapshot.node_set.nodes:
        starts = [hold.start for hold in holds if node.name in hold.nodes]
        starts += [window.start for window in node.maintenance if window.end > snapshot.now]
        free = _free(snapshot, decision.admissions, node.name, snapshot.now)
        for job in lone if starts else ():
            pod, is_short = job.pods[0], snapshot.now < job.end(snapshot.now) <= min(starts)
            if is_short and node.suits(pod.constraints) and not pod.constraints.is_driver:
                assert any(amount > free[good] for good, amount in pod.demand.items())
                checked += 1
    return checked


def _is_honoured(snapshot, decision, hold):
    nodes = {node.name: node for node in snapshot.node_set.nodes}
    if hold.owner not in decision.waiting.because(Reason.RESERVED):
        return False
    [job] = decision.waiting.jobs.only({hold.owner})
    pairs = zip(job.pods, hold.nodes, strict=True)
    return all(name in nodes and nodes[name].suits(pod.constraints) for pod, name in pairs)


def _leaves_room(snapshot, admissions, hold, pods):
    """The last admission takes nothing that a hold needs at its start. 1 if they share a node."""
    last = admissions[-1]
    for name in set(last.nodes) & set(hold.nodes):
        before, after = (
            _free(snapshot, its, name, hold.start) for its in (admissions[:-1], admissions)
        )
        for free in (before, after) if last.via is not Via.MARKET else ():
            free.update(snapshot.usage.fillers.get(name, {}))
        need = sum(
            (Counter(p.demand) for p, n in zip(pods, hold.nodes, strict=True) if n == name),
            Counter(),
        )
        assert all(after[good] >= min(amount, before[good]) for good, amount in need.items())
    return int(not set(last.nodes).isdisjoint(hold.nodes))


def _free(snapshot, admissions, name, moment):
    """At some moment, if every pod runs for as long as it declared."""
    free = Counter(snapshot.node_set.nodes[snapshot.node_set.index[name]].allocatable)
    free.subtract(snapshot.usage.used.get(name, {}))
    for (end, shape), count in snapshot.usage.ending.get(name, {}).items():
        for _ in range(count * (snapshot.now - 30 < end <= moment > snapshot.now)):
            free.update(shape.demand)
    for each in admissions:
        if moment == snapshot.now or each.job.end(snapshot.now) > moment:
            for shape, its in zip(each.job.pods, each.nodes, strict=True):
                free.subtract(shape.demand if its == name else {})
    return free
