"""What a round promises about placement rules, on seeded clusters that mix them all."""

import random
from collections import Counter
from functools import cache

import pytest
from msgspec.structs import replace

from caei.admission.audit.pod_rules import RuleChecker
from caei.admission.model.jobs import Admission, Job, Shape, Via
from caei.admission.model.nodes import NodeSet
from caei.admission.model.pod_rules import Attach, Avoid, Bind, Join, Spread
from caei.admission.model.snapshot import Policy, Snapshot
from caei.admission.model.usage import Usage
from caei.admission.model.waits import Reason
from caei.admission.placement.capacity import FreeCapacity
from caei.admission.queue.queue import Queue
from caei.admission.round import decide
from tests.support.builders import HOST_PORT, amounts, job, node, reserved, started
from tests.support.scenario import Scenario


def without_soft_rules(snapshot):
    def hard(shape):
        return Shape(shape.demand, shape.constraints, shape.pod_rules.hard)

    jobs = [replace(each, pods=tuple(map(hard, each.pods))) for each in snapshot.jobs]
    nodes = [
        replace(each, taints=tuple(t for t in each.taints if t.effect != "PreferNoSchedule"))
        for each in snapshot.node_set.topology.nodes
    ]
    return replace(snapshot, jobs=jobs, node_set=NodeSet(nodes))


@cache
def rounds(soft=True):
    found = []
    for seed in range(24):
        snapshot = replace(Scenario(seed, size=80).cache().view().snapshot, now=2e9)
        snapshot = snapshot if soft else without_soft_rules(snapshot)
        policy = Policy(("job", "tenant")[seed % 2], overdue_after=1e10, reserve_fraction=0.5)
        found.append((snapshot, policy, decide(snapshot, policy)))
    return found


def breaks_a_rule(snapshot, admissions):
    return any(map(RuleChecker(snapshot).admit, admissions))


def on(job, *nodes):
    return Admission(job, nodes, 0.0, Via.LEFTOVER)


def test_the_market_decides_and_every_kind_of_rule_is_met():
    assert [decision.faults for *_, decision in rounds() if decision.faults] == []
    pods = (pod for *_, d in rounds() for each in d.admissions for pod in each.job.pods)
    seen = Counter(type(rule) for pod in pods for rule in pod.pod_rules.filters)
    assert min(seen[kind] for kind in (Avoid, Join, Spread, Attach, Bind)) >= 5


def test_the_filters_and_the_audit_agree_on_every_node():
    refused = Counter()
    for snapshot, _, _ in rounds():
        queue = Queue(snapshot.jobs, snapshot.node_set, snapshot.memory.cache)
        capacity = FreeCapacity(queue, snapshot.usage)
        for each, kind in zip(queue.jobs, queue.kind_of, strict=True):
            if len(each.pods) == 1 and (rules := each.pods[0].pod_rules.filters):
                allowed = capacity.allowed(queue.shape_of[kind])
                for candidate, is_allowed in zip(snapshot.node_set.nodes, allowed, strict=True):
                    if candidate.suits(each.pods[0].constraints):
                        assert is_allowed != breaks_a_rule(snapshot, [on(each, candidate.name)])
                        refused[type(rules[0])] += not is_allowed and len(rules) == 1
    assert min(refused[kind] for kind in (Avoid, Join, Spread, Attach)) >= 5


def test_no_pod_waits_that_has_a_node():
    """Room that affinity, spread or a preferred move opens after its turn is the next round's."""
    checked = 0
    for snapshot, _, decision in rounds(soft=False):
        usage = snapshot.usage.copy()
        for each in decision.admissions:
            for shape, name in zip(each.job.pods, each.nodes, strict=True):
                usage.occupy(name, shape)
        for each in snapshot.jobs:
            shape, *others = each.pods
            if each.key in decision.waiting and not (others or shape.pod_rules.is_ordered):
                for candidate in snapshot.node_set.nodes:
                    free = Counter(candidate.allocatable) - Counter(usage.used.get(candidate.name))
                    if candidate.suits(shape.constraints) and Counter(shape.demand) <= free:
                        after = replace(snapshot, usage=usage)
                        assert breaks_a_rule(after, [on(each, candidate.name)])
                        checked += 1
    assert checked > 50


def test_soft_rules_move_pods_and_change_nobodys_admission():
    moved = 0
    for (*_, decision), (*_, plain) in zip(rounds(), rounds(soft=False), strict=True):
        assert started(plain) == started(decision)
        moved += [a.nodes for a in plain.admissions] != [a.nodes for a in decision.admissions]
    assert moved > 10


def test_the_order_of_the_lists_changes_nothing():
    for snapshot, policy, decision in rounds()[:8]:
        jobs = random.Random(0).sample(list(snapshot.jobs), len(snapshot.jobs))
        node_set = NodeSet(snapshot.node_set.topology.nodes[::-1])
        assert decide(replace(snapshot, jobs=jobs, node_set=node_set), policy) == decision


def test_a_job_can_run_on_its_reserved_nodes_once_they_have_drained():
    checked = 0
    for snapshot, _, decision in rounds():
        drained = replace(snapshot, usage=snapshot.usage.drained())
        for each in snapshot.jobs:
            if len(each.pods) == 1 and (nodes := reserved(decision).get(each.key)):
                assert not breaks_a_rule(drained, [on(each, *nodes)])
                checked += bool(each.pods[0].pod_rules.filters)
    assert checked > 10


def test_a_reservation_keeps_a_host_port_and_skips_a_node_where_a_service_has_it():
    server, usage = Shape(amounts(1), pod_rules=HOST_PORT), Usage()
    usage.occupy("a", server, is_permanent=True)
    usage.occupy("b", Shape(amounts(6)))
    large = Job("large", (Shape(amounts(4), pod_rules=HOST_PORT),))
    snapshot = Snapshot(NodeSet([node("a", 8), node("b", 8)]), [large], usage, now=1000)
    first = decide(replace(snapshot, jobs=[large, job("small", 1, created=1)]), Policy())
    assert reserved(first) == {"large": ["b"]}
    rival = Job("rival", (Shape({"pods": 1}, pod_rules=HOST_PORT),), created=2)
    later = replace(snapshot, jobs=[large, rival], memory=first.memory)
    assert started(decide(later, Policy())) == set()


@pytest.mark.parametrize("incomes", ["job", "tenant"])
def test_room_that_the_rules_close_does_not_lower_the_price(incomes):
    shape, usage = Shape(amounts(4), pod_rules=HOST_PORT), Usage()
    usage.occupy("closed", Shape({}, pod_rules=HOST_PORT))
    jobs = [Job(f"j{n}", (shape,), "xy"[n % 2], arrival=n) for n in range(4)]
    alone, beside = (
        decide(Snapshot(NodeSet(nodes), jobs, usage), Policy(incomes))
        for nodes in ([node("a", 4)], [node("a", 4), node("closed", 400)])
    )
    assert beside.markets[0].prices == alone.markets[0].prices != {}
    assert started(beside) == {"j0"}
    assert Reason.TOO_LARGE not in {wait.reason for wait in beside.waiting.values()}
