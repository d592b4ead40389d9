"""The marks that keep an autoscaler from removing a node whose room is held."""

import subprocess

import pytest

from caei.kube.names import BOOKING, PROTECTED, PROTECTION_KEYS
from caei.simulator.workload import GPU
from tests.support.cluster import eventually
from tests.support.controller import CAEI, Controller
from tests.support.manifests import member, node, pod
from tests.support.operators import install, mpi_pods, submit
from tests.support.preemption import ON, Contest, gpu_job
from tests.support.protection import KARPENTER, MARKED, launcher_last, marks, protected
from tests.support.times import annotate, window

GATHERS = {"scaleUp": True, "protectHeldNodes": True}


def gang(size):
    return [member(f"m{n}", size=size, gpu=8) for n in range(size)]


def node_writes(proxy):
    return [each for each in proxy.requests if each.method == "PATCH" and "/nodes/" in each.path]


def test_a_winners_nodes_are_kept_across_a_crash_until_it_is_bound(
    control_plane, cluster, run, proxy
):
    contest, controller = Contest(cluster, "abcd"), run(protectHeldNodes=True, **ON)
    contest.fill(*(gpu_job(f"j{n}", 8, grace=600) for n in range(4)))
    assert protected(cluster) == set()
    cluster.create(*gang(2), namespace=contest.other)
    victims = eventually(lambda: len(pods := contest.terminating()) == 2 and pods)
    held = {cluster.nodes_of()[name] for name in victims}
    contest.kill(victims[:1])
    eventually(lambda: protected(cluster) == held)
    cluster.told("m0", "Preempting", contest.other)
    eventually(lambda: "nodes" in str(cluster.pod("m0", contest.other)["metadata"]["annotations"]))
    controller.kill()
    controller = run(kubeconfig=proxy.kubeconfig, protectHeldNodes=True, **ON)
    with control_plane.paused("kube-scheduler"):
        contest.kill(victims[1:])
        eventually(lambda: not cluster.gated(contest.other))
        for _ in range(3):
            assert controller.reaches("caei_nodes_protected", 2)
        assert node_writes(proxy) == []
    eventually(lambda: not marks(cluster))
    assert set(cluster.nodes_of(contest.other).values()) == held


@pytest.mark.parametrize("launcher_comes", [True, False], ids=["it comes", "the workers fail"])
def test_a_launchers_node_is_kept_across_a_crash_for_as_long_as_its_room(
    cluster, run, proxy, launcher_comes
):
    install(cluster, owner := launcher_last(workers=2))
    submit(cluster, owner)
    cluster.create(*(node(name, gpu=8) for name in "abc"), *mpi_pods("worker", 2, gpu=8))
    controller = run(protectHeldNodes=True)
    eventually(lambda: len(cluster.bound()) == 2)
    (spare,) = set("abc") - set(cluster.nodes_of().values())
    eventually(lambda: marks(cluster) == {spare: MARKED})
    controller.kill()
    controller = run(kubeconfig=proxy.kubeconfig, protectHeldNodes=True)
    # A mark that the successor makes shows that it has judged every node.
    cluster.create(node("booked", pods=1, cpu=64))
    other = cluster.add_namespace(annotations={BOOKING: f"{window(600)} cpu=64"})
    eventually(lambda: protected(cluster) == {spare, "booked"})
    assert not any(f"/nodes/{spare}" in each.path for each in node_writes(proxy))
    annotate(cluster, "Namespace", other, {BOOKING: None})
    if launcher_comes:
        cluster.create(*mpi_pods("launcher", 1, gpu=8))
        assert eventually(lambda: cluster.nodes_of().get("launcher-0")) == spare
    else:
        cluster.finish(*cluster.bound(), phase="Failed")
    eventually(lambda: not marks(cluster))


def test_a_gang_keeps_what_it_has_gathered_until_its_request_times_out(cluster, run):
    cluster.create(node("a", gpu=8), node("cpus"), *gang(2))
    run(scaleUpTimeout=3, **GATHERS)
    eventually(lambda: marks(cluster) == {"a": MARKED})
    cluster.told("m0", "ScaleUpTimedOut")
    eventually(lambda: not marks(cluster))


