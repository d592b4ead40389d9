import threading
import time

import pytest
import structlog

from caei.kube.client import watch as watches
from caei.kube.client.api import Api
from caei.kube.client.resources import NODES, Object, Resource, Store
from caei.supervisor import Supervisor
from tests.support.cluster import eventually
from tests.support.manifests import named, node, pod

WIDGETS = Resource("widgets", "example.com")
VERSION = {
    "name": "v1",
    "served": True,
    "storage": True,
    "schema": {"openAPIV3Schema": {"type": "object"}},
}
DEFINITION = named(
    "apiextensions.k8s.io/v1",
    "CustomResourceDefinition",
    "widgets.example.com",
    spec={
        "group": "example.com",
        "scope": "Namespaced",
        "names": {"plural": "widgets", "kind": "Widget"},
        "versions": [VERSION],
    },
)


@pytest.fixture
def follow(monkeypatch):
    """Starts a watch, and gives it with the names in its store."""
    monkeypatch.setattr(watches, "_RECHECK_SECONDS", 0.1)
    monkeypatch.setattr(watches, "_WATCH_SECONDS", 2)
    stop = threading.Event()

    def start(kubeconfig, resource, *query, **options):
        seen = set()
        store = Store(
            "name", lambda o: seen.add(o.metadata.name), seen.discard, seen.intersection_update
        )
        watch = watches.Watch(Api(kubeconfig), resource, Object, store, *query, **options)
        Supervisor().start("watch", watch.step, stop)
        eventually(lambda: watch.is_current)
        return watch, seen

    yield start
    stop.set()


def test_an_api_may_be_forbidden_absent_appear_and_vanish(cluster, follow):
    token = cluster.account([{"apiGroups": [""], "resources": ["nodes"], "verbs": ["list"]}])
    with structlog.testing.capture_logs() as logs:
        forbidden, _ = follow(cluster.kubeconfig_for(token), WIDGETS, needed_for="tests")
        watch, seen = follow(cluster.kubeconfig, WIDGETS, needed_for="tests")
        assert watch.is_unavailable
        cluster.create(DEFINITION)
        eventually(
            lambda: not cluster.refusal(cluster.create, named("example.com/v1", "Widget", "w"))
        )
        eventually(lambda: seen == {"w"} and not watch.is_unavailable)
        assert forbidden.is_unavailable
        assert [line["event"] for line in logs].count("cannot watch") == 2
    cluster.call(
        "DELETE", "/apis/apiextensions.k8s.io/v1/customresourcedefinitions/widgets.example.com"
    )
    assert eventually(lambda: watch.is_unavailable and watch.is_current and not seen)


@pytest.mark.parametrize("page_size", [500, 2], ids=["listed again", "caught up"])
def test_a_reopened_watch_is_current_only_once_it_has_caught_up(
    cluster, proxy, follow, monkeypatch, page_size
):
    monkeypatch.setattr(watches, "PAGE_SIZE", page_size)
    cluster.create(*(node(f"old-{n}") for n in range(3)))
    watch, seen = follow(proxy.kubeconfig, NODES)
    proxy.rule, proxy.stream_rule = lambda _: 500, lambda *_: "cut"
    cluster.create(*(node(f"new-{n}") for n in range(5)))
    eventually(lambda: not watch.is_current)
    proxy.requests.clear()
    proxy.rule, proxy.stream_rule = lambda _: None, lambda *_: time.sleep(0.2)
    eventually(lambda: watch.is_current)
    assert {f"new-{n}" for n in range(5)} <= seen
    assert any(f"limit={page_size}" in r.query for r in proxy.requests) is (page_size == 500)


def test_no_round_runs_on_what_a_reopened_watch_has_not_seen(cluster, run, proxy):
    cluster.create(node("a", cpu=1))
    controller = run(kubeconfig=proxy.kubeconfig)
    proxy.rule, proxy.stream_rule = (
        lambda r: 500 if r.path.endswith("/pods") else None,
        lambda r, _: "cut" if r.path.endswith("/pods") else None,
    )
    cluster.create(pod("waits"), pod("intruder", gates=(), nodeName="a"))
    eventually(lambda: controller.get("/readyz")[0] == 503)
    proxy.stream_rule = lambda _, line: time.sleep(2) if b"intruder" in line else None
    proxy.rule = lambda _: None
    cluster.told("waits", "WaitingForRoom")
    assert cluster.gated() == {"waits"}
