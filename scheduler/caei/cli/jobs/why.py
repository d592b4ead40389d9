"""Say why a job waits, when it is likely to start, and what would help."""

import argparse
import time
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from caei.cli.jobs.common import (
    add_flags,
    as_json,
    at_most,
    changes,
    connect,
    controller_state,
    roughly,
)
from caei.cli.output import document, printable
from caei.kube import names
from caei.quantity import format_duration, format_time, plural_noun

if TYPE_CHECKING:
    from caei.cli.jobs.line import JobStatus
    from caei.cli.jobs.reader import JobReader
    from caei.kube.objects.pods import Pod
    from caei.kube.objects.stops import History

_REMEDIES = {
    "no_room": "It can start when running jobs end.",
    "priced_out": "It can start when prices fall. A smaller request would cost less.",
    "reserved": "It starts when enough of the pods there have ended.",
    "preempting": "It starts when their pods have terminated.",
    "driver_limit": "It can start when one of them ends.",
    "over_limit": "It is considered once jobs ahead of it have started.",
    "gang_incomplete": "A gang starts whole. If pods are missing, look at its Job's parallelism "
    "and the namespace's ResourceQuota.",
    "gang_invalid": "Correct the size.",
    "too_large": "Ask for less, or for other nodes. It also starts if large enough nodes join.",
    "no_eligible_node": "Change those, or wait for such a node to be ready.",
    "other_gate": "caei considers it once whoever owns that gate has removed it.",
    "write_failed": "If this goes on, tell the cluster's operator.",
    "namespace_stuck": "Fix or delete those pods; `caei queue` shows them.",
    "unschedulable": "Other pods can take a planned node first, and some rules only "
    "kube-scheduler can judge.",
    "suspended": "It is considered once that is resumed.",
    "claim_not_ready": "It is considered once the claim can be used.",
    "placement_rule": "It can start when the pods or nodes that the rule concerns change.",
    "volume_not_ready": "It is considered once the claim can be used.",
    "namespace_limit": f"It can start when jobs there end, or an admin raises {names.LIMIT}.",
    "fault": "Tell the cluster's operator.",
    "run_time_limit": f"Lower its {names.RUN_TIME}, or ask an admin to raise the maximum.",
    "owner_not_seen": "That takes a few seconds at most.",
    "maintenance": "`caei calendar` shows when.",
    "booked": "`caei calendar` shows when.",
    "guaranteed": f"It can start on other room. With a {names.RUN_TIME} of up to 1h, or as a Job "
    "that can be stopped, it may borrow that room.",
    "held": "It keeps its place in line. `caei unhold` lets it go on.",
    "paused": "It keeps its place in line, until an admin runs `caei resume`.",
    "not_ready": "Look at its image and its readiness probe; its Events name the pods.",
    "search_limit": "Fewer different sizes of pod are easier to place.",
}
_LASTING_REMEDIES = {"namespace_limit": f"Ask for less, or ask an admin to raise {names.LIMIT}."}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "name", nargs="+", metavar="[KIND/]NAME", help="of a pod, a gang, a Job or another owner"
    )
    add_flags(parser)


def execute(options: argparse.Namespace) -> int:
    from caei.cli.jobs.line import statuses
    from caei.cli.jobs.lookup import NotFoundError, kind_named, pods_named
    from caei.cli.jobs.reader import JobReader
    from caei.cli.jobs.standing import who_goes_first

    api, namespace = connect(options)
    reader, text = JobReader(api, namespace, options.status_config_map), "/".join(options.name)
    try:
        pods = pods_named(reader, namespace, text)
        history = reader.history_of(pods[0])
    except NotFoundError:
        kind, _, name = text.rpartition("/")
        if not (stopped := next(reader.stopped_jobs(namespace, kind_named(kind), name), None)):
            raise
        pods, history = [], stopped.history
    uids, controller = {pod.uid for pod in pods}, controller_state(reader)
    everyone = statuses(reader)
    found = [each for each in everyone if any(pod.uid in uids for pod in each.pods)]
    stories: dict[object, list[str]] = {}

    def story(job: "JobStatus") -> Iterator[str]:
        key = job.reason, job.job.namespace, job.job.user, job.job.bumped_by  # for many pods
        if key not in stories:
            stories[key] = list(who_goes_first(job, everyone, reader))
        return _story(job, reader, stories[key])

    if options.output:
        jobs = [as_json(each) | {"explanation": " ".join(story(each))} for each in found]
        print(document({"controller": controller, "jobs": jobs}, options.output))
        return 0
    alike: dict[tuple[str, str], list[JobStatus]] = {}
    for each in found:
        alike.setdefault((each.reason, each.message), []).append(each)
    paragraphs = [controller["warning"]] if controller["warning"] else []
    for first, *others in alike.values():
        paragraphs.append(" ".join([first.name, *story(first), *_the_rest(others)]))
    if not found:
        words = text.rpartition("/")[2], _outside(pods), *_stops(history)
        paragraphs.append(" ".join(words))
    print("\n\n".join(map(printable, paragraphs)))
    return 0