def test_an_admins_keys_stay_and_a_successor_cleans_up_with_the_setting_off(cluster, run, proxy):
    cluster.create(*(node(name, gpu=8) for name in "abc"), *gang(4))
    annotate(cluster, "Node", "a", {KARPENTER: "true"})
    controller = run(**GATHERS)
    eventually(lambda: protected(cluster) == set("abc"))
    assert marks(cluster)["a"][PROTECTED] == PROTECTION_KEYS[1]
    controller.kill()
    annotate(cluster, "Node", "b", {KARPENTER: "false"})
    run(kubeconfig=proxy.kubeconfig, scaleUp=True)
    eventually(lambda: marks(cluster) == {"a": {KARPENTER: "true"}, "b": {KARPENTER: "false"}})
    assert not any(b"true" in each.body for each in node_writes(proxy))


def test_a_key_that_an_admin_sets_just_before_the_write_stays_the_admins(cluster, run, proxy):
    def get_there_first(request):
        if node_writes(proxy)[:1] == [request]:
            annotate(cluster, "Node", "a", {KARPENTER: "true"})

    proxy.rule = get_there_first
    cluster.create(node("a", gpu=8), *gang(2))
    controller = run(kubeconfig=proxy.kubeconfig, **GATHERS)
    eventually(lambda: protected(cluster) == {"a"})
    cluster.delete("m0")
    eventually(lambda: marks(cluster) == {"a": {KARPENTER: "true"}})
    assert controller.metric("caei_write_failures_total") == 0


def test_a_bookings_mark_holds_up_no_job_and_is_retried(cluster, run, proxy):
    proxy.rule = lambda request: 403 if request in node_writes(proxy) else None
    cluster.add_namespace(annotations={BOOKING: f"{window(600)} {GPU}=8"})
    cluster.create(node("a", gpu=8), node("cpus"))
    controller = run(kubeconfig=proxy.kubeconfig, protectHeldNodes=True)
    eventually(lambda: controller.metric("caei_write_failures_total", write="node"))
    cluster.create(pod("p"))
    eventually(cluster.bound)
    proxy.rule = lambda request: None
    eventually(lambda: marks(cluster) == {"a": MARKED})


def test_the_setting_needs_the_right_to_patch_nodes(cluster, tmp_path):
    reads = {"apiGroups": ["*"], "resources": ["*"], "verbs": ["get", "list", "watch"]}
    kubeconfig = cluster.kubeconfig_for(cluster.account([reads]))
    controller = Controller(tmp_path, kubeconfig, protectHeldNodes=True)
    assert controller.process.wait(60) != 0
    assert "patch nodes" in controller.output


def test_release_takes_off_only_caeis_marks(cluster):
    def release(*flags, kubeconfig=cluster.kubeconfig):
        command = [*CAEI, "release", f"--kubeconfig={kubeconfig}", *flags]
        result = subprocess.run(command, capture_output=True, text=True)
        return result.returncode, result.stdout + result.stderr

    cluster.create(node("a"), node("b"), pod("p"))
    annotate(cluster, "Node", "a", MARKED | {PROTECTED: PROTECTION_KEYS[1]})
    annotate(cluster, "Node", "b", {KARPENTER: "true"})
    lists = {"apiGroups": [""], "resources": ["nodes"], "verbs": ["list"]}
    reader = cluster.kubeconfig_for(cluster.account([lists]))
    assert release("--only-nodes", "--dry-run") == (0, "would unmark the node a\n")
    assert release("-n", cluster.add_namespace()) == (0, "Released 0 pods.\n")
    code, output = release("--only-nodes", kubeconfig=reader)
    assert code != 0
    assert "1 still marked, such as the node a" in output
    assert release("--only-nodes") == (0, "Unmarked 1 node.\n")
    assert marks(cluster) == {name: {KARPENTER: "true"} for name in "ab"}
    assert cluster.gated() == {"p"}
