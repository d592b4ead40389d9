"""Each command in the users' guide and the runbook prints what the page shows."""

import re
import shlex

import pytest
import yaml

from caei.cli import main
from caei.kube.names import GUARANTEE
from caei.simulator.workload import GPU
from tests.support.cluster import eventually, name_of
from tests.support.helm import ROOT
from tests.support.manifests import node, pod
from tests.support.times import annotate

# What differs from run to run: ages, the endings of pods' names, and which of two nodes was chosen.
_CHANCE = r"\b\d+[smh]\b(?! or more)|(?<=train-)\w{5}\b|(?<=sweep-)\d+-\w{5}|(?<=to gpu-)\d"


class Page:
    """The console examples of a page, to be played in order. `research` is the test's namespace."""

    def __init__(self, name, cluster, capsys):
        self.text, self._cluster, self._capsys = (ROOT / "docs" / name).read_text(), cluster, capsys
        blocks = "".join(re.findall(r"```console\n(.*?)```", self.text, re.S))
        self.left = re.findall(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", blocks, re.M)

    def play(self, count=1):
        for _ in range(count):
            self._play(*self.left.pop(0))

    def _play(self, command, shown):
        words, seen = shlex.split(command.replace("research", self._cluster.namespace)), set()
        if words[1] == "label":
            key, _, value = words[-1].removesuffix("-").partition("=")
            labels = {"metadata": {"labels": {key: value or None}}}
            self._cluster.patch(words[3], labels, "Namespace")
            return

        def is_as_shown():
            assert main([*words[2:], f"--kubeconfig={self._kubeconfig}"]) == 0
            out = self._capsys.readouterr().out.replace(self._cluster.namespace, "research")
            seen.add(_steady(out))
            return _steady(shown) in seen

        try:
            eventually(is_as_shown)
        except AssertionError:
            pytest.fail("\n".join([command, *seen]))

    @property
    def _kubeconfig(self):
        user = yaml.safe_load(self._cluster.kubeconfig.read_text())
        for each in user["contexts"]:
            each["context"]["namespace"] = self._cluster.namespace
        (path := self._cluster.directory / "reader").write_text(yaml.safe_dump(user))
        return path


def _steady(text):
    return re.sub(_CHANCE, "_", " ".join(text.split()))


@pytest.fixture
def controller(cluster, release):
    release.install()
    cluster.namespace = release.managed
    return release.start_controller()


def test_the_users_guide(cluster, controller, capsys):
    page = Page("users.md", cluster, capsys)
    (manifest,) = re.findall(r"```yaml\n(.*?)```", page.text, re.S)
    train, ported = yaml.safe_load(manifest), yaml.safe_load(manifest.replace("train", "ported"))
    sweep = yaml.safe_load(manifest.replace("train", "sweep").replace("gpu: 4", "gpu: 3"))
    sweep["spec"] |= {"parallelism": 20, "completions": 20, "completionMode": "Indexed"}
    ported["spec"]["suspend"] = True
    ported["metadata"]["labels"] = {"kueue.x-k8s.io/queue-name": "research"}
    cluster.create(node("gpu-1", gpu=8), node("gpu-2", gpu=8), sweep, ported)
    eventually(lambda: (len(cluster.bound()), len(cluster.gated())) == (4, 16))
    cluster.create(train)
    eventually(lambda: len(cluster.gated()) == 17)
    page.play(len(page.left))

    (lean,) = cluster.create(pod("lean", 0, gpu=2, gates=()))
    assert eventually(lambda: name_of(lean) in cluster.bound())


def test_the_runbook(cluster, release, controller, capsys):
    page = Page("runbook.md", cluster, capsys)
    cluster.create(node("gpu-1", gpu=4), node("gpu-2", gpu=8, unschedulable=True))
    status = cluster.path("ConfigMap", "caei-status", namespace="kube-public")
    eventually(lambda: "running" in str(cluster.call("GET", status).get("data")))
    controller.stop()
    cluster.create(pod("train", 0, gpu=4, gates=()))
    page.play(3)
    eventually(lambda: cluster.bound() == {"train"})
    eventually(lambda: release.is_gating() is False)

    release.start_controller()
    page.play()
    eventually(release.is_gating)
    cluster.create(pod("large", 0, gpu=8, gates=()))
    page.play()

    cluster.delete("train")
    cluster.delete("large")
    annotate(cluster, "Namespace", cluster.namespace, {GUARANTEE: f"{GPU}=12"})
    page.play()
    assert page.left == []
