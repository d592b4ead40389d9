"""The sentences that open a report: who would gain from caei, and who would lose."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from caei.quantity import format_duration, plural_noun
from caei.simulator.replay import Replay
from caei.simulator.report.comparison import Change, Comparison
from caei.simulator.report.groups import Groups, by_size, by_tenant, by_user
from caei.simulator.workload import Submission, Workload
from caei.text import counted, some_of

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
_MUCH = 0.05  # of the jobs, or of their work: enough to skew a comparison


class Verdict(NamedTuple):
    """Some paragraphs, and the policies that they compare."""

    paragraphs: list[str]
    policies: list[str]


def verdict(replays: Mapping[str, Replay], incomes: str, interval: float) -> Verdict:
    """The verdict on the market that the settings choose, whether or not it is the better one."""
    market = next((name for name in (f"caei-{incomes}", *_MARKETS) if name in replays), None)
    if market is None:
        return Verdict([], list(replays))
    rivals = [name for name in _RIVALS if name in replays]
    if _without_run_times(replays[market].workload):
        rivals.sort(key=lambda name: name == "easy")
    rival = next(iter(rivals), None)
    names = dict.fromkeys((rival, "easy", "actual", "quota"))
    others = [name for name in names if name and name in replays]
    writer = _Writer(replays, market, rival, interval)
    paragraphs = [list(each) for each in writer.paragraphs(others)]
    return Verdict([" ".join(each) for each in paragraphs if each], [market, *others])


class _Writer:
    def __init__(
        self, replays: Mapping[str, Replay], market: str, rival: str | None, interval: float
    ) -> None:
        self._replays, self._market, self._rival, self._interval = replays, market, rival, interval
        self._margin = max(_LEAST_MARGIN, interval)  # even on idle nodes, a job waits for a round
        self._ours, self._workload = replays[market], replays[market].workload
        self._sizes = by_size(self._workload)
        people = by_tenant(self._workload), by_user(self._workload)
        self._people = [groups for groups in people if len(groups.jobs) > 1]

    def paragraphs(self, others: list[str]) -> Iterator[Iterator[str]]:
        if not self._ours.runs:
            cause = "each is too large for the nodes, or for its tenant's limit"
            yield iter([f"No job starts under caei: {cause}."])
        elif self._leaves_out_much_of(self._workload.submissions):
            yield self._left_out()
            yield from map(self._beside, others)
            yield self._which_market()
        elif self._is_idle(self._market) and self._is_idle(self._rival or self._market):
            yield self._nothing_waits()
            others = [name for name in others if name == "quota" and not self._is_idle(name)]
            yield from map(self._beside, others)
            yield self._left_out()
        else:
            yield from map(self._beside, others)
            yield self._which_market()
            yield self._left_out()

    def _not_started(self, jobs: Sequence[Submission]) -> list[Submission]:
        return [each for each in jobs if each.job.key not in self._ours.runs]

    def _leaves_out_much_of(self, jobs: Sequence[Submission]) -> bool:
        """Whether caei never starts a large part of these jobs, by count or by work."""
        left_out = self._not_started(jobs)
        return any(size(left_out) > _MUCH * size(jobs) for size in (len, self._workload.work))

    def _is_idle(self, name: str) -> bool:
        """Whether the mean wait is negligible, and no size of job or tenant waits long."""
        replay = self._replays[name]
        waits = replay.waits() or [0]
        groups = (replay.mean_waits(each.of) for each in (self._sizes, *self._people))
        worst = max([np.percentile(waits, 99), *(m for means in groups for m in means.values())])
        return bool(np.mean(waits) <= self._margin and worst <= 5 * self._margin)

    def _nothing_waits(self) -> Iterator[str]:
        waits, workload = self._ours.waits(), self._workload
        if workload.guessed_from == "submits":
            yield (
                "There is no verdict yet. The log has no start times, so the nodes were guessed "
                "large enough for every job to start at once. Add Start to it, or give --nodes."
            )
            return
        slow = sum(wait > self._margin for wait in waits)
        yield (
            f"{'Almost nothing' if slow else 'Nothing'} waits on these nodes, so there is nothing "
            f"for a scheduler to improve. Of {counted(len(waits), 'job')}, {_wait(slow)} "
            f"longer than {format_duration(self._margin)} under caei."
        )
        if workload.never_ran > _MUCH * len(workload.submissions):
            yield (
                f"But the log also has {counted(workload.never_ran, 'job')} that never ran. "
                "They are not replayed. If they were still waiting, export the log again later."
            )
        if "actual" in self._replays:
            yield from self._waits_in_the_log()
        if workload.load < 1:
            yield f"The jobs ask for {workload.load:.0%} of the {plural_noun(workload.main_good)}."
        if workload.arrival_rate and workload.load < math.inf:  # infinite if all come at once
            more = max(_LEAST_RATE, _BUSY_LOAD / workload.load) if workload.load else _LEAST_RATE
            rate = workload.arrival_rate * more
            yield (
                f"To see the same jobs on a busier cluster, use --arrival-rate {rate:.1f}. "
                "They then arrive that many times as fast, and keep their run times."
            )

    def _waits_in_the_log(self) -> Iterator[str]:
        both = Comparison(self._ours, self._replays["actual"], self._margin)
        if both.jobs and both.mean.growth < 0:
            yield (
                f"In the log itself the mean wait is {format_duration(both.mean.before)}. So the "
                "real cluster was smaller than these nodes, or limits that the log does not show "
                "held jobs back."
            )
            if self._workload.guessed_from:
                yield "Give --nodes for the real ones."

    def _beside(self, other: str) -> Iterator[str]:
        theirs, name = self._replays[other], _NAMES[other]
        # Every replay waits for its rounds, and the real scheduler did not.
        both = Comparison(self._ours, theirs, self._margin if other == "actual" else _LEAST_MARGIN)
        if not both.jobs:
            yield f"Beside {name} ({other}) there is nothing to compare: no job starts under both."
            return
        if cause := self._unfairness(other):
            yield f"Beside {name} ({other}) there is no fair comparison, since {cause}."
            yield f"For the jobs that start under both, the mean wait {_goes(both.mean)}."
        else:
            result = _result(both.mean)
            yield f"Beside {name} ({other}), caei {result}: the mean wait {_goes(both.mean)}."
            yield from self._who_gains(both)
            yield from self._doubts_about_the_log() if other == "actual" else ()
        if other != "actual" and (self._workload.limits or self._workload.scoped_limits):
            yield "Only caei heeds the limits of --tenants."
        if count := len(theirs.never_fit):
            yield f"This leaves out {counted(count, 'job')} that no quota could hold."

    def _unfairness(self, other: str) -> str:
        """What would flatter caei beside a policy; empty if nothing does."""
        if self._leaves_out_much_of(jobs := self._replays[other].started):
            return f"caei runs {counted(len(self._not_started(jobs)), 'job')} fewer"
        if other == "easy" and (count := _without_run_times(self._workload)):
            return f"it needs run times, and lacks those of {counted(count, 'job')}"
        return ""

    def _who_gains(self, both: Comparison) -> Iterator[str]:
        if (tail := both.p99).growth:
            but = "But the" if tail.growth * both.mean.growth < 0 else "The"
            verb = "grow" if tail.growth > 0 else "shrink"
            yield f"{but} longest waits {verb}: p99 {_goes(tail)}."
        for groups in self._people:
            yield from _gains_and_losses(groups, both.by(groups), groups is self._people[0])
        yield from _losing_sizes(both.by(self._sizes))

    def _doubts_about_the_log(self) -> Iterator[str]:
        """A replay has none of a real site's troubles, and must not take the credit for that."""
        if not self._rival:
            yield "The log's waits include downtime and site limits, which a replay lacks."
            return
        both = Comparison(self._replays[self._rival], self._replays["actual"], self._margin)
        if both.jobs and both.mean.growth:
            cause = "the real cluster had more room than these nodes, or a better scheduler"
            if both.mean.growth < 0:
                cause = "a replay has no downtime or site limits"
            elif self._are_rounds_too_rare():
                cause = "the jobs are short, and room idles between rounds; try a lower --interval"
            yield (
                f"Trust this comparison less: {self._rival} too differs from the log, with a mean "
                f"of {format_duration(both.mean.after)}. The likely cause is that {cause}."
            )

    def _are_rounds_too_rare(self) -> bool:
        """When a job ends, its room idles until the next round: half an interval, on average."""
        workload, good = self._workload, self._workload.main_good
        freed = sum(each.job.demand.get(good, 0) for each in workload.submissions)
        return freed * self._interval / 2 > _MUCH * workload.work(workload.submissions)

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
        if jobs := [each.job for each in self._not_started(self._workload.submissions)]:
            tenants = some_of([name for name, _ in Counter(j.tenant for j in jobs).most_common()])
            yield (
                f"Of {counted(len(self._workload.submissions), 'job')}, {len(jobs):,} never "
                f"started under caei ({some_of([job.key for job in jobs])}), for want of nodes "
                f"that fit or because of a limit. That affects {tenants}. "
                "The comparisons leave out such jobs."
            )


