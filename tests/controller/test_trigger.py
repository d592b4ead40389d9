import threading

from caei.controller.trigger import RoundTrigger


def test_a_wake_up_during_a_run_is_not_lost():
    entered, may_leave = threading.Semaphore(0), threading.Semaphore(0)
    trigger = RoundTrigger(
        lambda: (entered.release(), may_leave.acquire(timeout=10)), interval=3600
    )
    trigger.start()
    try:
        trigger.wake()
        for _ in range(50):
            assert entered.acquire(timeout=10)
            trigger.wake()
            may_leave.release()
    finally:
        may_leave.release()
        trigger.stop()
