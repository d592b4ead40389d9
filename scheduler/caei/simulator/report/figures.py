"""A report's plots."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import islice

import numpy as np

from caei.market.numeric.arrays import Floats
from caei.quantity import plural_noun
from caei.simulator.plots import Line, dot_plot, line_plot, time_axis, wait_axis
from caei.simulator.replay import Replay
from caei.simulator.replay.timeline import Timeline
from caei.simulator.report.groups import Groups

_POINTS, _MAX_ROWS = 120, 20


def wait_plot(replays: Mapping[str, Replay]) -> str:
    """For each policy, the part of its jobs that waited no longer than a given time."""
    waits = {name: np.sort(its) for name, replay in replays.items() if (its := replay.waits())}
    axis = wait_axis(max((its[-1] for its in waits.values()), default=0))
    moments, lines = np.geomspace(min(axis.ticks), max(axis.ticks), 2 * _POINTS), {}
    for name, ordered in waits.items():
        parts = ordered.searchsorted(moments, side="right") / len(ordered)
        lines[name] = list(zip(moments.tolist(), parts.tolist(), strict=True))
    return line_plot("Jobs that had started after a given wait", axis, lines)


def group_plot(replays: Mapping[str, Replay], groups: Groups) -> str:
    """The mean wait of each of the first groups, under each policy."""
    waits = {name: replay.mean_waits(groups.of) for name, replay in replays.items()}
    shown = list(islice(groups.jobs, _MAX_ROWS))
    which = f", for the {len(shown)} with the most jobs" * (len(shown) < len(groups.jobs))
    return dot_plot(f"Mean wait by {groups.noun}{which}", shown, waits)


def plots_over_time(replays: Mapping[str, Replay]) -> Iterator[str]:
    """How busy the cluster was, what was dear, and who held what."""
    noun = plural_noun(next(iter(replays.values())).workload.main_good)
    timelines = {name: replay.timeline for name, replay in replays.items()}
    start = min(each.times[0] for each in timelines.values())
    axis = time_axis(max(each.times[-1] for each in timelines.values()) - start)

    busy = {name: _smoothed(each, each.busy, start) for name, each in timelines.items()}
    yield line_plot(f"Utilisation of {noun}", axis, busy)
    for name, each in timelines.items():
        lines = {t or "all": _smoothed(each, its, start) for t, its in each.shares.items()}
        yield line_plot(f"{name}: tenants' shares of {noun}", axis, lines)
    for name, each in timelines.items():
        if name.startswith("caei") and len(each.worth.keys() - {"pods"}) > 1:
            whole = np.sum([*each.worth.values()], axis=0, dtype=float).clip(min=1e-30)
            lines = {g: _smoothed(each, np.divide(n, whole), start) for g, n in each.worth.items()}
            yield line_plot(f"{name}: prices, as parts of the cluster's worth", axis, lines)


def _smoothed(timeline: Timeline, values: Sequence[float] | Floats, start: float) -> Line:
    """Means over equal stretches of time."""
    times, levels = np.array(timeline.times) - start, np.array(values, dtype=float)
    if times[0] == times[-1]:
        return [(times[0], levels[-1])]
    area = np.concatenate([[0], (levels[:-1] * np.diff(times)).cumsum()])
    edges = np.linspace(times[0], times[-1], _POINTS + 1)
    means = np.diff(np.interp(edges, times, area)) / np.diff(edges)
    return list(zip(edges[1:].tolist(), means.tolist(), strict=True))
