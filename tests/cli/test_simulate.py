import json

import pytest

from tests.support import manifests, operators
from tests.support.devices import Driver, gpus
from tests.support.simulation import starts

NODES = "name,cpu,memory\nn1,4,16Gi\n"
JOBS = """\
name,submit,duration,tenant,pods,cpu
first,0,100,<b>,1,3
gang,10,60,b,2,2
small,20,10,b,,500m
never,0,5,b,1,64
"""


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
        (JOBS.replace("cpu", "cpuu"), "no resource 'cpuu'; did you mean 'cpu'"),
        (JOBS.replace("small", "gang"), "line 4, column 'name': 'gang' appears twice"),
        (JOBS.replace("100", "5x"), "line 2, column 'duration'"),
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
    assert page.count("<svg") == 7
    assert "&lt;b&gt;" in page
    assert not any(each in page for each in ("<b>", "<script", "src=", "href="))


def test_a_dump_counts_aloud_what_no_round_could_admit(simulate):
    pods = [manifests.pod("held", gates=("example.com/data",)), manifests.member("half", "h")]
    gang = [manifests.member("one"), manifests.member("two")]
    dump = json.dumps({"items": [manifests.node("a"), *pods, *gang]})
    _, out, err = simulate("--json", "--policy=caei-job", snapshot=dump)
    assert starts(out) == {"caei-job": {"default/one": 0}}
    assert "1 other_gate, 1 gang_incomplete" in err


PHILLY = """\
timestamp,duration,num_gpus,gpu_time,cluster
2017-10-09 08:00:00,600.0,12,7200.0,b
2017-10-09 07:00:00,7200.0,8,57600.0,a
2017-10-09 07:00:00,60.0,1,60.0,a
"""
TWO_NODES = "name,nvidia.com/gpu\nn1,8\nn2,8\n"


def test_the_philly_file_is_read_as_it_is(simulate):
    assert starts(simulate("--json", "--policy=drf", jobs=PHILLY)[1]) == {
        "drf": {"job-1": 3600, "job-2": 0, "job-3": 0}
    }
    result = json.loads(simulate("--json", "--policy=drf", nodes=TWO_NODES, jobs=PHILLY)[1])["drf"]
    assert result["over_8_gpus_mean_wait"] == 3600
    assert result["large_job_mean_wait"] == 3600 / 2
    assert result["per_gpu_mean_wait"] == pytest.approx(3600 * 12 / 21)
    assert (result["within_share_mean_wait"], result["work_lost"], result["runs"]) == (0, 0, {})


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2017-10-09 08:00:00", "noon", "line 2, column 'timestamp'"),
        (",12,", ",0,", "line 2, column 'num_gpus'"),
        (",60.0,1", ",-1,1", "line 4, column 'duration'"),
        ("cluster", "vc", "no column 'cluster'"),
        ("2017-10-09 08:00:00", "", "line 2, column 'timestamp': is empty"),
        ("num_gpus", "num_gups", "is it misspelt as 'num_gups'"),
    ],
)
def test_a_bad_philly_file_names_the_place(simulate, old, new, message):
    code, _, err = simulate(jobs=PHILLY.replace(old, new))
    assert code == 2
    assert message in err


@pytest.mark.parametrize(
    ("flags", "column", "kept"),
    [((), "", 0), (("--checkpoint-interval=5m",), "", 900), ((), "600", 600)],
)
def test_a_stopped_job_queues_again_from_its_last_checkpoint(simulate, flags, column, kept):
    jobs = (
        "name,submit,duration,tenant,nvidia.com/gpu,checkpoint\n"
        f"old,0,9000,a,8,\nyoung,30,3000,a,8,{column}\nnew,1020,600,b,8,\n"
    )
    files = {"nodes": TWO_NODES, "jobs": jobs, "config": "preemption: true"}
    out = simulate("--json", "--policy=caei-tenant", *flags, **files)[1]
    result = json.loads(out)["caei-tenant"]
    assert result["runs"] == {"young": [[30, 1020], [1650, 1650 + 3000 - kept]]}
    assert result["starts"] == {"old": 0, "young": 30, "new": 1050}
    assert result["mean_wait"] == (30 + 630) / 3
    assert result["work_lost"] == pytest.approx((990 - kept) / 12600)


RACKS = "name,cpu,label:Rack\na1,1,a\na2,1,a\nb1,1,b\n"


@pytest.mark.parametrize(
    ("column", "start", "split"), [("preferred", 0, 0.5), ("required", None, 0)]
)
def test_nodes_have_labels_and_split_gangs_are_counted(simulate, column, start, split):
    jobs = f"name,submit,duration,pods,cpu,{column}-topology\n"
    jobs += "three,0,9,3,1,Rack\ntwo,60,9,2,1,rack\n"
    for result in json.loads(simulate("--json", nodes=RACKS, jobs=jobs)[1]).values():
        assert result["starts"] == {"three": start, "two": 60}
        assert result["gangs_split"] == split
    assert "GANGS SPLIT" in simulate(nodes=RACKS, jobs=jobs)[1]
    code, _, error = simulate(nodes=RACKS, jobs=jobs.replace("Rack", "rak"))
    assert (code, "no node has the label 'rak'" in error) == (2, True)


ROWS = "name,count,cpu,hall,row\nax,3,1,a,x\nay,1,1,a,y\nbx,1,1,b,x\n"
SLICED = "name,submit,duration,pods,cpu,slice-required-topology,slice-size\n"


def test_slices_are_placed_by_the_configs_levels(simulate, tmp_path):
    def starts(*flags):
        jobs = SLICED + "twos,0,9,4,1,row,2\nthrees,60,9,4,1,row,3\n"
        results = json.loads(simulate("--json", *flags, nodes=ROWS, jobs=jobs)[1])
        return next(iter(results.values()))["starts"]

    (config := tmp_path / "config.yaml").write_text("topologyLevels: [hall, row]")
    assert starts() == {"twos": 0, "threes": 60}
    assert starts("--config", str(config)) == {"twos": None, "threes": 60}


@pytest.mark.parametrize(
    ("cells", "words"),
    [
        ("4,1,row,", "needs a slice-size of 1 or more"),
        ("4,1,,2", "needs a slice-required-topology too"),
        ("4,1,rwo,2", "no node has the label 'rwo'"),
        ("2000,1,row,1", "at most 1024 slices"),
    ],
)
def test_a_faulty_slice_is_refused(simulate, cells, words):
    code, _, error = simulate(nodes=ROWS, jobs=f"{SLICED}j,0,9,{cells}\n")
    assert code == 2
    assert words in error


def test_a_snapshot_counts_devices_and_reads_gang_owners(simulate):
    driver = Driver("test")
    items = [*driver.classes(), *driver.host("a", gpus(3)), operators.pytorch()]
    items += [*operators.pytorch_pods(), manifests.pod("alone", gpu=3)]
    out = simulate("--json", "--policy=caei-job", snapshot=json.dumps({"items": items}))[1]
    assert sorted(starts(out)["caei-job"].values(), key=str) == [0, None]


def test_the_api_servers_own_lists_name_the_kind_only_once(simulate):
    def listed(kind, item):
        del item["kind"]
        return json.dumps({"kind": f"{kind}List", "apiVersion": "v1", "items": [item]})

    dump = listed("Node", manifests.node("a")) + "\n" + listed("Pod", manifests.pod("p"))
    out = simulate("--json", "--policy=fifo", snapshot=dump)[1]
    assert starts(out) == {"fifo": {"default/p": 0}}
