"""Slurm's and SWF logs as real sites have them."""

import json
import math

import pytest

from caei.simulator.formats.detect import read_workload
from caei.simulator.workload import GPU
from tests.support.simulation import starts

DAY = "2026-05-04T"


def sacct(header, *rows):
    """A log in which @ stands for the day."""
    return "\n".join([header, *rows, ""]).replace("@", DAY)


def swf(*rows):
    """Each row is a job's number, submit time, wait, run time, processors and status."""
    lines = ("{} {} {} {} {} -1 -1 -1 -1 -1 {} 1 1 -1 -1 -1 -1 -1\n".format(*row) for row in rows)
    return "; MaxProcs: 8\n" + "".join(lines)


@pytest.fixture
def read(tmp_path):
    def run(jobs, nodes=None):
        (tmp_path / "jobs").write_text(jobs)
        (tmp_path / "nodes").write_text(nodes or "")
        return read_workload(nodes and tmp_path / "nodes", tmp_path / "jobs")

    return run


def jobs_of(workload):
    return {each.job.key: each.job for each in workload.submissions}


def test_a_job_queues_from_when_it_is_eligible(read):
    log = sacct(
        "JobID|Submit|Eligible|Start|Elapsed|AllocTRES",
        "1_0|@09:00:00|@09:00:00|@09:00:00|08:00:00|cpu=1",
        "1_1|@09:00:00|@17:00:00|@17:00:10|01:00:00|cpu=1",
        "2|@09:01:00|Unknown|@09:03:00|01:00:00|cpu=1",
        "3|@09:02:00|@12:00:00|@10:00:00|01:00:00|cpu=1",
    )
    workload = read(log)
    assert [job.created for job in jobs_of(workload).values()] == [0, 8 * 3600, 60, 3600]
    assert list(workload.logged_waits) == [0, 10, 120, 0]
    assert "no column Eligible" not in str(workload.notes)
    assert "no column Eligible" in str(read(log.replace("Eligible", "End")).notes)


def test_exports_that_overlap_count_a_run_once(read):
    header = "JobID|Submit|Start|Elapsed|AllocTRES"
    first = sacct(header, "1|@09:00:00|@09:00:00|00:10:00|cpu=1")
    rows = "1|@09:00:00|@09:00:00|01:00:00|cpu=1", "1|@09:00:00|@11:00:00|00:01:00|cpu=1"
    workload = read(first + sacct(header, *rows))
    assert [each.duration for each in workload.submissions] == [3600, 60]
    assert (len(workload.nodes), "a later row repeats: 1" in str(workload.notes)) == (1, True)


def test_a_run_is_kept_if_only_its_repeat_is_unreadable(read):
    rows = (f"1|@09:00:00|@09:00:00|60|cpu=1|{limit}" for limit in ("10", "1x0"))
    workload = read(sacct("JobID|Submit|Start|Elapsed|AllocTRES|Timelimit", *rows))
    assert [job.run_time for job in jobs_of(workload).values()] == [600]
    assert "unreadable timelimit" in str(workload.notes)


@pytest.mark.parametrize("day", ["2026-10-25T", "2026-10-25 ", "25.10.2026 "])
def test_a_start_before_its_submission_is_no_wait_in_any_form_of_date(read, day):
    rows = f"1|{day}02:40:00|{day}02:10:00|60|cpu=1", f"2|{day}02:40:00|{day}02:41:00|60|cpu=1"
    workload = read(sacct("JobID|Submit|Start|Elapsed|AllocTRES", *rows))
    assert list(workload.logged_waits) == [0, 60]
    assert "in 1 row the start is before" in str(workload.notes)


@pytest.mark.parametrize(
    ("start", "elapsed", "note"),
    [("@02:10:00", "60", "with TZ=UTC"), ("@02:40:00", "5", "ran for different times")],
)
def test_times_that_a_replay_cannot_follow_are_noted(read, start, elapsed, note):
    header, first = "JobID|Submit|Start|Elapsed|AllocTRES", "1+0|@02:40:00|@02:40:00|60|cpu=1"
    assert note in str(read(sacct(header, first, f"1+1|@02:40:00|{start}|{elapsed}|cpu=1")).notes)
    assert note not in str(read(sacct(header, first, first.replace("+0", "+1"))).notes)


