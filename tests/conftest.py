import os
from contextlib import closing
from pathlib import Path

import pytest

from tests.support.cluster import Cluster
from tests.support.control_plane import ControlPlane
from tests.support.controller import Controller
from tests.support.helm import Release
from tests.support.proxy import Proxy
from tests.support.toolchain import MissingToolError, tool


def pytest_collection_modifyitems(items):
    for item in items:
        if {"cluster", "tools"} & set(getattr(item, "fixturenames", ())):
            item.add_marker("cluster")
    # A long file that began last would leave the other workers idle.
    items.sort(key=lambda item: not item.get_closest_marker("slow"))


@pytest.fixture(scope="session")
def tools(pytestconfig):
    """`tool`, but heard while it builds, and fatal if it cannot."""

    def find(*name):
        with pytestconfig.pluginmanager.getplugin("capturemanager").global_and_fixture_disabled():
            try:
                return tool(*name)
            except MissingToolError as error:
                pytest.exit(str(error), returncode=1)

    return find


@pytest.fixture(scope="session")
def control_plane(tools, tmp_path_factory):
    tools("etcd")
    with ControlPlane(tmp_path_factory.mktemp("control-plane")) as plane:
        yield plane


@pytest.fixture
def cluster(request, tmp_path):
    """The cluster in CAEI_TEST_KUBECONFIG, unless the test needs the processes themselves."""
    given = os.environ.get("CAEI_TEST_KUBECONFIG")
    is_given = given and "control_plane" not in request.fixturenames
    kubeconfig = Path(given) if is_given else request.getfixturevalue("control_plane").kubeconfig
    with closing(Cluster(kubeconfig, tmp_path)) as cluster:
        if is_given:
            cluster.keep_nodes_alive()
        yield cluster


@pytest.fixture
def proxy(cluster, tmp_path):
    with closing(Proxy(cluster.kubeconfig, tmp_path)) as proxy:
        yield proxy


@pytest.fixture
def release(cluster, tools):
    with closing(Release(cluster, tools("helm"))) as release:
        yield release


@pytest.fixture
def run(cluster, tmp_path):
    """Starts a controller. At the end, none may have logged an error, unless sabotaged."""
    started = []

    def start(*flags, kubeconfig=None, sabotage=None, **config):
        places = {f"{each}ConfigMap": f"{cluster.namespace}/{each}" for each in ("status", "state")}
        config = {"interval": 0.2, **places, **config}
        kubeconfig = kubeconfig or cluster.kubeconfig
        options = {"sabotage": sabotage, "may_fork": True}
        started.append(Controller(tmp_path, kubeconfig, *flags, **options, **config))
        return started[-1].wait_until_ready()

    yield start
    for controller in started:
        controller.kill()
        print(controller.output[-4000:])
    for controller in (each for each in started if not each.sabotage):
        assert '"level": "error"' not in controller.output
        assert "Traceback" not in controller.output
