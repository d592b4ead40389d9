"""Several replays of one workload at once, each in a process of its own."""

import copyreg
import dataclasses
import math
import multiprocessing
import os
import signal
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import Any, NamedTuple

from caei.admission.model.jobs import Shape
from caei.admission.model.pod_rules import NO_RULES
from caei.admission.model.snapshot import Policy
from caei.errors import CaeiError
from caei.simulator.replay.actual import as_logged
from caei.simulator.replay.outcome import Replay
from caei.simulator.replay.rounds import policies, replay
from caei.simulator.workload import Workload

# A fork shares the workload without copying it, but is safe only on Linux.
_START_METHOD = "fork" if sys.platform == "linux" else "spawn"
_PROGRESS_SECONDS = 0.2


class Setup(NamedTuple):
    """What all the replays have in common."""

    workload: Workload
    settings: Policy
    interval: float
    half_life: float = 0.0

    def run(self, name: str, on_progress: Callable[[int], None]) -> Replay:
        if name == "actual":
            return as_logged(self.workload)
        policy = policies(self.settings)[name]
        return replay(self.workload, policy, self.interval, on_progress, self.half_life)


def cores() -> int:
    """How many this process may use."""
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


def replay_all(
    setup: Setup, names: Sequence[str], workers: int, on_progress: Callable[[str, int], None]
) -> dict[str, Replay]:
    """The replay under each named policy. `on_progress` hears how many jobs each has started."""
    if min(workers, len(names)) <= 1:
        return {name: setup.run(name, _at_times(partial(on_progress, name))) for name in names}
    left, done = list(names), dict[str, Replay]()
    running: dict[Any, tuple[str, BaseProcess]] = {}  # by the pipe from it
    try:
        while left or running:
            while left and len(running) < workers:
                pipe, process = _start(setup, name := left.pop(0))
                running[pipe] = name, process
            for pipe in wait(list(running)):
                name, process = running[pipe]
                message = _receive(pipe, name, process)
                if isinstance(message, Replay):
                    done[name] = dataclasses.replace(message, workload=setup.workload)
                    message = len(message.runs)
                    process.join()
                    del running[pipe]
                on_progress(name, message)
    finally:
        for _, process in running.values():
            process.kill()
            process.join()
    return {name: done[name] for name in names}


def _start(setup: Setup, name: str) -> tuple[Any, BaseProcess]:
    context: Any = multiprocessing.get_context(_START_METHOD)
    ours, theirs = context.Pipe(duplex=False)
    process = context.Process(target=_work, args=(setup, name, theirs, ours))
    try:
        process.start()
    except OSError as error:
        raise CaeiError(f"no process for {name}: {error.strerror}; try --workers 1") from error
    theirs.close()
    return ours, process


def _receive(pipe: Any, name: str, process: BaseProcess) -> Replay | int:
    try:
        message: Replay | int | MemoryError = pipe.recv()
    except (EOFError, OSError):
        process.join()
        raise CaeiError(
            f"the replay of {name} ended early, with exit code {process.exitcode}; "
            "if memory ran out, try --workers 1"
        ) from None
    if isinstance(message, MemoryError):
        raise message
    return message


def _work(setup: Setup, name: str, pipe: Connection, parents_end: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # on Ctrl-C, the parent ends this process
    parents_end.close()  # so that the pipe breaks, and this ends, if the parent is killed
    with suppress(BrokenPipeError):
        try:
            result = setup.run(name, _at_times(pipe.send))
            pipe.send(dataclasses.replace(result, workload=Workload((), ())))  # the parent has it
        except MemoryError:
            pipe.send(MemoryError())


def _at_times(report: Callable[[int], None]) -> Callable[[int], None]:
    """`report`, but called only a few times a second."""
    last = -math.inf

    def at_times(started: int) -> None:
        nonlocal last
        if time.monotonic() > last + _PROGRESS_SECONDS:
            last = time.monotonic()
            report(started)

    return at_times


def _shape(*fields: Any) -> Shape:
    demand, constraints, rules, charge = fields
    return Shape(demand, constraints, NO_RULES if rules == NO_RULES else rules, charge)


# A shape keeps its hash, and a spawned process hashes text differently. So it is built anew there.
copyreg.pickle(Shape, lambda s: (_shape, (s.demand, s.constraints, s.pod_rules, s.charge)))
