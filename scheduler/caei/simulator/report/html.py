"""The report as one page."""

from collections.abc import Mapping

from caei.simulator.page import element, page, table
from caei.simulator.replay import Replay
from caei.simulator.report.figures import group_plot, plots_over_time, wait_plot
from caei.simulator.report.groups import Groups, by_size, by_tenant, by_user
from caei.simulator.report.tables import group_table, overview, summary_table
from caei.simulator.report.verdict import Verdict

_MAX_ROWS, _OPEN_ROWS = 5000, 20
_COLUMNS = {
    "p99": "p99 is the wait that only one job in a hundred exceeds.",
    "8-GPU jobs": "8-GPU jobs is the mean wait of the jobs with at least 8 GPUs.",
    "Light tenants": "Light tenants is the mean wait of the smallest tenants, who together submit "
    "at most a quarter of the jobs.",
    "Per GPU": "Per GPU counts each job's wait once for each of its GPUs.",
    "Within share": "Within share is the mean wait of the jobs that kept their tenant within an "
    "equal share when they arrived.",
    "Work lost": "Busy is the mean from when a job first has to wait until the last one arrives. "
    "Work lost is what preemption destroyed.",
}


def html_page(replays: Mapping[str, Replay], verdict: Verdict) -> str:
    """The tables have every policy, and the plots those that the verdict compares."""
    workload, summary = next(iter(replays.values())).workload, summary_table(replays)
    compared = {name: replays[name] for name in verdict.policies}
    legend = " ".join(text for heading, text in _COLUMNS.items() if heading in summary[0])
    parts = [element("p", text) for text in verdict.paragraphs]
    parts += [element("h2", "What was replayed")]
    parts += [element("p", text) for text in (overview(workload), *workload.notes)]
    parts += [element("h2", "All jobs"), table(summary), element("p", legend), wait_plot(compared)]
    for groups in (by_size(workload), by_tenant(workload), by_user(workload)):
        if len(groups.jobs) > 1:
            parts += [element("h2", f"By {groups.noun}"), group_plot(compared, groups)]
            parts += [_folded_table(replays, groups)]
    parts += [element("h2", "Over time"), *plots_over_time(compared)]
    return page("What caei would do to your waits", parts)


def _folded_table(replays: Mapping[str, Replay], groups: Groups) -> str:
    """A long table opens on a click, so that it does not bury what follows."""
    rows = group_table(replays, groups, _MAX_ROWS)
    if len(groups.jobs) <= _OPEN_ROWS:
        return table(rows)
    label = f"The table of {len(rows) - 1:,} {groups.noun}s, those with the most jobs first"
    return f"<details>{element('summary', label)}{table(rows)}</details>"
