"""Seeded random rounds with every feature, which often put a job in several corners at once."""

import math
import random
from collections import Counter, defaultdict
from fractions import Fraction

import numpy as np
from msgspec.structs import replace

from caei.admission.model.allowance import Allowance
from caei.admission.model.constraints import Requirement, Taint, Toleration
from caei.admission.model.gang_topology import Bond
from caei.admission.model.history import History
from caei.admission.model.holds import Cause, Hold
from caei.admission.model.jobs import Hand, Job, Removal, RunningJob, Shape
from caei.admission.model.levels import Levels
from caei.admission.model.memory import Memory
from caei.admission.model.nodes import NodeSet
from caei.admission.model.scopes import WHOLE, Scope
from caei.admission.model.snapshot import Policy, Snapshot
from caei.admission.model.usage import Usage, add_usage
from caei.admission.model.windows import Booking, Window
from caei.admission.round import decide
from caei.simulator.workload import GPU
from tests.support.builders import NOW, POD_RULES, all_running, amounts, hold, node, shape
from tests.support.large import AsIfLarge

NAMESPACES = {"x": "x", "x2": "x", "y": "y", "z": "z"}  # and their tenants
ZONE_A = Scope.of(Requirement("zone", "In", ("a",)))


def random_policy(seed):
    rng = random.Random(f"policy {seed}")
    return rng.choice([Policy, Policy, AsIfLarge])(
        incomes=rng.choice(["job", "tenant"]),
        price_floor=rng.choice([0.001, 0.001, 0]),
        reserve_after=rng.choice([900, 900, 0]),
        reserve_within=rng.choice([7 * 86400, 7 * 86400, 0]),
        reserve_fraction=rng.choice([0.03, 0.5, 0]),
        overdue_after=rng.choice([4 * 3600, math.inf]),
        max_queue=rng.choice([150_000] * 4 + [20, 2]),
        preemption=rng.random() < 0.6,
        drain_ahead=rng.choice([86400, 86400, 600, 0]),
    )


def random_round(seed):
    """A snapshot and a policy. Most clusters are busy, and most have limits that bite."""
    rng = random.Random(f"round {seed}")
    snapshot = filled(seed) if rng.random() < 0.6 else random_snapshot(seed)
    snapshot = with_topology(snapshot, seed) if seed % 3 == 0 else snapshot
    snapshot = with_times(snapshot, seed) if seed % 2 else snapshot
    snapshot = with_site_rules(snapshot, seed) if seed % 5 < 2 else snapshot
    snapshot = with_parts(snapshot, seed) if seed % 7 < 2 else snapshot
    if rng.random() < 0.3:  # with no other feature in the way, more of the promises can be judged
        jobs = [
            replace(job, resumes=False, created=NOW - n % 9) for n, job in enumerate(snapshot.jobs)
        ]
        policy = replace(random_policy(seed), max_queue=150_000)
        return replace(snapshot, jobs=jobs, memory=Memory(), holds=()), policy
    limits = {}
    for name in rng.sample(sorted(NAMESPACES), rng.choice([0, 1, 2, 4])):
        held = snapshot.usage.by_namespace.get(name, {})
        goods = rng.sample(["cpu", GPU, "pods"], rng.choice([1, 1, 2]))
        limits[name] = {g: max(0, held.get(g, 0) + rng.choice([-1, 0, 0, 2, 8])) for g in goods}
    max_starts = rng.choice([math.inf] * 6 + [0, 1, 4])
    return replace(snapshot, limits=limits, max_starts=max_starts), random_policy(seed)


