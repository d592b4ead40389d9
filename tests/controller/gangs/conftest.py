import pytest

from tests.support.real_operators import real_operators


@pytest.fixture(scope="module")
def plane(tools, tmp_path_factory):
    """A control plane with the real operators."""
    tools("operators", "operators")
    with real_operators(tmp_path_factory.mktemp("operators")) as plane:
        yield plane
