"""Files that are read in pieces, and files that are too large to read."""

import gzip
import json
import subprocess
import sys

import pytest
import yaml

from caei import files
from caei.errors import InputError
from caei.files import Limit, open_text
from caei.kube.objects.pods import NO_DRIVERS
from caei.simulator.formats import dump, items, limits, swf, table_files, tables
from caei.simulator.formats.detect import read_workload
from tests.support import manifests
from tests.support.controller import CAEI
from tests.support.simulation import starts

MIB = 2**20
NODES = "name,cpu\nn1,4\n"
HEADER = "name,submit,duration,tenant,pods,cpu\n"
JOBS = HEADER + "".join(f"j{n},{n},9,t{n},{n + 1},{n + 1}m\n" for n in range(9))
SWF = "".join(f"{n} 0 0 9 {4 * n} -1 -1 -1 -1 -1 1 {n}{' -1' * 6}\n" for n in range(1, 10))
SACCT = "JobID|Account|Submit|Elapsed|AllocTRES\n" + "".join(
    f"{n}|t{n}|0|9|cpu=1,node={n}\n" for n in range(1, 10)
)
PHILLY = "timestamp,duration,num_gpus,cluster\n" + "".join(f"0,9,{n},t{n}\n" for n in range(1, 10))
OBJECTS = [manifests.node("a"), *(manifests.pod(f"p{n}", priority=1234) for n in range(3))]
CAKE = "kind: cake\nagents: [{name: a, count: 900000, demand: [%s]}]\n"
# One process for all the cases, since most of a refusal's time goes to imports.
UNDER_CAP = """
import json, resource, sys
resource.setrlimit(resource.RLIMIT_AS, (2**31, 2**31))
from caei.cli import main
for arguments in json.load(sys.stdin):
    print("", main(arguments), end="\\0", file=sys.stderr)
"""


