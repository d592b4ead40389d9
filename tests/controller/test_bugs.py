"""What the controller does about its own bugs, which these tests plant."""

import pytest

from tests.support.cluster import eventually
from tests.support.manifests import node, pod


def failing(module, name, times=10**9):
    """Python that makes a function raise, the first so many times that it is called."""
    return f"""
import {module} as module
real, calls = module.{name}, []
def sabotaged(*arguments, **options):
    calls.append(None)
    if len(calls) <= {times}:
        raise RuntimeError("planted")
    return real(*arguments, **options)
module.{name} = sabotaged
"""


def test_a_fallback_round_logs_its_traceback(cluster, run):
    cluster.create(node("a", cpu=1), pod("one"), pod("two"))
    controller = run(sabotage=failing("caei.admission.round", "by_market"))
    eventually(cluster.bound)
    (line, *_) = eventually(lambda: controller.logged("market set aside for cheapest first"))
    assert "in sabotaged" in line["exception"]
    assert eventually(lambda: controller.metric("caei_fallbacks_total"))


def test_a_leader_whose_every_round_throws_steps_down(cluster, run):
    election = {"lease": f"{cluster.namespace}/caei", "leaseDuration": 3}
    cluster.create(node("a"), pod("waits"))
    broken = run(sabotage=failing("caei.controller.rounds", "decide"), **election)
    eventually(lambda: broken.logged("leading"))
    run(**election)
    eventually(cluster.bound)
    assert broken.get("/healthz") == (503, "every round fails; see the log\n")
    assert not broken.metric("caei_leader")


def test_without_a_lease_it_is_healthy_again_once_a_round_succeeds(cluster, run):
    cluster.create(node("a"), pod("waits"))
    controller = run(sabotage=failing("caei.controller.rounds", "decide", 30), leaseDuration=3)
    eventually(lambda: controller.get("/healthz")[0] == 503)
    eventually(cluster.bound)
    assert eventually(lambda: controller.get("/healthz")[0] == 200)


@pytest.mark.parametrize(
    ("write", "worker"),
    [
        ("ungate", "admission"),
        ("event", "events"),
        ("annotate", "annotations"),
        ("config_map", "status"),
    ],
)
def test_an_unexpected_exception_is_logged_counted_and_outlived(cluster, run, write, worker):
    cluster.create(node("a"), pod("small"), pod("huge", 100))
    controller = run(sabotage=failing("caei.kube.client.writes", f"Writer.{write}", 1))
    cluster.told("small", "Admitted")
    cluster.told("huge", "TooLarge")
    eventually(lambda: "annotations" in cluster.pod("huge")["metadata"])
    eventually(lambda: cluster.call("GET", cluster.path("ConfigMap"))["items"])
    (line,) = eventually(lambda: controller.logged("worker failed"))
    assert "planted" in line["exception"]
    assert controller.reaches("caei_worker_errors_total", 1, worker=worker)
    assert controller.get("/healthz")[0] == 200


def test_a_worker_that_ends_fails_the_liveness_probe(run):
    sabotage = failing("caei.kube.client.writes", "Writer.config_map").replace(
        "RuntimeError", "SystemExit"
    )
    controller = run(sabotage=sabotage)
    assert eventually(
        lambda: controller.get("/healthz") == (503, "background work has ended: status\n")
    )


def test_an_admission_that_the_audit_refuses_is_logged_and_counted_and_the_rest_start(cluster, run):
    sabotage = """
from caei.admission.audit.room import Nodes
real = Nodes.lack
Nodes.lack = lambda self, each: "planted" if each.job.demand["cpu"] == 2000 else real(self, each)
"""
    cluster.create(node("a"), pod("refused", 2), pod("fine"))
    controller = run(sabotage=sabotage)
    assert "bug" in cluster.told("refused", "Fault")
    assert eventually(cluster.bound) == {"fine"}
    assert "planted" in controller.logged("admission refused")[0]["fault"]
    assert controller.reaches("caei_faults_total", 1, phase="audit")
