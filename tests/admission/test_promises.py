"""What a round promises, on seeded random clusters. `make explore` tries fresh seeds."""

import math
import random
from collections import Counter

import pytest
from msgspec.structs import replace

from caei.admission.model.constraints import Constraints, Toleration
from caei.admission.model.holds import Cause
from caei.admission.model.jobs import Hand, Job, Shape, Via
from caei.admission.model.nodes import NodeSet
from caei.admission.model.pod_rules import Join
from caei.admission.model.preemption import Ground
from caei.admission.model.snapshot import Policy, Snapshot
from caei.admission.model.waits import Reason
from caei.admission.round import decide
from caei.simulator.cluster import SimulatedCluster
from caei.simulator.workload import Submission, Workload
from tests.support.builders import POD_RULES, amounts
from tests.support.generator import random_snapshot
from tests.support.life import rounds_of
from tests.support.promises import PROMISES


@pytest.fixture(scope="module")
def rounds():
    return [each for seed in range(1000) for each in rounds_of(seed)]


@pytest.mark.parametrize("incomes", ["job", "tenant"])
@pytest.mark.parametrize("promise", PROMISES, ids=lambda promise: promise.__name__)
def test_each_promise_holds_and_has_much_to_judge(rounds, promise, incomes):
    judged = sum(promise(*each) for each in rounds if each[1].incomes == incomes)
    assert judged >= 10 or (incomes, promise.__name__) == ("job", "no_gain_from_flooding")


def test_the_rounds_have_every_feature_and_its_corners(rounds):
    seen = Counter()
    for snapshot, policy, decision in rounds:
        seen.update({wait.reason for wait in decision.waiting.values()})
        jobs = [each.job for each in decision.admissions]
        holders = {hold.owner: hold.cause for hold in snapshot.memory.holds}
        seen.update({holders[job.key] for job in jobs if job.key in holders})
        seen.update({shape.pod_rules for job in jobs for shape in job.pods})
        seen["resumed"] += any(job.resumes for job in jobs)
        seen.update({job.bumped_by for job in jobs})
        seen["on a filler"] += any(
            each.via is Via.LEFTOVER and each.nodes[0] in snapshot.usage.fillers
            for each in decision.admissions
        )
        for rules in (job.pods[-1].pod_rules for job in jobs):
            joins = [r for r in rules.filters if isinstance(r, Join) and r.is_topology]
            seen["slices"] += any(rule.is_slice for rule in joins)
            seen["two levels"] += bool(joins and rules.preferred_topology)
            seen["listed levels"] += bool(joins and snapshot.node_set.topology.levels.listed)
        seen["gang"] += any(len(job.pods) > 1 for job in jobs)
        seen["driver"] += any(job.pods[0].constraints.is_driver for job in jobs)
        for job in decision.waiting.because(Reason.NAMESPACE_LIMIT).jobs:
            seen["resumed driver at a limit"] += job.resumes and job.pods[0].constraints.is_driver
            seen["resumed past both limits"] += (
                job.resumes and len(snapshot.jobs) > policy.max_queue
            )
        now, holds = snapshot.now, decision.memory.holds
        seen["start time"] += any(hold.start > now for hold in holds)
        seen["refused booking"] += any(not each.hold for each in decision.memory.bookings)
        for booked in (b.hold for b in decision.memory.bookings if b.hold and b.hold.start <= now):
            there = [a.job for a in decision.admissions if set(a.nodes) & set(booked.nodes)]
            seen["on its booking"] += any(job.namespace == booked.owner for job in there)
            seen["on another's"] += any(job.namespace != booked.owner for job in there)
        for each in decision.preemptions:
            places = [victim.job.removal.place for victim in each.victims if victim.job.removal]
            seen["several parts of a Job"] += any(places)
            seen["awaited"] += bool(each.awaited)
            seen.update({victim.ground for victim in each.victims})
            seen["stop at a limit"] += bool(snapshot.excess(each.job, snapshot.usage.by_namespace))
    features = ["resumed", "gang", "driver", Cause.RESERVATION, Cause.PREEMPTION, *POD_RULES]
    features += ["resumed driver at a limit", "resumed past both limits", "stop at a limit"]
    features += [Reason.RESERVED, Reason.DRIVER_LIMIT, Reason.PLACEMENT_RULE, Reason.OVER_LIMIT]
    features += [Reason.MAINTENANCE, Reason.BOOKED, "start time", "awaited", Ground.BOOKING]
    features += ["refused booking", "on its booking", "on another's", "several parts of a Job"]
    features += ["slices", "two levels", "listed levels"]
    features += [
        Reason.GUARANTEED,
        Reason.PAUSED,
        Ground.GUARANTEE,
        Hand.USER,
        Hand.ADMIN,
        "on a filler",
    ]
    assert [each for each in [*features, Reason.WRITE_BACKLOG] if seen[each] < 10] == []


@pytest.mark.parametrize("incomes", ["job", "tenant"])
def test_no_starvation(incomes):
    """Under an endless stream of cheap jobs, and without the rule for the overdue."""
    policy = Policy(incomes, reserve_after=2, reserve_within=20, overdue_after=math.inf)
    for seed in range(8):
        rng, before = random.Random(seed), random_snapshot(seed)
        nodes = before.node_set.nodes[:3]
        jobs = [replace(job, priority=0, created=0) for job in before.jobs[:6]]
        possible = {j.key for j in jobs if decide(Snapshot(NodeSet(nodes), [j]), policy).admissions}
        tiny = Shape(amounts(2), Constraints(tolerations=(Toleration(operator="Exists"),)))
        stream = [Job(f"s{n}", (tiny,), "stream", created=n // 6) for n in range(1200)]
        submissions = [Submission(job, rng.randint(5, 12)) for job in [*jobs, *stream]]
        cluster = SimulatedCluster(Workload(nodes, submissions))
        while possible - cluster.starts.keys():
            cluster.advance(cluster.now + 1)
            assert cluster.now < 200, seed
            decision = decide(cluster.snapshot(), policy)
            assert decision.faults == []
            cluster.carry_out(decision)
