import pytest

from caei.cli import main
from caei.kube.names import LIMIT, WAITING
from tests.support.cluster import eventually
from tests.support.manifests import named, node, pod
from tests.support.preemption import Contest, gpu_job


def set_limit(cluster, text):
    cluster.patch(cluster.namespace, {"metadata": {"annotations": {LIMIT: text}}}, "Namespace")


def test_jobs_queue_under_a_limit_as_it_is_lowered_raised_and_removed(cluster, run):
    def runs(count):
        eventually(lambda: len(cluster.bound()) == count)
        controller.settle()
        assert len(cluster.pods()) - len(cluster.gated()) == count

    set_limit(cluster, "nvidia.com/gpu=5,cpu=64")
    cluster.create(node("a", 64, gpu=16), *(pod(f"p{n}", gpu=1) for n in range(10)))
    controller = run()
    runs(5)
    assert "limit of 5 GPUs" in cluster.told("p9", "NamespaceLimit")
    cluster.finish("p0")
    eventually(lambda: "p5" in cluster.bound())
    runs(5)
    controller.kill()
    set_limit(cluster, "nvidia.com/gpu=2")
    controller = run()
    cluster.finish("p1")
    runs(4)
    set_limit(cluster, "nvidia.com/gpu=6")
    runs(6)
    set_limit(cluster, None)
    runs(8)


def test_a_bad_limit_gets_an_event_and_caps_nothing(cluster, run):
    texts = ["5", "gpu=1", "nvidia.com/gpu=-1", "nvidia.com/gpu=1,cpu=lots", "nvidia.com/gpus=1"]
    namespaces = [cluster.add_namespace(annotations={LIMIT: text}) for text in texts]
    cluster.create(node("a", 64, gpu=16))
    run()
    for namespace in namespaces:
        cluster.create(pod("p", gpu=2), namespace=namespace)
        assert LIMIT in cluster.told(namespace, "InvalidLimit", namespace)
        eventually(lambda namespace=namespace: cluster.bound(namespace))


@pytest.mark.parametrize("incomes", ["job", "tenant"])
def test_an_urgent_job_at_the_limit_stops_its_own_namespaces_work(cluster, run, incomes):
    contest, urgent = Contest(cluster), f"urgent-{cluster.namespace}"
    set_limit(cluster, "nvidia.com/gpu=2")
    cluster.create(named("scheduling.k8s.io/v1", "PriorityClass", urgent, value=100))
    run(preemption=True, incomes=incomes)
    contest.fill(gpu_job("low-0"), gpu_job("low-1"))
    cluster.create(gpu_job("theirs"), namespace=contest.other)
    theirs = eventually(lambda: cluster.bound(contest.other))
    cluster.create(pod("urgent", 0, gpu=1, priorityClassName=urgent))
    terminating = eventually(contest.terminating)
    assert (len(terminating), "urgent" in cluster.gated()) == (1, True)
    contest.kill(terminating)
    eventually(lambda: "urgent" in cluster.bound())
    assert "limit of 2 GPUs" in cluster.told(*eventually(cluster.gated), "NamespaceLimit")
    assert (cluster.bound(contest.other), contest.failures()) == (theirs, [])


def test_only_the_front_of_a_capped_line_costs_writes_and_why_knows_the_rest(cluster, run, capsys):
    def noted():
        return {name for name, each in cluster.pods().items() if WAITING in str(each["metadata"])}

    set_limit(cluster, "nvidia.com/gpu=1")
    cluster.create(node("a", 64, gpu=16), *(pod(f"p{n:02}", gpu=1) for n in range(50)))
    run()
    eventually(lambda: noted() == {f"p{n:02}" for n in range(1, 21)})
    cluster.finish("p00")
    eventually(lambda: noted() == {f"p{n:02}" for n in range(2, 22)})
    flags = f"--kubeconfig={cluster.kubeconfig}", f"--status-config-map={cluster.namespace}/status"
    main(["why", "p49", "-n", cluster.namespace, *flags])
    assert "limit of 1 GPU" in capsys.readouterr().out
