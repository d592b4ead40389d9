"""What the published status says of one job: its cost, what it lacks, and what would fit."""

import math
from collections import Counter
from collections.abc import Mapping

from caei.admission.model.jobs import PRICED_MINUTES, Job
from caei.kube.objects.status import Room, Status, digest, shape_digest
from caei.quantity import format_amount, is_bytes, units_per_whole
from caei.text import counted

_ABSURD = 10**30
_SECONDS_TO_ACT = 60  # on a hint, before it is no longer true


def costs_of(job: Job, status: Status) -> dict[str, float]:
    """In incomes, by good, at the last contested prices and for its run time."""
    costs: dict[str, float] = {}
    for shape, count in Counter(job.pods).items():
        rule = digest(shape.constraints)
        pools = [pool.prices for pool in status.pools.values() if rule in pool.members]
        for good, amount in shape.demand.items():
            price = sum(prices.get(good, 0) for prices in (status.prices, *pools))
            whole = (
                min(amount, _ABSURD) / units_per_whole(good) * job.priced_minutes / PRICED_MINUTES
            )
            costs[good] = costs.get(good, 0) + count * price * whole
    return costs


def worth_of(status: Status, bundle: Mapping[str, int]) -> float:
    """As a part of the cluster, at the scarcity prices."""
    return sum(status.unit_prices.get(g, 0) * min(n, _ABSURD) for g, n in bundle.items())


def lack_of(job: Job, status: Status) -> tuple[str, str]:
    """In words: how full the cluster is, and what the job lacks."""
    for shape in dict.fromkeys(job.pods):
        most = status.most_free.get(digest(shape.constraints), {})
        if short := [(good, n) for good, n in shape.demand.items() if n > most.get(good, n)]:
            how = "full" if any(most[good] <= 0 for good, _ in short) else "too full"
            where = " where it may run" * shape.constraints.selects
            amounts = (format_amount(good, n, "free ") for good, n in short[::-1])
            return f"the cluster is {how}{where}", f"no node has {' or '.join(amounts)}"
    if _is_held_from(job, status):
        return "", "the free room is kept for another job, a booking or maintenance"
    lack = "no node that it may use has room for all that it needs"
    if len(job.pods) > 1:
        lack = f"there is no room for all its {len(job.pods)} pods at once"
    return "the cluster is too full", lack


def shorter_run_time(job: Job, status: Status, now: float, overhead: float) -> int | None:
    """The longest with which it would start now on held room. Plans add an `overhead` to it."""
    room = _room_for(job, status)
    ends = [end for end, pods in room.until if pods >= len(job.pods)] if room else []
    if not ends or job.end(now) <= max(ends):
        return None
    if room and room.pods >= len(job.pods) and job.run_time == math.inf:
        return None
    seconds = max(ends) - now - overhead - _SECONDS_TO_ACT
    step = 3600 if seconds > 86400 else 600 if seconds > 3600 else 60
    return int(seconds // step * step) if seconds >= 60 else None


def _is_held_from(job: Job, status: Status) -> bool:
    """Whether the room that it needs is free, but only for jobs that end before a hold begins."""
    room = _room_for(job, status)
    return bool(room and room.pods < len(job.pods) <= max((n for _, n in room.until), default=0))


def _room_for(job: Job, status: Status) -> Room | None:
    return status.room.get(shape_digest(job.pods[0])) if len(set(job.pods)) == 1 else None


def smaller_request(job: Job, status: Status, now: float) -> str:
    """One change with which the job would fit now, such as `4 GPUs`; empty if none is known."""
    # The room is as a job with no run time finds it, and that heeds only the windows that are near.
    is_long = any(now < slot.start < job.end(now) < math.inf for slot in status.calendar)
    if is_long or not (room := _room_for(job, status)):
        return ""
    shape = job.pods[0]
    if len(job.pods) > 1:
        return counted(room.pods, "pod") * (0 < room.pods < len(job.pods))
    parts = {
        good: most / min(shape.demand.get(good, 1), _ABSURD) for good, most in room.most.items()
    }
    good = max(parts, key=parts.__getitem__, default="")
    if room.pods or not good:
        return ""
    step = next((n for n in (2**30, 2**20) if is_bytes(good) and room.most[good] >= n), 1)
    return format_amount(good, room.most[good] // step * step) * (room.most[good] > 0)
