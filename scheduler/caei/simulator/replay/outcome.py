"""The outcome of a replay, and its headline figures."""

from collections import Counter, defaultdict
from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from caei.admission.model.jobs import Job
from caei.simulator.replay.timeline import Timeline
from caei.simulator.workload import GPU, Submission, Workload

LARGE_GPUS = 8


@dataclass(frozen=True)
class Replay:
    """The outcome of one workload under one policy."""

    workload: Workload
    runs: Mapping[str, Sequence[tuple[float, float]]]  # of each job that started
    within_share: Container[str]
    within_guarantee: Container[str]
    work_lost: float
    were_split: Sequence[bool]
    timeline: Timeline
    fallbacks: int
    seconds: float
    never_fit: Sequence[str] = ()  # under `quota`: the jobs that are larger than their tenant's

    @property
    def starts(self) -> dict[str, float]:
        """When each job first started."""
        return {key: runs[0][0] for key, runs in self.runs.items()}

    @property
    def started(self) -> list[Submission]:
        return [each for each in self.workload.submissions if each.job.key in self.runs]

    def waits(self, which: Callable[[Job], bool] = lambda _: True) -> list[float]:
        """For each job that started, the sum of its stretches in the queue."""
        return [wait for job, wait in self.job_waits if which(job)]

    def mean_waits(self, group_of: Callable[[Job], str]) -> dict[str, float]:
        """The mean wait of each group that started a job."""
        waits = defaultdict[str, list[float]](list)
        for job, wait in self.job_waits:
            waits[group_of(job)].append(wait)
        return {name: float(np.mean(waits[name])) for name in sorted(waits)}

    @property
    def tenant_mean_waits(self) -> dict[str, float]:
        return self.mean_waits(lambda job: job.tenant)

    def summary(self) -> dict[str, float | None]:
        """The headline figures, with times in seconds. A figure about no jobs is None."""
        waits, light = self.waits(), _light_tenants(self.workload)
        owed = self.waits(lambda job: job.key in self.within_guarantee)
        gpus = [_gpus(job) for job, _ in self.job_waits]
        last_arrival = max(each.job.created for each in self.workload.submissions)
        return {
            "jobs": len(self.workload.submissions),
            "started": len(waits),
            "median_wait": float(np.median(waits)) if waits else None,
            "mean_wait": _mean(waits),
            "p99_wait": float(np.percentile(waits, 99)) if waits else None,
            "large_job_mean_wait": _mean(self.waits(lambda job: _gpus(job) >= LARGE_GPUS)),
            "light_tenant_mean_wait": _mean(self.waits(lambda job: job.tenant in light)),
            "per_gpu_mean_wait": float(np.average(waits, weights=gpus)) if any(gpus) else None,
            "over_8_gpus_mean_wait": _mean(self.waits(lambda job: _gpus(job) > LARGE_GPUS)),
            "within_share_mean_wait": _mean(self.waits(lambda job: job.key in self.within_share)),
            "within_guarantee_mean_wait": _mean(owed),
            "within_guarantee_p99_wait": float(np.percentile(owed, 99)) if owed else None,
            "never_fit": len(self.never_fit),
            "preemptions": sum(len(runs) - 1 for runs in self.runs.values()),
            "work_lost": self.work_lost and self.work_lost / self.workload.work(self.started),
            "gangs_split": _mean(self.were_split),
            "busy": self.timeline.mean_busy(self.timeline.first_wait, last_arrival),
            "fallbacks": self.fallbacks,
            "replay_seconds": round(self.seconds, 2),
        }

    @cached_property
    def job_waits(self) -> list[tuple[Job, float]]:
        """Each job that started, with its wait."""
        found = []
        for job in (each.job for each in self.workload.submissions):
            if runs := self.runs.get(job.key):
                ran = sum(end - start for start, end in runs[:-1])
                found.append((job, runs[-1][0] - job.created - ran))
        return found


def _light_tenants(workload: Workload) -> set[str]:
    """The smallest tenants, as many as together submit at most a quarter of the jobs."""
    ranked = Counter(each.job.tenant for each in workload.submissions).most_common()[::-1]
    totals = np.cumsum([count for _, count in ranked])
    return {name for (name, _), n in zip(ranked, totals, strict=True) if 4 * n <= totals[-1]}


def _mean(values: Sequence[float]) -> float | None:
    return float(np.mean(values)) if values else None


def _gpus(job: Job) -> int:
    return job.demand.get(GPU, 0)
