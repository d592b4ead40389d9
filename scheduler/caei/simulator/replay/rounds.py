"""The policies, and the loop of rounds that replays a workload under one."""

import math
import time
from collections.abc import Callable
from functools import partial

from msgspec.structs import replace

from caei.admission.decision import Decision
from caei.admission.model.snapshot import Policy, Snapshot
from caei.admission.outlook.published import PublishedPrices
from caei.admission.round import decide
from caei.simulator.baselines import backfill, drf, easy, fifo, never_fit_a_quota, quota
from caei.simulator.cluster import SimulatedCluster
from caei.simulator.replay.outcome import Replay
from caei.simulator.replay.timeline import Timeline
from caei.simulator.workload import Workload

Decider = Callable[[Snapshot], Decision]
# These keep nothing between rounds, so a round in which no job can start need not be run.
_FORGETFUL = (fifo, backfill, drf, easy, quota)


def policies(settings: Policy) -> dict[str, Decider]:
    """Each policy by name."""
    return {
        "caei-job": partial(decide, policy=replace(settings, incomes="job")),
        "caei-tenant": partial(decide, policy=replace(settings, incomes="tenant")),
        "fifo": fifo,
        "backfill": backfill,
        "drf": drf,
        "easy": easy,
        "quota": quota,
    }


def replay(
    workload: Workload,
    policy: Decider,
    interval: float,
    on_progress: Callable[[int], None] = lambda started: None,
    half_life: float = 0.0,
) -> Replay:
    """Run a workload, deciding at each multiple of `interval` at which anything could change."""
    cluster = SimulatedCluster(workload, half_life)
    timeline, published, nothing = Timeline(workload, cluster), PublishedPrices(), Decision()
    began, fallbacks, tick, due = time.perf_counter(), 0, -1, cluster.next_change
    while due < math.inf:
        tick = max(tick + 1, math.ceil(due / interval - 1e-9))
        cluster.advance(max(due, tick * interval))
        decision = nothing
        if cluster.waiting and not (policy in _FORGETFUL and cluster.is_full):
            cluster.carry_out(decision := policy(cluster.snapshot()))
        fallbacks += bool(decision.faults)
        published = published.after(decision, cluster.node_set, cluster.now)
        timeline.add(cluster, published)
        on_progress(len(cluster.starts))
        due = cluster.next_change
    never_fit = never_fit_a_quota(cluster.snapshot()) if policy is quota else []
    within, seconds = (cluster.within_share, cluster.within_guarantee), time.perf_counter() - began
    outcome = dict(cluster.runs), *within, cluster.work_lost, cluster.were_split
    return Replay(workload, *outcome, timeline, fallbacks, seconds, never_fit)
