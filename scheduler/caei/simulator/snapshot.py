"""A real cluster at one moment, as tables and as a page. Nothing is plotted over time."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from msgspec.structs import replace

from caei.admission.model.jobs import Shape
from caei.admission.model.snapshot import Policy
from caei.admission.outlook.overview import Overview, overview
from caei.admission.pricing.scarcity import scarcity
from caei.admission.reasons import describe
from caei.admission.round import decide
from caei.simulator.cluster import SimulatedCluster
from caei.simulator.page import element, page, table
from caei.simulator.plots import bar_plot
from caei.simulator.replay import Replay
from caei.simulator.workload import Workload

_MAX_ROWS = 20


class Section(NamedTuple):
    """A question, its answer in a sentence, and the rows that show it, below their headings."""

    title: str
    answer: str
    rows: Sequence[Sequence[str]]
    plot: str = ""


def sections(
    workload: Workload, running: Counter[Shape], policy: Policy, replays: Mapping[str, Replay]
) -> list[Section]:
    """What is scarce, who holds more than a share, and what would start in which order."""
    empty, jobs = SimulatedCluster(workload).snapshot(), [each.job for each in workload.submissions]
    shares = scarcity(
        empty.node_set, running + Counter(shape for job in jobs for shape in job.pods)
    )
    snapshot = replace(empty, jobs=jobs, scarcity=shares)
    seen = overview(snapshot, policy, decide(snapshot, policy))
    found = [_goods(seen), _tenants(seen), _order(seen, policy)]
    if replays:
        rows = [[name, f"{len(each.runs)}/{len(jobs)}"] for name, each in replays.items()]
        found.append(
            Section("What would each policy start now?", "", [["Policy", "Started"], *rows])
        )
    return found


def html_page(found: Sequence[Section], notes: Sequence[str]) -> str:
    parts = [element("p", note) for note in notes]
    for each in found:
        parts += [element("h2", each.title), element("p", each.answer)]
        parts += [table(each.rows), each.plot] if each.rows[1:] else []
    return page("caei: this cluster now", parts)


def _goods(seen: Overview) -> Section:
    rows = [[g, f"{part:.0%}", f"{seen.utilisation[g]:.0%}"] for g, part in seen.scarcity.items()]
    good, part = next(iter(seen.scarcity.items()), ("", 0))
    return Section(
        "What is scarce?",
        f"{good} has {part:.0%} of the cluster's worth to the jobs that run and wait."
        if part
        else "Nothing: no batch job runs or waits.",
        [["Resource", "Scarcity", "In use"], *rows],
        bar_plot("In use", {good: (seen.utilisation[good], None) for good in seen.scarcity}),
    )


def _tenants(seen: Overview) -> Section:
    shown = seen.tenants[:_MAX_ROWS]
    over = [each.name for each in shown if each.is_over_share]
    rows = [
        [t.name, describe(t.holds), f"{t.share:.0%}", f"{t.fair_share:.0%}", str(t.waiting)]
        for t in shown
    ]
    more = f" Of {len(seen.tenants)} tenants, {len(shown)} are shown." * (shown != seen.tenants)
    return Section(
        "Who holds more than a share?",
        f"{', '.join(over) or 'Nobody'}.{more}",
        [["Tenant", "Holds", "Share", "Fair share", "Waiting"], *rows],
        bar_plot(
            "Shares, and a tick at the fair one", {t.name: (t.share, t.fair_share) for t in shown}
        ),
    )


def _order(seen: Overview, policy: Policy) -> Section:
    rows = [
        [str(place), job.key, job.tenant, describe(job.demand), when]
        for when, jobs, first in (
            ("now", seen.starting[:_MAX_ROWS], 1),
            ("as room frees up", seen.next_in_line, len(seen.starting) + 1),
        )
        for place, job in enumerate(jobs, first)
    ]
    reasons = ", ".join(f"{count} {reason}" for reason, count in seen.waiting.items())
    return Section(
        "What would start, in which order?",
        f"With {policy.incomes} incomes, {len(seen.starting)} would start now. "
        f"Left waiting: {reasons or 'none'}.",
        [["Place", "Job", "Tenant", "Wants", "Starts"], *rows],
    )
