"""The simulator's pages in a real browser: `make browser`."""

import html
import json
import os
import re
import shutil
import subprocess
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest

from caei.cli import main
from tests.support import manifests

MARKUP = "<img src=x onerror=alert(1)>"
# Loads the report in a frame of some width, and writes down what the browser made of it.
PROBE = """<!doctype html><iframe src="report.html" width="WIDTH" height="900"></iframe><pre></pre>
<script>onload = () => {
  const page = frames[0].document;
  const all = (query, within = page) => [...within.querySelectorAll(query)];
  const sticksOut = (inner, outer) => {
    const [a, b] = [inner, outer].map(each => each.getBoundingClientRect());
    return a.left < b.left - 1 || a.right > b.right + 1 || a.bottom > b.bottom + 1;
  };
  document.querySelector("pre").textContent = JSON.stringify({
    text: page.body.textContent,
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    foreign: all("img, script").length,
    marks: all("svg").map(svg => all("polyline, circle, rect[x]", svg)
      .filter(m => m.getBBox().width).length),
    clipped: all("svg").flatMap(svg => all("text, polyline, circle", svg)
      .filter(e => sticksOut(e, svg))).map(each => each.outerHTML),
  });
}</script>"""


@pytest.fixture
def shown(tmp_path):
    """What Chromium makes of report.html, and the paths that it asked for."""
    browser = shutil.which(os.environ.get("CHROMIUM", "chromium"))
    assert browser, "this test needs chromium on the PATH, or a Chrome named in $CHROMIUM"
    asked = set()

    class Handler(SimpleHTTPRequestHandler):
        def log_request(self, *_):
            asked.add(self.path)

    def show(width):
        (tmp_path / "probe.html").write_text(PROBE.replace("WIDTH", str(width)))
        quiet = ("gpu", "quic", "background-networking", "component-update", "sync")
        flags = ["--headless", "--no-first-run", *(f"--disable-{each}" for each in quiet)]
        flags += [f"--user-data-dir={tmp_path}/profile", *["--no-sandbox"] * (os.geteuid() == 0)]
        url = f"http://127.0.0.1:{server.server_port}/probe.html"
        dom = subprocess.check_output([browser, *flags, "--dump-dom", url], text=True, timeout=120)
        assert asked - {"/favicon.ico"} == {"/probe.html", "/report.html"}
        return json.loads(html.unescape(re.search("<pre>(.*?)</pre>", dom, re.S)[1]))

    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=tmp_path)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield show
        server.shutdown()


def log():
    rows = (
        f"{n}|{(MARKUP, 'b', 'c')[n % 3]}|2026-05-04T09:{n:02}:00|2026-05-04T{9 + n // 4:02}:59:00|"
        f"00:{20 + n}:00|cpu=4,gres/gpu={1 + n % 4},mem=8G"
        for n in range(40)
    )
    return "\n".join(["JobID|Account|Submit|Start|Elapsed|AllocTRES", *rows, "9.0|b"])


def dump():
    runs = manifests.pod("runs", gpu=3, gates=(), nodeName="a")
    runs["metadata"]["namespace"] = MARKUP
    return json.dumps({"items": [manifests.node("a", gpu=4), runs, manifests.pod("next", gpu=2)]})


@pytest.mark.parametrize("width", [375, 1200])
@pytest.mark.parametrize(
    ("flag", "text", "plots", "words"),
    [("jobs", log(), 8, "job steps: 1"), ("snapshot", dump(), 2, "default/next")],
    ids=["log", "snapshot"],
)
def test_the_report_draws_every_plot_and_fits(tmp_path, shown, width, flag, text, plots, words):
    (tmp_path / "input").write_text(text)
    assert main(["simulate", f"--{flag}={tmp_path}/input", f"--report={tmp_path}/report.html"]) == 0
    page = shown(width)
    assert (page["overflow"], page["foreign"], page["clipped"]) == (0, 0, [])
    assert (len(page["marks"]), min(page["marks"]) > 0) == (plots, True)
    assert words in page["text"]
    assert MARKUP[:20] in page["text"]
