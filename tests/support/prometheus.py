"""A real Prometheus on loopback."""

import json
import subprocess
from contextlib import contextmanager, suppress

from tests.support.cluster import eventually
from tests.support.control_plane import free_port
from tests.support.controller import fetch


def load_samples(promtool, directory, lines):
    """Store lines of OpenMetrics where a `prometheus` in this directory will find them."""
    (directory / "samples").write_text("\n".join(lines))
    command = [promtool, "tsdb", "create-blocks-from", "--max-block-duration=744h"]
    subprocess.run([*command, "openmetrics", "samples", "data"], cwd=directory, check=True)


@contextmanager
def prometheus(program, directory, *urls):
    """Yields its URL. It scrapes the others each second, and has the blocks in `directory/data`."""
    targets = {"targets": [url.removeprefix("http://") for url in urls]}
    scrape = {"job_name": "caei", "scrape_interval": "1s", "static_configs": [targets]}
    (directory / "prometheus.json").write_text(json.dumps({"scrape_configs": [scrape]}))
    address = f"127.0.0.1:{free_port()}"
    flags = ["--config.file=prometheus.json", "--storage.tsdb.retention.time=100y"]

    def is_ready():
        with suppress(OSError):
            return fetch(f"http://{address}/-/ready")[0] == 200

    with subprocess.Popen(
        [program, *flags, f"--web.listen-address={address}"], cwd=directory
    ) as it:
        try:
            eventually(is_ready, 60)
            yield f"http://{address}"
        finally:
            it.kill()
