"""The sentences that open a report: who would gain from caei, and who would lose."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from caei.quantity import format_duration, plural_noun
from caei.simulator.replay import Replay
from caei.simulator.report.comparison import Change, Comparison
from caei.simulator.report.groups import Groups, by_size, by_tenant, by_user
from caei.simulator.workload import some_of

_MARKETS = {"caei-job": "job", "caei-tenant": "tenant"}
_NAMES = {
    "actual": "what really happened",
    "easy": "EASY backfill",
    "backfill": "first come with backfill",
    "drf": "dominant resource fairness",
    "fifo": "first come, first served",
    "quota": "fixed quotas",
}
_RIVALS = ("easy", "backfill", "drf", "fifo")  # the one most like Slurm first
_LEAST_MARGIN = 60.0  # seconds
_BUSY_LOAD, _LEAST_RATE = 0.9, 1.5


class Verdict(NamedTuple):
    """Some paragraphs, and the policies that they compare."""

    paragraphs: list[str]
    policies: list[str]


def verdict(replays: Mapping[str, Replay], incomes: str, interval: float) -> Verdict:
    """The verdict on the market that the settings choose, whether or not it is the better one."""
    market = next((name for name in (f"caei-{incomes}", *_MARKETS) if name in replays), None)
    rival = next((name for name in _RIVALS if name in replays), None)
    if market is None:
        return Verdict([], list(replays))
    others = [name for name in (rival, "actual", "quota") if name and name in replays]
    # A job waits for the next round even on an empty cluster.
    writer = _Writer(replays, market, rival, max(_LEAST_MARGIN, interval))
    paragraphs = [list(each) for each in writer.paragraphs(others)]
    return Verdict([" ".join(each) for each in paragraphs if each], [market, *others])


class _Writer:
    def __init__(
        self, replays: Mapping[str, Replay], market: str, rival: str | None, margin: float
    ) -> None:
        self._replays, self._market, self._rival, self._margin = replays, market, rival, margin
        self._ours, self._workload = replays[market], replays[market].workload
        self._sizes = by_size(self._workload)
        people = by_tenant(self._workload), by_user(self._workload)
        self._people = [groups for groups in people if len(groups.jobs) > 1]

    def paragraphs(self, others: list[str]) -> Iterator[Iterator[str]]:
        if not self._ours.runs:
            yield iter(["No job starts under caei: each is too large for the nodes, or a limit."])
            return
        if self._is_idle(self._market) and self._is_idle(self._rival or self._market):
            yield self._nothing_waits()
            others = [name for name in others if name == "quota" and not self._is_idle(name)]
            yield from map(self._beside, others)
        else:
            yield from map(self._beside, others)
            yield self._which_market()
        yield self._left_out()

    def _is_idle(self, name: str) -> bool:
        """Whether jobs start about at once on average, and 99 in 100 soon after."""
        waits = self._replays[name].waits() or [0]
        return bool(np.mean(waits) <= self._margin and np.percentile(waits, 99) <= 5 * self._margin)

    def _nothing_waits(self) -> Iterator[str]:
        waits, workload = self._ours.waits(), self._workload
        slow = sum(wait > self._margin for wait in waits)
        yield (
            f"{'Almost nothing' if slow else 'Nothing'} waits on these nodes, so there is nothing "
            f"for a scheduler to improve: under caei, {slow:,} of {_counted(len(waits), 'job')} "
            f"wait longer than {format_duration(self._margin)}."
        )
        if "actual" in self._replays and not self._is_idle("actual"):
            mean = format_duration(float(np.mean(self._replays["actual"].waits())))
            yield (
                f"In the log itself the mean wait is {mean}. So the real cluster was smaller than "
                "these nodes, or limits that the log does not show held jobs back."
            )
            yield from ["Give --nodes for the real ones."] * workload.are_nodes_guessed
        if workload.load < 1:
            yield f"The jobs ask for {workload.load:.0%} of the {plural_noun(workload.main_good)}."
        rate = max(_LEAST_RATE, _BUSY_LOAD / workload.load) if workload.load else _LEAST_RATE
        yield (
            f"To see the same jobs on a busier cluster, add --arrival-rate {rate:.1f}. "
            "They then arrive that many times as fast, and keep their run times."
        )

    def _beside(self, other: str) -> Iterator[str]:
        both, name = Comparison(self._ours, self._replays[other], self._margin), _NAMES[other]
        if not both.jobs:
            yield f"Beside {name} ({other}) there is nothing to compare: no job starts under both."
            return
        mean, tail = both.mean, both.p99
        result = (
            "loses" if mean.growth > 0 else "wins" if mean.growth else "makes little difference"
        )
        yield f"Beside {name} ({other}), caei {result}: the mean wait {_goes(mean)}."
        if tail.growth:
            but = "But the" if tail.growth * mean.growth < 0 else "The"
            verb = "grow" if tail.growth > 0 else "shrink"
            yield f"{but} longest waits {verb}: p99 {_goes(tail)}."
        for groups in self._people:
            yield from _gains_and_losses(groups, both.by(groups), groups is self._people[0])
        yield from _losing_sizes(both.by(self._sizes))
        if other == "actual":
            yield from self._doubts_about_the_log()
        if count := len(self._replays[other].never_fit):
            yield f"This leaves out {_counted(count, 'job')} that no quota could hold."

    def _doubts_about_the_log(self) -> Iterator[str]:
        """A replay has none of a real site's troubles, and must not take the credit for that."""
        if not self._rival:
            yield "The log's waits include downtime and site limits, which a replay lacks."
            return
        both = Comparison(self._replays[self._rival], self._replays["actual"], self._margin)
        if both.jobs and both.mean.growth:
            cause = (
                "a replay has no downtime or site limits"
                if both.mean.growth < 0
                else "the real cluster had more room than these nodes, or a better scheduler"
            )
            yield (
                f"Trust this comparison less: {self._rival} too differs from the log, with a mean "
                f"of {format_duration(both.mean.after)}. The likely cause is that {cause}."
            )

    def _which_market(self) -> Iterator[str]:
        yield f"Here caei is {self._market}, with an income for each {_MARKETS[self._market]}."
        better = {}
        for name, replay in self._replays.items():
            both = Comparison(self._ours, replay, self._margin)
            if name == self._market or not both.jobs:
                continue
            if name in _MARKETS and both.mean.growth:
                yield (
                    f"With `incomes: {_MARKETS[name]}` in --config, the mean wait is "
                    f"{format_duration(both.mean.before)}."
                )
            elif name in _RIVALS and name != self._rival and both.mean.growth > 0:
                better[name] = both.mean.before
        if better:
            best = min(better, key=better.__getitem__)
            yield (
                f"It loses to {_NAMES[best]} ({best}), whose mean wait is "
                f"{format_duration(better[best])}."
            )

    def _left_out(self) -> Iterator[str]:
        if count := len(self._workload.submissions) - len(self._ours.runs):
            jobs = (each.job.key for each in self._workload.submissions)
            keys = some_of([key for key in jobs if key not in self._ours.runs])
            yield (
                f"{_counted(count, 'job')} never started under caei ({keys}), for want of nodes "
                "that fit or because of a limit. The comparisons leave out such jobs."
            )


