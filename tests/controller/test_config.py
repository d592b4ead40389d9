import pytest

from caei.controller.config import Config, load_config
from caei.errors import InputError


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_any_way_of_saving_gives_the_same_config(tmp_path, encoding, newline):
    path = tmp_path / "config.yaml"
    path.write_text("interval: 1m30s\nnominate: false\n", encoding, newline=newline)
    assert load_config(path) == Config(interval=90, nominate=False)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Interval: 5s", "unknown key 'Interval'; did you mean 'interval'"),
        ("interval: soon", "interval: 'soon' is not a duration"),
        ("interval: 1e999", "interval: Input should be a finite number"),
        ("writers: 0", "writers: Input should be greater than or equal to 1"),
        ("writers: 1\nwriters: 2", "line 2: duplicate key 'writers'"),
        ("topologyLevels: ['zone, rack']", "'zone, rack' is not the name of one node label"),
        ("topologyLevels: [rack, rack]", "rack is listed twice"),
        ("topologyLevels: [kubernetes.io/hostname, rack]", "the widest level comes first"),
        ("- writers", "expected one YAML mapping"),
        ("a: [", "line 2"),
    ],
)
def test_a_bad_config_names_the_cause(tmp_path, text, message):
    path = tmp_path / "config.yaml"
    path.write_text(text + "\n")
    with pytest.raises(InputError, match=message):
        load_config(path)
