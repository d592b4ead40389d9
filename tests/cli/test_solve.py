import gc
import json

import pytest

from caei.cli import main

GOODS = """\
kind: divisible
supply: {cpu: 64, memory: 256Gi}
agents:
  - {name: train, demand: {cpu: 8, memory: 32Gi}, count: 3}
  - {name: "grüß\\e[2J", demand: {cpu: 48}}
"""
BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(60))


@pytest.fixture
def solve(tmp_path, capsys):
    def run(text, *flags, encoding="utf-8", newline="\n"):
        (tmp_path / "in.yaml").write_text(text, encoding, newline=newline)
        return main(["solve", str(tmp_path / "in.yaml"), *flags]), *capsys.readouterr()

    yield run
    gc.enable()


def test_the_table_shows_who_is_served_and_keeps_names_harmless(solve):
    code, out, _ = solve(GOODS)
    assert code == 0
    assert "3 of 4 agents served; the most possible" in out
    assert "grüß\\x1b[2J   no" in out


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_json_is_the_same_however_the_file_was_saved(solve, encoding):
    out = solve(GOODS, "--json", encoding=encoding, newline="\r\n")[1]
    assert out == solve(GOODS, "--json")[1]
    result = json.loads(out)
    assert (result["served"], result["optimal"]) == (["train-1", "train-2", "train-3"], True)
    assert sum(each.get("cpu", 0) for each in result["allocation"].values()) == 64


def test_a_cake_from_json(solve):
    problem = {"kind": "cake", "cake": [0, 24], "agents": [{"name": "etl", "demand": [[2, 4]]}]}
    result = json.loads(solve(json.dumps(problem), "--json")[1])
    assert {"from": 2, "to": 4, "price": 1} in result["prices"]
    assert result["allocation"] == {"etl": [[0, 24]]}


def test_yaml_does_not_reinterpret_names_or_numbers(solve):
    text = "kind: divisible\nsupply: {on: 010}\nagents: [{name: no, demand: {on: 9}}]"
    assert json.loads(solve(text, "--json")[1])["allocation"] == {"no": {"on": 10}}


def test_no_caei_is_exit_1(solve):
    text = "kind: discrete\nsupply: {fpga: 1}\nagents: [{name: a, demand: [fpga], count: 2}]"
    code, _, err = solve(text, "--method=any")
    assert code == 1
    assert "'fpga' is over-demanded" in err


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (GOODS.replace("cpu: 8", "cpu: -8"), "agent 'train-1', 'cpu': -8 is negative"),
        (GOODS.replace("cpu: 64", "cpu: .nan"), "supply of 'cpu': '.nan' is not a number"),
        (GOODS.replace("cpu: 64", "cpu: 1e99"), "between 1e-60 and 1e60"),
        (GOODS.replace("cpu: 8", "CPU: 8"), "unknown good 'CPU'; did you mean 'cpu'"),
        (GOODS.replace("grüß\\e[2J", "train-2"), "agents[1]: duplicate name 'train-2'"),
        (GOODS.replace("memory: 32Gi", "cpu: 1"), "line 4: duplicate key 'cpu'"),
        (GOODS.replace("count: 3", "count: 999999999"), "agents[0]: count must be"),
        (GOODS.replace("count", "cuont"), "agents[0]: unknown key 'cuont'"),
        ("kind: cake\nagents: [{name: a, demand: [[0.5, 0.2]]}]", "[0.5, 0.2] is reversed"),
        ("kind: cake\nagents: [{name: a, demand: [[0, 2]]}]", "leaves the cake"),
        ("kind: cake\nagents: [{name: a, demand: [[0, 0:30]]}]", "'0:30' is not a quantity"),
        ("kind: discrete\nsupply: {a: 1.5}\nagents: [{name: a, demand: []}]", "not a whole"),
        ('{"kind": "cake", "kind": "cake"}', "duplicate key 'kind'"),
        ("kind: cake\nagents: []", "at least one agent"),
        ("", "the file is empty"),
        ("[" * 70, "levels deep"),
        (BOMB, "aliases expand"),
    ],
    ids=lambda text: text[-24:],
)
def test_a_bad_file_is_exit_2_with_the_place_and_the_cause(solve, text, message):
    code, out, err = solve(text)
    assert (code, out) == (2, "")
    assert "in.yaml: " in err
    assert message in err
