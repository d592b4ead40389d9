"""The tables that the terminal shows below the verdict."""

from collections.abc import Iterator, Mapping

from caei.simulator.replay import Replay
from caei.simulator.report.groups import by_size, by_tenant
from caei.simulator.report.tables import Rows, group_table, summary_table

_MAX_ROWS = 20


def terminal_tables(replays: Mapping[str, Replay]) -> Iterator[tuple[Rows, str]]:
    """Each table, with a line on the rows that it leaves out."""
    workload = next(iter(replays.values())).workload
    yield summary_table(replays), ""
    for groups in (by_size(workload), by_tenant(workload)):
        if len(groups.jobs) > 1 or (groups.noun == "tenant" and workload.has_tenants):
            more = len(groups.jobs) - _MAX_ROWS
            rest = f"And {more:,} more, in --report and --json." * (more > 0)
            yield group_table(replays, groups, _MAX_ROWS), rest
