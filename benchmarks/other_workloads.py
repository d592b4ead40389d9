"""The defaults on other loads and on generated workloads, and the price of each trade."""

from benchmarks.common import report
from benchmarks.replay import HEADERS, cells, the_replay
from caei.admission.model.snapshot import Policy
from caei.simulator.generator import generate
from caei.simulator.replay import policies, replay

if __name__ == "__main__":
    workloads = {
        f"generated, seed {n}, load {x}": generate(n, load=x) for n, x in [(1, 1.3), (2, 1.6)]
    }
    workloads |= {f"trace, load {load}": the_replay(load) for load in (1.1, 1.6)}
    rows = [
        [title, name, *cells(replay(workload, policies(Policy())[name], 30))]
        for title, workload in workloads.items()
        for name in ("caei-job", "caei-tenant", "backfill", "drf")
    ]
    report("Waits in minutes", ["Workload", "Policy", *HEADERS], rows)

    settings = {
        "priceFloor: 0": Policy(price_floor=0),
        "overdueAfter: 3h": Policy(overdue_after=3 * 3600),
        "overdueAfter: 1000h": Policy(overdue_after=1000 * 3600),
        "reserveFraction: 0.1": Policy(reserve_fraction=0.1),
    }
    workload = the_replay(1.3)
    rows = [[k, *cells(replay(workload, policies(p)["caei-job"], 30))] for k, p in settings.items()]
    report("caei-job with one setting changed", ["Setting", *HEADERS], rows)