def _outside(pods: Sequence["Pod"]) -> str:
    if not pods:
        return "is suspended by caei, which is about to resume it."
    if all(pod.outcome for pod in pods):
        return "has finished."
    if all(pod.outcome or pod.is_terminating for pod in pods):
        return "is being deleted."
    return f"is not waiting for caei: it does not have the scheduling gate {names.GATE}."


def _the_rest(others: Sequence["JobStatus"]) -> Iterator[str]:
    if others:
        last = others[-1].starts_in
        yield f"So for {len(others)} more" + (
            f", the last in about {roughly(last.likely)}." if last else "."
        )


def _story(job: "JobStatus", reader: "JobReader", rivals: Sequence[str]) -> Iterator[str]:
    if job.reason == "admitted":
        paid = "" if job.paid is None else f" at a cost of {job.paid:.3g} incomes"
        yield f"is not waiting: it was {job.message}{paid}."
        yield from _stops(reader.history_of(job.pods[0]))
        return
    status, verb = reader.status, "was admitted but is not bound" if job.is_admitted else "waits"
    yield f"{verb}: {job.cause.rstrip('.')}."
    yield from _stops(reader.history_of(job.pods[0]))
    if job.ahead is not None:
        count = {0: "No job is", 1: "1 job is"}.get(job.ahead, f"{job.ahead:,} jobs are")
        yield f"{count} ahead of it{' in this namespace' * bool(reader.scope)}."
    yield from rivals
    if job.reason == "priced_out" and job.costs and job.cost:
        good, part = max(job.costs.items(), key=lambda each: each[1])
        yield (
            f"It costs {job.cost:.3g} incomes at current prices, "
            f"{part / job.cost:.0%} of it for {plural_noun(good)}."
        )
    yield from _when(job)
    yield from (f"With {change} it would start now." for change in changes(job))
    is_passed = job.would_start and not (job.starts_by or job.is_lasting)
    if status and is_passed and job.reason in ("no_room", "priced_out"):
        after = format_duration(status.reserve_after)
        yield f"If smaller jobs keep passing it, nodes are kept for it, after {after} or more."
    pod = job.pods[0]
    notes = pod.ignored_keys, pod.binding.unsupported, reader.run_times.fault(pod)
    if faults := list(filter(None, notes)):
        yield f"Also, {'. '.join(faults)}"


def _stops(history: "History | None") -> Iterator[str]:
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


def _when(job: "JobStatus") -> Iterator[str]:
    if job.starts_in and job.starts_by:
        when = f"by {format_time(job.starts_by)}, in {at_most(job.starts_in.high)}"
        if job.is_promised:
            yield f"It starts {when}, unless something more urgent arrives."
        else:
            yield f"By the declared run times it starts {when}, unless new jobs go before it."
    elif job.starts_in:
        low, likely, high = map(roughly, job.starts_in)
        yield f"It is likely to start in about {likely} ({low} to {high})."
    is_said = job.starts_in and (job.reason == "no_room" or job.is_promised)
    if job.is_lasting:
        yield _LASTING_REMEDIES.get(job.reason, "Ask for less, or for other nodes.")
    elif job.reason in _REMEDIES and not is_said:
        yield _REMEDIES[job.reason]
