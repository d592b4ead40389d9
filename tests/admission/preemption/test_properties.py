"""What preemption promises, on seeded random clusters that have every feature of a round."""

import math
import random
from collections import Counter
from functools import cache

import pytest
from msgspec.structs import replace

from caei.admission.model.snapshot import Policy
from caei.admission.round import decide
from caei.simulator.cluster import SimulatedCluster
from caei.simulator.workload import Submission, Workload
from tests.support.builders import (
    NOW,
    job,
    node,
    occupied,
    running,
    stopped,
)
from tests.support.generator import filled, random_snapshot
from tests.support.promises import no_needless_victim


@pytest.fixture(params=["job", "tenant"])
def policy(request):
    return Policy(request.param, preemption=True, overdue_after=math.inf)


@cache
def rounds(policy):
    return [(snapshot := filled(seed), decide(snapshot, policy)) for seed in range(240)]


def test_the_audit_passes_and_every_feature_occurs(policy):
    assert [decision.faults for _, decision in rounds(policy) if decision.faults] == []
    seen = Counter()
    for each in (each for _, decision in rounds(policy) for each in decision.preemptions):
        victims = [victim.job for victim in each.victims]
        seen["gang wins"] += len(each.job.pods) > 1
        seen["gang goes"] += any(len(victim.pods) > 1 for victim in victims)
        seen["several go"] += len(victims) > 1
        seen["rules"] += any(pod.pod_rules.filters for pod in each.job.pods)
        seen["budget"] += any(victim.budgets for victim in victims)
    assert min(seen.values()) >= 3, seen


def test_no_victim_is_needless(policy):
    assert sum(no_needless_victim(snapshot, policy, each) for snapshot, each in rounds(policy)) > 10


def test_no_two_jobs_stop_each_other_in_turn(policy):
    """Nothing ends, so once all have arrived the cluster comes to rest."""
    total = 0
    for seed in range(35):
        rng, before = random.Random(seed), random_snapshot(seed)
        jobs = [replace(j, created=rng.randrange(0, 600, 60), resumes=False) for j in before.jobs]
        submissions = [Submission(each, math.inf) for each in jobs]
        cluster = SimulatedCluster(
            Workload(before.node_set.nodes, submissions, weights=before.weights)
        )
        pairs = set()
        for minute in range(40):
            cluster.advance(60 * minute)
            decision = decide(cluster.snapshot(), policy)
            assert decision.faults == []
            pairs |= {(p.job.key, v.job.key) for p in decision.preemptions for v in p.victims}
            cluster.carry_out(decision)
        assert not decision.preemptions
        assert not pairs & {pair[::-1] for pair in pairs}, seed
        total += len(pairs)
    assert total > 30


def test_more_jobs_like_one_that_found_no_victims_stop_no_more():
    floods, policy = 0, Policy("tenant", preemption=True)
    for snapshot, decision in rounds(policy):
        missed = decision.memory.next_search.keys() - snapshot.memory.next_search.keys()
        for own in [each for each in snapshot.jobs if each.key in missed][:1]:
            fresh = {"priority": -9, "created": NOW, "resumes": False}
            extra = [replace(own, key=f"flood-{n}", **fresh) for n in range(30)]
            flooded = decide(replace(snapshot, jobs=[*snapshot.jobs, *extra]), policy)
            assert stopped(flooded) <= stopped(decision)
            floods += 1
    assert floods > 20


def test_splitting_a_job_stops_no_more():
    policy, nodes = Policy("tenant", preemption=True), [node(name, gpu=8) for name in "abcd"]
    for seed in range(30):
        rng = random.Random(seed)
        jobs = [running(f"r{n}", "abcd"[n // 8], 1, NOW - rng.randrange(9000)) for n in range(32)]

        def lost(size, count, jobs=jobs):
            waiting = [job(f"w{n}", gpu=size, tenant="new", created=NOW) for n in range(count)]
            return len(stopped(decide(occupied(nodes, jobs, waiting, now=NOW), policy)))

        assert lost(1, 8) == lost(2, 4) == lost(8, 1) == 8
        assert lost(1, 200) == lost(8, 25) == 16