@pytest.mark.parametrize("text", ['{\n  "kind": "List"\n}', '[{"name": "a"}]'])
@pytest.mark.parametrize("flag", ["jobs", "nodes", "tenants"])
def test_json_in_place_of_a_table_is_called_that(simulate, flag, text):
    code, _, err = simulate(**{"jobs": swf((1, 0, 0, 60, 1, 1)), flag: text})
    assert (code, "this is JSON" in err) == (2, True)


def test_actual_has_the_logs_own_starts_even_on_too_few_nodes(simulate):
    log = swf((1, 100, 7, 600, 8, 1), (2, 110, 50, 600, 8, 1), (3, 120, -1, 60, 1, 1))
    actual = json.loads(simulate("--json", jobs=log)[1])["actual"]
    assert actual["starts"] == {"1": 7, "2": 60, "3": None}
    assert (actual["mean_wait"], actual["size_mean_waits"]) == (28.5, {"8 cores": 28.5})


@pytest.mark.parametrize(
    ("wait", "flags"),
    [(-1, []), (5, ["--arrival-rate=2"]), (5, ["--load=1"]), (5, ["--every-nth-node=2"])],
)
def test_actual_is_only_for_the_logs_own_arrivals_and_nodes(simulate, wait, flags):
    log = swf((1, 0, wait, 600, 8, 1), (2, 60, wait, 600, 8, 1))
    assert "actual" not in starts(simulate("--json", *flags, jobs=log)[1])
    code, _, err = simulate("--policy=actual", *flags, jobs=log)
    assert (code, "actual needs a Slurm or SWF log" in err) == (2, True)


POOLS = sacct(
    "JobID|Partition|Submit|Start|Elapsed|AllocTRES",
    "1|gpu|@09:00:00|@09:00:00|01:00:00|cpu=4,gres/gpu:a100=4,gres/gpu=4",
    "2|gpu|@09:00:00|@10:00:00|01:00:00|cpu=4,gres/gpu:a100=4,gres/gpu=4",
    "3|gpu|@09:10:00|@09:10:00|00:10:00|cpu=4,gres/gpu:t4=4,gres/gpu=4",
    "4|cpu|@09:00:00|@09:00:00|00:30:00|cpu=64",
    "5|cpu|@09:00:00|@09:30:00|00:30:00|cpu=1",
)
IN_POOLS = {"1": 0, "2": 3600, "3": 600, "4": 0, "5": 1800}
NODES = """name,cpu,gpus,partition,model
a,64,4,"gpu*,debug",NVIDIA-A100-SXM4
t,64,4,GPU,Tesla T4
c,64,0,cpu,
"""


def test_jobs_keep_to_their_partition_and_gpu_model(replayed):
    found, err = replayed(jobs=POOLS)
    assert found == IN_POOLS
    assert "1, each with 4 cores, 4 GPUs (partition gpu, model a100)" in err
    assert replayed(jobs=POOLS, nodes=NODES) == (IN_POOLS, "")


@pytest.mark.parametrize("policy", ["fifo", "easy"])
@pytest.mark.parametrize("nodes", [{}, {"nodes": "name,gpus,partition\na,8,p\nb,8,q\n"}])
def test_each_partition_has_a_line_of_its_own(simulate, policy, nodes):
    log = sacct(
        "JobID|Partition|Submit|Start|Elapsed|Timelimit|AllocTRES",
        "1|p|0|0|36000|600|gres/gpu=8",
        "2|p|0|36000|600|10|gres/gpu=8",
        "3|q|0|0|600|10|gres/gpu=4",
        "4|q|30|600|600|10|gres/gpu=8",
        "5|q|60|1200|6000|100|gres/gpu=4",
    )
    found = starts(
        simulate("--json", f"--policy={policy}", "--policy=actual", jobs=log, **nodes)[1]
    )
    assert found[policy] == found["actual"]


@pytest.mark.parametrize("model", ["a100", "a100_80gb"])
def test_a_model_is_looked_for_in_the_jobs_partition(replayed, model):
    log = sacct("JobID|Partition|Submit|Elapsed|AllocTRES", f"1|p|0|9|gres/gpu:{model}=1")
    nodes = "name,gpus,partition,model\na,1,p,A100-SXM4-80GB\nb,1,q,a100\n"
    assert replayed(jobs=log, nodes=nodes) == ({"1": 0}, "")


