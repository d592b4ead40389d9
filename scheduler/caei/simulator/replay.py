"""Replaying a workload under one policy, and summing up how it went."""

import math
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from msgspec.structs import replace

from caei.admission.decision import Decision
from caei.admission.model.jobs import Job
from caei.admission.model.snapshot import Policy, Snapshot
from caei.admission.outlook.published import PublishedPrices
from caei.admission.round import decide
from caei.simulator.baselines import backfill, drf, easy, fifo, never_fit_a_quota, quota
from caei.simulator.cluster import SimulatedCluster
from caei.simulator.workload import GPU, Workload

Decider = Callable[[Snapshot], Decision]
LARGE_GPUS = 8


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


@dataclass(frozen=True)
class Sample:
    """The cluster after a round, and so until the next."""

    time: float
    waiting: int
    busy: float  # of the workload's main good
    shares: Mapping[str, float]  # of the same, by tenant
    published: PublishedPrices


@dataclass(frozen=True)
class Replay:
    """The outcome of one workload under one policy."""

    workload: Workload
    runs: Mapping[str, Sequence[tuple[float, float]]]  # of each job that started
    within_share: Container[str]
    within_guarantee: Container[str]
    work_lost: float
    were_split: Sequence[bool]
    samples: Sequence[Sample]
    fallbacks: int
    seconds: float
    never_fit: Sequence[str] = ()  # under `quota`: the jobs that are larger than their tenant's

    @property
    def starts(self) -> dict[str, float]:
        """When each job first started."""
        return {key: runs[0][0] for key, runs in self.runs.items()}

    def waits(self, which: Callable[[Job], bool] = lambda _: True) -> list[float]:
        """For each job that started, the sum of its stretches in the queue."""
        return [wait for job, wait in self._waits if which(job)]

    @property
    def tenant_mean_waits(self) -> dict[str, float]:
        """Of each tenant that started a job."""
        waits = defaultdict[str, list[float]](list)
        for job, wait in self._waits:
            waits[job.tenant].append(wait)
        return {tenant: float(np.mean(waits[tenant])) for tenant in sorted(waits)}

    def summary(self) -> dict[str, float | None]:
        """The headline figures, with times in seconds. A figure about no jobs is None."""
        waits, light, good = self.waits(), _light_tenants(self.workload), self.workload.main_good
        owed = self.waits(lambda job: job.key in self.within_guarantee)
        gpus = [_gpus(job) for job, _ in self._waits]
        started = (each for each in self.workload.submissions if each.job.key in self.runs)
        work = sum(n * each.duration for each in started if (n := each.job.demand.get(good)))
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
            "work_lost": self.work_lost and self.work_lost / work,
            "gangs_split": _mean(self.were_split),
            "busy": self._busy(),
            "fallbacks": self.fallbacks,
            "replay_seconds": round(self.seconds, 2),
        }

    @cached_property
    def _waits(self) -> list[tuple[Job, float]]:
        found = []
        for job in (each.job for each in self.workload.submissions):
            if runs := self.runs.get(job.key):
                ran = sum(end - start for start, end in runs[:-1])
                found.append((job, runs[-1][0] - job.created - ran))
        return found

    def _busy(self) -> float:
        """The mean from when a job first has to wait until the last arrives, or else overall."""
        times = np.array([sample.time for sample in self.samples])
        busy = [sample.busy for sample in self.samples]
        first = next((sample.time for sample in self.samples if sample.waiting), math.inf)
        last = max(each.job.created for each in self.workload.submissions)
        spans = np.diff(times.clip(first, last) if first < last else times)
        return float(np.average(busy[:-1], weights=spans)) if spans.any() else busy[-1]


def replay(
    workload: Workload,
    policy: Decider,
    interval: float,
    on_progress: Callable[[int], None] = lambda started: None,
    half_life: float = 0.0,
) -> Replay:
    """Run a workload, deciding at each multiple of `interval` at which anything could change."""
    cluster = SimulatedCluster(workload, half_life)
    published, good = PublishedPrices(), workload.main_good
    samples, nothing = list[Sample](), Decision()
    began, fallbacks, tick, due = time.perf_counter(), 0, -1, cluster.next_change
    while due < math.inf:
        tick = max(tick + 1, math.ceil(due / interval - 1e-9))
        cluster.advance(max(due, tick * interval))
        decision = nothing
        if cluster.waiting:
            cluster.carry_out(decision := policy(cluster.snapshot()))
        fallbacks += bool(decision.faults)
        published = published.after(decision, cluster.node_set, cluster.now)
        whole, held = cluster.node_set.total.get(good, 1), cluster.usage.by_tenant
        shares = {tenant: amounts.get(good, 0) / whole for tenant, amounts in held.items()}
        samples.append(
            Sample(cluster.now, len(cluster.waiting), cluster.busy(good), shares, published)
        )
        on_progress(len(cluster.starts))
        due = cluster.next_change
    never_fit = never_fit_a_quota(cluster.snapshot()) if policy is quota else []
    within, seconds = (cluster.within_share, cluster.within_guarantee), time.perf_counter() - began
    outcome = dict(cluster.runs), *within, cluster.work_lost, cluster.were_split
    return Replay(workload, *outcome, samples, fallbacks, seconds, never_fit)


def _light_tenants(workload: Workload) -> set[str]:
    """The smallest tenants, as many as together submit at most a quarter of the jobs."""
    ranked = Counter(each.job.tenant for each in workload.submissions).most_common()[::-1]
    totals = np.cumsum([count for _, count in ranked])
    return {name for (name, _), n in zip(ranked, totals, strict=True) if 4 * n <= totals[-1]}


def _mean(values: Sequence[float]) -> float | None:
    return float(np.mean(values)) if values else None


def _gpus(job: Job) -> int:
    return job.demand.get(GPU, 0)
