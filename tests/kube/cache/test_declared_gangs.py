import copy
import math

import pytest

from caei.kube.cache.cluster import ClusterCache
from caei.kube.objects.operators.jobset import _EXCLUSIVE
from caei.kube.objects.pods import Drivers
from caei.kube.objects.selectors import parse_selector
from tests.support import operators as op
from tests.support.scenario import put, started_on


def cache_with(owner, pods):
    cache = ClusterCache(drivers=Drivers((parse_selector("spark-role=driver"),), 0.25))
    declare(cache, owner)
    for each in pods:
        put(cache, in_team(each))
    return cache


def in_team(item):
    return item | {"metadata": item["metadata"] | {"namespace": "team"}}


def declare(cache, owner):
    if owner:
        put(cache, in_team(owner))


def ready(cache):
    """The size of each job that a round would see."""
    return sorted(len(job.pods) for job in cache.view().snapshot.jobs)


IN_ORDER = {"startupPolicy": {"startupPolicyOrder": "InOrder"}}
TWO_STAGES = op.replicated("a", 1, 2), op.replicated("b", 1, 3)
CASES = {
    "tensorflow": (op.pytorch(kind="TFJob", field="tf"), op.pytorch_pods(), [4]),
    "jax": (op.pytorch(kind="JAXJob", field="jax"), op.pytorch_pods()[1:], []),
    "elastic": (op.pytorch(elasticPolicy={"minReplicas": 1}), op.pytorch_pods(), [2]),
    "elastic, no master yet": (
        op.pytorch(elasticPolicy={"minReplicas": 1}),
        op.pytorch_pods()[:3],
        [],
    ),
    "minAvailable": (
        op.pytorch(runPolicy={"schedulingPolicy": {"minAvailable": 3}}),
        op.pytorch_pods(),
        [3],
    ),
    "minAvailable past all": (
        op.pytorch(runPolicy={"schedulingPolicy": {"minAvailable": 9}}),
        op.pytorch_pods(),
        [4],
    ),
    "in order": (op.jobset(*TWO_STAGES, **IN_ORDER), op.jobset_pods("a", 2), [2]),
    "any order": (op.jobset(*TWO_STAGES), op.jobset_pods("a", 2), []),
    "suspended": (op.jobset(TWO_STAGES[0], suspend=True), op.jobset_pods("a", 2), []),
    "ray hosts": (op.ray({"replicas": 9, "maxReplicas": 2, "numOfHosts": 2}), op.ray_pods(4), [5]),
    "ray autoscaling": (
        op.ray({"minReplicas": 1}, enableInTreeAutoscaling=True),
        op.ray_pods(),
        [2],
    ),
    "ray group suspended": (op.ray({"suspend": True}), op.ray_pods(0), [1]),
    "huge": (op.pytorch(workers=10**9), op.pytorch_pods(), []),
}


@pytest.mark.parametrize("case", CASES)
def test_a_gang_is_the_least_that_its_owner_creates_at_once(case):
    owner, pods, sizes = CASES[case]
    assert ready(cache_with(owner, pods)) == sizes


def test_an_elastic_jobs_other_pods_queue_alone_once_it_runs():
    pods = op.pytorch_pods()
    cache = cache_with(op.pytorch(elasticPolicy={"minReplicas": 1}), pods)
    first = {pod.name for pod in cache.pods_of(cache.view().snapshot.jobs[0].key)}
    assert first == {"train-master-0", "train-worker-0"}
    for each in (pods[0], pods[3]):
        put(cache, started_on(in_team(each), "a"), 2)
    assert [(len(j.pods), j.resumes) for j in cache.view().snapshot.jobs] == [(1, False)] * 2


def test_a_waiting_gang_follows_its_owners_size():
    cache = cache_with(op.pytorch(workers=5), op.pytorch_pods())
    assert ready(cache) == []
    declare(cache, op.pytorch(workers=3))
    assert ready(cache) == [4]


def test_leaders_of_an_exclusive_topology_buy_for_their_followers():
    owner = op.jobset(op.replicated("a", 2, 4))
    owner["metadata"]["annotations"] = wish = {_EXCLUSIVE: "rack"}
    assert ready(cache_with(owner, op.jobset_pods("a", 2, annotations=wish))) == [8]


@pytest.mark.parametrize(("gpus", "goes_first"), [(2, True), (3, False)])
def test_a_stage_with_no_template_goes_first_only_if_no_larger_than_the_running_one(
    gpus, goes_first
):
    owner = op.jobset(op.replicated("a", 1, 2), op.replicated("b", 1, 1, "a", "Ready"))
    running = [started_on(each, "n") for each in op.jobset_pods("a", 2)]
    cache = cache_with(owner, [*running, *op.jobset_pods("b", 1, gpu=gpus)])
    assert [job.resumes for job in cache.view().snapshot.jobs] == [goes_first]


def test_our_label_wins():
    pods = op.pytorch_pods()[:2]
    for each in pods:
        each["metadata"]["labels"]["caei.dev/gang"] = "own"
        each["metadata"]["annotations"]["caei.dev/gang-size"] = "2"
    assert ready(cache_with(op.pytorch(), pods)) == [2]


def test_a_spark_driver_does_not_wait_for_its_executors():
    driver = copy.deepcopy(op.yunikorn_pods("a", 1)[0])
    driver["metadata"]["labels"]["spark-role"] = "driver"
    assert ready(cache_with(None, [driver])) == [1]


@pytest.mark.parametrize(
    ("pods", "sizes"),
    [
        (op.yunikorn_pods("b", 3), [3]),
        (op.yunikorn_pods("b", 2), []),
        (op.yunikorn_pods("b", 2, "[{"), [1, 1]),
    ],
)
def test_task_groups_that_never_come_are_waited_for_only_a_while(pods, sizes):
    cache = cache_with(None, pods)
    assert ready(cache) == []
    cache.set_time(math.inf)
    assert ready(cache) == sizes
