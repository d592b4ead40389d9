"""From a gang's keys to the racks that a round gives its pods. A node is named ZONE RACK NUMBER."""

import copy
import math

import pytest

from caei.admission.model.gang_topology import MAX_SLICES
from caei.admission.model.snapshot import Policy
from caei.kube import names
from caei.kube.cache.cluster import ClusterCache
from caei.kube.cache.gangs.later import assign_kept_nodes
from caei.kube.objects.admitted import Kept
from tests.support import operators as op
from tests.support.builders import decided
from tests.support.manifests import job, member, named, node, pod
from tests.support.placement import RACK, ZONE
from tests.support.scenario import put, started_on

KUEUE = "kueue.x-k8s.io/podset-"
INDEX = "batch.kubernetes.io/job-completion-index"
IN_A_ZONE = {names.REQUIRED_TOPOLOGY: ZONE}
IN_TWOS = {names.SLICE_TOPOLOGY: RACK, names.SLICE_SIZE: "2"}
OWNER = {"apiVersion": "batch/v1", "kind": "Job", "name": "j", "uid": "j", "controller": True}


class Site:
    def __init__(self, *items, **racks):
        self.cache, self._version = ClusterCache(), 0
        for rack, size in racks.items():
            labels = {ZONE: rack[0], RACK: rack[1]}
            self.put(*(node(f"{rack}{n}", gpu=1, labels=labels) for n in range(size)))
        self.put(*items)

    def put(self, *items):
        for each in items:
            self._version += 1
            where = {} if each["kind"] == "Node" else {"namespace": "team"}
            put(self.cache, each | {"metadata": each["metadata"] | where}, self._version)

    def succeeded(self, item, on):
        """As it was ungated: with its zone in its selector."""
        done = copy.deepcopy(started_on(item, on)) | {"status": {"phase": "Succeeded"}}
        done["spec"]["nodeSelector"][ZONE] = on[0]
        live, self.cache.pods = self.cache.pods, self.cache.finished_gang_pods("finished")
        self.put(done)
        self.cache.pods = live

    def racks(self):
        """Of each pod that the next round starts."""
        return {
            pod.name: name[:2]
            for each in decided(self.cache.view().snapshot, Policy()).admissions
            for pod, name in zip(self.cache.pods_of(each.job.key), each.nodes, strict=True)
        }

    def slices(self):
        """The names of the pods of each slice that waits."""
        found = {}
        for each in self.cache.view().snapshot.jobs:
            for its in self.cache.pods_of(each.key):
                if its.topology:
                    found.setdefault(its.topology.slice_name, set()).add(its.name)
        return sorted(map(sorted, found.values()))


def wishing(pods, keys, labels=lambda n: {}):
    pods = copy.deepcopy(pods)
    for n, each in enumerate(pods):
        each["metadata"]["annotations"] |= keys
        each["metadata"]["labels"] |= {key: str(value) for key, value in labels(n).items()}
    return pods


def members(count, keys, labels=lambda n: {}):
    return wishing([member(f"m{n}", size=count, gpu=1) for n in range(count)], keys, labels)


def of_job(keys, parallelism, completions):
    """A Job, and all the pods that it will ever have."""
    pods = wishing([pod(f"p{n}", gpu=1) for n in range(completions)], keys)
    for each in pods:
        each["metadata"]["ownerReferences"] = [OWNER]
    return job("j", pods[0], parallelism=parallelism, completions=completions), pods


@pytest.mark.parametrize("prefix", ["caei.dev/", KUEUE])
def test_a_required_zone_and_a_preferred_rack_both_hold(prefix):
    keys = {f"{prefix}required-topology": ZONE, f"{prefix}preferred-topology": RACK}
    assert set(Site(*members(3, keys), ax=1, ay=1, az=3).racks().values()) == {"az"}
    assert Site(*members(3, keys), ax=2, bx=2).racks() == {}


def test_a_replacement_stays_in_the_zone_and_prefers_the_rack():
    first, second = members(2, IN_A_ZONE | {names.PREFERRED_TOPOLOGY: RACK})
    assert Site(started_on(first, "ay0"), second, ax=1, ay=3, by=1).racks() == {"m1": "ay"}
    assert Site(started_on(first, "ay0"), second, ax=3, ay=1, by=1).racks() == {"m1": "ax"}


def test_a_later_wave_stays_in_the_zone_of_the_first():
    owner, pods = of_job(IN_A_ZONE, 4, 8)
    site = Site(owner, *pods[4:], ax=2, bx=4, cx=2)
    for n, each in enumerate(pods[:4]):
        site.succeeded(each, f"bx{n}")
    assert list(site.racks().values()) == ["bx"] * 4