def random_snapshot(seed):
    """A cluster on which nothing runs that could be stopped."""
    rng = random.Random(seed)
    nodes = [_node(rng, f"n{n}") for n in range(rng.randint(1, 8))]
    used = {each.name: amounts(rng.randint(0, 10), rng.randint(0, 8)) for each in nodes[::2]}
    shapes, resumed = _shapes(rng), rng.choice([0, 0.02, 0.3])
    jobs = [
        Job(
            f"j{n}",
            tuple(rng.choices(shapes, k=rng.choice([1] * 9 + [3]))),
            NAMESPACES[namespace := rng.choice(["x", "x2", "y", "y", "z", "z"])],
            rng.choice([0, 0, 0, 5]),
            NOW - rng.choice([0, 0, 0, 1000, 20_000]) - rng.randint(0, 9),
            resumes=rng.random() < resumed,
            may_preempt=rng.random() < 0.95,
            namespace=namespace,
        )
        for n in range(rng.randint(1, 60))
    ]
    usage = Usage(used)
    for tenant in "xy":
        usage.charge(tenant, Shape(amounts(rng.randint(0, 9)), shapes[0].constraints), +1, tenant)
    for each in shapes:
        if (each.constraints.is_driver or each.pod_rules.marks) and rng.random() < 0.3:
            usage.occupy(rng.choice(nodes).name, each, is_permanent=rng.random() < 0.7)
    node_set, weights = NodeSet(nodes), {"x": Fraction(rng.choice([1, 2, 5]), 2)}
    names = [each.name for each in nodes] + ["gone"]
    absent = [
        Hold("absent", Cause.ABSENCE, (rng.choice(shapes),), (rng.choice(names),), end=NOW + end)
        for end in rng.choice([(), (), (), (-1,), (60,)])
    ]
    memory = _memory(rng, node_set, names, jobs)
    return Snapshot(node_set, jobs, usage, weights, memory, NOW, holds=absent)


def filled(seed):
    """A random cluster, once some copies of its waiting jobs have started on it."""
    rng, before = random.Random(seed), random_snapshot(seed)
    copies = [replace(j, key=f"r{n}{j.key}") for n in range(3) for j in before.jobs]
    singles = [j for j in before.jobs[:4] if len(j.pods) == 1]
    copies += [replace(j, key=f"g{j.key}", pods=j.pods * 2, priority=9) for j in singles]
    usage, leaving = before.usage.copy(), rng.choice([0.02, 0.02, 0.3])
    for each in decide(Snapshot(before.node_set, copies, before.usage), Policy()).admissions:
        is_leaving = rng.random() < leaving
        its = RunningJob(
            each.job.key,
            NAMESPACES[namespace := rng.choice(["x", "x", "x2", "y"])],
            each.job.pods,
            each.nodes,
            NOW - rng.choice([1, 600, 30_000, 99_000]),
            rng.choice([-1, 0, 0, 5]),
            NOW - rng.choice([0, 5, 1000, 99_000]),
            is_preemptible=rng.random() < 0.9,
            stops=rng.choice([0, 0, 0, 2, 3]),
            checkpoint_interval=rng.choice([math.inf, 1800]),
            grace=rng.choice([0] * 8 + [30, 7200]),
            budgets=("pdb",) * len(each.nodes) * (rng.random() < 0.2),
            gone_by=NOW + rng.choice([-1000, -1, 1, 1, 7200]) if is_leaving else None,
            stopped_for=rng.choice(before.jobs).key * is_leaving,
            namespace=namespace,
        )
        hold(usage, its)
    scarcity = {good: rng.random() for good in ("cpu", GPU)}
    return replace(before, usage=usage, scarcity=scarcity, disruptions={"pdb": seed % 3})


