"""Rounds on seeded clusters that have placement rules, devices and topologies all at once."""

import random
from collections import Counter
from functools import cache

from msgspec.structs import replace

from caei.admission.model.levels import label_of
from caei.admission.model.nodes import NodeSet
from caei.admission.model.pod_rules import Alike, Join
from caei.admission.model.snapshot import Policy
from caei.admission.outlook.order import in_market_order, lacking_nodes
from caei.kube.names import PREFERRED_TOPOLOGY, REQUIRED_TOPOLOGY, SLICE_SIZE, SLICE_TOPOLOGY
from tests.support.devices import DeviceScenario
from tests.support.large import AsIfLarge, decide
from tests.support.placement import RACK, ZONE
from tests.support.scenario import Scenario, put


def snapshot_of(seed):
    rules = Scenario(seed, size=80)
    devices = list(DeviceScenario(seed, rules.namespaces, 50).as_listed())
    for each in [*rules.pods, *devices]:
        meta = each["metadata"]
        if gang := meta.get("labels", {}).get("caei.dev/gang"):
            rng = random.Random(f"{seed} {gang}")
            wish = rng.choice([REQUIRED_TOPOLOGY, REQUIRED_TOPOLOGY, PREFERRED_TOPOLOGY])
            meta["annotations"][wish] = rng.choice([RACK, ZONE])
            slices = {SLICE_TOPOLOGY: RACK, SLICE_SIZE: "2"}
            meta["annotations"] |= rng.choice([{}, {PREFERRED_TOPOLOGY: RACK}, slices])
        elif each["kind"] == "Node":
            meta["labels"] |= {RACK: f"r{int(meta['name'][1:]) % 3}", ZONE: "z0"}
    cache = rules.cache()
    for store in cache.devices.values():
        store.keep(set())
    for each in devices:
        put(cache, each)
    return replace(cache.view().snapshot, now=2e9)


@cache
def rounds():
    snapshots = map(snapshot_of, range(16))
    kinds = [(kind, incomes) for kind in (Policy, AsIfLarge) for incomes in ("job", "tenant")]
    policies = (kind(incomes, overdue_after=1e10) for kind, incomes in kinds * 4)
    return [(s, p, decide(s, p)) for s, p in zip(snapshots, policies, strict=True)]


def test_the_audit_passes_and_a_required_topology_is_one_domain():
    seen = Counter()
    for snapshot, _, decision in rounds():
        assert decision.faults == []
        labels = {node.name: node.labels for node in snapshot.node_set.nodes}
        for each in decision.admissions:
            for rule in each.job.pods[0].pod_rules.filters:
                seen["devices"] += isinstance(rule, Alike)
                if isinstance(rule, Join) and rule.is_topology:
                    placed = zip(each.job.pods, each.nodes, strict=True)
                    its = [labels[name] for pod, name in placed if rule in pod.pod_rules.filters]
                    assert len({(n.get(ZONE), n[label_of(rule.keys[0])]) for n in its}) == 1
                    assert len(its) == (
                        min(2, len(each.nodes)) if rule.is_slice else len(each.nodes)
                    )
                    seen["slices" if rule.is_slice else "required"] += 1
            seen["preferred"] += bool(each.job.pods[0].pod_rules.preferred_topology)
    assert min(seen[kind] for kind in ("devices", "required", "preferred", "slices")) >= 10


def test_the_order_of_the_lists_changes_nothing():
    for snapshot, policy, decision in rounds()[:6]:
        jobs = random.Random(0).sample(list(snapshot.jobs), len(snapshot.jobs))
        node_set = NodeSet(snapshot.node_set.topology.nodes[::-1])
        assert decide(replace(snapshot, jobs=jobs, node_set=node_set), policy) == decision


def test_each_waiting_job_asks_for_nodes_once_and_those_that_ask_keep_their_place():
    for snapshot, policy, decision in rounds():
        waits = lacking_nodes(decision)
        order = [job.key for job in in_market_order(waits, (), snapshot, policy)]
        assert sorted(order) == sorted(job.key for job in waits.jobs)
        assert next(in_market_order(waits, order[-1:], snapshot, policy)).key == order[-1]
