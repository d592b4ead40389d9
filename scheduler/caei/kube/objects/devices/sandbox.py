"""Evaluating users' selectors in a child process, which dies if it takes too long.

The API server accepts selectors that take 20 s for one device, and cel-cpp cannot be interrupted.
"""

import atexit
import pickle
import signal
import subprocess
import sys
import threading
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache

from caei.kube.objects.devices.cel import environment
from caei.kube.objects.devices.selectors import Answer, Selectors
from caei.kube.objects.devices.values import Properties

# The CPU time for one batch of devices. Most selectors take 30 microseconds for a device.
BATCH_SECONDS, BATCH_SIZE = 0.25, 256


class _Sandbox:
    def __init__(self) -> None:
        self._child: subprocess.Popen[bytes] | None = None
        self._lock = threading.Lock()

    def evaluate(
        self, expressions: Sequence[str], devices: list[Properties]
    ) -> list[Answer] | None:
        """The answer for each device of a batch; None if that took too long."""
        with self._lock:
            if self._child is None or self._child.poll() is not None:
                self.close()
                command, pipe = [sys.executable, "-P", "-m", __name__], subprocess.PIPE
                self._child = subprocess.Popen(command, stdin=pipe, stdout=pipe)
            assert self._child.stdin
            assert self._child.stdout
            try:
                pickle.dump((tuple(expressions), devices), self._child.stdin)
                self._child.stdin.flush()
                answers: list[Answer] = pickle.load(self._child.stdout)
            except (EOFError, OSError, pickle.UnpicklingError):
                self.close()
                return None
            return answers

    def close(self) -> None:
        if child := self._child:
            self._child = None
            with suppress(OSError), child:
                child.kill()


def _serve() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # it ends when its parent does
    environment()
    selectors_of = lru_cache(maxsize=8)(Selectors)
    with suppress(EOFError, BrokenPipeError):
        while True:
            expressions, devices = pickle.load(sys.stdin.buffer)
            signal.setitimer(signal.ITIMER_PROF, BATCH_SECONDS)  # its signal ends the process
            selectors = selectors_of(expressions)
            answers = [selectors.match(each) for each in devices]
            signal.setitimer(signal.ITIMER_PROF, 0)
            selectors.answers.clear()
            pickle.dump(answers, sys.stdout.buffer)
            sys.stdout.buffer.flush()


_SANDBOX = _Sandbox()
evaluate = _SANDBOX.evaluate
atexit.register(_SANDBOX.close)

if __name__ == "__main__":
    _serve()