def with_topology(snapshot, seed):
    """The same cluster in racks, whose names repeat in each zone, and gangs that care about it."""
    rng, held = random.Random(f"topology {seed}"), {each.owner for each in snapshot.memory.holds}
    nodes = [
        replace(
            each, labels={**each.labels, **rng.choice([{"rack": "1"}, {"rack": "2"}] * 4 + [{}])}
        )
        for each in snapshot.node_set.topology.nodes
    ]

    def wishing(job):
        pods = job.pods if len(job.pods) > 1 or job.key in held else job.pods * rng.choice([2, 3])
        required, preferred, sliced = (rng.choice(["", "zone", "rack"]) for _ in range(3))

        def with_bonds(position, pod):
            in_slice = Bond(sliced, True, str(position // 2), is_slice=True)
            for bond in (Bond(required, True), Bond(preferred, False), in_slice):
                pod = bond.applied_to(pod, job.key) if bond.key else pod
            return pod

        return replace(job, pods=tuple(with_bonds(*each) for each in enumerate(pods)))

    jobs = [wishing(j) if len(j.pods) > 1 or rng.random() < 0.15 else j for j in snapshot.jobs]
    levels = Levels(rng.choice([(), (), ("rack",), ("rack", "zone")]))
    return replace(snapshot, node_set=NodeSet(nodes, levels), jobs=jobs)


def with_times(snapshot, seed):
    """The same cluster with run times on some or all jobs, and often maintenance and bookings."""
    rng, usage = random.Random(f"times {seed}"), snapshot.usage.copy()
    declares, run_times = rng.choice([1, 1, 0.9, 0.5]), [30, 600, 900, 4000, 20_000, 200_000]
    for job in (job for job in all_running(usage) if rng.random() < declares):
        end = NOW + rng.choice([-100, -1, *run_times, *run_times])
        hold(usage, job, -1)
        hold(usage, replace(job, ends=tuple(end + rng.choice([0, 0, 50]) for _ in job.pods)))
    jobs = [
        replace(
            job,
            run_time=rng.choice(run_times) if rng.random() < declares else math.inf,
            ends_by=NOW + 700 if job.resumes and rng.random() < 0.5 else math.inf,
            is_preemptible=rng.random() < 0.5,
        )
        for job in snapshot.jobs
    ]

    def window():
        start = NOW + rng.choice([-100, -10, -10, 20, 1000, 5000, 100_000])
        return Window(start, start + rng.choice([50, 500, 3000, 50_000]))

    odds = rng.choice([0, 0, 0.3, 1])
    nodes = [
        replace(each, maintenance=tuple(window() for _ in range(2) if rng.random() < odds / 2))
        for each in snapshot.node_set.topology.nodes
    ]
    sizes = [(("cpu", 4),), (("cpu", 20),), ((GPU, 2),), ((GPU, 8),), (("cpu", 8), (GPU, 1))]
    bookings = {
        Booking(window(), rng.choice(["x", "y", "z"]), rng.choice(sizes))
        for _ in range(rng.choice([0, 1, 1, 2, 3]))
    }
    holds = tuple(
        replace(each, start=(start := NOW + rng.choice(run_times)), end=start + 30)
        if each.cause is Cause.RESERVATION and rng.random() < 0.7
        else each
        for each in snapshot.memory.holds
    )
    changes = {"jobs": jobs, "usage": usage, "memory": replace(snapshot.memory, holds=holds)}
    node_set = NodeSet(nodes, snapshot.node_set.topology.levels)
    return replace(snapshot, node_set=node_set, bookings=sorted(bookings), **changes)


def with_site_rules(snapshot, seed):
    """The same cluster with users and history, and often guarantees, bumps, pauses and fillers."""
    rng, usage = random.Random(f"rules {seed}"), snapshot.usage.copy()
    for job in all_running(usage):
        hold(usage, job, -1)
        hold(usage, replace(job, user=rng.choice("uuv")))
    hands = rng.choice([[Hand.NOBODY], [Hand.NOBODY] * 12 + [Hand.USER, Hand.USER, Hand.ADMIN]])
    jobs = [
        replace(
            job,
            user=rng.choice("uvw"),
            bumped_by=rng.choice(hands),
            held_for=rng.choice([0, 0, 0, NOW - job.created]),
            is_preemptible=rng.random() < 0.5,
        )
        for job in snapshot.jobs
    ]
    total, past = snapshot.node_set.total, Usage()
    for namespace in rng.sample(sorted(NAMESPACES), 2):
        past.charge(
            NAMESPACES[namespace], shape(rng.randint(1, 30)), +1, namespace, rng.choice("uv")
        )
    history = History().at(NOW, rng.choice([NOW, 1e9]), past, total, snapshot.weights)

    def some():
        return rng.choice([{"cpu": 4}, {"cpu": 24}, {GPU: 2}, {GPU: 8}, {"cpu": 8, GPU: 4}])

    guarantees = {
        tenant: {
            scope: some() for scope in rng.choice([[WHOLE], [WHOLE], [ZONE_A], [WHOLE, ZONE_A]])
        }
        for tenant in rng.sample("xyz", rng.choice([0, 1, 2, 3]))
    }
    if rng.random() < 0.5:  # an owner with a short line, all of it within its guarantee
        jobs = [job for job in jobs if job.tenant != "z"] + [j for j in jobs if j.tenant == "z"][:2]
        guarantees["z"] = {WHOLE: {good: n // 2 for good in ("cpu", GPU) if (n := total.get(good))}}
    for each in snapshot.node_set.nodes[: rng.choice([0, 0, 0, 2])]:
        free = Counter(each.allocatable) - Counter(usage.used.get(each.name))
        for totals in (usage.used, usage.fillers):
            add_usage(totals, each.name, free & Counter(amounts(16, gpu=8)))
    return replace(
        snapshot,
        jobs=jobs,
        usage=usage,
        history=history,
        guarantees={tenant: its for tenant, its in guarantees.items() if all(its.values())},
        scoped_limits={
            name: {ZONE_A: some()} for name in rng.sample(sorted(NAMESPACES), rng.choice([0, 0, 2]))
        },
        surges={job.key: some() for job in jobs[:: rng.choice([5, 99])][1:]},
        paused=rng.choice([(), (), (), ("y",)]),
        is_paused=rng.random() < 0.04,
    )


def with_parts(snapshot, seed):
    """The same cluster, on which equal running pods are one Job that can give back some."""
    rng, usage, equal = random.Random(f"parts {seed}"), snapshot.usage.copy(), defaultdict(list)
    for job in all_running(usage):
        if len(job.pods) == 1 and job.gone_by is None:
            equal[job.pods].append(job)
    for first, *others in equal.values():
        are_tied = rng.random() < 0.3
        for place, job in enumerate([first, *others]):
            removal = Removal(first.key, place, len(others) if are_tied else place)
            hold(usage, job, -1)
            hold(usage, replace(first, key=job.key, nodes=job.nodes, removal=removal))
    return replace(snapshot, usage=usage)


def _node(rng, name):
    sizes = rng.choice([8, 16, 32]), rng.choice([16, 64]), rng.choice([0, 2, 8])
    taints = rng.choice([(), (), (Taint("spot"),)])
    made = node(name, *sizes, rng.choice([3, 110]), taints, zone=rng.choice("ab"))
    return replace(made, is_open=rng.random() < 0.95)


def _shapes(rng):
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
    return shapes + [
        Shape(each.demand, each.constraints, rng.choice(POD_RULES))
        for each in rng.sample(shapes, min(len(shapes), rng.choice([0, 0, 1, 2, 3])))
    ]


def _memory(rng, node_set, names, jobs):
    """Some holds are over, or overlap, or are on nodes that are gone or do not suit."""
    holds = tuple(
        Hold(
            each.key,
            rng.choice([Cause.RESERVATION, Cause.RESERVATION, Cause.PREEMPTION]),
            each.pods,
            tuple(rng.choices(names, k=len(each.pods))),
            NOW - 1000,
            NOW + rng.choice([-1, 60, 60]),
        )
        for each in rng.sample(jobs, min(len(jobs), rng.choice([0, 1, 2, 4])))
    )
    everywhere = np.ones(len(node_set.nodes), dtype=bool)
    overdrawn = Allowance.full(node_set, 0).charging(everywhere, 0.5)
    pauses = {each.key: NOW + rng.choice([-1, 60]) for each in jobs[:: rng.choice([7, 99])][1:]}
    return Memory(holds, rng.choice([None, None, overdrawn]), pauses)
