import threading
import time

from apscheduler.job import Job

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


def test_it_stops_while_a_round_wakes_it(monkeypatch):
    """The round is past its look at whether the trigger is stopping when `stop` is called."""
    is_waking = threading.Event()
    trigger = RoundTrigger(lambda: trigger.wake(), interval=0.01)

    def slow_modify(job, **changes):
        is_waking.set()
        time.sleep(0.2)
        return real(job, **changes)

    real = Job.modify
    monkeypatch.setattr(Job, "modify", slow_modify)
    trigger.start()
    assert is_waking.wait(10)
    stopping = threading.Thread(target=trigger.stop, daemon=True)
    stopping.start()
    stopping.join(10)
    assert not stopping.is_alive()
