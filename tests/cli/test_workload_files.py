"""One workload, as people write it and as other schedulers log it."""

import gzip
import math

import pytest

from caei.simulator.formats.detect import read_workload

NODES = "name,cpu,memory,nvidia.com/gpu\nn1,32,128Gi,4\nn2,32,128Gi,4\n"
JOBS = """\
name,submit,duration,tenant,cpu,memory,nvidia.com/gpu
x,0,9000,red,4,16Gi,4
y,90,1200,blue,4,16Gi,4
z,180,3600,red,4,16Gi,2
"""
STARTS = {"x": 0, "y": 90, "z": 1290}
SACCT = """\
JobID|JobName|Account|Submit|Start|Elapsed|AllocTRES
7|x|red|2026-05-04T23:59:00|2026-05-04T23:59:00|02:30:00|cpu=4,gres/gpu:t4=4,mem=16G,node=1
7.0|"step|red|2026-05-04T23:59:00|2026-05-04T23:59:00|02:30:00|cpu=4,gres/gpu=4,mem=16G,node=1
8_1|y|blue|2026-05-05T00:00:30|2026-05-05T00:00:30|20:00|cpu=4,gres/gpu=4,gres/gpu:t4=4,mem=16G
9|z|red|2026-05-05T00:02:00|2026-05-05T00:20:30|0-01:00:00|cpu=4,gres/gpu=2,mem=1.5G,node=2
10_[1-9]|w|red|2026-05-05T00:03:00|Unknown|00:00:00|
11|v|red|2026-05-05T00:03:00|2026-05-05T00:03:00|INVALID|cpu=1
"""
SWF = """\
; Computer: a small one, from 1993
; MaxProcs: 8
 1 1000 -1 9000 4 -1 -1 -1 -1 -1 1 1 1 -1 -1 -1 -1 -1
 2 1090 -1 1200 -1 -1 -1 4 -1 -1 1 2 1 -1 -1 -1 -1 -1
 3 1180 -1 3600 2 -1 -1 -1 -1 -1 1 1 1 -1 -1 -1 -1 -1
 4 1200 -1 -1 2 -1 -1 -1 -1 -1 5 1 1 -1 -1 -1 -1 -1
"""


def with_times(*times):
    lines = (line.split(",") for line in JOBS.splitlines())
    pairs = zip(lines, ["submit", *times], strict=True)
    return "\n".join(",".join([name, time, *rest]) for (name, _, *rest), time in pairs)


SEMICOLONS = JOBS.replace(",", ";")


@pytest.mark.parametrize(
    "nodes",
    [
        "name,count,cpu,memory,nvidia.com/gpu\nn,2,32,128Gi,4\nnone,0,1,1Gi,1",
        "Node,Cores,RAM (GB),GPUs,model,example.com/rack\nn1,32,128,4,T4,r1\nn2,32,128,4,T4,r2",
        f"Our nodes\n\n{NODES}Total,64,256Gi,8\n",
    ],
    ids=["count", "labels", "title and total"],
)
def test_nodes_as_people_write_them(replayed, nodes):
    assert replayed(nodes=nodes, jobs=JOBS)[0] == STARTS


@pytest.mark.parametrize(
    "jobs",
    [
        with_times("2026-05-04 23:59:00", "2026-05-05T00:00:30Z", "2026-05-05T02:02+02:00"),
        with_times("04.05.2026 23:59", "05.05.2026 00:00:30", "05.05.2026 00:02"),
        with_times("5/13/26 11:59 PM", "5/14/26 12:00:30 AM", "5/14/26 12:02 AM"),
        with_times("3/4/2026 9:00", "3/4/2026 9:01:30", "3/4/2026 9:03"),
        with_times("4 May 2026 23:59", "5 May 2026 00:00:30", "5 May 2026 00:02"),
        JOBS.replace("9000", "2h 30m").replace("1200", "00:20:00").replace("16Gi", "16 GB"),
        JOBS.replace("duration", "Duration [min]").replace("9000", "150").replace("1200", "20"),
        JOBS.replace("1200", '"1,200"'),
        SEMICOLONS.replace("1200", "1.200").replace(";4;16", ";3,5;16"),
        SEMICOLONS.replace("1200", "1 200"),
        f"Übersicht\r\n\r\n{SEMICOLONS}".replace("gpu", "gpu;Bemerkung")
        .replace("2\n", "2;größer")
        .encode("latin-1"),
        gzip.compress(JOBS.encode()),
    ],
    ids=range(12),
)
def test_jobs_as_people_write_them(replayed, jobs):
    assert replayed(nodes=NODES, jobs=jobs)[0] == STARTS


