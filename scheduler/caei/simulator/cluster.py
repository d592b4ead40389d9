"""A cluster in memory, where admitted jobs start at once and end on time."""

import heapq
import math
from collections import Counter, deque

from caei.admission.backlog import Backlog
from caei.admission.decision import Admission, Decision
from caei.admission.fleet import Fleet
from caei.admission.model import Job, Memory, Shape, Snapshot
from caei.admission.usage import post
from caei.simulator.workload import Workload


class SimulatedCluster:
    def __init__(self, workload: Workload) -> None:
        self.fleet = Fleet(workload.nodes)
        self.now = 0.0
        self.waiting: dict[str, Job] = {}
        self.running: Counter[Shape] = Counter()
        self.starts: dict[str, float] = {}
        self.holdings = workload.running.copy()
        self._workload = workload
        self._durations = {each.job.key: each.duration for each in workload.submissions}
        jobs = (each.job for each in workload.submissions)
        self._future = deque(sorted(jobs, key=lambda job: job.created))
        self._ends: list[tuple[float, str, Admission]] = []
        self._used = dict(workload.used)
        self._memory, self._backlog = Memory(), Backlog()

    @property
    def next_change(self) -> float:
        """When a decision could next come out differently."""
        arrival = self._future[0].created if self._future else math.inf
        end = self._ends[0][0] if self._ends else math.inf
        soonest, review = min(arrival, end), self._memory.review_at
        return min(soonest, review) if soonest < math.inf or review <= self.now else soonest

    def advance(self, now: float) -> None:
        self.now = now
        while self._ends and self._ends[0][0] <= now:
            self._hold(heapq.heappop(self._ends)[2], -1)
        while self._future and self._future[0].created <= now:
            job = self._future.popleft()
            self.waiting[job.key] = job
            self._backlog.put(job)

    def snapshot(self) -> Snapshot:
        return Snapshot(
            self.fleet,
            self._backlog.jobs(),
            dict(self._used),
            self._workload.used,
            self.holdings.copy(),
            self._workload.weights,
            self._memory,
            self.now,
        )

    def carry_out(self, decision: Decision) -> None:
        self._memory = decision.memory
        for admission in decision.admissions:
            key = admission.job.key
            del self.waiting[key]
            self._backlog.drop(key)
            self.starts[key] = self.now
            heapq.heappush(self._ends, (self.now + self._durations[key], key, admission))
            self._hold(admission, +1)

    def busy(self, good: str) -> float:
        """The part of a good that is in use."""
        used = sum(self._used.get(name, {}).get(good, 0) for name in self.fleet.index)
        return used / self.fleet.total.get(good, 1)

    def _hold(self, admission: Admission, sign: int) -> None:
        for shape, node in zip(admission.job.pods, admission.nodes, strict=True):
            post(self._used, node, shape.demand, sign)
            self.holdings.post(admission.job.tenant, shape.constraints, shape.demand, sign)
            self.running[shape] += sign
            if not self.running[shape]:
                del self.running[shape]
