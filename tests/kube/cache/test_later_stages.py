"""A job buys all that it needs to finish."""

import random
from collections import Counter

import pytest

from caei.admission.model.snapshot import Policy
from caei.kube import names
from caei.kube.cache.gangs import declared
from caei.simulator.workload import GPU
from tests.support import operators as op
from tests.support import staged
from tests.support.cluster import name_of
from tests.support.manifests import job, named, node, pod
from tests.support.placement import RACK
from tests.support.staged import CachedCluster


def named_set(pods):
    return set(map(name_of, pods))


def namespace(name, limit=None):
    made = named("v1", "Namespace", name)
    made["metadata"]["annotations"] = {names.LIMIT: f"{GPU}={limit}"} if limit else {}
    return made


def gpus_paid(cluster):
    return cluster.cache.view().snapshot.usage.by_tenant.get("team", {}).get(GPU, 0)


def test_all_stages_of_a_jobset_in_order_are_paid_for_from_the_first():
    chain = staged.jobset("set", [(1, 1)] * 8, is_in_order=True)
    cluster = CachedCluster(node("n", 99, gpu=16))
    cluster.put(*chain.owners, *chain.phases[0][0])
    assert len(cluster.round()) == 1
    assert gpus_paid(cluster) == 8

    cluster.put(*op.pods("theirs", 16), namespace="other")
    assert len(cluster.round()) == 8
    for stage in chain.phases[0][1:]:
        cluster.put(*stage)
        assert cluster.round() == named_set(stage)
        assert gpus_paid(cluster) == 8


def test_a_stage_that_follows_an_end_is_not_paid_for_and_queues():
    chain = staged.jobset("set", [(1, 1)], [(1, 1)])
    cluster = CachedCluster(node("n", 99, gpu=1))
    cluster.put(*chain.owners, *(first := chain.phases[0][0]))
    assert cluster.round() == named_set(first)
    cluster.end(*first)
    cluster.put(*chain.phases[1][0])
    assert [each.resumes for each in cluster.cache.view().snapshot.jobs] == [False]


def test_kept_room_is_free_again_once_its_job_has_gone():
    mpi = staged.mpijob("mpi", 1, 1, 1)
    cluster = CachedCluster(node("n", 99, gpu=2))
    cluster.put(*mpi.owners, *(workers := mpi.phases[0][0]))
    cluster.round()
    cluster.put(pod("theirs", gpu=2), namespace="other")
    assert not cluster.round()
    cluster.end(*workers, phase="Failed")
    assert (cluster.round(), gpus_paid(cluster)) == ({"theirs"}, 0)


def test_a_launcher_that_comes_before_its_workers_starts_only_with_them():
    mpi = staged.mpijob("mpi", 2, 1, 1)
    workers, launcher = mpi.phases[0]
    cluster = CachedCluster(node("n", 99, gpu=3), other := pod("other", gpu=1))
    cluster.round()
    for pods in ([*mpi.owners, *launcher], workers):
        cluster.put(*pods)
        assert not cluster.round()
    cluster.end(other)
    assert cluster.round() == named_set(workers)
    cluster.put(pod("rival", gpu=1), namespace="other")
    assert cluster.round() == named_set(launcher)


def test_a_new_leader_buys_no_room_for_workers_that_still_run():
    group = staged.leader_worker_set("set", 2, 1, 1)
    (leader,), workers = group.phases[0]
    cluster = CachedCluster(node("n", 99, gpu=3))
    for pods in ([*group.owners, leader], workers):
        cluster.put(*pods)
        cluster.round()
    cluster.end(leader, phase="Failed")
    cluster.put(leader | {"metadata": leader["metadata"] | {"name": "again"}})
    assert cluster.round() == {"again"}


def test_a_group_of_an_old_revision_starts_with_the_size_that_it_was_made_with():
    group = staged.leader_worker_set("set", 3, 1, 1)
    (leader,), (worker, *_) = group.phases[0]
    cluster = CachedCluster(node("n", 99, gpu=2))
    cluster.put(*group.owners)
    for each in (leader, worker):
        each["metadata"]["annotations"]["leaderworkerset.sigs.k8s.io/size"] = "2"
        cluster.put(each)
        assert cluster.round() == {name_of(each)}


def test_a_submitter_in_its_clusters_pod_group_starts():
    ray = staged.rayjob("ray", 2, 1, 0, {"scheduling.k8s.io/group-name": "pg"})
    group = named("scheduling.volcano.sh/v1beta1", "PodGroup", "pg", spec={"minMember": 3})
    cluster = CachedCluster(node("n", 4, gpu=2))
    cluster.put(group, *ray.owners)
    for stage in ray.phases[0]:
        cluster.put(*stage)
        assert cluster.round() == named_set(stage)


