"""Valid settings and notes with slips in them: times, guarantees, slices, stops and history."""

import copy
import json
import random
import time
from contextlib import suppress

import msgspec
import pytest
from msgspec.structs import replace

from caei.admission.model.snapshot import Policy
from caei.admission.model.usage import Usage
from caei.admission.round import decide
from caei.cli.bill.charges import Month, read_rates
from caei.controller.config import Config
from caei.controller.reporting.complaints import complaints
from caei.errors import InputError
from caei.kube import names
from caei.kube.cache.cluster import ClusterCache
from caei.kube.objects.state import StateMap, history_data
from tests.support import real_operators as op
from tests.support.fuzz import mistyped, mutated
from tests.support.manifests import job, member, named, node, pod
from tests.support.operators import jobset_pods, mpi_pods, pytorch_pods, ray_pods
from tests.support.placement import HOST, RACK
from tests.support.scenario import put, started_on
from tests.support.times import window

OF_A_NAMESPACE = {
    names.BOOKING: f"{window(600)} cpu[{RACK}=r]=4; {window(-60, '1d12h')} cpu=1,memory=1Gi",
    names.GUARANTEE: f"cpu=2,cpu[{RACK} in (r,s)]=2",
    names.LIMIT: f"cpu=64,cpu[{RACK}=r]=32",
    names.DEFAULT_RUN_TIME: "90m",
    names.MAX_RUN_TIME: "7d",
    names.WEIGHT: "1.5",
}
OF_A_NODE = {names.MAINTENANCE: f"{window(3600)};2100-01-05T08:00:00+01:00/2100-01-06T08:00:00Z"}
OF_A_MEMBER = {
    names.RUN_TIME: "1h30m",
    names.PREFERRED_TOPOLOGY: RACK,
    names.SLICE_TOPOLOGY: HOST,
    names.SLICE_SIZE: "2",
    names.POD_INDEX: "1",
    names.INDEX_OFFSET: "1",
}
ADMITTED_AS = {
    "labels": {"caei.dev/gang": "r"},
    "annotations": {"caei.dev/gang-size": "2"},
    "owner": {"apiVersion": "batch/v1", "kind": "Job", "uid": "j", "controller": True},
    "tolerations": 1,
    "charge": {"cpu": 4000},
    "job": {"deadline": 10},
    "gangEnds": 2_000_000_000,
    "user": "u",
    "kept": [{"role": "launcher", "requests": [["cpu", 1000]], "nodes": ["b"]}],
}
SETBACK = {"count": 1, "time": 5, "nodes": ["a"]}
STOPS = {"uid": "j", "count": 1, "queued": 1, "stopped": 2, "spared": 0.5, "notReady": SETBACK}
SUSPENSION = {"uid": "j", "winner": "w", "victim": "v", "goneBy": 1, "keeps": 1, "parallelism": 2}


def new_cache():
    cache = ClusterCache(preemption=True, stops_all=True)
    for store in (cache.budgets, *cache.gang_owners.values()):
        store.keep(set())
    return cache


def test_no_slip_in_an_annotation_stops_a_round():
    rng, cache, told, reasons = random.Random(0), new_cache(), set(), set()
    notes = {names.PREEMPTIONS: STOPS, names.SUSPENDED_FOR: SUSPENSION}
    objects = [
        (named("v1", "Namespace", "team"), OF_A_NAMESPACE),
        *((node(name, 8, labels={RACK: "r", HOST: name}), OF_A_NODE) for name in "ab"),
        *((member(f"m{n}", size=4), OF_A_MEMBER) for n in range(4)),
        (pod("urgent", 8, priority=1), {names.KUEUE_RUN_TIME: "3600"}),
        (started_on(pod("running", 4), "a"), {names.ADMITTED_AS: ADMITTED_AS}),
        (job("j", pod("")), notes),
    ]
    for n in range(4000):
        item, values = copy.deepcopy(rng.choice(objects))
        meta = item["metadata"]
        meta |= {"namespace": "team"} if item["kind"] in ("Pod", "Job") else {}
        for key, value in values.items():
            if isinstance(value, dict):
                value = json.dumps(mutated(rng, value) if rng.random() < 0.5 else value)
            text = mistyped(rng, value) if rng.random() < 0.5 else value
            meta.setdefault("annotations", {})[key] = text
        put(cache, item, n)
        if n % 10 == 9:
            snapshot = replace((view := cache.view()).snapshot, now=time.time())
            decision = decide(snapshot, Policy(rng.choice(["job", "tenant"]), preemption=True))
            assert decision.faults == []
            told |= {why for _, why, _ in complaints(snapshot, view.namespaces, Config(), decision)}
            reasons |= {wait.reason for wait in decision.waiting.values()}
    assert {"InvalidBooking", "InvalidGuarantee", "InvalidMaintenance", "InvalidRunTime"} <= told
    assert len(reasons) >= 3, reasons


