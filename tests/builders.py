"""Nodes, jobs and snapshots for tests of the round. CPU is in plain units."""

import itertools
import random
from fractions import Fraction

from caei.admission.constraints import Constraints, Taint, Toleration
from caei.admission.fleet import Fleet, Node
from caei.admission.model import Job, Shape, Snapshot
from caei.admission.usage import Holdings
from caei.simulator.workload import GPU

_ages = itertools.count()


def amounts(cpu=0, memory=0, gpu=0, pods=1):
    return {"cpu": cpu, "memory": memory, GPU: gpu, "pods": pods}


def node(name, cpu=0, memory=0, gpu=0, pods=1000, taints=(), **labels):
    return Node(name, amounts(cpu, memory, gpu, pods), labels, taints)


def shape(cpu=0, memory=0, gpu=0, tolerations=(), **selector):
    return Shape(amounts(cpu, memory, gpu), Constraints(tuple(selector.items()), None, tolerations))


def job(key, cpu=0, memory=0, gpu=0, pods=1, on=None, **fields):
    """Each is younger than the one made before it."""
    return Job(key, (shape(cpu, memory, gpu, **on or {}),) * pods, arrival=next(_ages), **fields)


def snapshot(nodes, jobs, **fields):
    return Snapshot(Fleet(nodes), jobs, **fields)


def started(decision):
    return {admission.job.key for admission in decision.admissions}


def random_snapshot(seed):
    rng = random.Random(seed)
    nodes = [
        node(
            f"n{n}",
            rng.choice([8, 16, 32]),
            rng.choice([16, 64]),
            rng.choice([0, 2, 8]),
            rng.choice([3, 110]),
            rng.choice([(), (), (Taint("spot"),)]),
            zone=rng.choice("ab"),
        )
        for n in range(rng.randint(1, 8))
    ]
    used = {each.name: amounts(rng.randint(0, 10), rng.randint(0, 8)) for each in nodes[::2]}
    shapes = [
        shape(
            rng.choice([0, 1, 2, 3, 8, 40]),
            rng.choice([0, 1, 4, 12]),
            rng.choice([0, 0, 1, 2, 8]),
            rng.choice([(), (Toleration("spot", "Exists"),)]),
            **rng.choice([{}, {}, {"zone": "a"}]),
        )
        for _ in range(rng.randint(1, 10))
    ]
    jobs = [
        Job(
            f"j{n}",
            tuple(rng.choices(shapes, k=rng.choice([1] * 9 + [3]))),
            rng.choice("xyz"),
            rng.choice([0, 0, 0, 5]),
            rng.randint(0, 9),
        )
        for n in range(rng.randint(1, 60))
    ]
    running = Holdings()
    for tenant in "xy":
        running.post(tenant, shapes[0].constraints, amounts(rng.randint(0, 9)))
    weights = {"x": Fraction(rng.choice([1, 2, 5]), 2)}
    return snapshot(nodes, jobs, used=used, running=running, weights=weights, now=9)
