"""Gangs that greedy packing cannot place."""

import itertools
import random
from collections import Counter

from caei.admission.audit.pod_rules import RuleChecker
from caei.admission.model.jobs import Admission, Job, Shape, Via
from caei.admission.model.pod_rules import NO_RULES
from caei.admission.model.snapshot import Policy
from caei.admission.model.waits import Reason
from caei.admission.round import decide
from tests.support.builders import POD_RULES, amounts, node, shape, snapshot


def fits_somehow(state, gang):
    orders = list(itertools.permutations(range(len(gang.pods))))
    for nodes in itertools.product(state.node_set.nodes, repeat=len(gang.pods)):
        wanted = {each.name: Counter() for each in nodes}
        for each, pod in zip(nodes, gang.pods, strict=True):
            wanted[each.name].update(pod.demand)
        if all(wanted[each.name] <= Counter(each.allocatable) for each in nodes):
            names = tuple(each.name for each in nodes)
            plans = (Admission(gang, names, 0, Via.MARKET, order) for order in orders)
            if any(not RuleChecker(state).admit(plan) for plan in plans):
                return True
    return False


def test_a_small_gang_starts_exactly_if_there_is_a_way():
    outcomes = Counter()
    for seed in range(300):
        rng = random.Random(seed)
        nodes = [node(name, rng.randint(4, 7), 7, zone=rng.choice("ab")) for name in "xyz"]
        rules = [NO_RULES, *rng.sample(POD_RULES, 2)]
        pods = [
            Shape(amounts(rng.randint(1, 5), rng.randint(1, 5)), pod_rules=rng.choice(rules))
            for _ in range(4)
        ]
        state = snapshot(nodes, [gang := Job("gang", tuple(pods))])
        decision = decide(state, Policy())
        assert decision.faults == []
        assert bool(decision.admissions) == fits_somehow(state, gang), seed
        outcomes[bool(decision.admissions)] += 1
    assert min(outcomes.values()) > 50


def test_never_is_said_only_with_proof():
    def reason(sizes, nodes):
        gang = Job("gang", tuple(shape(gpu=size) for size in sizes))
        return decide(snapshot(nodes, [gang]), Policy()).waiting["gang"].reason

    assert reason([5, 5, 6], [node(name, gpu=8) for name in "ab"]) is Reason.TOO_LARGE
    # Even sizes cannot fill odd nodes, but there are too many ways to try them all.
    odd = [node(f"n{n}", gpu=41 + 2 * n) for n in range(8)]
    assert reason([*range(2, 40, 2), 2, 2], odd) is Reason.SEARCH_LIMIT
