"""Checking a decision in exact arithmetic, with none of the code that made it."""

import itertools
from collections.abc import Iterator

import numpy as np

from caei.admission.audit.preemptions import Future
from caei.admission.audit.prices import mispriced
from caei.admission.audit.room import Nodes
from caei.admission.audit.times import Calendar
from caei.admission.decision import Decision, Fault
from caei.admission.model.holds import Cause
from caei.admission.model.jobs import Admission, Via
from caei.admission.model.preemption import Preemption
from caei.admission.model.snapshot import Policy, Snapshot
from caei.admission.queue.table import JobTable


class AuditError(Exception):
    """A decision breaks a promise, which is a bug."""


def audit(snapshot: Snapshot, policy: Policy, decision: Decision) -> list[Fault]:
    """The jobs that may not start or preempt as decided. The rest is safe without them.

    Raises `AuditError` if the decision is wrong as a whole, as when its prices are.
    """
    checks = [mispriced(market, snapshot, policy, decision) for market in decision.markets]
    if broken := next(itertools.chain(_unaccounted(snapshot, decision), *checks), None):
        raise AuditError(broken)
    refusals, nodes, calendar = [], Nodes(snapshot), Calendar(snapshot, policy, decision)
    has_winners = any(hold.cause is Cause.PREEMPTION for hold in decision.memory.holds)
    future = Future(snapshot, policy, decision) if has_winners or decision.preemptions else None
    for step in _in_order(decision):
        if isinstance(step, Preemption):
            fault = future and future.preempt(step)
        else:
            fault = (future and future.intrusion(step)) or calendar.fault(step)
            if not (fault := fault or nodes.admit(step)):
                calendar.add(step)
            if future and not fault:
                future.start(step.job, step.nodes)
        if fault:
            refusals.append(Fault("audit", AuditError(f"{step.job.key} {fault}"), step.job.key))
    return refusals


def _in_order(decision: Decision) -> list[Admission | Preemption]:
    steps: list[Admission | Preemption] = [*decision.admissions]
    for each in reversed(decision.preemptions):
        steps.insert(each.admissions_before, each)
    return steps


def _unaccounted(snapshot: Snapshot, decision: Decision) -> Iterator[str]:
    jobs = JobTable.of(snapshot.jobs)
    decided = np.bincount(decision.waiting.jobs.ages, minlength=len(jobs))
    decided += jobs.has(started := {admission.job.key for admission in decision.admissions})
    if (decided != 1).any() or len(decision.admissions) + len(decision.waiting) != len(jobs):
        yield "not every job is either admitted once or waiting"
    winners = {job.key for market in decision.markets for job in market.winners.only(started)}
    for admission in decision.admissions:
        if admission.via is Via.MARKET and admission.job.key not in winners:
            yield f"{admission.job.key} is admitted by a market that it did not win"
