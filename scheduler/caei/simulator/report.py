"""Replays side by side: as a table, and as a page of plots."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from caei.admission.model.nodes import NodeSet
from caei.quantity import format_duration, plural_noun, units_per_whole
from caei.simulator.page import element, page, table
from caei.simulator.plots import MAX_LINES, Line, line_plot
from caei.simulator.replay import Replay, Sample

_POINTS, _MAX_TENANTS = 120, 50
_WAITS = {
    "median_wait": "Median wait",
    "mean_wait": "Mean",
    "p99_wait": "p99",
    "large_job_mean_wait": "8-GPU jobs",
    "light_tenant_mean_wait": "Light tenants",
    "per_gpu_mean_wait": "Per GPU",
    "over_8_gpus_mean_wait": "Over 8",
    "within_share_mean_wait": "Within share",
}
_LEGEND = (
    "From 8-GPU jobs to within share, the columns show mean waits. Light tenants are the smallest, "
    "who together submit at most a quarter of the jobs. Per GPU weights each job by its size. A "
    "job is within share if it kept its tenant within an equal share when it arrived. Busy is the "
    "mean from when a job first has to wait until the last one arrives. Work lost is what "
    "preemption destroyed."
)
_percent = "{:.0%}".format


def summary_table(replays: Mapping[str, Replay]) -> list[list[str]]:
    """A row for each policy, below a row of headings."""
    good = next(iter(replays.values())).workload.main_good
    rows = [["Policy", "Started", *_WAITS.values(), f"{plural_noun(good)} busy", "Work lost"]]
    has_domains = any(replay.were_split for replay in replays.values())
    rows[0] += ["Gangs split"] * has_domains
    for name, replay in replays.items():
        figures = replay.summary()
        waits = ["-" if (n := figures[key]) is None else format_duration(n) for key in _WAITS]
        started = f"{figures['started']}/{figures['jobs']}"
        rows.append([name, started, *waits, *(f"{figures[k]:.1%}" for k in ("busy", "work_lost"))])
        rows[-1] += [f"{figures['gangs_split'] or 0:.1%}"] * has_domains
    return rows


def tenant_table(replays: Mapping[str, Replay]) -> list[list[str]]:
    """The mean wait of each of the largest tenants under each policy, below a row of headings."""
    workload = next(iter(replays.values())).workload
    waits = [replay.tenant_mean_waits for replay in replays.values()]
    jobs = Counter(each.job.tenant for each in workload.submissions)
    rows = [["Mean wait of", "Jobs", *replays]]
    for tenant, count in jobs.most_common(_MAX_TENANTS):
        cells = (format_duration(its[tenant]) if tenant in its else "-" for its in waits)
        rows.append([tenant, str(count), *cells])
    return rows


def html_page(replays: Mapping[str, Replay]) -> str:
    workload = next(iter(replays.values())).workload
    tenants = len({each.job.tenant for each in workload.submissions})
    nodes = sum(node.is_open for node in workload.nodes)
    sizes = f"Jobs: {len(workload.submissions):,}. Nodes: {nodes:,}. Tenants: {tenants:,}."
    parts = [element("p", text) for text in (sizes, *workload.notes)]
    parts += [table(summary_table(replays)), element("p", _LEGEND)]
    parts += [table(tenant_table(replays))] * workload.has_tenants
    return page("caei simulation", [*parts, wait_plot(replays), *_plots_over_time(replays)])


def wait_plot(replays: Mapping[str, Replay]) -> str:
    parts = np.linspace(0, 1, 201)
    lines = {
        name: list(zip((np.quantile(waits, parts) / 3600).tolist(), parts.tolist(), strict=True))
        for name, replay in replays.items()
        if (waits := replay.waits())
    }
    return line_plot("Jobs that had started after a given wait", "hours", lines, _percent)


def _plots_over_time(replays: Mapping[str, Replay]) -> Iterator[str]:
    workload = next(iter(replays.values())).workload
    noun, total = plural_noun(workload.main_good), NodeSet(workload.nodes).total
    busy = {name: _smoothed(each.samples, lambda s: s.busy) for name, each in replays.items()}
    yield line_plot(f"Utilisation of {noun}", "hours", busy, _percent)

    def price_part(good: str) -> Callable[[Sample], float]:
        def part(sample: Sample) -> float:
            worth = {
                each: sample.published.prices.get((each, ""), 0) * n / units_per_whole(each)
                for each, n in total.items()
            }
            return worth[good] and worth[good] / sum(worth.values())

        return part

    def share_of(tenant: str) -> Callable[[Sample], float]:
        return lambda sample: sample.shares.get(tenant, 0)

    largest = Counter(each.job.tenant for each in workload.submissions).most_common(MAX_LINES)
    for name, replay in replays.items():
        if name.startswith("caei"):
            lines = {good: _smoothed(replay.samples, price_part(good)) for good in total}
            yield line_plot(
                f"{name}: prices, as parts of the cluster's worth", "hours", lines, _percent
            )
    for name, replay in replays.items():
        lines = {t or "all": _smoothed(replay.samples, share_of(t)) for t, _ in largest}
        yield line_plot(f"{name}: tenants' shares of {noun}", "hours", lines, _percent)


def _smoothed(samples: Sequence[Sample], value: Callable[[Sample], float]) -> Line:
    """Means over equal stretches of time."""
    hours = np.array([sample.time - samples[0].time for sample in samples]) / 3600
    values = np.array([value(sample) for sample in samples], dtype=float)
    if not hours[-1]:
        return [(0.0, values[-1]), (1.0, values[-1])]
    area = np.concatenate([[0], (values[:-1] * np.diff(hours)).cumsum()])
    edges = np.linspace(0, hours[-1], _POINTS + 1)
    means = np.diff(np.interp(edges, hours, area)) / np.diff(edges)
    return list(zip(edges[1:].tolist(), means.tolist(), strict=True))
