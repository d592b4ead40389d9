"""`caei run` as a process of its own, seen from outside."""

import json
import secrets
import subprocess
import sys
import urllib.error
import urllib.request

from prometheus_client.parser import text_string_to_metric_families

from tests.support.cluster import eventually
from tests.support.forked import Forked

CAEI = [sys.executable, "-m", "caei"]


def fetch(url):
    """The status and text of a loopback page."""
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with opener.open(url, timeout=30) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()


def total(text, name, **labels):
    """The sum of the matching series of a metrics page."""
    return sum(
        sample.value
        for family in text_string_to_metric_families(text)
        for sample in family.samples
        if sample.name == name and labels.items() <= sample.labels.items()
    )


class Controller:
    """`sabotage` is Python that runs before the imports, to plant a bug that no input can provoke.

    `may_fork` starts it from a process that has done the imports, unless there is sabotage.
    """

    def __init__(self, directory, kubeconfig, *flags, sabotage=None, may_fork=False, **config):
        self.sabotage = sabotage
        main = "\nimport sys, caei.cli\nsys.exit(caei.cli.main())"
        program = [sys.executable, "-c", sabotage + main] if sabotage else CAEI
        stem = directory / f"caei-{secrets.token_hex(4)}"
        stem.with_suffix(".yaml").write_text(json.dumps(config))
        self._log = stem.with_suffix(".log")
        words = ["run", f"--config={stem}.yaml", f"--kubeconfig={kubeconfig}", *flags]
        words.append("--metrics-address=127.0.0.1:0")
        with self._log.open("w") as log:
            if may_fork and not sabotage:
                self.process = Forked(words, self._log)
            else:
                self.process = subprocess.Popen([*program, *words], stderr=log)

    @property
    def url(self):
        started = eventually(lambda: self.process.poll() is not None or self.logged("started"), 60)
        assert started is not True, self.output
        return started[0]["metrics"].removesuffix("/metrics")

    @property
    def output(self):
        return self._log.read_text()

    def wait_until_ready(self, seconds=60):
        eventually(lambda: self.get("/readyz")[0] == 200, seconds)
        return self

    def logged(self, event):
        lines = (line for line in self.output.splitlines(keepends=True) if line.endswith("}\n"))
        return [record for record in map(json.loads, lines) if record["event"] == event]

    def get(self, path):
        return fetch(self.url + path)

    def metric(self, name, **labels):
        return total(self.get("/metrics")[1], name, **labels)

    def reaches(self, name, value, **labels):
        """Whether a metric comes to a value and stays. It lags the write that a test has seen."""
        eventually(lambda: self.metric(name, **labels) == value)
        self.settle()
        return self.metric(name, **labels) == value

    def settle(self):
        """Wait until two more rounds have looked at the cluster."""
        for _ in range(2):
            last = self.metric("caei_last_round_timestamp_seconds")
            eventually(lambda last=last: self.metric("caei_last_round_timestamp_seconds") > last)

    def stop(self):
        self.process.terminate()
        return self.process.wait(30)

    def kill(self):
        self.process.kill()
        self.process.wait()

    close = kill
