"""A cluster in memory, where admitted jobs start at once, and end on time unless stopped."""

import heapq
import math
from collections import Counter, defaultdict, deque

from msgspec.structs import replace

from caei.admission.decision import Decision
from caei.admission.model.history import History
from caei.admission.model.jobs import Admission, Job, RunningJob, Shape, total_demand
from caei.admission.model.levels import level
from caei.admission.model.memory import Memory
from caei.admission.model.nodes import NodeSet
from caei.admission.model.pod_rules import Join
from caei.admission.model.preemption import MAX_STOPS
from caei.admission.model.snapshot import Snapshot
from caei.admission.pricing.scarcity import scarcity
from caei.admission.queue.table import JobTableBuilder
from caei.simulator.workload import Workload

_SCARCITY_SECONDS = 3600.0
_STEPS_IN_A_HALF_LIFE = 2000  # of the history. More are slower, and change few decisions.


class SimulatedCluster:
    """The state of a workload at one moment of simulated time."""

    def __init__(self, workload: Workload, half_life: float = 0.0) -> None:
        self.node_set = NodeSet(workload.nodes, workload.levels)
        self.now = 0.0
        self.waiting: dict[str, Job] = {}
        self.running: Counter[Shape] = Counter()
        self.usage = workload.usage.copy()
        self.starts: dict[str, float] = {}  # the first of each job
        self.runs: defaultdict[str, list[tuple[float, float]]] = defaultdict(list)
        self.work_lost = 0.0  # in the main good, times seconds
        self.within_share: set[str] = set()  # the jobs that kept their tenant so on arrival
        self.within_guarantee: set[str] = set()  # the same for its guarantee of the main good
        self.were_split: list[bool] = []  # for each start of a gang, on nodes that have domains
        self._workload, self._good = workload, workload.main_good
        self._history, self._half_life = History(), half_life
        self._submissions = {each.job.key: each for each in workload.submissions}
        self._left = {each.job.key: each.duration for each in workload.submissions}
        jobs = (each.job for each in workload.submissions)
        self._future = deque(sorted(jobs, key=lambda job: job.created))
        self._ends: list[tuple[float, str, RunningJob]] = []
        self._memory, self._table = Memory(), JobTableBuilder()
        self._used = sum((Counter(self.usage.used.get(n)) for n in self.node_set.index), Counter())
        self._wanted: Counter[str] = Counter()  # by tenant: the main good, running or queued
        self._jobs_of: Counter[str] = Counter()
        self._waiting_sizes: Counter[int] = Counter()  # how many want each amount of the main good
        self._scarcity: dict[str, float] = {}
        self._scarcity_due, self._has_stopped = -math.inf, False

    @property
    def next_change(self) -> float:
        """When a decision could next come out differently."""
        arrival = self._future[0].created if self._future else math.inf
        end = self._ends[0][0] if self._ends else math.inf
        soonest = min(arrival, end)
        review = self.now if self._has_stopped else self._memory.review_at
        review = review if self.waiting else math.inf
        return min(soonest, review) if soonest < math.inf or review <= self.now else soonest

    @property
    def is_full(self) -> bool:
        """Whether every waiting job wants more of the main good than all nodes have free."""
        if self._workload.usage.used:  # a real node may be overcommitted, which spoils the sum
            return False
        free = self.node_set.total.get(self._good, 0) - self._used[self._good]
        return all(size > free for size, count in self._waiting_sizes.items() if count)

    def busy(self, good: str) -> float:
        """The part of a good that is in use."""
        return self._used[good] / self.node_set.total.get(good, 1)

    def advance(self, now: float) -> None:
        """End and submit the jobs that are due by `now`."""
        self._accrue(now)
        self.now = now
        while self._future and self._future[0].created <= now:
            self._end_until((job := self._future.popleft()).created)
            self._enqueue(job)
            self._count_wanted(job, +1)
            whole = self.node_set.total.get(self._good, 0)
            if self._wanted[job.tenant] * len(self._jobs_of) <= whole:
                self.within_share.add(job.key)
            owned = self._workload.guarantees.get(job.tenant, {}).values()
            most = max((amounts.get(self._good, 0) for amounts in owned), default=0)
            if self._good in job.demand and self._wanted[job.tenant] <= most:
                self.within_guarantee.add(job.key)
        self._end_until(now)

    def snapshot(self) -> Snapshot:
        jobs, usage, memory = self._table.jobs(), self.usage.copy(), self._memory
        if self.now >= self._scarcity_due and self.running and len(jobs):
            self._scarcity = scarcity(self.node_set, self.running + Counter(jobs.shape_counts()))
            self._scarcity_due = self.now + _SCARCITY_SECONDS
        workload = self._workload
        return Snapshot(
            self.node_set,
            jobs,
            usage,
            workload.weights,
            memory,
            self.now,
            workload.limits,
            self._scarcity,
            bookings=workload.bookings,
            scoped_limits=workload.scoped_limits,
            guarantees=workload.guarantees,
            history=self._history,
            paused=workload.paused,
        )

    def carry_out(self, decision: Decision) -> None:
        """Start the jobs that a round admitted, and stop its victims."""
        self._memory = decision.memory
        self._has_stopped = bool(decision.preemptions)
        for admission in decision.admissions:
            self._start(admission)
        for victim in (victim for each in decision.preemptions for victim in each.victims):
            self._stop(victim.job)

    def _accrue(self, until: float) -> None:
        """Count what is held now as held since the last step, once a step has passed."""
        before, half_life = self._history, self._half_life
        if half_life and until - before.time >= half_life / _STEPS_IN_A_HALF_LIFE:
            total, weights = self.node_set.total, self._workload.weights
            self._history = before.at(until, half_life, self.usage, total, weights)

    def _start(self, admission: Admission) -> None:
        job, key = admission.job, admission.job.key
        del self.waiting[key]
        self._waiting_sizes[job.demand.get(self._good, 0)] -= 1
        self._table.drop(key)
        self.starts.setdefault(key, self.now)
        topology = self.node_set.topology
        if len(job.pods) > 1 and (label := _topology_key(job) or topology.rack_key):
            domains = topology.domains(label).of[self.node_set.positions(admission.nodes)]
            self.were_split.append(bool((domains != domains[0]).any()))
        running = RunningJob(
            *(key, job.tenant, job.pods, admission.nodes, self.now, job.priority, job.created),
            is_preemptible=True,
            namespace=job.namespace,
            user=job.user,
            stops=len(self.runs[key]),
            checkpoint_interval=self._submissions[key].checkpoint_interval,
            ends=(job.end(self.now),) * len(job.pods) if job.run_time < math.inf else (),
        )
        self.runs[key].append((self.now, end := self.now + self._left[key]))
        heapq.heappush(self._ends, (end, key, running))
        self._count(running, +1)

    def _stop(self, job: RunningJob) -> None:
        """It queues again with its old age, and keeps the work up to its last checkpoint."""
        start, end = self.runs[job.key].pop()
        self.runs[job.key].append((start, self.now))
        self._ends.remove((end, job.key, job))
        heapq.heapify(self._ends)
        self._count(job, -1)
        self._left[job.key] -= self.now - start - job.unsaved(self.now)
        self.work_lost += total_demand(job.pods).get(self._good, 0) * job.unsaved(self.now)
        self._enqueue(self._submissions[job.key].job)

    def _enqueue(self, job: Job) -> None:
        if self._workload.guarantees or self._workload.bookings:  # there is room to lend
            job = replace(job, is_preemptible=len(self.runs.get(job.key, ())) < MAX_STOPS)
        self.waiting[job.key] = job
        self._waiting_sizes[job.demand.get(self._good, 0)] += 1
        self._table.put(job)

    def _end_until(self, moment: float) -> None:
        while self._ends and self._ends[0][0] <= moment:
            _, key, job = heapq.heappop(self._ends)
            self._count(job, -1)
            self._count_wanted(self._submissions[key].job, -1)

    def _count_wanted(self, job: Job, sign: int) -> None:
        self._wanted[job.tenant] += sign * job.demand.get(self._good, 0)
        self._jobs_of[job.tenant] += sign
        if not self._jobs_of[job.tenant]:
            del self._jobs_of[job.tenant]

    def _count(self, job: RunningJob, sign: int) -> None:
        self.usage.count(job, sign)
        for shape in job.pods:
            for good, amount in shape.demand.items():
                self._used[good] += sign * amount
            self.running[shape] += sign
            if not self.running[shape]:
                del self.running[shape]


def _topology_key(job: Job) -> str | None:
    """The finest level in which a whole job wants to be."""
    rules = job.pods[0].pod_rules
    joins = (rule for rule in rules.filters if isinstance(rule, Join))
    required = (rule.keys[0] for rule in joins if rule.is_topology and not rule.is_slice)
    return next((level(label) for label, _ in rules.preferred_topology), next(required, None))
