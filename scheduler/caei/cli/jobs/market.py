"""What the published status says of one job: its cost, what it lacks, and what would fit."""

from collections import Counter
from collections.abc import Mapping

from caei.admission.model.jobs import Job
from caei.kube.objects.status import Status, digest, shape_digest
from caei.quantity import format_amount, is_bytes, units_per_whole

_ABSURD = 10**30


def costs_of(job: Job, status: Status) -> dict[str, float]:
    """In incomes, by good, at the last contested prices."""
    costs: dict[str, float] = {}
    for shape, count in Counter(job.pods).items():
        rule = digest(shape.constraints)
        pools = [pool.prices for pool in status.pools.values() if rule in pool.members]
        for good, amount in shape.demand.items():
            price = sum(prices.get(good, 0) for prices in (status.prices, *pools))
            whole = min(amount, _ABSURD) / units_per_whole(good)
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
    lack = "no node that is open to it has room for all that it needs"
    if len(job.pods) > 1:
        lack = f"there is no room for all its {len(job.pods)} pods at once"
    return "the cluster is too full", lack


def smaller_request(job: Job, status: Status) -> str:
    """One change with which the job would fit now, such as `4 GPUs`; empty if none is known."""
    shape = job.pods[0]
    if len(set(job.pods)) > 1 or not (room := status.room.get(shape_digest(shape))):
        return ""
    if len(job.pods) > 1:
        return f"{room.pods} pod{'s' * (room.pods > 1)}" * (0 < room.pods < len(job.pods))
    parts = {
        good: most / min(shape.demand.get(good, 1), _ABSURD) for good, most in room.most.items()
    }
    good = max(parts, key=parts.__getitem__, default="")
    if room.pods or not good:
        return ""
    step = next((n for n in (2**30, 2**20) if is_bytes(good) and room.most[good] >= n), 1)
    return format_amount(good, room.most[good] // step * step) * (room.most[good] > 0)
