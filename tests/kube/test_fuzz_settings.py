"""Garbage in labels, annotations, kubeconfigs and dumps: an answer or a clear refusal."""

import copy
import json
import random

import msgspec

from caei.admission.model.snapshot import Policy
from caei.admission.round import decide
from caei.errors import CaeiError, InputError
from caei.kube import names
from caei.kube.cache.cluster import ClusterCache
from caei.kube.client.api import Api
from caei.kube.objects import schema
from caei.kube.objects.pods import NO_DRIVERS
from caei.simulator.formats.dump import read_dump
from tests.support import operators
from tests.support.control_plane import write_kubeconfig
from tests.support.devices import DeviceScenario
from tests.support.fuzz import garbage, mutated
from tests.support.manifests import job, member, named, node, pod
from tests.support.placement import RACK
from tests.support.scenario import Scenario, put, started_on

OUR_KEYS = [each for each in vars(names).values() if str(each).startswith("caei.dev/")]
OUR_KEYS += [*names.GANG_KEYS, *names.GANG_KEYS.values(), "caei.dev/Gang_Size", "caei.io/weight"]
PIECES = [*'=,/-.012{}[]":', "cpu=", "nvidia.com/gpu", "Gi", "m", "true", "1e999", "nan", RACK]
PIECES += ["cpu[a=b]=1", f"cpu[{RACK}]=", " in ("]
HISTORY = {"uid": "j", "count": 1, "queued": 0, "resumed": 1}
SUSPENSION = {"uid": "j", "winner": "w", "victim": "v", "goneBy": 1}
TASK_GROUPS = [{"name": "a", "minMember": 2, "minResource": {"cpu": "1"}}]


def test_no_odd_label_or_annotation_stops_a_round():
    rng, cache, texts = random.Random(0), ClusterCache(preemption=True), list(garbage(PIECES))
    owner = {"apiVersion": "batch/v1", "kind": "Job", "name": "j", "uid": "j", "controller": True}
    running = started_on(pod("running", 4), "a")
    running["metadata"]["ownerReferences"] = [owner]
    gangs = [each for _, pods in operators.GANGS_OF_FOUR.values() for each in pods]
    items = [running, job("j", pod("")), named("v1", "Namespace", "team")] * 8
    items += [pod("p", 4, priority=1), member("m0"), member("m1"), *gangs]
    put(cache, node("a", labels={RACK: "r"}))
    cache.budgets.keep(set())
    reasons = set()
    for n in range(4000):
        meta = (item := copy.deepcopy(rng.choice(items)))["metadata"]
        meta |= {} if item["kind"] == "Namespace" else {"namespace": "team"}
        values = meta.setdefault(rng.choice(["labels", "annotations"]), {})
        for key in rng.choices([*OUR_KEYS, *list(values) * 8], k=2):
            stored = copy.deepcopy(rng.choice([HISTORY, SUSPENSION, TASK_GROUPS]))
            values[key] = rng.choice([rng.choice(texts), json.dumps(mutated(rng, stored))])
        put(cache, item, n)
        if n % 20 == 19:
            view = cache.view()
            policy = Policy(rng.choice(["job", "tenant"]), preemption=True)
            assert decide(view.snapshot, policy).faults == []
            reasons |= {each.wait.reason for each in view.blocked}
    assert {"gang_invalid", "gang_incomplete"} <= reasons


def test_no_odd_disruption_budget_stops_a_round():
    rng, cache, taken = random.Random(0), ClusterCache(preemption=True), 0
    running = started_on(pod("running", 4, labels={"a": "b"}), "a")
    for each in (node("a"), running, pod("p", 4, priority=1)):
        put(cache, each)
    for _ in range(300):
        selector = {"matchExpressions": [{"key": "a", "operator": "In", "values": ["b"]}]}
        fields = {"spec": {"selector": selector}, "status": {"disruptionsAllowed": 1}}
        part = rng.choice(list(fields))
        budget = {"metadata": {"name": "b"}, **fields, part: mutated(rng, fields[part])}
        try:
            cache.budgets.put(msgspec.convert(budget, schema.DisruptionBudget))
        except msgspec.ValidationError:  # the watch leaves that object out
            continue
        taken += 1
        assert decide(cache.view().snapshot, Policy(preemption=True)).faults == []
    assert taken > 30


def test_a_mangled_kubeconfig_is_read_or_refused_by_name(tmp_path):
    rng, outcomes = random.Random(0), set()
    server, user = {"server": "http://127.0.0.1:1"}, {"token": "t", "as": "a", "as-groups": ["g"]}
    text = (path := write_kubeconfig(tmp_path / "config", server, user, "mine")).read_text()
    for _ in range(200):
        path.write_text(json.dumps(mutated(rng, json.loads(text))))
        try:
            outcomes.add(type(Api(path).namespace))  # which sends nothing
        except CaeiError as error:
            outcomes.add(str(path) in str(error))
    assert outcomes == {str, True}


def test_a_mangled_dump_is_read_or_refused(tmp_path):
    rng, outcomes, scenario = random.Random(0), set(), Scenario(0, size=12)
    owner, members = operators.pytorch(), operators.pytorch_pods()
    items = [*scenario.setting, *scenario.pods, *DeviceScenario(0, ["x"], 9).as_listed()]
    text = json.dumps([*items, owner, *members, job("j", pod(""))])
    for _ in range(150):
        items = json.loads(text)
        at = rng.randrange(len(items))
        items[at] = mutated(rng, items[at])
        (tmp_path / "dump").write_text(json.dumps({"items": items}))
        try:
            outcomes.add(bool(read_dump(tmp_path / "dump", NO_DRIVERS)[0].nodes))
        except InputError:
            outcomes.add("refused")
    assert outcomes == {True, "refused"}
