"""What is planned comes true: seeded workloads in which every job declares, played to the end."""

import math
import random
from collections import Counter
from functools import cache

import pytest
from msgspec.structs import replace

from caei.admission.model.snapshot import Policy
from caei.admission.model.windows import Booking, Window
from caei.simulator.cluster import SimulatedCluster
from caei.simulator.workload import GPU, Submission, Workload
from tests.support.builders import decided, job, node

CASES = [(seed, incomes) for seed in range(12) for incomes in ("job", "tenant")]


def workload_of(seed):
    rng = random.Random(seed)

    def window():
        return Window(start := rng.randrange(1000, 9000), start + rng.randrange(200, 2000))

    nodes = [node(f"n{n}", 32, gpu=8) for n in range(rng.randint(1, 5))]
    nodes = [replace(each, maintenance=(window(),) * (rng.random() < 0.4)) for each in nodes]
    bookings = [Booking(window(), f"lab{n}", ((GPU, rng.choice([3, 8, 12])),)) for n in range(2)]
    submissions = []
    for n in range(70):
        size = {
            "gpu": rng.choice([1, 1, 2, 4, 8]),
            "pods": min(len(nodes), rng.choice([1, 1, 1, 3])),
        }
        run_time, tenant = rng.choice([100, 300, 1000, 2500]), rng.choice("xyz")
        each = job(f"j{n}", 2, **size, tenant=tenant, created=n * 100, run_time=run_time)
        submissions.append(Submission(each, math.ceil(run_time * rng.choice([0.2, 0.7, 1]))))
    return Workload(nodes, submissions, bookings=bookings)


@cache
def played(seed, incomes):
    """The cluster at the end, each job's nodes, the first time it was given, and the bookings."""
    cluster, policy = (
        SimulatedCluster(workload := workload_of(seed)),
        Policy(incomes, reserve_after=60),
    )
    nodes, promised, bookings = {}, {}, {}
    while len(cluster.starts) < len(workload.submissions):
        decision = decided(cluster.snapshot(), policy)
        cluster.carry_out(decision)
        nodes |= {each.job.key: each.nodes for each in decision.admissions}
        for hold in (hold for hold in decision.memory.holds if hold.start > cluster.now):
            promised.setdefault(hold.owner, hold.start)
        for each in decision.memory.bookings:
            bookings.setdefault(each.booking, each)
        cluster.advance(min(cluster.next_change, decision.memory.review_at))
    return workload, cluster, nodes, promised, bookings


def test_a_job_starts_by_the_first_time_that_it_is_given():
    late, count = [], 0
    for _, cluster, _, promised, _ in (played(*case) for case in CASES):
        late += [key for key, time in promised.items() if cluster.starts[key] > time]
        count += len(promised)
    assert (late, count > 200) == ([], True)


@pytest.mark.parametrize("case", CASES)
def test_no_job_runs_during_maintenance_and_a_bookings_room_is_there_all_along(case):
    workload, cluster, nodes, _, bookings = played(*case)

    def pods_during(window):
        for each in (each.job for each in workload.submissions):
            if window.overlaps(*cluster.runs[each.key][0]):
                yield from ((each, name) for name in nodes[each.key])

    for each in workload.nodes:
        assert all(name != each.name for w in each.maintenance for _, name in pods_during(w))
    for booking, booked in bookings.items():
        for moment in range(booking.window.start, booking.window.end, 50) if booked.hold else ():
            used = Counter()
            for each, name in pods_during(Window(moment, moment + 0.5)):
                used[name] += each.pods[0].demand[GPU]
            pieces = zip(booked.hold.pods, booked.hold.nodes, strict=True)
            assert all(used[name] + piece.demand[GPU] <= 8 for piece, name in pieces)


def test_most_of_those_bookings_were_held():
    held = [bool(each.hold) for case in CASES for each in played(*case)[4].values()]
    assert len(held) > sum(held) > len(held) / 2
