import threading

from caei.controller.pacer import Pacer


def test_a_wake_up_during_a_run_is_not_lost():
    entered, may_leave = threading.Semaphore(0), threading.Semaphore(0)
    pacer = Pacer(lambda: (entered.release(), may_leave.acquire(timeout=10)), interval=3600)
    pacer.start()
    try:
        pacer.wake()
        for _ in range(50):
            assert entered.acquire(timeout=10)
            pacer.wake()
            may_leave.release()
    finally:
        may_leave.release()
        pacer.stop()