def _without_run_times(workload: Workload) -> int:
    """How many jobs declare no run time; 0 if they are too few to matter."""
    count = sum(each.job.run_time == math.inf for each in workload.submissions)
    return count if count > _MUCH * len(workload.submissions) else 0


def _result(mean: Change) -> str:
    return "loses" if mean.growth > 0 else "wins" if mean.growth else "makes little difference"


def _gains_and_losses(
    groups: Groups, changes: dict[str, Change], with_names: bool
) -> Iterator[str]:
    gains = {name: each for name, each in changes.items() if each.growth < 0}
    losses = {name: each for name, each in changes.items() if each.growth > 0}
    yield (
        f"Of {counted(len(changes), groups.noun)}, {_wait(len(gains))} less and "
        f"{_wait(len(losses))} longer."
    )
    for verb, its in (("gains", gains), ("loses", losses)) if with_names else ():
        if its:  # by the waiting in all, so that one job's luck does not make the headline
            name = max(its, key=lambda name: math.fabs(its[name].growth) * its[name].jobs)
            jobs = counted(its[name].jobs, "job")
            who = f"{groups.noun.capitalize()} {name}"
            yield f"{who} {verb} most in total: its mean {_goes(its[name])}, over {jobs}."


def _losing_sizes(changes: dict[str, Change]) -> Iterator[str]:
    losses = {name: each for name, each in changes.items() if each.growth > 0}
    if len(changes) > 1 and losses:
        name = max(losses, key=lambda name: losses[name].growth)
        more = f", as do those of {counted(len(losses) - 1, 'other size')}" * (len(losses) > 1)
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
