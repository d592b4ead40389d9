"""A cluster in memory, where admitted jobs start at once and end on time."""

import heapq
import math
from collections import Counter, deque

from caei.admission.decision import Decision
from caei.admission.model.jobs import Job, RunningJob, Shape
from caei.admission.model.nodes import NodeSet
from caei.admission.model.snapshot import ReservationState, Snapshot
from caei.admission.queue.table import JobTableBuilder
from caei.simulator.workload import Workload


class SimulatedCluster:
    """The state of a workload at one moment of simulated time."""

    def __init__(self, workload: Workload) -> None:
        self.node_set = NodeSet(workload.nodes)
        self.now = 0.0
        self.waiting: dict[str, Job] = {}
        self.running: Counter[Shape] = Counter()
        self.starts: dict[str, float] = {}
        self.usage = workload.usage.copy()
        self._used: Counter[str] = Counter()
        for name in self.node_set.index:
            self._used.update(self.usage.used.get(name, {}))
        self._weights = workload.weights
        self._durations = {each.job.key: each.duration for each in workload.submissions}
        jobs = (each.job for each in workload.submissions)
        self._future = deque(sorted(jobs, key=lambda job: job.created))
        self._ends: list[tuple[float, str, RunningJob]] = []
        self._reservation_state, self._table = ReservationState(), JobTableBuilder()

    @property
    def next_change(self) -> float:
        """When a decision could next come out differently."""
        arrival = self._future[0].created if self._future else math.inf
        end = self._ends[0][0] if self._ends else math.inf
        soonest, review = min(arrival, end), self._reservation_state.review_at
        return min(soonest, review) if soonest < math.inf or review <= self.now else soonest

    def advance(self, now: float) -> None:
        """End and submit the jobs that are due by `now`."""
        self.now = now
        while self._ends and self._ends[0][0] <= now:
            self._count(heapq.heappop(self._ends)[2], -1)
        while self._future and self._future[0].created <= now:
            job = self._future.popleft()
            self.waiting[job.key] = job
            self._table.put(job)

    def snapshot(self) -> Snapshot:
        jobs, usage = self._table.jobs(), self.usage.copy()
        return Snapshot(
            self.node_set, jobs, usage, self._weights, self._reservation_state, self.now
        )

    def carry_out(self, decision: Decision) -> None:
        """Start the jobs that a round admitted."""
        self._reservation_state = decision.reservation_state
        for admission in decision.admissions:
            key = admission.job.key
            del self.waiting[key]
            self._table.drop(key)
            self.starts[key] = self.now
            job = RunningJob(
                key, admission.job.tenant, admission.job.pods, admission.nodes, self.now
            )
            heapq.heappush(self._ends, (self.now + self._durations[key], key, job))
            self._count(job, +1)

    def busy(self, good: str) -> float:
        """The part of a good that is in use."""
        return self._used[good] / self.node_set.total.get(good, 1)

    def _count(self, job: RunningJob, sign: int) -> None:
        self.usage.index(job, sign)
        for shape, node in zip(job.pods, job.nodes, strict=True):
            self.usage.occupy(node, shape, sign)
            self.usage.charge(job.tenant, shape, sign)
            self.running[shape] += sign
            for good, amount in shape.demand.items():
                self._used[good] += sign * amount
            if not self.running[shape]:
                del self.running[shape]
