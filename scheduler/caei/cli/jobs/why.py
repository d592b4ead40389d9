"""Say why a pod waits, and what would change that."""

import argparse
import json
from collections.abc import Iterator
from typing import TYPE_CHECKING

from caei.cli.jobs.common import add_flags, as_json, controller_state, read_jobs
from caei.cli.output import printable
from caei.errors import CaeiError, InputError
from caei.files import suggestion
from caei.kube import names
from caei.quantity import format_duration, plural_noun

if TYPE_CHECKING:
    from caei.cli.jobs.reader import JobStatus
    from caei.kube.objects.schema import Pod
    from caei.kube.objects.status import Status

_KINDS = {"po": "pod", "pod": "pod", "pods": "pod", "job": "job", "jobs": "job"}
_REMEDIES = {
    "no_room": "It can start when running jobs end. A smaller request would fit sooner.",
    "priced_out": "It can start when prices fall. A smaller request would cost less.",
    "reserved": "It starts when enough of the pods there have ended.",
    "preempting": "It starts when their pods have terminated.",
    "driver_limit": "It can start when one of them ends.",
    "over_limit": "It is considered once jobs ahead of it have started.",
    "gang_incomplete": "A gang starts whole. If pods are missing, look at its Job's parallelism "
    "and the namespace's ResourceQuota.",
    "gang_invalid": "Correct the annotation.",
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
    "search_limit": "Fewer different sizes of pod are easier to place.",
}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", nargs="+", metavar="POD | job/NAME")
    add_flags(parser)


def execute(options: argparse.Namespace) -> int:
    prefix, _, name = "/".join(options.name).rpartition("/")
    kind = _KINDS.get(prefix.lower().removesuffix(".batch") or "pod")
    if kind is None:
        raise InputError(f"expected POD or job/NAME, not {' '.join(options.name)!r}")
    reader, place = read_jobs(options)
    names_of = {pod.metadata.uid: _name(pod, kind) for pod in reader.pods}
    pods = [pod for pod in reader.pods if names_of[pod.metadata.uid] == name]
    if not pods:
        hint = suggestion(name, filter(None, names_of.values()))
        raise CaeiError(f"no pod {'of the Job ' * (kind == 'job')}{name!r} in {place}{hint}")
    found = [s for s in reader.jobs() if any(names_of[pod.uid] == name for pod in s.pods)]
    controller = controller_state(reader)
    stories = [" ".join(_story(each, reader.status)) for each in found]
    if options.output:
        jobs = [as_json(each) | {"explanation": s} for each, s in zip(found, stories, strict=True)]
        print(json.dumps({"controller": controller, "jobs": jobs}, indent=2))
        return 0
    alike: dict[str, list[str]] = {}
    for each, story in zip(found, stories, strict=True):
        alike.setdefault(story, []).append(each.name)
    paragraphs = [controller["warning"]] if controller["warning"] else []
    for story, (first, *others) in alike.items():
        paragraphs.append(f"{first} {story}" + f" So for {len(others)} more." * bool(others))
    if not found:
        paragraphs.append(f"{name} {_outside(pods)}")
    print("\n\n".join(map(printable, paragraphs)))
    return 0


def _name(pod: "Pod", kind: str) -> str:
    owner = pod.metadata.owner
    return pod.metadata.name if kind == "pod" else owner.name * (owner.kind == "Job")


def _outside(pods: list["Pod"]) -> str:
    if all(pod.status.phase in ("Succeeded", "Failed") for pod in pods):
        return "has finished."
    return f"is not waiting for caei: it does not have the scheduling gate {names.GATE}."


def _story(job: "JobStatus", status: "Status | None") -> Iterator[str]:
    if job.reason == "admitted":
        paid = "" if job.paid is None else f" at a cost of {job.paid:.3g} incomes"
        yield f"is not waiting: it was {job.message}{paid}."
        return
    verb = "was admitted but is not bound" if job.is_admitted else "waits"
    yield f"{verb}: {job.message.rstrip('.')}."
    is_contending = job.reason in ("no_room", "priced_out")
    if status and job.costs and job.cost and (is_contending or job.reason == "reserved"):
        good, part = max(job.costs.items(), key=lambda each: each[1])
        yield (
            f"It costs {job.cost:.3g} incomes at current prices, "
            f"{part / job.cost:.0%} of it for {plural_noun(good)}."
        )
        if status.incomes == "tenant":
            yield "Its tenant's income also pays for its running jobs and those queued ahead."
    if job.reason in _REMEDIES:
        yield _REMEDIES[job.reason]
    if status and is_contending:
        after = format_duration(status.reserve_after)
        yield f"If others overtake it and it has waited {after}, it is in line for reserved nodes."
        yield "That takes longer where the running jobs are old."
