"""A seeded, made-up workload for a mixed GPU cluster."""

import math
import random

from caei.admission.model.jobs import Job, Shape
from caei.admission.model.topology import Node
from caei.simulator.workload import GPU, POD_SLOTS, Submission, Workload

_GIB = 2**30
TENANTS = ("vision", "speech", "search", "ads", "robotics", "genomics", "finance", "interns")
# name, cores, GiB, GPUs, share of the nodes
_MACHINES = (("gpu8", 96, 384, 8, 0.4), ("gpu2", 64, 256, 2, 0.4), ("cpu", 64, 256, 0, 0.2))
# name, GPUs, choices of cores, share of the jobs, median minutes
_PROGRAMS = (
    ("infer", 1, (2, 3, 4, 6), 0.45, 10),
    ("tune", 1, (8, 12, 16), 0.35, 20),
    ("etl", 0, (4, 8, 16, 32), 0.15, 15),
    ("train", 2, (16, 24), 0.03, 40),
    ("train", 4, (32, 48), 0.01, 40),
    ("pretrain", 8, (64, 88), 0.01, 60),
)


def generate(seed: int = 0, nodes: int = 40, jobs: int = 3000, load: float = 1.6) -> Workload:
    """A workload whose jobs arrive at random, and ask for `load` times the nodes' GPU time."""
    rng = random.Random(seed)
    cluster = [
        Node(
            f"{name}-{n}", {"cpu": cores * 1000, "memory": gib * _GIB, GPU: gpus, "pods": POD_SLOTS}
        )
        for name, cores, gib, gpus, share in _MACHINES
        for n in range(max(1, round(nodes * share)))
    ]
    drawn = []
    for name, gpus, sizes, _, minutes in rng.choices(_PROGRAMS, [p[3] for p in _PROGRAMS], k=jobs):
        cores = rng.choice(sizes)
        memory = cores * rng.choice((2, 3, 4)) * _GIB
        shape = Shape({"cpu": cores * 1000, "memory": memory, GPU: gpus, "pods": 1})
        seconds = min(6 * 3600, max(30, rng.lognormvariate(math.log(60 * minutes), 1.2)))
        drawn.append((name, shape, round(seconds)))

    gpu_seconds = sum(shape.demand.get(GPU, 0) * seconds for _, shape, seconds in drawn)
    span = gpu_seconds / (load * sum(node.allocatable[GPU] for node in cluster))
    times = sorted(round(rng.uniform(0, span)) for _ in drawn)
    tenants = zipf_tenants(rng, jobs)
    return Workload(
        cluster,
        [
            Submission(Job(f"{name}-{n}", (shape,), tenants[n], 0, times[n], n), seconds)
            for n, (name, shape, seconds) in enumerate(drawn)
        ],
    )


def zipf_tenants(rng: random.Random, jobs: int) -> list[str]:
    """A tenant for each job. A few submit most of them, as in real clusters."""
    return rng.choices(TENANTS, [rank**-1.5 for rank in range(1, len(TENANTS) + 1)], k=jobs)