def in_team(item):
    return item | {"metadata": item["metadata"] | {"namespace": "team"}}


def child_of(parent, child):
    its = parent.manifest
    owner = {"apiVersion": its["apiVersion"], "kind": its["kind"], "controller": True}
    child.manifest["metadata"]["ownerReferences"] = [owner | {"name": "g", "uid": "g"}]
    return child.manifest


IN_A_GROUP = {f"leaderworkerset.sigs.k8s.io/{key}": "g" for key in ("name", "group-key")}
LEADER = pod("leader", labels=IN_A_GROUP | {"leaderworkerset.sigs.k8s.io/worker-index": "0"})
TRAIN_JOB, RAY_JOB = op.trainjob(launcher=True), op.rayjob(submitter=pod(""))
# Each owner, with what its operator makes first.
OWNERS = [
    (op.jobset("set", order="Ready", exclusive=RACK), jobset_pods("a", 2)),
    (op.jobset("set", order="InOrder"), jobset_pods("a", 2)),
    (TRAIN_JOB, [child_of(TRAIN_JOB, op.jobset("set", order="Ready")), *jobset_pods("a", 2)]),
    (op.kubeflow("PyTorchJob", "train"), pytorch_pods()),
    (op.mpijob("mpi", launcherCreationPolicy="WaitForWorkersReady"), mpi_pods("worker", 3)),
    (RAY_JOB, [child_of(RAY_JOB, op.raycluster("ray")), *ray_pods()]),
    (op.raycluster("ray"), ray_pods()),
    (op.leaderworkerset(startupPolicy="LeaderReady"), [LEADER]),
]


@pytest.mark.parametrize(("owner", "made"), OWNERS, ids=[its.manifest["kind"] for its, _ in OWNERS])
def test_no_odd_operators_job_keeps_another_job_from_starting(owner, made):
    rng, taken, gangs = random.Random(0), 0, 0
    for _ in range(375):
        item, cache = copy.deepcopy(owner.manifest), new_cache()
        try:
            put(cache, in_team(item) | {"spec": mutated(rng, item["spec"])})
        except msgspec.ValidationError:  # the watch leaves that object out
            continue
        taken += 1
        for each in (
            node("a", 64, gpu=16, labels={RACK: "r"}),
            *map(in_team, made),
            pod("bystander"),
        ):
            put(cache, each)
        decision = decide(cache.view().snapshot, Policy(preemption=True))
        started = {each.job.key for each in decision.admissions}
        assert (decision.faults, "bystander" in started) == ([], True)
        gangs += len(started) > 1
    assert taken > 500 / len(OWNERS)
    assert gangs >= 20


def test_a_mangled_history_is_refused_or_can_be_carried_on_and_saved():
    rng, outcomes = random.Random(0), set()
    stored = {"since": 1, "time": 9, "tenants": {"t": [0.5, {"ns": [0.5, {"u": [0.25, {}]}]}]}}
    for _ in range(2000):
        text = mistyped(rng, json.dumps(mutated(rng, copy.deepcopy(stored))))
        try:
            history = StateMap(data={"history.json": text}).history()
        except InputError:
            outcomes.add("refused")
            continue
        later = history.at(100, 3600, Usage(), {}, {})
        assert all(0 < each <= 1 for each in (*later.use.values(), *later.discounts.values()))
        assert StateMap(data=history_data(later)).history().use.keys() == later.use.keys()
        outcomes.add("read")
    assert outcomes == {"read", "refused"}


@pytest.mark.parametrize(
    ("read", "text"),
    [
        (lambda text: read_rates([text]), "cpu=0.03,nvidia.com/gpu[A100]=3"),
        (lambda text: Month.named(text, time.time()), "2024-12"),
    ],
    ids=["rates", "month"],
)
def test_a_slip_in_a_bills_flag_is_read_or_refused(read, text):
    rng, taken = random.Random(0), 0
    for _ in range(2000):
        with suppress(InputError):
            taken += bool(read(mistyped(rng, text)))
    assert 500 < taken < 2000
