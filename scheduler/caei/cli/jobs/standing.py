"""Why other jobs go before one: its tenant's share or history, a guarantee, or its user's share."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from caei.admission.model.jobs import Hand, Job
from caei.admission.model.usage import dominant_share
from caei.admission.model.waits import FOR_ROOM, Reason
from caei.cli.jobs.line import JobStatus
from caei.cli.jobs.order import holdings, member_of
from caei.cli.jobs.reader import JobReader
from caei.kube.objects.status import Standing, Status
from caei.quantity import format_amount

_NOTICEABLE = 1.05  # as a ratio


class Members(NamedTuple):
    """What each tenant, namespace and user holds, and the place of each user's first job."""

    held: Mapping[tuple[str, ...], Mapping[str, int]]
    first_places: Mapping[tuple[str, ...], int]

    @staticmethod
    def of(jobs: Sequence[JobStatus]) -> "Members":
        places = {member_of(job.job): job.ahead for job in jobs[::-1] if job.ahead is not None}
        return Members(holdings(each.job for each in jobs if each.is_admitted), places)


def who_goes_first(job: JobStatus, members: Members, reader: JobReader) -> Iterator[str]:
    """Sentences that name no other tenant."""
    status, is_in_line = reader.status, job.reason in (*FOR_ROOM, Reason.RESERVED)
    if is_in_line and job.job.bumped_by is Hand.ADMIN:
        yield "An admin has bumped it, so it goes before all other jobs."
        return
    if is_in_line and job.job.bumped_by:
        yield "It is bumped, so it goes before its user's other jobs."
    if not (status and status.is_alive(reader.now) and job.reason in FOR_ROOM) or job.is_lasting:
        return
    own, _ = reader.standings.get(job.job.namespace, (None, False))
    rivals = [each for each in status.standings if own and each is not own and each.waiting]
    yield from _beyond_its_guarantee(job.job, own) if own else ()
    if own and not own.is_owed and any(each.is_owed for each in rivals):
        yield "Another tenant waits for room that is guaranteed to it, and goes first."
    if status.incomes == "tenant":
        yield from _among_tenants(own, rivals) if own else ()
        yield from _inside_its_tenant(job, members, status)


def _beyond_its_guarantee(job: Job, own: Standing) -> Iterator[str]:
    its = [each for each in own.guarantees if each.amounts.keys() & job.demand.keys()]
    lacks = [{g: n for g, n in each.left.items() if job.demand.get(g, 0) > n} for each in its]
    if lacks and all(lacks):
        left = " and ".join(format_amount(good, amount) for good, amount in lacks[-1].items())
        yield f"It is not within its tenant's guarantee, which has {left} left."


def _among_tenants(own: Standing, rivals: Sequence[Standing]) -> Iterator[str]:
    if any(each.share / each.weight * _NOTICEABLE < own.share / own.weight for each in rivals):
        yield (
            f"Its tenant holds {own.share:.0%} of the cluster, and its fair share is "
            f"{own.fair_share:.0%}. Tenants who hold less of their share go first."
        )
    use = own.recent_use / own.weight
    if lighter := [each for each in rivals if each.recent_use / each.weight * _NOTICEABLE < use]:
        ratio = max(each.discount for each in lighter) / own.discount
        effect = "they go first when all else is equal"
        if ratio > _NOTICEABLE:
            effect = f"room costs it {ratio:.1f} times what it costs them"
        yield f"Its tenant has lately used more than other waiting tenants, so {effect}."


def _inside_its_tenant(job: JobStatus, members: Members, status: Status) -> Iterator[str]:
    held, own = members.held, member_of(job.job)
    ahead = [each for each, place in members.first_places.items() if place < (job.ahead or 0)]
    for depth, which, whole in ((2, "namespace", "tenant"), (3, "user", "namespace")):
        others = {each[:depth] for each in ahead if each[: depth - 1] == own[: depth - 1]}
        share, *shares = (
            dominant_share(held.get(m, {}), status.capacity) for m in (own[:depth], *others)
        )
        if any(each < share for each in shares):
            yield (
                f"Its {which} holds a larger share than other {which}s of its {whole} who wait, "
                "so they go first."
            )
