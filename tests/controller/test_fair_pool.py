import threading

from caei.controller.fair_pool import FairPool
from caei.controller.reporting.retries import URGENT, WorkQueue


def test_a_tenant_whose_writes_hang_holds_up_no_other():
    pool, go = FairPool(2, "test"), threading.Event()
    stuck = [pool.submit("hog", 1, go.wait) for _ in range(9)]
    assert pool.submit("other", 1, lambda: "done").result(10) == "done"
    pool.cancel()
    go.set()
    assert [each.cancelled() for each in stuck] == [False] * 2 + [True] * 7


def test_a_tenants_flood_of_notes_does_not_hold_up_anothers():
    done = []
    queue = WorkQueue(lambda key, _: done.append(key) or True)
    for n in range(99):
        queue.put(n, None, "hog", URGENT)
    queue.put("later", None, "other", 99)
    queue.put("theirs", None, "other")
    for _ in range(4):
        queue.step()
        queue.keep(lambda key: True)
    assert done == [0, "theirs", 1, 2]