def test_the_guess_has_a_node_for_each_pod_that_took_over_half_of_one(read):
    rows = [f"{n}|0|0|60|gres/gpu=5" for n in range(3)] + ["3|99|99|60|gres/gpu=8"]
    assert len(read(sacct("JobID|Submit|Start|Elapsed|AllocTRES", *rows)).nodes) == 3


def test_a_few_jobs_that_want_what_no_node_has_do_not_cost_the_log(replayed):
    rows = "1|0|9|cpu=1", "2|0|9|cpu=2,gres/gpu=3,node=2"
    found, err = replayed(
        jobs=sacct("JobID|Submit|Elapsed|AllocTRES", *rows), nodes="name,cpu\na,4\n"
    )
    assert (found, "so 1 job can never start" in err) == ({"1": 0, "2": None}, True)
    assert "the GPUs of 1 job do not divide evenly" in err


@pytest.mark.parametrize(
    "text", ["JobID    Elapsed\n-------- --------\n1        01:00\n", f"1|{DAY}09:00:00|9|cpu=1\n"]
)
def test_another_form_of_sacct_gets_the_right_command(simulate, text):
    code, _, err = simulate(jobs=text)
    assert (code, "make it with `TZ=UTC sacct -P" in err) == (2, True)


def test_what_the_nodes_do_not_name_is_said(replayed):
    found, err = replayed(jobs=POOLS, nodes="name,count,cpu,gpus\nn,3,64,4\n")
    assert found["2"] == 0
    assert "No node has the partition cpu, gpu" in err
    assert "No node has the GPU model a100, t4" in err
    found, err = replayed(jobs=POOLS, nodes=NODES.replace("c,64,0,cpu,\n", ""))
    assert (list(found), "in a partition that no node has: 2" in err) == (["1", "2", "3"], True)


@pytest.mark.parametrize(
    ("column", "text", "gpus", "model"),
    [
        ("AllocGRES", "gpu:4", 4, None),
        ("AllocGRES", "mic:1,gpu:K80:4(IDX:0,2-4)", 4, "k80"),
        ("AllocGRES", "gpu:2080ti:2,gpu:t4:2", 4, None),
        ("AllocGRES", "7696487:4", 4, None),
        ("AllocGRES", "(null)", 0, None),
        ("ReqGRES", "gpu:4", 8, None),
        ("ReqGRES", "gpu", 2, None),
        ("ReqGRES", "gpu:t4", 2, "t4"),
    ],
)
def test_older_slurm_has_its_gpus_in_a_column(read, column, text, gpus, model):
    log = sacct(f"JobID|Submit|Elapsed|NCPUS|NNodes|{column}", f"1|@09:00:00|10:00|1.50K|2|{text}")
    job = jobs_of(read(log))["1"]
    assert (len(job.pods), job.demand["cpu"], job.demand.get(GPU, 0)) == (2, 1536_000, gpus)
    assert dict(job.pods[0].constraints.selector).get("model") == model


def test_columns_that_slurm_heeded_are_named_as_ignored(read):
    log = sacct("JobID|Submit|Elapsed|NCPUS|QOS|ReqMem|State", "1|@09:00:00|10:00|1|high|2Gc|DONE")
    assert "columns ignored: qos, reqmem." in str(read(log).notes)


def test_a_bar_in_free_text_stays_in_its_column(read):
    workload = read(
        sacct(
            "JobID|JobName|Account|Submit|Elapsed|AllocTRES|SubmitLine|User|",
            "1|a|b|red|@09:00:00|10:00|cpu=1|sbatch a.sh|ann|",
            f"2|c|blue|@09:00:00|10:00|cpu=2|sort | uniq || {'x' * 200_000}|bob|",
        )
    )
    found = [(job.key, job.tenant, job.user) for job in jobs_of(workload).values()]
    assert found == [("a|b", "red", "ann"), ("c", "blue", "bob")]


def test_a_bar_that_could_be_in_two_columns_costs_its_row(read):
    header = "JobID|Submit|Elapsed|AllocTRES|JobName|Account|Comment"
    workload = read(sacct(header, "1|0|9|cpu=1|a|red|", "2|0|9|cpu=1|b|c|red|d"))
    assert (list(jobs_of(workload)), "a | in a field: 1" in workload.notes[0]) == (["a"], True)


