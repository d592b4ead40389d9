"""What really happened: each job starts when its log says that it did."""

import dataclasses
import math
import time
from collections import deque
from itertools import compress

from caei.admission.decision import Decision
from caei.admission.model.jobs import Admission, Via
from caei.admission.outlook.published import PublishedPrices
from caei.simulator.cluster import SimulatedCluster
from caei.simulator.replay.outcome import Replay
from caei.simulator.replay.timeline import Timeline
from caei.simulator.workload import Workload


def as_logged(workload: Workload) -> Replay:
    """The log's own starts, measured like a replay. A job whose wait it lacks never starts."""
    began, is_known = time.perf_counter(), [not math.isnan(wait) for wait in workload.logged_waits]
    known = list(compress(workload.submissions, is_known))
    pairs = zip(known, compress(workload.logged_waits, is_known), strict=True)
    starts = deque(sorted((s.job.created + wait, s.job.arrival, s.job) for s, wait in pairs))
    cluster = SimulatedCluster(dataclasses.replace(workload, submissions=known))
    timeline, no_prices = Timeline(workload, cluster), PublishedPrices()
    names = list(cluster.node_set.index)
    while (due := min(cluster.next_change, starts[0][0] if starts else math.inf)) < math.inf:
        cluster.advance(due)
        admissions = []
        while starts and starts[0][0] <= due:
            _, arrival, job = starts.popleft()
            nodes = (names[arrival % len(names)],) * len(job.pods)  # any: only totals are read
            admissions.append(Admission(job, nodes, 0, Via.LEFTOVER))
        cluster.carry_out(Decision(admissions))
        timeline.add(cluster, no_prices)
    within, seconds = (cluster.within_share, cluster.within_guarantee), time.perf_counter() - began
    return Replay(workload, dict(cluster.runs), *within, 0.0, [], timeline, 0, seconds)
