import pytest

from caei.cli import main
from tests.support.simulation import starts


@pytest.fixture
def simulate(tmp_path, capsys):
    """Runs it on files, given by flag as text or bytes. Returns the exit code and both outputs."""

    def run(*flags, encoding="utf-8", **files):
        for name, data in files.items():
            (tmp_path / name).write_bytes(
                data if isinstance(data, bytes) else data.encode(encoding)
            )
            flags += (f"--{name}={tmp_path / name}",)
        return main(["simulate", *flags]), *capsys.readouterr()

    return run


@pytest.fixture
def replayed(simulate):
    """Replays files under `backfill`. Returns when each job starts, and the warnings."""

    def run(**files):
        code, out, err = simulate("--json", "--policy=backfill", **files)
        assert code == 0, err
        return starts(out)["backfill"], err

    return run
