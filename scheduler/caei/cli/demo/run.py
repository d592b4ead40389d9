"""The daemon's round and metrics, with a simulated cluster behind them."""

import time
from collections import Counter, deque
from collections.abc import Sequence
from contextlib import ExitStack

from rich.console import Console, Group
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table

from caei.admission.decision import Decision
from caei.admission.model.jobs import Admission
from caei.admission.model.snapshot import Policy
from caei.admission.outlook.published import PublishedPrices
from caei.admission.reasons import describe
from caei.admission.round import decide
from caei.cli.demo.closing import HEADINGS, closing_rows
from caei.controller.reporting.metrics import Metrics
from caei.controller.reporting.publisher import RoundPublisher
from caei.controller.servers.http import serving
from caei.errors import CaeiError
from caei.quantity import format_duration, format_price, units_per_whole
from caei.simulator.cluster import SimulatedCluster
from caei.simulator.generator import generate
from caei.simulator.workload import GPU

_ROUNDS = 240
_ROUND_SECONDS = 60
_GOODS = ("cpu", "memory", GPU)
_ROWS = 5


def run_demo(seed: int, addresses: Sequence[tuple[str, int]], seconds: float) -> None:
    """Show four simulated hours in `seconds`, with metrics on the first address that is free."""
    workload = generate(seed, nodes=20, jobs=700, load=1.5)
    cluster, metrics = SimulatedCluster(workload), Metrics()
    publisher = RoundPublisher(metrics)
    console = Console(markup=False, highlight=False)
    admitted: deque[Admission] = deque(maxlen=_ROWS)
    totals: Counter[str] = Counter()

    with ExitStack() as stack:
        url = _serve(stack, addresses, metrics)
        metrics.leader.set(1)
        console.print(
            f"{len(workload.nodes)} simulated nodes with {cluster.node_set.total[GPU]} GPUs, "
            "and more jobs than they can run. "
            "Each job has an income of 1.\n"
            "On the screen: the prices that clear the free room, the jobs that could pay them, "
            "and the oldest that wait.\n"
            f"Metrics: {url}/metrics\n"
        )
        live = stack.enter_context(Live(console=console, auto_refresh=False))
        began = time.monotonic()
        for number in range(1, _ROUNDS + 1):
            cluster.advance(number * _ROUND_SECONDS)
            snapshot, started = cluster.snapshot(), time.perf_counter()
            decision = decide(snapshot, Policy())
            publisher.round(snapshot, decision, [], time.perf_counter() - started)
            publisher.update_scarcity(snapshot, cluster.running)
            cluster.carry_out(decision)

            for admission in decision.admissions:
                metrics.admitted(admission, cluster.now - admission.job.created)
            admitted.extend(decision.admissions)
            for market in (market for market in decision.markets if market.prices):
                totals.update(
                    rounds=1, caei=len(market.winners), leontief=market.leontief_welfare or 0
                )

            if console.is_terminal or number == _ROUNDS:
                live.update(_screen(cluster, publisher, decision, admitted), refresh=True)
            elif number % 20 == 0:
                console.print(_line(cluster, publisher.prices), soft_wrap=True)
            time.sleep(max(0.0, began + seconds * number / _ROUNDS - time.monotonic()))

    console.print(
        f"\n{len(cluster.starts)} jobs admitted, and {len(cluster.waiting)} still waiting.\n"
        f"In {totals['rounds']} contested rounds CAEI served {totals['caei']} jobs; "
        f"Leontief prices, {totals['leontief']}.\n"
        "Both figures count one round at a time, on the queues of this run.\n\n"
        f"Each policy now runs all {len(workload.submissions)} jobs on the same nodes."
    )
    table = _table("Waits", *HEADINGS)
    for row in closing_rows(workload, _ROUND_SECONDS):
        table.add_row(*row)
    console.print(table)
    console.print(
        "\nDRF is dominant resource fairness. Light tenants are those with the fewest jobs.\n"
        "For your own Slurm log: caei simulate --jobs FILE"
    )


def _serve(stack: ExitStack, addresses: Sequence[tuple[str, int]], metrics: Metrics) -> str:
    try:
        return stack.enter_context(serving(addresses[0], metrics.registry, {}))
    except CaeiError:
        if len(addresses) == 1:
            raise
        return _serve(stack, addresses[1:], metrics)


def _line(cluster: SimulatedCluster, published: PublishedPrices) -> str:
    prices = ", ".join(
        f"{good} {format_price(good, published.prices[good, ''])}" for good in _GOODS
    )
    return (
        f"{format_duration(cluster.now):>6}  admitted {len(cluster.starts):3}  "
        f"waiting {len(cluster.waiting):3}  prices: {prices}"
    )


def _screen(
    cluster: SimulatedCluster,
    publisher: RoundPublisher,
    decision: Decision,
    admitted: Sequence[Admission],
) -> Group:
    published = publisher.prices
    prices = _table(f"Prices at {format_duration(cluster.now)}", "incomes", "scarcity", "busy", "")
    for good in _GOODS:
        prices.add_row(
            good,
            format_price(good, published.prices[good, ""]),
            f"{publisher.scarcity.get(good, 0):.0%}",
            f"{cluster.busy(good):.0%}",
            ProgressBar(1, cluster.busy(good), width=16),
        )
    started = _table(f"Admitted: {len(cluster.starts)}", "wants", "paid", "node")
    for each in admitted:
        started.add_row(each.job.key, describe(each.job.demand), f"{each.cost:.2f}", each.nodes[0])
    queue = _table(f"Waiting: {len(cluster.waiting)}", "wants", "costs", "reason")
    for job in list(cluster.waiting.values())[:_ROWS]:
        cost = sum(published.prices[g, ""] * n / units_per_whole(g) for g, n in job.demand.items())
        queue.add_row(
            job.key, describe(job.demand), f"{cost:.2f}", decision.waiting[job.key].reason
        )
    return Group(prices, "", started, "", queue)


def _table(*headers: str) -> Table:
    table = Table(*headers, box=None, pad_edge=False, header_style="bold cyan")
    table.columns[0].min_width = 15
    return table
