"""A cluster in memory, where admitted jobs start at once and end on time."""

import heapq
from collections import Counter, deque
from collections.abc import Iterable

from caei.admission.fleet import Fleet
from caei.admission.model import Admission, Job, Shape, Snapshot
from caei.admission.usage import Usage
from caei.simulator.workload import Workload


class SimulatedCluster:
    def __init__(self, workload: Workload) -> None:
        self.fleet = Fleet(workload.nodes)
        self.now = 0.0
        self.waiting: dict[str, Job] = {}
        self.running: Counter[Shape] = Counter()
        self.starts: dict[str, float] = {}
        self._durations = {each.job.key: each.duration for each in workload.submissions}
        jobs = (each.job for each in workload.submissions)
        self._future = deque(sorted(jobs, key=lambda job: job.created))
        self._ends: list[tuple[float, str, Admission]] = []
        self._used = Usage()

    @property
    def is_done(self) -> bool:
        return not (self._future or self._ends or self.waiting)

    def advance(self, now: float) -> None:
        self.now = now
        while self._ends and self._ends[0][0] <= now:
            self._hold(heapq.heappop(self._ends)[2], -1)
        while self._future and self._future[0].created <= now:
            job = self._future.popleft()
            self.waiting[job.key] = job

    def snapshot(self) -> Snapshot:
        return Snapshot(self.fleet, list(self.waiting.values()), dict(self._used.totals))

    def start(self, admissions: Iterable[Admission]) -> None:
        for admission in admissions:
            key = admission.job.key
            del self.waiting[key]
            self.starts[key] = self.now
            heapq.heappush(self._ends, (self.now + self._durations[key], key, admission))
            self._hold(admission, +1)

    def busy(self, good: str) -> float:
        """The part of a good that is in use."""
        used = sum(total.get(good, 0) for total in self._used.totals.values())
        return used / self.fleet.total.get(good, 1)

    def _hold(self, admission: Admission, sign: int) -> None:
        for shape, node in zip(admission.job.pods, admission.nodes, strict=True):
            self._used.add(node, shape.demand, sign)
            self.running[shape] += sign
            if not self.running[shape]:
                del self.running[shape]
