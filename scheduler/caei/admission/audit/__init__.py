"""Checking a decision in exact arithmetic, with none of the code that made it."""

import itertools
from collections.abc import Iterator

import numpy as np

from caei.admission.audit.pod_rules import broken_rules
from caei.admission.audit.preemptions import unjustified
from caei.admission.audit.prices import mispriced
from caei.admission.audit.room import unsafe
from caei.admission.decision import Decision
from caei.admission.model.jobs import Via
from caei.admission.model.snapshot import Policy, Snapshot
from caei.admission.queue.table import JobTable


class AuditError(Exception):
    """A decision breaks a promise, which is a bug."""


def audit(snapshot: Snapshot, policy: Policy, decision: Decision) -> None:
    """Raise `AuditError` at the first promise that the decision breaks."""
    checks = [_unaccounted(snapshot, decision), unsafe(snapshot, decision)]
    checks += [broken_rules(snapshot, decision), unjustified(snapshot, policy, decision)]
    checks += [mispriced(market, snapshot, policy, decision) for market in decision.markets]
    for broken in itertools.chain(*checks):
        raise AuditError(broken)


def _unaccounted(snapshot: Snapshot, decision: Decision) -> Iterator[str]:
    jobs = JobTable.of(snapshot.jobs)
    decided = np.bincount(decision.waiting.jobs.ages, minlength=len(jobs))
    decided += jobs.has({admission.job.key for admission in decision.admissions})
    if (decided != 1).any() or len(decision.admissions) + len(decision.waiting) != len(jobs):
        yield "not every job is either admitted once or waiting"
    winners = {job.key for market in decision.markets for job in market.winners}
    for admission in decision.admissions:
        if admission.via is Via.MARKET and admission.job.key not in winners:
            yield f"{admission.job.key} is admitted by a market that it did not win"
