import time
from collections import Counter

import pytest

from caei.controller.reporting.events import seconds_to_reminder
from tests.support.cluster import eventually
from tests.support.manifests import node, pod


def event_count(cluster):
    return len(cluster.call("GET", cluster.path("Event"), fieldSelector="source=caei")["items"])


def test_a_restart_tells_waiting_pods_slowly_and_new_ones_at_once(cluster, run):
    cluster.create(node("a", cpu=1), pod("filler", gates=(), nodeName="a"))
    cluster.create(*(pod(f"p{n}") for n in range(300)), threads=4)
    began = time.monotonic()
    run().settle()
    cluster.create(*(pod(f"new-{n}") for n in range(20)))
    cluster.told("new-19", "WaitingForRoom")
    assert 20 < event_count(cluster) <= 25 + 3 * (time.monotonic() - began)


def test_a_pod_that_goes_on_waiting_is_told_again(cluster, run):
    hurried = (
        "import caei.controller.reporting.events as e; e._REMINDER_SECONDS = e._QUIET_SECONDS = 1"
    )
    cluster.create(node("a"), pod("huge", 100))
    controller = run(sabotage=hurried)
    eventually(lambda: len(cluster.events("huge")) >= 3)
    assert not controller.logged("worker failed")


def test_reminders_are_spread_out_and_come_before_an_event_expires():
    delays = [seconds_to_reminder(f"job-{n}", 1.8e9) for n in range(9000)]
    assert max(delays) < 3600
    assert max(Counter(delay // 60 for delay in delays).values()) < 300
    assert seconds_to_reminder("job-0", 1.8e9 + 5) == pytest.approx(delays[0] - 5)
