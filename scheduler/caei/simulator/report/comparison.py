"""The waits under the market, beside those of the same jobs under one other policy."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from caei.simulator.replay import Replay
from caei.simulator.report.groups import Groups

_NOTICEABLE = 0.05  # of the longer of two waits


class Change(NamedTuple):
    """A wait in seconds under the other policy, and under the market."""

    before: float
    after: float
    margin: float  # a smaller difference is none
    jobs: int

    @property
    def growth(self) -> float:
        """By how much it is longer under the market; 0 if nobody would notice."""
        difference = self.after - self.before
        least = max(self.margin, _NOTICEABLE * max(self.before, self.after))
        return difference if abs(difference) > least else 0


class Comparison:
    """Only jobs that start under both count, or a policy would gain by leaving the hardest out."""

    def __init__(self, market: Replay, other: Replay, margin: float) -> None:
        theirs = {job.key: wait for job, wait in other.job_waits}
        both = [(job, wait) for job, wait in market.job_waits if job.key in theirs]
        self.jobs, self._margin = [job for job, _ in both], margin
        self._before = np.array([theirs[job.key] for job in self.jobs])
        self._after = np.array([wait for _, wait in both])

    @property
    def mean(self) -> Change:
        return self._mean_of(list(range(len(self.jobs))))

    @property
    def p99(self) -> Change:
        before, after = (float(np.percentile(each, 99)) for each in (self._before, self._after))
        return Change(before, after, self._margin, len(self.jobs))

    def by(self, groups: Groups) -> dict[str, Change]:
        """The mean of each group."""
        members = defaultdict[str, list[int]](list)
        for number, job in enumerate(self.jobs):
            members[groups.of(job)].append(number)
        return {name: self._mean_of(members[name]) for name in groups.jobs if name in members}

    def _mean_of(self, numbers: list[int]) -> Change:
        before, after = (float(each[numbers].mean()) for each in (self._before, self._after))
        return Change(before, after, self._margin, len(numbers))
