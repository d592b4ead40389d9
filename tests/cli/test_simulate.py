import json

import pytest

from caei.cli import main
from tests.support import manifests

NODES = "name,cpu,memory\nn1,4,16Gi\n"
JOBS = """\
name,submit,duration,tenant,pods,cpu
first,0,100,<b>,1,3
gang,10,60,b,2,2
small,20,10,b,,500m
never,0,5,b,1,64
"""


@pytest.fixture
def simulate(tmp_path, capsys):
    def run(*flags, encoding="utf-8", **files):
        for name, text in files.items():
            (tmp_path / name).write_text(text, encoding)
            flags += (f"--{name}={tmp_path / name}",)
        return main(["simulate", *flags]), *capsys.readouterr()

    return run


def starts(out):
    return {name: result["starts"] for name, result in json.loads(out).items()}


def test_each_policy_decides_once_per_interval(simulate):
    passing = {"first": 0, "gang": 120, "small": 30, "never": None}
    assert starts(simulate("--json", nodes=NODES, jobs=JOBS)[1]) == {
        **dict.fromkeys(["caei-job", "caei-tenant", "backfill", "drf"], passing),
        "fifo": passing | {"small": 180},
    }


def test_drf_serves_the_tenant_with_least(simulate):
    jobs = "name,submit,duration,tenant,cpu\na1,0,99,a,2\na2,0,99,a,2\nb1,0,99,b,2\n"
    found = starts(simulate("--json", nodes=NODES, jobs=jobs)[1])
    assert (found["drf"]["b1"], found["backfill"]["b1"]) == (0, 120)


def test_a_spreadsheets_csv_reads_the_same(simulate):
    saved = (
        "sep=;\r\n" + JOBS.replace(",", "; ").replace("name", "Name").replace("cpu", "CPU") + ";;\n"
    )
    clean = simulate("--json", nodes=NODES, jobs=JOBS)[1]
    assert starts(simulate("--json", nodes=NODES, jobs=saved, encoding="utf-16")[1]) == starts(
        clean
    )


@pytest.mark.parametrize(
    ("jobs", "message"),
    [
        (JOBS.replace("submit", "sumbit"), "no column 'submit'"),
        (JOBS.replace("cpu", "cpus"), "no resource 'cpus'; did you mean 'cpu'"),
        (JOBS.replace("small", "gang"), "line 4, column 'name': 'gang' appears twice"),
        (JOBS.replace("100", "5m"), "line 2, column 'duration'"),
        (JOBS.replace("500m", "-1"), "line 4, column 'cpu'"),
        (JOBS.replace("b,2,2", "b,99999999,2"), "line 3, column 'pods'"),
        (JOBS.replace("500m", "0,5"), "line 4: a cell has no column name"),
        ("", "expected a row of column names"),
    ],
    ids=range(8),
)
def test_a_bad_csv_names_the_place(simulate, jobs, message):
    code, _, err = simulate(nodes=NODES, jobs=jobs)
    assert code == 2
    assert message in err


def test_the_alibaba_files_are_read_as_they_are(simulate):
    nodes = "sn,cpu_milli,memory_mib,gpu,model\nn0,8000,1024,1,T4\nn1,8000,1024,1,V100\n"
    jobs = (
        "name,cpu_milli,memory_mib,num_gpu,gpu_spec,creation_time,deletion_time,scheduled_time\n"
        "p0,1000,1,1,V100|A10,0,70,10\np1,1000,1,1,V100,0,5,\n"
    )
    out = simulate("--json", "--policy=fifo", nodes=nodes, jobs=jobs)[1]
    assert starts(out) == {"fifo": {"p0": 0, "p1": 60}}


def test_a_dump_of_a_cluster_shows_what_would_start_now(simulate):
    pods = [manifests.pod("runs", 2, gates=(), nodeName="a"), manifests.pod("large", 3)]
    items = [manifests.node("a"), *pods, manifests.pod("ungated", 2, gates=())]
    out = simulate("--json", "--policy=caei-job", snapshot=json.dumps({"items": items}))[1]
    assert starts(out) == {"caei-job": {"default/large": None, "default/ungated": 0}}


def test_the_report_needs_nothing_else_and_keeps_names_as_text(simulate, tmp_path):
    _, table, _ = simulate(f"--report={tmp_path}/r.html", nodes=NODES, jobs=JOBS)
    page = (tmp_path / "r.html").read_text()
    assert "3/4" in table
    assert page.count("<svg") == 9
    assert "&lt;b&gt;" in page
    assert not any(each in page for each in ("<b>", "<script", "src=", "href="))


def test_a_dump_counts_aloud_what_no_round_could_admit(simulate):
    pods = [manifests.pod("held", gates=("example.com/data",)), manifests.member("half", "h")]
    gang = [manifests.member("one"), manifests.member("two")]
    dump = json.dumps({"items": [manifests.node("a"), *pods, *gang]})
    _, out, err = simulate("--json", "--policy=caei-job", snapshot=dump)
    assert starts(out) == {"caei-job": {"default/one": 0}}
    assert "1 other_gate, 1 gang_incomplete" in err
