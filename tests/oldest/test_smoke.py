"""The oldest Kubernetes that we support, with Helm 3 and a real kubectl. Run by `make smoke`."""

import os
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest

from tests.support import placement as make
from tests.support.cluster import Cluster, eventually
from tests.support.control_plane import ControlPlane
from tests.support.helm import CHART, Release
from tests.support.manifests import job, member, pod
from tests.support.placement import ZONE, host
from tests.support.toolchain import MissingToolError, oldest_release


@pytest.fixture(scope="module")
def programs():
    try:
        return oldest_release()
    except MissingToolError as error:
        pytest.exit(str(error), returncode=1)


@pytest.fixture
def release(programs, tools, tmp_path):
    tools("etcd")
    with (
        ControlPlane(tmp_path, programs=programs) as plane,
        closing(Cluster(plane.kubeconfig, tmp_path)) as cluster,
        closing(Release(cluster, programs / "helm")) as release,
    ):
        assert cluster.call("GET", "/version")["minor"] == "30"
        yield release


@pytest.fixture
def kubectl(programs, release):
    def call(*words, kubeconfig=release.cluster.kubeconfig, text=None):
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"  # for the plug-in
        environment = os.environ | {"PATH": path, "KUBECONFIG": str(kubeconfig)}
        return subprocess.check_output(
            [programs / "kubectl", *words], input=text, text=True, env=environment
        )

    return call


def test_install_admit_explain_debug_and_uninstall(release, kubectl):
    cluster, here = release.cluster, release.managed
    assert release.helm("version", "--short").startswith("v3")
    assert "by a webhook" in release.install()
    controller = release.start_controller()
    cluster.create(host("a", "x"), host("b", "y"), *make.bound_claim(here, "data", (ZONE, "y")))
    rules = make.port() | make.spread(make.term(ZONE, **{"caei.dev/gang": "g"}))
    cluster.create(job("g", member("", gates=(), **rules), parallelism=2), namespace=here)
    nodes = eventually(lambda: len(cluster.bound(here)) == 2 and cluster.nodes_of(here))
    assert sorted(nodes.values()) == ["a", "b"]

    cluster.create(pod("reader", gates=(), **make.mounts("data")), namespace=here)
    assert eventually(lambda: cluster.nodes_of(here).get("reader")) == "b"
    rights = [{"apiGroups": [""], "resources": ["pods"], "verbs": ["*"]}]
    user = cluster.kubeconfig_for(cluster.account(rights, here), here)
    eventually(lambda: kubectl("auth", "can-i", "--list", kubeconfig=user).count("pods"))
    kubectl("debug", min(nodes), "--copy-to=copy", "--set-image=*=busybox", kubeconfig=user)
    eventually(lambda: "host port 8080" in kubectl("caei", "why", "copy", kubeconfig=user))

    # The first file that has a context sets it, for the plug-in as for kubectl.
    both = f"{os.devnull}:{user}:{cluster.kubeconfig}"
    assert "copy" in kubectl("get", "pods", kubeconfig=both)
    assert "copy" in kubectl("caei", "queue", kubeconfig=both)

    absent = {line["kind"]: line["level"] for line in controller.logged("cannot watch")}
    assert {"resourceslices", "jobsets"} <= absent.keys()
    assert set(absent.values()) == {"info"}  # none is forbidden
    assert controller.stop() == 0
    assert '"level": "error"' not in controller.output
    assert "Released 1 pod" in release.uninstall()


def test_helm_template_and_kubectl_apply_ungate_nothing(release, kubectl):
    release.cluster.create(pod("waits"))
    kubectl(
        "apply", "-f", "-", text=release.helm("template", "caei", CHART, "--kube-version=1.30.3")
    )
    assert "Released nothing" in release.run_job(release.get("Job", "caei-release", "batch/v1"))
    assert release.cluster.gated() == {"waits"}
