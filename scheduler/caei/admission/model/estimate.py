"""When a job is likely to start, from its place in its line and the line's recent pace."""

from bisect import bisect_left
from typing import NamedTuple

from msgspec import Struct

from caei.admission.model.jobs import Job
from caei.quantity import is_device, units_per_whole

# The rest of the weight is on the line's longest wait: a line that has been slow stays slow.
_WEIGHT_OF_PACE = 0.85
_SPREAD = 3.0

Rank = tuple[int, float]
SizeClass = tuple[str, int]


class Estimate(NamedTuple):
    """Seconds from now."""

    low: float
    likely: float
    high: float


class Line(Struct, frozen=True, rename="camel"):
    """Waiting jobs of about one size, for the same nodes: one tenant's, or with job incomes all.

    It is a part of the status, so a stored format: add fields, never change one.
    """

    starts: tuple[int, ...]  # ever more of the last starts, of jobs that had waited
    seconds: tuple[float, ...]  # that each number of them took, while any job waited
    waiting_since: float  # for the next start
    oldest: float  # when its oldest job was created
    places: tuple[int, ...]  # from 0: every one at first, and then fewer and fewer
    ranks: tuple[Rank, ...]  # of the jobs in those places
    members: tuple[str, ...] = ()  # digests of some of its pods' UIDs, by which owners find it

    def estimate(self, job: Job, now: float, known_ahead: int = 0) -> Estimate:
        """When a job of this line should start. The caller may know of more jobs ahead of it."""
        after = bisect_left(self.ranks, rank := rank_of(job))
        last = self.places[after - 1] if after else -1
        following = self.places[after] if after < len(self.places) else last + 1
        is_listed = self.ranks[after : after + 1] == (rank,)
        ahead = max(known_ahead, following if is_listed else (last + following + 1) // 2)
        # The further back a job is, the further back its pace is measured.
        window = min(bisect_left(self.starts, ahead + 1), len(self.starts) - 1)
        gap = (self.seconds[window] + max(0.0, now - self.waiting_since)) / self.starts[window]
        by_pace, longest = max(1.0, (ahead + 1) * gap), max(1.0, now - self.oldest)
        likely = by_pace**_WEIGHT_OF_PACE * longest ** (1 - _WEIGHT_OF_PACE)
        return Estimate(likely / _SPREAD, likely, likely * _SPREAD)


def rank_of(job: Job) -> Rank:
    return -job.priority, job.created


def class_of(job: Job) -> SizeClass:
    """A job's size class: by its devices, or else its cores, to a power of two."""
    demand = job.demand
    good = min(filter(is_device, demand), default="cpu")
    return good, max(0, (demand.get(good, 0) - 1) // units_per_whole(good)).bit_length()