def packed(start, piece="", mebibytes=0, encoding="utf-8"):
    """A small gzip file of many members, in which `piece` is repeated to fill that size."""
    data = piece.encode(encoding)
    member = gzip.compress(data * (MIB // max(1, len(data))), 1)
    return gzip.compress(start.encode(encoding), 1) + member * mebibytes


TOO_LARGE = {
    "short rows": ("jobs", (HEADER, "a,0,1\n", 100), "3,500,000 rows"),
    "blank lines": ("jobs", (HEADER, "\r", 900), "3,500,000 rows"),
    "comments": ("jobs", (SWF, ";\n", 900), "3,500,000 rows"),
    "UTF-32": ("jobs", ("\ufeff" + SACCT, "1|a\n", 900, "utf-32-le"), "3,500,000 rows"),
    "endless line": ("jobs", ("", "x", 1900), "1,048,576 characters in one row"),
    "endless row": ("jobs", (HEADER, '"\n"' + ",a" * 99 + ",", 9), "1,048,576 characters in"),
    "wide rows": ("jobs", (HEADER, "," * 9999 + "\n", 150), "150,000,000 cells"),
    "wide header": ("jobs", ("name" + ",a" * 300,), "256 columns"),
    "rows of nodes": ("nodes", (NODES, "n,1\n", 60), "200,000 rows of nodes"),
    "bytes of nodes": ("nodes", (NODES, "n" * 999 + "\n", 99), "64 MiB"),
    "blanks": ("snapshot", ("", " ", 1900), "8,388,608 characters in one object"),
    "huge object": ("snapshot", ('{"items": [{"a": "', ":", 40), "8,388,608 characters in"),
    "YAML comments": ("snapshot", ("items:\n", "# c:\n", 40), "8,388,608 characters in"),
    "tiny values": (
        "snapshot",
        ('{"items": [[', "," * 999 + ":", 200),
        "200,000,000 lines and commas",
    ),
    "nesting": ("snapshot", ('{"items": [', "[", 1), "64 levels"),
    "tiny values to solve": ("solve", ('{"a": [', "[],", 60), "16,000,000 keys and values"),
    "counts": ("solve", ((CAKE % "" + "---\n") * 99,), "1,000,000 agents"),
    "intervals": ("solve", (CAKE % ("[0, 1]," * 99),), "5,000,000 amounts"),
    "config": ("config", ("", " ", 1900), "1 MiB"),
}


@pytest.fixture(scope="module")
def refusals(tmp_path_factory):
    directory, commands = tmp_path_factory.mktemp("large"), []
    (directory / "nodes").write_text(NODES)
    (directory / "jobs").write_text(JOBS)
    for name, (flag, contents, _) in TOO_LARGE.items():
        (path := directory / name).write_bytes(packed(*contents))
        both = [f"--{each}={directory / each}" for each in ("nodes", "jobs")]
        flags = [*both * (flag != "snapshot"), f"--{flag}={path}"]
        commands.append(["solve", str(path)] if flag == "solve" else ["simulate", *flags])
    run = [sys.executable, "-c", UNDER_CAP]
    err = subprocess.run(run, input=json.dumps(commands), capture_output=True, text=True).stderr
    return dict(zip(TOO_LARGE, err.split("\0"), strict=False))


@pytest.mark.parametrize("name", TOO_LARGE)
def test_too_large_a_file_is_refused_by_its_limit_within_2_gib(refusals, name):
    assert f"the limit of {TOO_LARGE[name][2]}" in refusals[name]
    assert refusals[name].endswith(" 2")


@pytest.mark.parametrize("jobs", [JOBS, SWF, SACCT, PHILLY], ids=["csv", "swf", "sacct", "philly"])
@pytest.mark.parametrize("name", ["TENANTS", "PODS", "AMOUNTS", "_SHAPES", "_PODS_OF_SHAPES"])
def test_every_reader_counts_what_it_keeps(simulate, monkeypatch, jobs, name):
    limit = getattr(limits, name)
    for module in [each for key, each in sys.modules.items() if key.startswith("caei.simulator")]:
        if getattr(module, name, None) is limit:
            monkeypatch.setattr(module, name, limit._replace(most=5))
    code, _, err = simulate(nodes="name,cpu,gpus\nn1,4,8\n", jobs=jobs)
    assert (code, f"the limit of 5 {limit.unit}" in err) == (2, True), err


@pytest.mark.parametrize(
    ("module", "name"),
    [(items, "_OBJECTS"), (items, "_ANCHORED"), (dump, "_READ_BYTES"), (files, "_GZIP_MEMBERS")],
)
def test_a_dump_is_counted_too(simulate, monkeypatch, module, name):
    monkeypatch.setattr(module, name, Limit(2, "things"))
    text = yaml.dump({"items": OBJECTS * 2})
    code, _, err = simulate(snapshot=packed(text, "", 3))
    assert (code, "the limit of 2 things" in err) == (2, True), err


def test_what_the_cache_keeps_of_a_dump_is_limited(simulate, monkeypatch):
    monkeypatch.setattr(dump, "_KEPT_VALUES", Limit(20_000, "values"))
    pods = [manifests.pod(p, labels={f"{p}-{n}": f"{n}" for n in range(50_000)}) for p in "abc"]
    code, _, err = simulate(snapshot=json.dumps({"items": [OBJECTS[0], *pods]}))
    assert (code, "the limit of 20,000 values" in err) == (2, True), err


def test_running_out_of_memory_is_exit_2(simulate, monkeypatch):
    monkeypatch.setattr(swf, "swf_jobs", lambda *_: bytes(2**62))
    code, _, err = simulate(jobs=SWF)
    assert (code, "limit on the process's memory" in err) == (2, True)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_text_is_the_same_wherever_its_pieces_end(tmp_path, monkeypatch, encoding, pack):
    monkeypatch.setattr(files, "_CHUNK_BYTES", 3)
    (tmp_path / "text").write_bytes(pack("a\r\nbb\r\nccc\r\rÃ¤ and ä\n".encode(encoding)))
    with open_text(tmp_path / "text", MIB, "cp1252") as file:
        limits.check_rows(file, Limit(5, "rows"))
        assert list(file.lines()) == ["a", "bb", "ccc", "", "Ã¤ and ä"]


@pytest.mark.parametrize("size", [1, 7, 100])
@pytest.mark.parametrize(
    "text",
    [
        json.dumps({"n": 12.5e100, "items": OBJECTS, "kind": "List"}, indent=1),
        yaml.dump({"items": OBJECTS}),
        yaml.dump({"items": OBJECTS}, default_flow_style=True),
        "\n---\n".join(map(json.dumps, [{"items": OBJECTS[:2]}, *OBJECTS[2:]])),
    ],
    ids=["json", "yaml", "flow", "documents"],
)
def test_a_dump_is_the_same_wherever_its_pieces_end(tmp_path, monkeypatch, text, size):
    monkeypatch.setattr(files, "_CHUNK_BYTES", size)
    (tmp_path / "dump").write_text(text)
    with open_text(tmp_path / "dump", MIB) as file:
        assert list(items.read_items(file)) == OBJECTS


def test_a_long_dump_is_read_and_one_that_is_cut_short_names_the_line(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "_CHUNK_BYTES", 50)
    monkeypatch.setattr(items, "_OBJECT_LENGTH", Limit(900, "characters"))
    text = '{"items": [\n' + ",\n".join(map(json.dumps, OBJECTS * 9))
    (tmp_path / "dump").write_text(text + "]}")
    assert len(dump.read_dump(tmp_path / "dump", NO_DRIVERS)[0].submissions) == 3
    (tmp_path / "dump").write_text(text)
    with pytest.raises(InputError, match="line 37: expected ']'"):
        dump.read_dump(tmp_path / "dump", NO_DRIVERS)


def test_a_table_is_the_same_in_many_blocks(tmp_path, monkeypatch):
    (tmp_path / "nodes").write_text(NODES)
    (tmp_path / "jobs").write_text(JOBS + "short,0,9\nTotal,,81\nmade by hand\n")
    whole = read_workload(tmp_path / "nodes", tmp_path / "jobs")
    monkeypatch.setattr(table_files, "_BLOCK_SIZE", 1)
    monkeypatch.setattr(tables, "_MAX_REMEMBERED", 1)
    assert read_workload(tmp_path / "nodes", tmp_path / "jobs") == whole
    assert len(whole.submissions) == 10


def test_equal_jobs_share_their_pods(tmp_path):
    (tmp_path / "nodes").write_text(NODES)
    (tmp_path / "jobs").write_text(HEADER + "a,0,9,t,5000,1\nb,0,9,t,5000,1000m\n")
    first, second = read_workload(tmp_path / "nodes", tmp_path / "jobs").submissions
    assert first.job.pods is second.job.pods


def test_a_log_may_come_through_a_pipe():
    command = [*CAEI, "simulate", "--json", "--policy=fifo", "--jobs=/dev/stdin"]
    assert len(starts(subprocess.check_output(command, input=packed(SWF)))["fifo"]) == 9