@pytest.mark.parametrize(
    ("jobs", "message"),
    [
        (
            SEMICOLONS.replace("1200", "1.200"),
            "line 3, column 'duration': '1.200' could be 1200 or",
        ),
        (JOBS.replace("1200", "20:00"), "could be hours or minutes"),
        (with_times("3/4/2026 9:00", "3/5/2026 9:00", "3/5/2026 9:01"), "the day or the month"),
        (with_times("2026-05-04 09:00", "90", "2026-05-04 09:03"), "line 3, column 'submit'"),
        (JOBS.replace("gpu", "gpus"), "no resource 'nvidia.com/gpus'; did you mean"),
        (JOBS.replace("tenant", "tennant"), "did you mean 'tenant'"),
        (JOBS.replace("16Gi", "16"), "line 2, column 'memory': '16' is 16 bytes"),
        (gzip.compress(JOBS.encode())[:-9], "damaged or cut short"),
        (gzip.compress(JOBS.encode()) + b"more", "damaged or cut short"),
        (with_times("46146.375", "46146.376", "46146.4"), "a spreadsheet's number for a date"),
        (b"PK\x03\x04", "workbook"),
        ("JobID|JobName|AllocCPUS|State\n1|a|4|FAILED\n", "make it with `TZ=UTC sacct -P"),
        ("1 0 0 60 4 -1\n", "rows without 18 numbers, such as line 1"),
    ],
    ids=range(13),
)
def test_what_cannot_be_read_one_way_is_refused_by_name(simulate, jobs, message):
    code, _, err = simulate(nodes=NODES, jobs=jobs)
    assert (code, message in err) == (2, True), err


def test_a_tenant_in_another_letter_case_is_the_same_tenant(tmp_path):
    (tmp_path / "nodes").write_text(NODES)
    (tmp_path / "jobs").write_text(JOBS.replace("3600,red", "3600,Red"))
    workload = read_workload(tmp_path / "nodes", tmp_path / "jobs")
    assert {each.job.tenant for each in workload.submissions} == {"red", "blue"}


def test_sacct_is_read_as_it_comes_and_its_skipped_rows_are_counted(replayed):
    found, err = replayed(nodes=NODES, jobs=SACCT)
    assert found == STARTS
    assert "skipped 3 rows (job steps: 1; jobs that never ran: 1; unreadable elapsed, " in err
    assert "such as 'INVALID' on line 7: 1)" in err


def test_a_log_needs_no_nodes(replayed):
    found, err = replayed(jobs=SACCT)
    assert found == STARTS
    assert "Nodes: 2, each with 4 cores, 16Gi of memory, 4 GPUs" in err
    found, err = replayed(jobs=gzip.compress(SWF.encode()))
    assert found == {"1": 0, "2": 90, "3": 1290}
    assert "jobs with no run time: 1" in err


def test_a_job_of_a_log_is_split_over_the_nodes_that_are_given(replayed):
    assert replayed(nodes="name,count,cpu\nn,4,2", jobs=SWF)[0] == {"1": 0, "2": 90, "3": 1290}


SWF_ROW = "{} 0 0 100 1 -1 -1 1 {} -1 1 1 1 -1 -1 -1 -1 -1\n"
SACCT_ROW = "{}|2026-03-02T09:00:00|00:01:40|{}|cpu=1\n"


def rows(form, *limits):
    return "".join(form.format(n, limit) for n, limit in enumerate(limits, 1))


@pytest.mark.parametrize(
    "text",
    [
        rows(SWF_ROW, 3600, 60, -1),
        "JobID|Submit|Elapsed|Timelimit|AllocTRES\n"
        + rows(SACCT_ROW, "01:00:00", "01:00", "UNLIMITED"),
        "JobID|Submit|Elapsed|TimelimitRaw|AllocTRES\n" + rows(SACCT_ROW, 60, 1, "Partition_Limit"),
        "name,submit,duration,cpu,run-time\n" + rows("j{},0,100,1,{}\n", "1h", 60, ""),
        "Name;Submit;Elapsed;CPU;Run Time (min)\n" + rows("j{};0;100;1;{}\n", 60, 1, "-"),
        "name,submit,runtime,cpu,time_limit\n" + rows("j{},0,100,1,{}\n", "01:00:00", "1m", 0),
    ],
)
def test_declared_run_times_are_read_and_an_overrun_counts_as_declared_exactly(tmp_path, text):
    (nodes := tmp_path / "nodes.csv").write_text("name,cpu\na,4\n")
    (jobs := tmp_path / "jobs").write_text(text)
    found = [(s.duration, s.job.run_time) for s in read_workload(nodes, jobs).submissions]
    assert found == [(100, 3600), (100, 100), (100, math.inf)]
