"""Nodes, jobs and snapshots for tests of the round. CPU is in plain units."""

import itertools
import math
import random
from fractions import Fraction

from msgspec.structs import replace

from caei.admission.model.constraints import Constraints, Requirement, Taint, Term, Toleration
from caei.admission.model.jobs import Job, RunningJob, Shape
from caei.admission.model.nodes import NodeSet
from caei.admission.model.pod_rules import NODE, Attach, Avoid, Join, Mark, PodRules, Role, Spread
from caei.admission.model.reservations import Reservation, ReservationState
from caei.admission.model.snapshot import Policy, Snapshot
from caei.admission.model.topology import Node
from caei.admission.model.usage import Usage
from caei.admission.round import decide
from caei.simulator.workload import GPU

NOW = 100_000
_ages = itertools.count()

_PORT, _TEAM, _APP = Mark(Role.CONFLICT, "80"), Mark(Role.AFFINITY, "team"), Mark(Role.SPREAD, "a")
_DISK = Mark(Role.ATTACHED, "disk")
HOST_PORT = PodRules((_PORT,), (Avoid("the host port 80", _PORT, NODE),))
POD_RULES = [
    HOST_PORT,
    PodRules((_TEAM,), (Join("its affinity", _TEAM, ("zone",), True),)),
    PodRules((_APP,), (Spread("its spread", _APP, "zone", 1, True, Constraints()),)),
    PodRules((_DISK,), (Attach("the attach limit", _DISK, "disk", 1),)),
    PodRules(preferred_nodes=((1, Term((Requirement("zone", "In", ("b",)),))),)),
]


def amounts(cpu=0, memory=0, gpu=0, pods=1):
    return {"cpu": cpu, "memory": memory, GPU: gpu, "pods": pods}


def node(name, cpu=0, memory=0, gpu=0, pods=1000, taints=(), **labels):
    return Node(name, amounts(cpu, memory, gpu, pods), labels, taints, attach_limits={"disk": 2})


def shape(cpu=0, memory=0, gpu=0, tolerations=(), **selector):
    return Shape(amounts(cpu, memory, gpu), Constraints(tuple(selector.items()), None, tolerations))


def job(key, cpu=0, memory=0, gpu=0, pods=1, on=None, **fields):
    """Each is younger than the one made before it."""
    return Job(key, (shape(cpu, memory, gpu, **on or {}),) * pods, arrival=next(_ages), **fields)


def snapshot(nodes, jobs, used=None, permanent=None, **fields):
    return Snapshot(NodeSet(nodes), jobs, Usage(used or {}, permanent or {}), **fields)


def running(key, nodes, gpu, started, tenant="hog", **fields):
    """A preemptible job, with a pod on each of the nodes, whose names are letters."""
    pods = (shape(gpu=gpu),) * len(nodes)
    return RunningJob(
        key, tenant, pods, tuple(nodes), started, **{"is_preemptible": True, **fields}
    )


def hold(usage, each, sign=1):
    usage.index(each, sign)
    for pod, name in zip(each.pods, each.nodes, strict=True):
        usage.occupy(name, pod, sign)
        usage.charge(each.tenant, pod, sign, each.namespace)


def occupied(nodes, running_jobs, waiting, **fields):
    usage = Usage()
    for each in running_jobs:
        hold(usage, each)
    return Snapshot(NodeSet(nodes), waiting, usage, **{"scarcity": {GPU: 1.0}, **fields})


def stopped(decision):
    return {victim.job.key for each in decision.preemptions for victim in each.victims}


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
    shapes += [
        Shape(amounts(rng.randint(1, 4)), replace(each.constraints, driver_share=0.25))
        for each in shapes[: rng.choice([0, 0, 1, 2])]
    ]
    shapes += [
        Shape(each.demand, each.constraints, rng.choice(POD_RULES))
        for each in shapes[: rng.choice([0, 1, 2, 3])]
    ]
    jobs = [
        Job(
            f"j{n}",
            tuple(rng.choices(shapes, k=rng.choice([1] * 9 + [3]))),
            tenant := rng.choice("xyz"),
            rng.choice([0, 0, 0, 5]),
            rng.randint(0, 9),
            resumes=rng.random() < 0.02,
            namespace=tenant,
        )
        for n in range(rng.randint(1, 60))
    ]
    usage = Usage(used)
    for tenant in "xy":
        usage.charge(tenant, Shape(amounts(rng.randint(0, 9)), shapes[0].constraints))
    if (shapes[-1].constraints.is_driver or shapes[-1].pod_rules.marks) and rng.random() < 0.5:
        usage.occupy(nodes[-1].name, shapes[-1], is_permanent=True)
    weights = {"x": Fraction(rng.choice([1, 2, 5]), 2)}
    return Snapshot(NodeSet(nodes), jobs, usage, weights, _random_state(rng, nodes, jobs), now=9)


def _random_state(rng, nodes, jobs):
    """Some reservations are on nodes that are gone or do not suit, or are 15 minutes old."""
    names = [each.name for each in nodes] + ["gone"]
    passed_over = rng.sample(jobs, min(len(jobs), rng.choice([0, 1, 2, 3])))
    return ReservationState(
        frozenset(each.key for each in passed_over),
        {each.key: rng.choice([0, -1000]) for each in passed_over[1:]},
        {
            each.key: Reservation(
                (tuple(rng.choices(names, k=len(each.pods))),), rng.choice([0, -1000])
            )
            for each in passed_over[:2]
        },
    )


def filled(seed):
    """A random cluster, once some copies of its waiting jobs have started on it."""
    rng, before = random.Random(seed), random_snapshot(seed)
    copies = [replace(j, key=f"r{n}{j.key}") for n in range(3) for j in before.jobs]
    singles = [j for j in before.jobs[:4] if len(j.pods) == 1]
    copies += [replace(j, key=f"g{j.key}", pods=j.pods * 2, priority=9) for j in singles]
    usage = before.usage.copy()
    for each in decide(Snapshot(before.node_set, copies, before.usage), Policy()).admissions:
        its = RunningJob(
            each.job.key,
            tenant := rng.choice("xxxy"),
            each.job.pods,
            each.nodes,
            NOW - rng.choice([1, 600, 30_000, 99_000]),
            rng.choice([-1, 0, 0, 5]),
            rng.randint(0, 20),
            is_preemptible=rng.random() < 0.9,
            stops=rng.choice([0, 0, 0, 2, 3]),
            checkpoint_interval=rng.choice([math.inf, 1800]),
            budgets=("pdb",) * len(each.nodes) * (rng.random() < 0.2),
            gone_by=rng.choice([None] * 30 + [NOW - 1, NOW + 1]),
            namespace=tenant,
        )
        hold(usage, its)
    scarcity = {good: rng.random() for good in ("cpu", GPU)}
    return replace(before, usage=usage, now=NOW, scarcity=scarcity, disruptions={"pdb": seed % 3})