def _gains_and_losses(
    groups: Groups, changes: dict[str, Change], with_names: bool
) -> Iterator[str]:
    gains = {name: each for name, each in changes.items() if each.growth < 0}
    losses = {name: each for name, each in changes.items() if each.growth > 0}
    yield (
        f"Of {_counted(len(changes), groups.noun)}, {_wait(len(gains))} less and "
        f"{_wait(len(losses))} longer."
    )
    for verb, its in (("gains", gains), ("loses", losses)) if with_names else ():
        if its:  # by the waiting in all, so that one job's luck does not make the headline
            name = max(its, key=lambda name: math.fabs(its[name].growth) * its[name].jobs)
            jobs = _counted(its[name].jobs, "job")
            yield f"Tenant {name} {verb} most: its mean {_goes(its[name])}, over {jobs}."


def _losing_sizes(changes: dict[str, Change]) -> Iterator[str]:
    losses = {name: each for name, each in changes.items() if each.growth > 0}
    if len(changes) > 1 and losses:
        name = max(losses, key=lambda name: losses[name].growth)
        more = f", as do those of {_counted(len(losses) - 1, 'other size')}" * (len(losses) > 1)
        yield f"Jobs with {name} wait longer ({_from_to(losses[name])}){more}."
    elif len(changes) > 1:
        yield "No size of job waits longer."


def _goes(change: Change) -> str:
    if not change.growth:
        return f"goes {_from_to(change)}"
    return f"{'rises' if change.growth > 0 else 'falls'} {_from_to(change)}"


def _from_to(change: Change) -> str:
    return f"from {format_duration(change.before)} to {format_duration(change.after)}"


def _wait(count: int) -> str:
    return f"{count:,} wait" if count > 1 else "1 waits" if count else "none waits"


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