def test_a_later_wave_whose_zone_is_gone_lets_one_pod_choose_another():
    owner, pods = of_job(IN_A_ZONE, 2, 4)
    site = Site(owner, *pods[2:], ax=2, bx=1, cx=2)
    site.succeeded(pods[0], "bx0")
    site.succeeded(pods[1], "bx0")
    assert list(site.racks().values()) == ["bx"]
    site.cache.nodes.drop("bx0")
    site.cache.set_time(60)
    [(name, rack)] = site.racks().items()
    assert "has to start first" in site.cache.view().blocked[0].wait.message
    site.put(started_on(pods[int(name[1])], f"{rack}0"))
    assert list(site.racks().values()) == [rack]


def test_pods_whose_owner_cannot_be_read_still_share_their_zone():
    site = Site(*wishing(op.ray_pods(), IN_A_ZONE), ax=2, bx=2)
    site.cache.set_time(math.inf)
    assert len(site.racks()) == 1


def test_a_stage_that_has_finished_does_not_settle_the_next_ones_zone():
    owner = op.jobset(op.replicated("a", 1, 1), op.replicated("b", 1, 2, "a"))
    site = Site(owner, *wishing(op.jobset_pods("b", 2), IN_A_ZONE), ax=1, bx=2)
    site.succeeded(*wishing(op.jobset_pods("a", 1), IN_A_ZONE), "ax0")
    assert list(site.racks().values()) == ["bx"] * 2


@pytest.mark.parametrize(
    "key",
    [
        INDEX,
        names.POD_INDEX,
        "training.kubeflow.org/replica-index",
        "leaderworkerset.sigs.k8s.io/worker-index",
        "apps.kubernetes.io/pod-index",
        "ray.io/replica-host-index",
    ],
)
def test_slices_are_runs_of_pods_by_their_index(key):
    pods = members(5, IN_TWOS, lambda n: {key: [4, 0, 2, 1, 3][n]})
    assert Site(*pods).slices() == [["m0"], ["m1", "m3"], ["m2", "m4"]]


@pytest.mark.parametrize(
    ("keys", "label"),
    [
        ({names.INDEX_LABEL: "rank", names.INDEX_OFFSET: "1"}, "rank"),
        ({}, "leaderworkerset.sigs.k8s.io/worker-index"),  # the leader has its own template
    ],
)
def test_indexes_may_start_at_one(keys, label):
    pods = members(4, IN_TWOS | keys, lambda n: {label: 4 - n})
    assert Site(*pods).slices() == [["m0", "m1"], ["m2", "m3"]]


