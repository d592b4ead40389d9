"""The table of `caei queue`, with one row for all the pods of a Job, and the summary below it."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

from caei.admission.model.jobs import total_demand
from caei.cli.jobs.common import at_most, roughly
from caei.cli.jobs.line import JobStatus, where_admitted
from caei.cli.jobs.lookup import PODS_OF
from caei.kube.objects.controls import kind_and_name
from caei.quantity import format_amount, format_duration
from caei.text import counted

_MAX_NAMED = 3


def rows_of(jobs: Sequence[JobStatus], has_prices: bool, now: float) -> list[dict[str, object]]:
    """The rows, each as cells by header. An owner's row takes the place of its first pod.

    A gang goes by its own name, unless its owner has other pods too.
    """
    owners = [(each.job.namespace, _owners_name(each)) for each in jobs]
    jobs_of = Counter(owners)
    rows: dict[tuple[str, str, str], list[JobStatus]] = {}
    for each, (namespace, owner) in zip(jobs, owners, strict=True):
        if owner and (len(each.pods) == 1 or jobs_of[namespace, owner] > 1):
            rows.setdefault((namespace, owner, ""), []).append(each)
        else:
            rows[namespace, each.name, each.pods[0].uid] = [each]
    return [_row(name, its, has_prices, now) for (_, name, _), its in rows.items()]


def summary(jobs: Sequence[JobStatus], now: float) -> Iterator[str]:
    """A line for all that waits, and one for all that is admitted."""
    if waiting := [each for each in jobs if not each.is_admitted]:
        age = format_duration(now - min(each.job.created for each in waiting))
        yield f"Waiting: {_in_all(waiting)}. The oldest has waited {age}."
    else:
        yield "Nothing waits."
    if admitted := [each for each in jobs if each.is_admitted]:
        yield f"Admitted: {_in_all(admitted)}."


def _owners_name(job: JobStatus) -> str:
    """KIND/NAME, if all its pods have the same owner; otherwise empty."""
    owner, *others = {pod.controls.owner for pod in job.pods}
    if others or not owner:
        return ""
    kind, name = kind_and_name(owner)
    return f"{PODS_OF if kind == 'Pod' else kind.lower()}/{name}"


def _row(name: str, jobs: Sequence[JobStatus], has_prices: bool, now: float) -> dict[str, object]:
    """Its place, its start and its cost are those of its next pod."""
    first, pods = jobs[0], [pod for each in jobs for pod in each.pods]
    nodes = sorted({pod.bound_to or pod.admitted_to for pod in pods} - {""})
    state = "Admitted" if first.is_admitted else "Partial" if jobs[-1].is_admitted else "Waiting"
    has_cost = first.cost is not None and (has_prices or first.is_admitted)
    return {
        "NAMESPACE": first.job.namespace,
        "NAME": name,
        "PODS": len(pods),
        "STATE": state,
        "AHEAD": "-" if first.ahead is None else first.ahead,
        "STARTS IN": _starts_in(first),
        "COST": f"{first.cost:.3g}" if has_cost else "-",
        "AGE": format_duration(now - min(each.job.created for each in jobs)),
        "TENANT": first.job.tenant,
        "USER": first.job.user or "-",
        "PRIORITY": first.job.priority,
        "REQUESTS": _amounts(_demand(jobs)) or "-",
        "NODES": ",".join(nodes[:_MAX_NAMED]) + ",…" * (len(nodes) > _MAX_NAMED) or "-",
        "REASON": _reason(jobs),
    }


def _reason(jobs: Sequence[JobStatus]) -> str:
    """Where an owner's pods differ, how many there are of each sort."""
    by_reason: dict[str, list[JobStatus]] = {}
    for each in jobs:
        by_reason.setdefault(each.reason, []).append(each)
    admitted = by_reason.pop("admitted", [])
    if not by_reason:
        return where_admitted([pod for each in jobs for pod in each.pods])
    if len(by_reason) == 1 and not admitted:
        return jobs[0].cause
    parts = [f"{_pod_count(admitted):,} admitted"] if admitted else []
    for its in by_reason.values():
        parts.append(f"{_pod_count(its):,} {'not bound' if its[0].is_admitted else 'waiting'}")
        parts[-1] += f": {its[0].cause}"
    return "; ".join(parts)


def _starts_in(job: JobStatus) -> str:
    if job.starts_in is None:
        return "-"
    if job.starts_by:
        return f"<={at_most(job.starts_in.high)}"
    return f"~{roughly(job.starts_in.likely)}"


def _in_all(jobs: Sequence[JobStatus]) -> str:
    amounts = _amounts(_demand(jobs))
    return counted(_pod_count(jobs), "pod") + f" ({amounts})" * bool(amounts)


def _pod_count(jobs: Sequence[JobStatus]) -> int:
    return sum(len(each.pods) for each in jobs)


def _demand(jobs: Sequence[JobStatus]) -> Mapping[str, int]:
    return total_demand([shape for each in jobs for shape in each.job.pods])


def _amounts(demand: Mapping[str, int]) -> str:
    return ", ".join(format_amount(good, n) for good, n in sorted(demand.items()) if good != "pods")
