"""What `why` says of preemption: why no running job is stopped for a waiting one."""

from collections.abc import Iterator, Sequence

from caei.admission.model.waits import FOR_ROOM, Miss, Reason
from caei.cli.jobs.line import JobStatus
from caei.cli.jobs.reader import JobReader
from caei.kube.objects.status import Status, digest_of

CAUSES: dict[str, str] = {
    Miss.EXEMPT: "the room that it needs is held by pods that may not be stopped, such as pods "
    "without a Job, or it is kept for other jobs or tenants",
    Miss.GUARANTEE: "the jobs in its way are within their tenant's guarantee",
    Miss.PRIORITY: "too few of the jobs in its way have a lower priority",
    Miss.OWN_TENANT: "the jobs in its way are its own tenant's, and too few of them have a lower "
    "priority or are younger and smaller",
    Miss.SHARE: "the tenants in its way would be left with less than its own tenant",
    Miss.OVER_SHARE: "it would take its tenant past its fair share, so it may stop only jobs that "
    "have very little work to lose",
    Miss.WORK: "stopping the jobs in its way would lose too much of their work. The longer it "
    "waits, the more may be lost",
    Miss.DISRUPTION_BUDGET: "a PodDisruptionBudget protects the pods in its way",
    Miss.NAMESPACE: "at its namespace's limit it may stop only jobs of lower priority in that "
    "namespace, and there are too few",
    Miss.PLACEMENT: "the room that it could free does not suit its pods or its placement rules",
}
_COULD_PREEMPT = (*FOR_ROOM, Reason.RESERVED, Reason.NAMESPACE_LIMIT, Reason.GUARANTEED)


class Misses:
    """The searches for victims that failed, among the jobs that can be read."""

    def __init__(self, reader: JobReader, jobs: Sequence[JobStatus]) -> None:
        is_alive = reader.status and reader.status.is_alive(reader.now)
        self._reader = reader
        self._status = reader.status if reader.status and is_alive else Status()
        self._first: dict[object, JobStatus] = {}
        for each in filter(self._cause, jobs if self._status.no_victims else ()):
            self._first.setdefault(_line_of(each), each)

    def sentences(self, job: JobStatus) -> Iterator[str]:
        if job.reason not in _COULD_PREEMPT or job.is_lasting:
            return
        if not self._status.preemption:
            if self._status.preemption is False and self._would_expect_it(job):
                yield "Preemption is off in this cluster, so no running job is stopped for it."
        elif not all(pod.may_preempt for pod in job.pods):
            yield "It has preemptionPolicy: Never, so no running job is stopped for it."
        elif cause := self._cause(job):
            yield f"Preemption found no jobs to stop for it: {cause}."
        elif (first := self._first.get(_line_of(job))) and _holds_up(first, job):
            yield (
                f"Preemption tries {first.name} first, and found no jobs to stop for "
                f"{first.name}: {self._cause(first)}."
            )

    def _cause(self, job: JobStatus) -> str | None:
        return CAUSES.get(self._status.no_victims.get(digest_of(job.pods[0].uid), ""))

    def _would_expect_it(self, job: JobStatus) -> bool:
        """Whether its owner may wonder: it is urgent, or its tenant has less than its share."""
        own, _ = self._reader.standings.get(job.job.namespace, (None, False))
        is_short = bool(own and self._status.incomes == "tenant" and own.share < own.fair_share)
        return job.reason in FOR_ROOM and (job.job.priority > 0 or is_short)


def _line_of(job: JobStatus) -> object:
    return job.job.namespace, job.job.pods[0].constraints


def _holds_up(first: JobStatus, job: JobStatus) -> bool:
    """A job that found no victims holds up the later ones that are no smaller."""
    is_no_smaller = all(job.job.demand.get(good, 0) >= n for good, n in first.job.demand.items())
    return is_no_smaller and (first.ahead or 0) < (job.ahead or 0)
