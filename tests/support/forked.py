"""Starting `caei` from a process that has done its imports, which take 3 s of CPU each time."""

import multiprocessing
import os

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(["caei.cli", "caei.controller.daemon"])
_MAIN = """
import os, sys, caei.cli
os.dup2(os.open(log, os.O_WRONLY), 2)
sys.exit(caei.cli.main(arguments))
"""


class Forked:
    """A process of its own, with as much of `subprocess.Popen` as the tests use."""

    def __init__(self, arguments, log):
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # `main` would set it too late
        names = {"arguments": arguments, "log": str(log)}
        self._process = _CONTEXT.Process(target=exec, args=(_MAIN, names))
        self._process.start()
        self.kill, self.terminate = self._process.kill, self._process.terminate

    def poll(self):
        return self._process.exitcode

    def wait(self, timeout=None):
        self._process.join(timeout)
        assert self.poll() is not None, f"it still runs after {timeout} s"
        return self.poll()

    def send_signal(self, number):
        os.kill(self._process.pid, number)
