"""A cluster at one moment: what is scarce, who holds what, and what starts next."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from itertools import islice
from typing import NamedTuple

from msgspec.structs import replace

from caei.admission.decision import Decision
from caei.admission.holdings import Holdings
from caei.admission.model.guarantees import Guarantee
from caei.admission.model.jobs import Job
from caei.admission.model.snapshot import Policy, Snapshot
from caei.admission.model.usage import Bundle
from caei.admission.model.waits import Reason
from caei.admission.outlook.order import in_market_order
from caei.admission.outlook.room import utilisation
from caei.admission.shares import Shares

_MAX_NEXT = 10


class TenantUsage(NamedTuple):
    """What one tenant holds and waits for."""

    name: str
    weight: float
    holds: Bundle
    share: float  # the largest part of any good, with the pods that its gangs lack
    fair_share: float  # its weight's part, among the tenants that hold or wait
    waiting: int
    wants: Bundle
    oldest: float | None  # when its oldest waiting job was created

    @property
    def is_over_share(self) -> bool:
        return self.share > self.fair_share * (1 + 1e-9)


class Overview(NamedTuple):
    """The answers, with the scarcest goods and the largest shares first."""

    scarcity: Mapping[str, float]
    utilisation: Mapping[str, float]
    tenants: Sequence[TenantUsage]
    starting: Sequence[Job]
    next_in_line: Sequence[Job]
    waiting: Mapping[Reason, int]


def guarantees_in_use(snapshot: Snapshot) -> dict[Guarantee, Bundle]:
    """Each guarantee in force, with what its tenant holds of it. That may be more than it."""
    if not snapshot.guarantees:
        return {}
    holdings = Holdings(snapshot)
    return {each: holdings.of(each) for each in holdings.guarantees}


def tenant_usage(snapshot: Snapshot) -> list[TenantUsage]:
    """Each tenant that holds or waits, the furthest over its share first."""
    lines: defaultdict[str, list[Job]] = defaultdict(list)
    for job in snapshot.jobs:
        lines[job.tenant].append(job)
    shares, found = Shares.of(snapshot, Policy()), []
    for name in sorted({*snapshot.usage.by_tenant, *lines}):
        holds, wants = snapshot.usage.in_use_by(name), Counter[str]()
        for job in lines[name]:
            wants.update(job.demand)
        oldest = min((job.created for job in lines[name]), default=None)
        parts = shares.size(shares.held(name)), shares.fair_share(name)
        found.append(
            TenantUsage(name, shares.weight(name), holds, *parts, len(lines[name]), wants, oldest)
        )
    return sorted(found, key=lambda each: -each.share / each.fair_share)


def overview(snapshot: Snapshot, policy: Policy, decision: Decision) -> Overview:
    """The overview of a snapshot that has its scarcity, and of the round on it."""
    waits = decision.waiting.because(Reason.NO_ROOM, Reason.PRICED_OUT, Reason.RESERVED)
    reasons: Counter[Reason] = Counter()
    for (_, reason), count in decision.waiting.counts().items():
        reasons[reason] += count
    after = replace(snapshot, usage=snapshot.usage.copy())
    for job in (starting := [each.job for each in decision.admissions]):
        for shape in job.pods:
            after.usage.charge(job.tenant, shape, +1, job.namespace, job.user)
    holders = {hold.owner for hold in decision.memory.holds}
    line = in_market_order(waits, holders, after, policy) if waits else ()
    busy = utilisation(snapshot)
    goods = sorted(busy, key=lambda good: (-round(snapshot.scarcity.get(good, 0), 4), -busy[good]))
    return Overview(
        {good: snapshot.scarcity.get(good, 0.0) for good in goods},
        busy,
        tenant_usage(snapshot),
        starting,
        list(islice(line, _MAX_NEXT)),
        dict(reasons.most_common()),
    )
