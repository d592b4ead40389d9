"""When the waiting jobs will start: the rounds to come, played on the declared run times."""

import heapq
import math

from msgspec.structs import replace

from caei.admission.model.jobs import TERMINATION_MARGIN_SECONDS, RunningJob
from caei.admission.model.memory import Cache
from caei.admission.model.snapshot import Policy, Snapshot
from caei.admission.model.usage import Usage
from caei.admission.round import decide

# With more of either, jobs further back get a time, and a forecast takes longer.
MAX_JOBS, _MAX_ROUNDS = 500, 100


def forecast(snapshot: Snapshot, policy: Policy) -> dict[str, float]:
    """By key, the start of each job that has to wait, if no job arrives and none ends early.

    A job that declared nothing is taken never to end, so jobs that wait for its room get no time.
    """
    has_windows = snapshot.bookings or len(snapshot.node_set.maintenance[0])
    if not (0 < len(snapshot.jobs) <= MAX_JOBS and (snapshot.usage.ending or has_windows)):
        return {}
    future, policy = _Future(snapshot.usage, snapshot.now), replace(policy, preemption=False)
    memory, starts = replace(snapshot.memory, cache=Cache()), dict[str, float]()
    then = replace(snapshot, jobs=list(snapshot.jobs), memory=memory, max_starts=math.inf)
    for _ in range(_MAX_ROUNDS):
        decision = decide(replace(then, usage=future.usage.copy()), policy)
        for job, nodes in ((each.job, each.nodes) for each in decision.admissions):
            if then.now > snapshot.now:
                starts[job.key] = then.now
            ends = (job.end(then.now),) * len(nodes)
            facts = job.key, job.tenant, job.pods, nodes, then.now
            future.start(RunningJob(*facts, namespace=job.namespace, ends=ends, user=job.user))
        now = max(then.now, min(future.next_end, decision.memory.review_at))
        if not decision.waiting or now == math.inf:
            break
        future.advance(now)
        then = replace(
            then, jobs=decision.waiting.jobs.without(()), memory=decision.memory, now=now
        )
    return starts


class _Future:
    """A usage in which pods end on time. A tenant pays until the last pod of a job has ended."""

    def __init__(self, usage: Usage, now: float) -> None:
        self.usage, late = usage.copy(), now - TERMINATION_MARGIN_SECONDS
        ends = ((end, node) for node, pods in usage.ending.items() for end, _ in pods)
        self._ends = sorted({each for each in ends if each[0] > late})

    @property
    def next_end(self) -> float:
        return self._ends[0][0] if self._ends else math.inf

    def start(self, job: RunningJob) -> None:
        self.usage.count(job)
        for node in set(job.nodes) if job.ends_by < math.inf else ():
            heapq.heappush(self._ends, (job.ends_by, node))

    def advance(self, now: float) -> None:
        usage = self.usage
        while self.next_end <= now:
            end, node = heapq.heappop(self._ends)
            for (its_end, shape), count in usage.ending.get(node, {}).items():
                for _ in range(count * (its_end == end)):
                    usage.occupy(node, shape, -1, end=end)
            for job in [job for job in usage.running.get(node, {}).values() if job.ends_by == end]:
                usage.index(job, -1)
                for shape in job.pods:
                    usage.charge(job.tenant, shape, -1, job.namespace, job.user)
