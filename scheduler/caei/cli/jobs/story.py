"""The sentences that `why` says of one job."""

import time
from collections import Counter
from collections.abc import Iterator, Sequence

from caei.admission.model.waits import FOR_ROOM, Reason
from caei.cli.jobs.common import at_most, changes, roughly
from caei.cli.jobs.line import JobStatus
from caei.cli.jobs.reader import JobReader
from caei.cli.jobs.remedies import ASK_FOR_LESS, LASTING_REMEDIES, REMEDIES
from caei.cli.jobs.standing import Members, who_goes_first
from caei.cli.jobs.victims import Misses
from caei.kube.names import COMPLETION_INDEX
from caei.kube.objects.status import shape_digest
from caei.kube.objects.stops import History
from caei.quantity import format_duration, format_time, plural_noun
from caei.text import counted


class Stories:
    """Tells of any of the jobs that can be read. What many pods share is worked out once."""

    def __init__(self, reader: JobReader, jobs: Sequence[JobStatus]) -> None:
        self._reader, self._members, self._misses = reader, Members.of(jobs), Misses(reader, jobs)
        self._admitted = Counter(each.pods[0].job for each in jobs if each.is_admitted)

    def of(self, job: JobStatus) -> Iterator[str]:
        """The first sentence lacks its subject, which is the job's name."""
        history = self._reader.history_of(job.pods[0])
        if job.reason == "admitted":
            yield f"is not waiting: it was {job.message}."
            yield from stops(history)
            return
        verb = "was admitted but is not bound" if job.is_admitted else "waits"
        yield f"{verb}: {job.cause.rstrip('.')}."
        closed = self._closed_nodes(job)
        if closed:
            yield f"Of the nodes that it could use, {closed}."
        yield from stops(history)
        yield from self._place_in_line(job)
        yield from _cost(job)
        yield from self._misses.sentences(job)
        yield from _when(job)
        yield from _remedy(job, bool(closed))
        yield from self._smaller(job)
        yield from self._no_gang(job)
        pod = job.pods[0]
        notes = pod.ignored_keys, pod.binding.unsupported, self._reader.run_times.fault(pod)
        if faults := list(filter(None, notes)):
            yield f"Also, {'. '.join(faults)}"

    def _closed_nodes(self, job: JobStatus) -> str:
        """Such as `2 are cordoned`, for a job that waits for room on the other nodes."""
        status = self._reader.status
        if not (status and job.reason in (*FOR_ROOM, Reason.RESERVED)):
            return ""
        counts = sorted(status.closed_nodes.get(shape_digest(job.job.pods[0]), {}).items())
        return " and ".join(f"{n:,} {'is' if n == 1 else 'are'} {how}" for how, n in counts)

    def _place_in_line(self, job: JobStatus) -> Iterator[str]:
        if job.ahead is not None:
            count = {0: "No job is", 1: "1 job is"}.get(job.ahead, f"{job.ahead:,} jobs are")
            yield f"{count} ahead of it{' in this namespace' * bool(self._reader.scope)}."
        yield from who_goes_first(job, self._members, self._reader)

    def _smaller(self, job: JobStatus) -> Iterator[str]:
        yield from (f"With {change} it would start now." for change in changes(job))
        is_passed = job.would_start and not (job.starts_by or job.is_lasting)
        if (status := self._reader.status) and is_passed and job.reason in FOR_ROOM:
            yield (
                "If smaller jobs keep passing it, caei keeps nodes free for it once it has "
                f"waited {format_duration(status.reserve_after)} or more."
            )

    def _no_gang(self, job: JobStatus) -> Iterator[str]:
        """Users take an Indexed Job for a gang, and its first pods then hang without the rest."""
        pod = job.pods[0]
        is_indexed = COMPLETION_INDEX in self._reader.objects[pod.uid].metadata.annotations
        count = self._admitted[pod.job]
        if is_indexed and pod.job and count and not (pod.gang or job.is_admitted):
            yield (
                f"Its Job already has {counted(count, 'pod')} admitted: an Indexed Job is "
                "no gang, so its pods start one by one. If they need each other, submit it again "
                "with the labels caei.dev/gang and caei.dev/gang-size."
            )


def stops(history: History | None) -> Iterator[str]:
    """When and why caei has stopped a job."""
    if history and history.count:
        who = "Its Job gave back pods" if history.spared else "It was stopped"
        last = f" at {format_time(history.stopped)} for {history.winner}" if history.stopped else ""
        yield f"{who} {_times(history.count)}{', last' * bool(last and history.count > 1)}{last}."
    if setback := history and history.not_ready:
        yield (
            f"It was stopped {_times(setback.count)} because it did not become ready, "
            f"{'last ' * (setback.count > 1)}at {format_time(setback.time)}."
        )
        if setback.nodes and time.time() < setback.avoids_until:
            yield f"It avoids {', '.join(setback.nodes)} until {format_time(setback.avoids_until)}."


def _times(count: int) -> str:
    return {1: "once", 2: "twice"}.get(count, f"{count} times")


def _cost(job: JobStatus) -> Iterator[str]:
    if job.reason == Reason.PRICED_OUT and job.costs and job.cost:
        good, part = max(job.costs.items(), key=lambda each: each[1])
        yield (
            f"Jobs compete for the free room, and it costs {job.cost:.3g} times what it can pay. "
            f"{part / job.cost:.0%} of that cost is for {plural_noun(good)}."
        )


def _when(job: JobStatus) -> Iterator[str]:
    if job.starts_in and job.starts_by:
        when = f"by {format_time(job.starts_by)}, in {at_most(job.starts_in.high)}"
        if job.is_promised:
            yield f"It starts {when}, unless something more urgent arrives."
        else:
            yield f"By the declared run times it starts {when}, unless new jobs go before it."
    elif job.starts_in:
        low, likely, high = map(roughly, job.starts_in)
        yield f"It is likely to start in about {likely} ({low} to {high})."


def _remedy(job: JobStatus, has_closed_nodes: bool) -> Iterator[str]:
    has_a_time = job.starts_in and (job.reason == Reason.NO_ROOM or job.is_promised)
    if job.remedy:
        yield job.remedy
    elif job.is_lasting and has_closed_nodes:
        yield "Ask an admin when those nodes are back in service."
    elif job.is_lasting:
        yield LASTING_REMEDIES.get(job.reason, ASK_FOR_LESS)
    elif job.reason in REMEDIES and not has_a_time:
        yield REMEDIES[job.reason]
