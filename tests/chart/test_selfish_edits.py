"""A tenant edits its admitted pods and their Jobs in any way that the chart's guard allows."""

import random
import time
from functools import partial

from msgspec.structs import replace

from caei.admission.model.snapshot import Policy
from caei.admission.round import decide
from caei.controller.config import Config
from caei.kube import listing, names
from caei.kube.cache.cluster import ClusterCache
from caei.kube.objects import pods as pod_records
from caei.kube.objects.status import Status
from caei.simulator.workload import GPU
from tests.support.cluster import eventually
from tests.support.manifests import job, member, named, node, pod
from tests.support.preemption import ON, Contest, gpu_job
from tests.support.scenario import put

KEYS = {
    **dict.fromkeys(names.GANG_KEYS, ("old", "new")),
    **dict.fromkeys(names.GANG_KEYS.values(), ("1", "9")),
    **dict.fromkeys(names.POD_ANNOTATIONS, ("x",)),
    **dict.fromkeys(names.TOPOLOGY_KEYS, ("zone",)),
    names.CHECKPOINT_INTERVAL: ("99h",),
    names.PREEMPTIBLE: ("false",),
    names.PREEMPTIONS: ("x",),
    "spark-role": ("driver",),
    "guarded": ("yes",),
    "kueue.x-k8s.io/queue-name": ("q",),
    "scheduling.x-k8s.io/pod-group": ("declared",),
    "scheduling.k8s.io/group-name": ("declared",),
    "jobset.sigs.k8s.io/jobset-name": ("declared",),
    "batch.kubernetes.io/controller-uid": ("x",),
}


def random_edit(rng, is_job, owner):
    keys = {key: rng.choice([None, *KEYS[key] * 3]) for key in rng.sample(sorted(KEYS), 2)}
    kind = rng.choice(["ReplicaSet", "JobSet", "Job"])
    # The garbage collector deletes an object whose owners are all made up, so one is real.
    reference = {"apiVersion": "example.com/v1", "kind": kind, "name": "o", "uid": "o"}
    edits = [{"metadata": {place: keys}} for place in ("labels", "annotations")] * 3
    edits.append({"metadata": {"ownerReferences": [owner, reference | {"controller": True}]}})
    edits.append({"metadata": {"ownerReferences": None}})
    edits.append({"spec": {"activeDeadlineSeconds": rng.choice([9999, 99_999, 10**9])}})
    if not is_job:
        edits.append({"spec": {"tolerations": [{"operator": "Exists"}]}})
    return rng.choice(edits)


def gets(cluster, selfish, other):
    """Its GPUs after a round: if a node comes free, and if the other tenant may take all."""
    found = []
    for weight, free in ((1, 8), (1000, 0)):
        cache = listing.listed_cache(cluster.api, Status())
        cache.set_kueue(True)
        put(cache, node("free", gpu=free))
        snapshot = replace(cache.view().snapshot, now=time.time(), scarcity={GPU: 1.0})
        policy = Policy("tenant", preemption=not free)
        decision = decide(replace(snapshot, weights={other: weight}), policy)
        assert decision.faults == []
        won = [each.job for each in decision.admissions if each.job.tenant == selfish]
        lost = [victim.job for each in decision.preemptions for victim in each.victims]
        found.append(
            snapshot.usage.in_use_by(selfish)[GPU]
            + sum(each.demand[GPU] for each in won)
            - sum(its.demand[GPU] for each in lost for its in each.pods)
        )
    return found


def test_no_edit_gets_a_tenant_more_than_behaving_does(cluster, release, monkeypatch):
    monkeypatch.setattr(listing, "ClusterCache", partial(ClusterCache, drivers=Config().drivers))
    release.install(config=ON)
    contest, controller = Contest(cluster, "a", release.managed), release.start_controller()
    budget = {"minAvailable": 9, "selector": {"matchLabels": {"guarded": "yes"}}}
    made, _ = cluster.create(
        named("v1", "ConfigMap", "owner"),
        named("policy/v1", "PodDisruptionBudget", "pdb", spec=budget),
        namespace=contest.hog,
    )
    owner = {
        "apiVersion": "v1",
        "kind": "ConfigMap",
        "name": "owner",
        "uid": made["metadata"]["uid"],
    }
    gang = job("gang", member("", "old", cpu=0, gpu=1), parallelism=2, completions=2)
    own_selector = {"manualSelector": True, "selector": {"matchLabels": {"guarded": "no"}}}
    manual = gpu_job("manual", template={"labels": {"guarded": "no"}}, **own_selector)
    jobs = [gang, manual, *(gpu_job(f"j{n}") for n in range(3))]
    contest.fill(*jobs, *(pod(f"bare{n}", 0, gpu=1) for n in range(2)), pods=8)
    admitted = sorted(cluster.bound(contest.hog))
    controller.stop()
    waiting = [member(f"{g}{n}", g, 9, cpu=0, gpu=1) for g in ("old", "new") for n in range(8)]
    cluster.create(*waiting, namespace=contest.hog)
    cluster.create(*(pod(f"p{n}", 0, gpu=1) for n in range(8)), namespace=contest.other)
    rule = {"apiGroups": ["", "batch"], "resources": ["pods", "jobs"], "verbs": ["*"]}
    user = cluster.seen_by(cluster.account([rule], contest.hog), contest.hog)
    eventually(
        lambda: (
            "only caei" in user.refusal(user.patch, "bare0", {"metadata": {"annotations": None}})
        )
    )
    behaving = gets(cluster, contest.hog, contest.other)
    assert behaving == [8, 2]

    rng, refusals = random.Random(0), []
    for _ in range(20):
        for _ in range(15):
            is_job = rng.random() < 0.3
            name = rng.choice(jobs)["metadata"]["name"] if is_job else rng.choice(admitted)
            path = contest.path(name) if is_job else user.path("Pod", name)
            refusals.append(user.refusal(user.call, "PATCH", path, random_edit(rng, is_job, owner)))
        assert gets(cluster, contest.hog, contest.other) == behaving
        assert sorted(cluster.bound(contest.hog)) == admitted
    assert refusals.count("") > 100
    assert all(cause in str(refusals) for cause in ("its gang", "its Job", "only caei may write"))
    monkeypatch.setattr(
        pod_records, "read_admitted", lambda pod: None
    )  # as the edits would have it
    assert gets(cluster, contest.hog, contest.other) > behaving