def test_the_parts_of_a_heterogeneous_job_start_together(replayed, read):
    log = sacct(
        "JobID|Submit|Start|Elapsed|Timelimit|AllocTRES",
        "102|@09:00:00|@09:00:00|10:00|10:00|cpu=1,gres/gpu=4",
        "103+0|@09:01:00|@09:10:00|20:00|30:00|cpu=16,node=2",
        "103+0.0|@09:01:00|@09:10:00|20:00||cpu=16,node=2",
        "103+1|@09:01:00|@09:10:00|25:00|40:00|cpu=1,gres/gpu=4",
    )
    assert replayed(jobs=log, nodes="name,cpu,gpus\na,16,0\nb,8,4")[0] == {"102": 0, "103": 600}
    workload = read(log)
    job, duration = workload.submissions[1].job, workload.submissions[1].duration
    assert (len(job.pods), duration, job.run_time) == (3, 1500, 2400)
    assert list(workload.logged_waits) == [0, 540]


GOOD = ["7", "@09:00:00", "@09:00:00", "01:00:00", "02:00:00", "cpu=1"]


@pytest.mark.parametrize("place", [0, 1, 2])
@pytest.mark.parametrize(
    ("column", "text", "cause"),
    [
        (0, "", "unreadable jobid"),
        (1, "Unknown", "unreadable submit"),
        (1, "2026-13-45T09:00:00", "unreadable submit"),
        (1, "3/4/2026 9:00", "unreadable submit"),
        (1, "1970-01-01T01:00:00", "no submit time"),
        (1, "2000-01-01T00:00:00", "years apart"),
        (2, "1970-01-01T00:00:00", "years apart"),
        (2, "2106-02-07T06:28:15", "years apart"),
        (2, "90", "unreadable start"),
        (3, "", "cut short"),
        (3, "INVALID", "unreadable elapsed"),
        (3, "99:99", "unreadable elapsed"),
        (4, "2-x", "unreadable timelimit"),
        (5, "", "unreadable alloctres"),
        (5, "cpu=-1,mem=1G", "unreadable alloctres"),
        (5, "cpu=1,node=9K", "more than 5,000 nodes"),
    ],
)
def test_one_odd_row_is_skipped_and_counted(read, place, column, text, cause):
    rows = ["|".join([*GOOD[:2], start, *GOOD[3:]]) for start in ("@10:00:00", "@11:00:00")]
    rows.insert(place, "|".join([*GOOD[:column], text, *GOOD[column + 1 :]]))
    workload = read(sacct("JobID|Submit|Start|Elapsed|Timelimit|AllocTRES", *rows))
    assert list(jobs_of(workload)) == ["7", "7#2"]
    assert ("skipped 1 row (" in workload.notes[0], cause in workload.notes[0]) == (True, True)


def test_a_log_of_only_odd_rows_is_refused_with_the_cause(simulate):
    code, _, err = simulate(jobs=sacct("JobID|Submit|Elapsed|AllocTRES", "1|@09:00:00|soon|cpu=1"))
    assert (code, "unreadable elapsed, such as 'soon' on line 2" in err) == (2, True)


def test_a_job_that_swf_holds_only_in_parts_is_replayed(read):
    workload = read(
        swf(
            (1, 0, 10, 500, 4, 1),
            (1, 0, 10, 200, 4, 2),
            (2, 60, 20, 100, 2, 2),
            (1, -1, 5, 300, 4, 3),
            (2, -1, 900, 150, 2, 2),
            (2, -1, 900, 50, 2, 4),
        )
    )
    assert [(s.job.key, s.job.created, s.duration) for s in workload.submissions] == [
        ("1", 0, 500),
        ("2", 60, 300),
    ]
    assert list(workload.logged_waits) == [10, 20]
    assert "parts of a job that ran in stretches: 2" in workload.notes[0]


def test_swf_may_have_more_fields_and_an_odd_first_row(read):
    rows = swf((1, 0, 0, 60, 4, 1), (2, 30, -1, 60, 2, 1)).splitlines()[1:]
    workload = read("\n".join(["job submit wait", *(f"{row} {{3,3}} short" for row in rows)]))
    assert list(jobs_of(workload)) == ["1", "2"]
    assert math.isnan(workload.logged_waits[1])
    assert "rows without 18 numbers, such as line 1: 1" in workload.notes[0]