@pytest.mark.parametrize(
    ("keys", "sizes"),
    [
        ({}, [2, 2, 2, 2]),
        ({f"{KUEUE}slice-size": "4"}, [4, 4]),
        ({f"{KUEUE}slice-size": "1"}, [1] * 8),
    ],
)
def test_a_jobsets_slices_run_on_through_its_jobs_and_are_its_jobs_by_default(keys, sizes):
    pods = wishing(
        op.jobset_pods("a", 8),
        {f"{KUEUE}slice-required-topology": RACK} | keys,
        lambda n: {f"{op.JOBSET}job-index": n % 4, INDEX: n // 4},
    )
    found = Site(op.jobset(op.replicated("a", 4, 2)), *pods).slices()
    assert list(map(len, found)) == sizes
    assert found[0] == sorted(f"a0-{n}" for n in (0, 4, 1, 5)[: sizes[0]])


@pytest.mark.parametrize("labels", [lambda n: {INDEX: n}, lambda n: {}])
def test_a_replacement_rejoins_its_slice_and_a_lost_slice_may_move(labels):
    pods = members(6, IN_TWOS | IN_A_ZONE, labels)
    left = [started_on(pods[n], on) for n, on in ((0, "ax0"), (1, "ax1"), (2, "ay0"))]
    found = Site(*left, *pods[3:], aw=1, ax=3, ay=2, az=2, by=2).racks()
    assert found == {"m3": "ay", "m4": "az", "m5": "az"}
    assert Site(*left, pods[3], aw=1, ax=3, ay=1, by=2).racks() == {}


def bought(site):
    """The racks of the one job that starts: of its pods, and then of those that are to come."""
    return [
        name[:2]
        for each in decided(site.cache.view().snapshot, Policy()).admissions
        for name in each.nodes
    ]


def exclusive(level, keys, pods):
    """A JobSet of one Job that wants a domain to itself, and that Job's first pod."""
    owner, wish = op.jobset(op.replicated("a", 1, pods)), {names.EXCLUSIVE_TOPOLOGY: level}
    owner["metadata"]["annotations"] = wish
    labels = {INDEX: 0, f"{op.JOBSET}job-index": 0}
    [first] = wishing(op.jobset_pods("a", 1), wish | keys, lambda n: labels)
    first["metadata"]["ownerReferences"] = [OWNER]
    return owner, first


def test_an_exclusive_topology_holds_beside_the_pods_own_wish():
    items = exclusive(RACK, IN_A_ZONE, 3)
    assert bought(Site(*items, ax=2, ay=2)) == []
    assert bought(Site(*items, ax=2, ay=1, bx=3, by=1)) == ["bx"] * 3


def test_room_for_a_leaders_followers_is_bought_in_whole_slices():
    items = exclusive(ZONE, IN_TWOS, 4)
    assert bought(Site(*items, ax=3, ay=1)) == []
    found = bought(Site(*items, ax=3, ay=1, az=2))
    assert sorted([found[:2], found[2:]]) == [["ax", "ax"], ["az", "az"]]


@pytest.mark.parametrize(("size", "leaders_keys"), [(4, IN_TWOS), (5, {})])
def test_room_for_a_leaders_workers_is_bought_in_whole_slices(size, leaders_keys):
    prefix = "leaderworkerset.sigs.k8s.io/"
    labels = {f"{prefix}name": "set", f"{prefix}group-key": "k", f"{prefix}worker-index": "0"}
    leader = pod("leader", gpu=1, labels=labels, annotations=leaders_keys)
    group = {"size": size, "workerTemplate": pod("", gpu=1, annotations=IN_TWOS)}
    spec = {"startupPolicy": "LeaderReady", "leaderWorkerTemplate": group}
    owner = named("leaderworkerset.x-k8s.io/v1", "LeaderWorkerSet", "set", spec=spec)
    assert bought(Site(owner, leader, ax=3, ay=1, az=1)) == []
    *_, first, second, third, fourth = bought(Site(owner, leader, ax=3, ay=1, az=2))
    assert first == second != third == fourth


def test_the_room_that_was_bought_goes_to_the_pods_by_their_index():
    site = Site(*wishing(op.jobset_pods("a", 4), IN_TWOS, lambda n: {INDEX: [2, 0, 3, 1][n]}))
    pods = [site.cache.pending_pod(f"a0-{n}") for n in range(4)]
    kept = Kept("a", (), ("ax0", "ax1", "ay0", "ay1"))
    assert assign_kept_nodes(pods, [kept]) == ("ay0", "ax0", "ay1", "ax1")


def test_too_many_slices_are_refused():
    site = Site(*members(MAX_SLICES + 1, IN_TWOS | {names.SLICE_SIZE: "1"}))
    assert f"the limit is {MAX_SLICES}" in site.cache.view().blocked[0].wait.message


def test_an_unconstrained_template_goes_anywhere():
    site = Site(*members(2, {names.UNCONSTRAINED_TOPOLOGY: "true"}), ax=1, bx=1)
    assert len(site.racks()) == 2
    assert site.cache.pending_pod("m0").ignored_keys == ""


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({names.SLICE_SIZE: "2"}, "does nothing without caei.dev/slice-required-topology"),
        ({f"{KUEUE}slice-required-topology": RACK}, f"does nothing without {KUEUE}slice-size"),
        (IN_TWOS | {names.SLICE_SIZE: "0"}, "is no whole number above 0"),
        (IN_TWOS | {names.SLICE_SIZE: "9" * 5000}, "is no whole number above 0"),
        (IN_TWOS | {names.INDEX_OFFSET: "-1"}, "takes a whole number"),
        (IN_TWOS | {names.INDEX_LABEL: "rank"}, "holds no whole number"),
        ({names.PREFERRED_TOPOLOGY: "rack, zone"}, "'rack, zone' is none"),
        ({names.REQUIRED_TOPOLOGY: ""}, "'' is none"),
        (IN_A_ZONE | {f"{KUEUE}required-topology": RACK}, "since caei.dev/required-topology is"),
        (IN_A_ZONE | {names.UNCONSTRAINED_TOPOLOGY: "true"}, "unconstrained-topology is ignored"),
        ({names.UNCONSTRAINED_TOPOLOGY: "yes"}, "takes true or false"),
        ({names.POD_SET: "all"}, "group-name does nothing without"),
        ({names.NESTED_SLICES: "[]"}, "slices of one level only"),
        ({f"{KUEUE}slice-sise": "2"}, f"did you mean {KUEUE}slice-size?"),
        ({"caei.dev/slice-sise": "2"}, "did you mean caei.dev/slice-size?"),
    ],
)
def test_what_is_ignored_is_said(keys, words):
    assert words in Site(*members(2, keys)).cache.pending_pod("m0").ignored_keys


def test_a_pod_in_no_gang_is_told_that_its_wish_binds_nobody():
    site = Site(pod("p", annotations=IN_A_ZONE), *members(2, IN_A_ZONE | IN_TWOS))
    assert "it is in no gang" in site.cache.pending_pod("p").ignored_keys
    assert site.cache.pending_pod("m0").ignored_keys == ""
