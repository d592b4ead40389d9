"""Seeded workloads of every sort, from one node to a hundred, to set the market beside DRF."""

import math
import random
from typing import NamedTuple

from caei.admission.model.jobs import Job, Shape
from caei.admission.model.snapshot import Policy
from caei.admission.model.topology import Node
from caei.simulator.generator import zipf_tenants
from caei.simulator.replay import policies, replay
from caei.simulator.workload import GPU, Submission, Workload

POLICIES = ("drf", "caei-job", "caei-tenant")
# The widest job as a part of the cluster, and the odds of a job against one of half its width.
WIDTHS = {"narrow": (0.125, 0.4), "mixed": (0.5, 0.6), "wide": (1, 0.8)}
# The median in minutes, and the deviation of the logarithm.
RUN_TIMES = {"short": (10, 1.0), "long": (180, 1.3), "heavy-tailed": (15, 2.3)}


class Case(NamedTuple):
    seed: int
    nodes: int  # of 8 GPUs
    widths: str
    run_times: str
    load: float

    @classmethod
    def drawn(cls, seed):
        rng = random.Random(f"case {seed}")
        nodes, load = round(100 ** rng.random()), round(rng.uniform(0.5, 0.95), 2)
        return cls(seed, nodes, rng.choice([*WIDTHS]), rng.choice([*RUN_TIMES]), load)

    def workload(self, jobs):
        rng, gpus = random.Random(self.seed), 8 * self.nodes
        (part, odds), (minutes, spread) = WIDTHS[self.widths], RUN_TIMES[self.run_times]
        powers = range(max(2, int(part * gpus).bit_length()))
        widths = rng.choices([2**n for n in powers], [odds**n for n in powers], k=jobs)
        seconds = [
            min(7 * 86400, 30 + rng.lognormvariate(math.log(60 * minutes), spread)) for _ in widths
        ]
        span = math.fsum(n * s for n, s in zip(widths, seconds, strict=True)) / (self.load * gpus)
        times, tenants = sorted(rng.uniform(0, span) for _ in widths), zipf_tenants(rng, jobs)
        submissions = [
            Submission(Job(f"j{n}", _pods(width), tenants[n], 0, times[n], n), seconds[n])
            for n, width in enumerate(widths)
        ]
        nodes = [Node(f"n{n:03}", {GPU: 8, "pods": 110}) for n in range(self.nodes)]
        return Workload(nodes, submissions)

    def mean_waits(self, jobs):
        """By policy, in minutes. Less than one counts as one, or a ratio would be of noise."""
        workload, found = self.workload(jobs), {}
        for name in POLICIES:
            figures = replay(workload, policies(Policy())[name], 30).summary()
            assert (figures["started"], figures["fallbacks"]) == (jobs, 0), (self, name)
            found[name] = max(1, figures["mean_wait"] / 60)
        return found


def _pods(gpus):
    return (Shape({GPU: min(gpus, 8), "pods": 1}),) * math.ceil(gpus / 8)