def random_job(rng, name, most):
    """It needs at most that many GPUs at once, and one rack has 4."""

    def phase():
        while True:
            stages = [
                (rng.randint(1, 3), rng.choice([0, 1, 1, 2])) for _ in range(rng.randint(1, 3))
            ]
            if sum(count * gpu for count, gpu in stages) <= most:
                return stages

    gpu, last = rng.choice([1, 2]), rng.choice([0, 1, 2])
    count = rng.randint(1, (most - last) // gpu)
    return rng.choice(
        [
            lambda: staged.jobset(name, *(phase() for _ in range(rng.randint(1, 3)))),
            lambda: staged.jobset(name, phase(), is_in_order=True),
            lambda: staged.exclusive(name, rng.randint(2, 4 // gpu), gpu),
            lambda: staged.mpijob(name, count, gpu, last),
            lambda: staged.rayjob(name, count, gpu, last),
            lambda: staged.leader_worker_set(name, count, gpu, last),
        ]
    )()


def life(rng, cluster, its, team):
    """Yields once for each round. An operator is often slow to make the next stage."""
    yield from range(rng.randint(0, 3))
    cluster.put(*its.owners, namespace=team)
    for phase in its.phases:
        for number, stage in enumerate(phase):
            if number and its.is_in_one_rack:
                for each in stage:
                    each["spec"]["nodeSelector"][RACK] = cluster.nodes[name_of(phase[0][0])][0]
            cluster.put(*stage, namespace=team)
            while not named_set(stage) <= set(cluster.nodes):
                yield
            yield from range(rng.randint(0, 2))
        cluster.end(*(each for stage in phase for each in stage))


def unfinished(seed):
    rng = random.Random(seed)
    hosts = ["a1", "a2", "b1", "b2", "c1"][: rng.randint(2, 5)]
    limits = {team: rng.choice([None, 4, 5, 6]) for team in ("x", "y")}
    cluster = CachedCluster(
        *(node(name, 32, gpu=2, labels={RACK: name[0]}) for name in hosts),
        *(namespace(team, limit) for team, limit in limits.items()),
        policy=Policy(rng.choice(["job", "tenant"])),
    )
    lives = []
    for number, team in enumerate(rng.choices("xy", k=rng.randint(2, 7))):
        most = min(2 * len(hosts), limits[team] or 99)
        lives.append(life(rng, cluster, random_job(rng, f"j{number}", most), team))
    idle = 0
    while lives and idle < 12:  # more rounds than any job lets pass by itself
        lives = [each for each in lives if next(each, "ended") != "ended"]
        idle = 0 if cluster.round() else idle + 1
        usage = cluster.cache.view().snapshot.usage
        assert all(used.get(GPU, 0) <= 2 for used in usage.used.values())
        assert all(usage.in_use_by(team).get(GPU, 0) <= (n or 99) for team, n in limits.items())
    return len(lives)


def test_whatever_the_mix_of_staged_jobs_and_limits_every_job_finishes():
    assert [seed for seed in range(100) if unfinished(seed)] == []


def test_those_mixes_deadlock_if_only_first_stages_are_bought(monkeypatch):
    monkeypatch.setattr(declared, "stand_ins", lambda *_: [])
    assert any(map(unfinished, range(20)))


def of_job(name, count, prefix=None):
    pods = op.pods(prefix or name, count, {"scheduling.x-k8s.io/pod-group": "pg"})
    return [staged.owned(each, "Job", name) for each in pods]


@pytest.fixture
def reused():
    """A PodGroup of three, whose first Job has started."""
    cluster = CachedCluster(node("n", 99, gpu=3))
    group = named("scheduling.x-k8s.io/v1alpha1", "PodGroup", "pg", spec={"minMember": 3})
    jobs = (job(name, pod(""), parallelism=3, completions=3) for name in ("one", "two"))
    cluster.put(group, *jobs, *of_job("one", 3))
    assert len(cluster.round()) == 3
    return cluster


def test_a_second_job_in_a_used_pod_group_starts_whole(reused):
    reused.end(*of_job("one", 3))
    reused.put(other := pod("other", gpu=1))
    reused.round()
    reused.put(*of_job("two", 3))
    assert not reused.round()
    reused.end(other)
    assert len(reused.round()) == 3


def test_a_retry_in_a_pod_group_waits_for_no_pod_that_has_succeeded(reused):
    *done, failed = of_job("one", 3)
    reused.end(*done)
    reused.end(failed, phase="Failed")
    reused.put(*of_job("one", 1, "retry"))
    assert reused.round() == {"retry-0"}


def test_a_replica_of_several_hosts_that_rays_autoscaler_adds_starts_whole():
    cluster = CachedCluster(*(node(name, gpu=1) for name in "abcd"))
    owner = op.ray({"minReplicas": 0, "numOfHosts": 4}, enableInTreeAutoscaling=True)
    head, *hosts = op.ray_pods(4)
    cluster.put(owner, head)
    assert cluster.round() == {name_of(head)}
    cluster.put(*hosts)
    assert not cluster.round()
    cluster.put(node("e", gpu=1), namespace=None)
    assert cluster.round() == named_set(hosts)


@pytest.mark.parametrize("where", ["labels", "annotations"])
def test_gang_keys_on_a_jobs_own_metadata_count(where):
    owner = job("one", pod(""), parallelism=4, completions=4)
    owner["metadata"][where] = {"caei.dev/gang": "g", "caei.dev/gang-size": "4"}
    pods = of_job("one", 4)
    for each in pods:
        each["metadata"]["labels"] = {}
    cluster = CachedCluster(node("a", gpu=2))
    cluster.put(owner, *pods)
    assert not cluster.round()
    cluster.put(node("b", gpu=2), namespace=None)
    cluster.round()
    assert Counter(cluster.nodes.values()) == {"a": 2, "b": 2}
