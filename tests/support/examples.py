"""The examples in the docs, and a reader who follows those of a page on a real control plane."""

import io
import json
import re
import shlex
import time
from contextlib import redirect_stdout
from datetime import datetime
from itertools import takewhile
from typing import NamedTuple

import yaml

from caei.cli import main
from caei.kube.names import MANAGED
from caei.quantity import format_time
from tests.support.cluster import eventually
from tests.support.helm import CHART, ROOT
from tests.support.manifests import job, pod

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
# The commands that a reader skips: other people's programs, and those that need no cluster.
SKIPPED = ("cd", "docker", "git", "make", "pip", "TZ=UTC sacct", "caei demo", "caei simulate")

_FENCE = re.compile(r"^ *```(\w*)\n(.*?)^ *```", re.MULTILINE | re.DOTALL)
_TIME = re.compile(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ")
_DURATION = re.compile(r"\b(\d+[dhms])+\b")
_TODAY = datetime.fromisoformat("2027-01-04T14:00:00Z").timestamp()  # in the docs
_QUESTIONS = {"why", "queue", "usage", "calendar", "get"}  # the controller may not have caught up


class Example(NamedTuple):
    """One command with the output that the page shows for it, or else one whole block."""

    language: str
    text: str
    output: str = ""

    @property
    def words(self):
        """Those of a command, up to a comment or a redirection."""
        words = shlex.split(self.text, comments=True) if self.language == "sh" else []
        return list(takewhile(lambda word: word not in (">", "|"), words))


def examples(page):
    for language, text in _FENCE.findall(page.read_text()):
        text = re.sub(r"\\\n\s*", "", text)
        if language == "sh":
            lines = (line for line in text.splitlines() if shlex.split(line, comments=True))
            yield from (Example("sh", each) for line in lines for each in line.split(" && "))
        elif language == "console":
            for part in re.split(r"^\$ ", text, flags=re.MULTILINE)[1:]:
                yield Example("sh", *part.split("\n", 1))
        elif language not in ("", "pycon", "text"):  # pytest runs `pycon` as a doctest
            yield Example(language, text)


def prose(page):
    return _FENCE.sub("", page.read_text())


def shows(shown, printed):
    """Whether a page shows what was printed. `…` is any text; times and spacing may differ.

    >>> shows("a waits … in 2h.", "a  waits for room. It starts in 1h59m.")
    True
    >>> shows("a waits.", "a waits. So does b.")
    False
    """
    shown, printed = (
        " ".join(_DURATION.sub("DURATION", _TIME.sub("TIME", text)).split())
        for text in (shown, printed)
    )
    pattern = ".*".join(re.escape(part.strip()) for part in shown.split("…"))
    return bool(re.fullmatch(pattern, printed))


class Reader:
    """Follows a page from top to bottom, as a cluster admin in a managed namespace.

    `helm` and `caei` are real. The tests build no kubectl, so the reader sends its requests.
    """

    def __init__(self, page, release, tools):
        self.cluster, self.release, self.here = release.cluster, release, release.managed
        self.tools, self.controller = tools, None
        self.stand_ins = {"charts/caei": str(CHART), "caei-system": release.namespace}
        self._left, self._namespaces = list(examples(page)), {}
        self._old_complaints = self._complaints()
        if not any(each.text.startswith("helm install") for each in self._left):
            self.install()

    def install(self, **config):
        self.release.install(config={"interval": 0.2, **config})
        self.restart()

    def namespace(self, name, is_managed=True):
        """The real name of a namespace of the page. Tests share the control plane."""
        if name not in self._namespaces:
            labels = {MANAGED: "true"} if is_managed else {}
            self._namespaces[name] = self.cluster.add_namespace(name, labels)
        return self._namespaces[name]

    def follow(self, text):
        """Go on, up to and including the next example that has this text."""
        while text not in (example := self._left.pop(0)).text:
            self._run(example)
        self._run(example)

    def finish(self):
        """Follow the rest. caei must have understood every key and value."""
        while self._left:
            self._run(self._left.pop(0))
        if self.controller.process.poll() is None:
            self.controller.settle()
        complaints = self._complaints() - self._old_complaints
        assert not complaints, complaints
        assert '"level": "error"' not in self.controller.output

    def _complaints(self):
        events = self.cluster.call("GET", "/api/v1/events", fieldSelector="source=caei")["items"]
        found = (each for each in events if re.search("^Invalid|Ignored$", each["reason"]))
        return {(each["metadata"]["uid"], each["message"]) for each in found}

    def restart(self):
        if self.controller:
            assert self.controller.stop() == 0
        self.controller = self.release.start_controller()

    def _run(self, example):
        if example.language == "yaml":
            for document in yaml.safe_load_all(example.text):
                self._apply(document)
        else:
            assert example.language == "sh", f"no test runs a block of {example.language}"
            self._type(example)

    def _apply(self, document):
        """A manifest, the chart's values, or a part of a Job."""
        if "config" in document:
            (values := self.cluster.directory / "values.json").write_text(json.dumps(document))
            self._helm("upgrade", "caei", CHART, "--reuse-values", f"--values={values}")
            return
        item = document if "apiVersion" in document else _job_around(document)
        path = self.cluster.path(item["kind"], "", item["apiVersion"], self.here)
        self.cluster.call("POST", path, item, fieldValidation="Strict")

    def _type(self, example):
        if example.text.startswith(SKIPPED):
            return
        program, *words = map(self._here_and_now, example.words)
        if program == "kubectl" and words[0] == "caei":
            program, *words = words
        if "-n" in words and program != "helm":
            place = words.index("-n") + 1
            words[place] = self.namespace(words[place])
        command = {"caei": self._caei, "helm": self._helm, "kubectl": self._kubectl}.get(program)
        assert command, f"no test runs `{example.text}`"
        deadline = time.monotonic() + 30 * bool(_QUESTIONS.intersection(words))
        while True:
            printed = command(*words)
            for name, real in self._namespaces.items():
                printed = printed.replace(real, name)
            if not example.output or shows(example.output, printed):
                return
            assert time.monotonic() < deadline, f"`{example.text}` prints\n{printed}"
            time.sleep(0.2)

    def _here_and_now(self, word):
        assert "://" not in word or word in self.stand_ins, f"{word} needs a stand-in"

        def from_today(match):
            return format_time(datetime.fromisoformat(match[0]).timestamp() - _TODAY + time.time())

        return _TIME.sub(from_today, self.stand_ins.get(word, word))

    def _caei(self, *words):
        with redirect_stdout(io.StringIO()) as printed:
            assert main(words) == 0
        return printed.getvalue()

    def _helm(self, *words):
        if words[0] == "install":
            words, self.release._is_installed = (*words, "--set=config.interval=200ms"), True
        printed = self.release.helm(*words)
        eventually(self.release.is_gating)
        self.restart()
        return printed

    def _kubectl(self, verb, kind, *words):
        names = [word for word in words if not re.search("=|^-|-$", word)]
        if verb == "get":
            found = self.cluster.call("GET", self._path(kind, names[0]))
            return yaml.safe_dump(found).replace("'", '"')
        changes = dict(word.split("=", 1) for word in words if "=" in word)
        changes |= {word[:-1]: None for word in words if word.endswith("-")}
        field = {"label": "labels", "annotate": "annotations"}[verb]
        for name in names:
            name = self.namespace(name, MANAGED not in changes) if kind == "namespace" else name
            self.cluster.call("PATCH", self._path(kind, name), {"metadata": {field: changes}})
        return ""

    def _path(self, kind, name):
        version = "batch/v1" if kind == "job" else "v1"
        return self.cluster.path(kind.title(), name, version, self.here)


def _job_around(part):
    """A Job named `example`, from some annotations, a pod template's fields, or its own."""
    template = pod("", gates=())
    if all("/" in key for key in part):
        part = {"metadata": {"annotations": part}}
    for field in ("metadata", "spec"):
        template[field] |= part.pop(field, {})
    return job("example", template, **{"parallelism": 1} | part)
