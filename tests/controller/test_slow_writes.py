"""Another tool's webhook hangs, and the API server lets each write through when it gives up."""

import signal
import socket
import threading
import time

import pytest

from tests.support.cluster import eventually
from tests.support.manifests import named, node, pod


@pytest.fixture
def hang(cluster):
    """Delays by so many seconds the updates of pods that have the label `slow`."""
    with socket.create_server(("127.0.0.1", 0)) as mute:

        def install(seconds):
            hook = {
                "name": "hung.example.com",
                "admissionReviewVersions": ["v1"],
                "sideEffects": "None",
                "failurePolicy": "Ignore",
                "timeoutSeconds": seconds,
                "clientConfig": {"url": f"https://127.0.0.1:{mute.getsockname()[1]}"},
                "objectSelector": {"matchLabels": {"slow": "yes"}},
                "rules": [
                    {
                        "apiGroups": [""],
                        "apiVersions": ["v1"],
                        "operations": ["UPDATE"],
                        "resources": ["pods"],
                    }
                ],
            }
            kind = "admissionregistration.k8s.io/v1", "ValidatingWebhookConfiguration"
            cluster.create(named(*kind, "hung", webhooks=[hook]))
            time.sleep(1)  # for it to come into force; the tests measure that it has

        yield install


def test_a_write_that_takes_ten_seconds_still_admits(cluster, run, hang):
    cluster.create(node("a"))
    hang(10)
    controller, began = run(), time.monotonic()
    cluster.create(pod("p", labels={"slow": "yes"}))
    eventually(cluster.bound)
    assert time.monotonic() - began > 9
    assert controller.metric("caei_write_failures_total") == 0


@pytest.mark.parametrize("nominate", [True, False])
def test_a_deposed_leaders_late_write_oversells_nothing(cluster, run, proxy, hang, nominate):
    settings = {"lease": f"{cluster.namespace}/caei", "leaseDuration": 3, "nominate": nominate}
    cluster.create(node("a", cpu=2))
    hang(8)
    leader = run(kubeconfig=proxy.kubeconfig, **settings)
    eventually(lambda: leader.logged("leading"))
    standby = run(**settings)
    cluster.create(pod("slow", 2, labels={"slow": "yes"}))
    eventually(lambda: any(request.ungates("slow") for request in proxy.requests))
    leader.process.send_signal(signal.SIGSTOP)
    lands = time.monotonic() + 8
    cluster.create(pod("cheap", 1), pod("cheaper", 1))
    eventually(lambda: standby.logged("leading"))
    assert time.monotonic() < lands - 1
    time.sleep(lands + 1 - time.monotonic())
    eventually(cluster.bound)
    standby.settle()
    assert cluster.gated() in ({"slow"}, {"cheap", "cheaper"})


def test_a_burst_is_admitted_as_fast_as_it_is_written_and_no_faster(cluster, run, proxy):
    """With one writer a round admits 128 pods. Nothing but the writes themselves asks for more."""
    may_write = threading.Event()
    proxy.rule = lambda r: None if r.method != "PATCH" or may_write.wait(30) else 500
    cluster.create(node("a", 300, pods=300), *(pod(f"p{n}") for n in range(200)), threads=4)
    controller = run(kubeconfig=proxy.kubeconfig, writers=1, interval=3600)
    eventually(lambda: controller.metric("caei_jobs_waiting", reason="write_backlog") == 72)
    may_write.set()
    eventually(lambda: not cluster.gated(), 60)
