"""The sentences that open the simulator's report, and the replays behind them."""

import json
import multiprocessing
import os

import pytest

from caei.admission.model.snapshot import Policy
from caei.simulator.generator import generate
from caei.simulator.replay import policies, replay, side_by_side
from tests.support.simulation import starts

NODES = "name,nvidia.com/gpu\nn,8\n"


def log(*jobs):
    """Each job is an account, a submit time, a start time, a run time in seconds, and GPUs."""
    rows = (
        f"{n}|{account}|{submit}|{start}|{run}|{run // 60}|gres/gpu={gpus}\n"
        for n, (account, submit, start, run, gpus) in enumerate(jobs)
    )
    return "JobID|Account|Submit|Start|Elapsed|Timelimit|AllocTRES\n" + "".join(rows)


# Slurm ran these in order. Vision's 6 jobs came a minute before speech's one.
FLOOD = log(*(("vision", 0, 600 * n, 600, 8) for n in range(6)), ("speech", 60, 3600, 120, 8))


@pytest.fixture
def said(simulate):
    def run(*flags, **files):
        code, out, err = simulate(*flags, **files)
        assert code == 0, err
        return " ".join(out.partition("Jobs: ")[0].split())

    return run


def test_it_names_who_gains_and_who_loses(said):
    text = said(jobs=FLOOD, nodes=NODES)
    assert text.startswith("Beside EASY backfill (easy), caei wins: the mean wait falls from 29m")
    assert "Of 2 tenants, 1 waits less and 1 waits longer." in text
    assert "Tenant speech gains most in total: its mean falls from 59m to 9m, over 1 job." in text
    assert "Tenant vision loses most in total: its mean rises from 25m to 26m" in text
    assert "Beside what really happened (actual), caei wins" in text
    assert "Trust this comparison less" not in text


def test_it_says_so_when_caei_loses(said):
    jobs = log(*(("vision", 0, 120 * n, 120, 8) for n in range(6)), ("speech", 60, 720, 3600, 8))
    jobs += "9|vision|0|0|60|1|gres/gpu=1\n"
    text = said(jobs=jobs, tenants="name,weight\nspeech,1000\n", nodes=NODES)
    assert text.startswith("Beside EASY backfill (easy), caei loses: the mean wait rises")
    assert "Here caei is caei-tenant" in text
    assert "With `incomes: job` in --config, the mean wait is" in text
    assert "Jobs with 1 GPU wait longer" in text


def test_caei_takes_no_credit_for_what_no_replay_has(said):
    late = log(*(("vision", 0, 9000 + 600 * n, 600, 8) for n in range(6)))
    text = said(jobs=late, nodes=NODES)
    assert text.startswith("Beside EASY backfill (easy), caei makes little difference")
    assert "Trust this comparison less: easy too differs from the log, with a mean of 25m" in text


def test_jobs_that_never_start_are_named_and_count_on_neither_side(said):
    jobs = FLOOD + "wide|speech|0|90000|60|1|gres/gpu=16\n"
    text = said(jobs=jobs, nodes=NODES)
    assert text.startswith("Of 8 jobs, 1 never started under caei (wide)")
    assert "(easy), caei wins: the mean wait falls from 29m" in text
    assert "(actual) there is no fair comparison, since caei runs 1 job fewer" in text
    assert said(jobs=log(("a", 0, 0, 60, 16)), nodes=NODES).startswith("No job starts under caei")


def test_caei_does_not_win_by_leaving_a_tenant_out(said):
    jobs = FLOOD.replace("|2|gres/gpu=8", "|2|gres/gpu=4")
    text = said(jobs=jobs, nodes=NODES, tenants="name,limit\nvision,4\n")
    assert text.startswith("Of 7 jobs, 6 never started")
    assert ("That affects vision" in text, "wins" in text) == (True, False)
    assert "Only caei heeds the limits" in text


def test_caei_does_not_win_by_leaving_out_one_job_that_is_most_of_the_work(said, simulate):
    small = (("speech", 60, 36_000 + 600 * n, 600, 4) for n in range(30))
    jobs = log(("vision", 0, 0, 36_000, 8), *small)
    files = {"jobs": jobs, "nodes": NODES, "tenants": "name,limit\nvision,4\n"}
    text = said(**files)
    assert (text.startswith("Of 31 jobs, 1 never started"), "wins" in text) == (True, False)
    assert json.loads(simulate("--json", **files)[1])["caei-tenant"]["busy"] > 0.9


def test_caei_does_not_win_against_an_easy_that_lacks_run_times(said):
    small = (("b", 120 + 600 * n, 120 + 600 * n, 600, 4) for n in range(10))
    jobs = log(("a", 0, 0, 36_000, 4), ("a", 60, 36_000, 60, 8), *small)
    text = said(jobs=jobs.replace("|36000|600|", "|36000|Partition_Limit|"), nodes=NODES)
    assert text.startswith("Beside first come with backfill (backfill), caei makes little")
    assert "no fair comparison, since it needs run times, and lacks those of 1 job" in text
    assert ("wins" in text, "Trust this comparison less" in text) == (False, False)


def test_waits_that_the_interval_makes_are_put_down_to_it(said):
    jobs = log(*(("a", 10 * n, 10 * n, 5, 8) for n in range(40)))
    assert "try a lower --interval" in said(jobs=jobs)
    assert said("--interval=5", jobs=jobs).startswith("Nothing waits")


def test_a_log_whose_jobs_still_wait_is_not_only_called_idle(said):
    text = said(jobs=log(("a", 0, 0, 3600, 8), *(("b", 60, "Unknown", 0, 8) for _ in range(9))))
    assert ("also has 9 jobs that never ran" in text, "--arrival-rate" in text) == (True, False)


def test_the_logged_wait_of_a_job_that_is_left_out_says_nothing_of_the_nodes(said):
    small = (("a", 600 * n, 600 * n, 600, 1) for n in range(40))
    text = said(jobs=log(*small, ("a", 0, 90_000, 60, 16)), nodes=NODES)
    assert (text.startswith("Nothing waits"), "In the log itself" in text) == (True, False)


def test_a_few_jobs_that_wait_long_are_not_lost_among_many_that_do_not(said):
    large = (("a", 0, 3600 * n, 3600, 8) for n in range(2))
    small = (("a", 9000 + 60 * n, 9000 + 60 * n, 60, 1) for n in range(150))
    assert said("--policy=caei-job", "--policy=easy", jobs=log(*large, *small)).startswith("Beside")


def test_nodes_guessed_without_start_times_give_no_verdict(said):
    assert said(jobs=FLOOD.replace("Start", "End")).startswith("There is no verdict yet")


def test_users_are_not_called_tenants(said):
    jobs = FLOOD.replace("Account", "Account|User").replace("|vision", "|lab|ann")
    assert "User bob gains most" in said(jobs=jobs.replace("|speech", "|lab|bob"), nodes=NODES)


def test_the_report_does_not_overwrite_a_log(simulate, tmp_path):
    (path := tmp_path / "last-month.txt").write_text(FLOOD)
    code, _, err = simulate("--report", str(path))
    assert (code, "give it as --jobs" in err, path.read_text()) == (2, True, FLOOD)


def test_with_tenants_it_compares_with_fixed_quotas(said):
    jobs = log(*(("vision", 0, 0, 600, 4) for _ in range(4)), ("speech", 9000, 9000, 60, 8))
    text = said(jobs=jobs, nodes=NODES, tenants="name,guarantee\nvision,4\nspeech,4\n")
    assert "Beside fixed quotas (quota), caei wins: the mean wait falls from 15m to 5m" in text
    assert "This leaves out 1 job that no quota could hold." in text


def test_a_log_in_which_nothing_waits_is_called_that_and_its_load_can_be_raised(said, simulate):
    jobs = log(*(("vision", 90_000 * n, 90_000 * n, 36_000, 8) for n in range(5)))
    text = said(jobs=jobs)
    assert text.startswith("Nothing waits on these nodes")
    assert "ask for 50% of the GPUs" in text
    assert "use --arrival-rate 1.8" in text
    assert "use --arrival-rate 1.8" in said("--arrival-rate=0.5", jobs=jobs)
    faster = starts(simulate("--json", "--arrival-rate=3", jobs=jobs)[1])["easy"]
    assert list(faster.values()) == [36_000 * n for n in range(5)]
    assert simulate("--arrival-rate=2", "--load=1", jobs=jobs)[0] == 2


def test_waits_that_only_the_log_has_are_put_down_to_the_nodes(said):
    text = said(jobs=FLOOD, nodes="name,count,nvidia.com/gpu\nn,9,8\n")
    assert text.startswith("Nothing waits")
    assert "In the log itself the mean wait is 29m. So the real cluster was smaller" in text


def test_a_tenants_name_stays_text(simulate, tmp_path):
    jobs = FLOOD.replace("speech", "<i>\x1b[2J")
    _, out, _ = simulate(f"--report={tmp_path}/page", jobs=jobs, nodes=NODES)
    page = (tmp_path / "page").read_text()
    assert ("\x1b" in out, "Tenant <i>\\x1b[2J gains" in " ".join(out.split())) == (False, True)
    assert ("<i>" in page, "\x1b" in page, "Tenant &lt;i&gt;" in page) == (False, False, True)
    assert page.index("caei wins") < page.index("<table")


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_replays_side_by_side_give_what_they_give_in_turn(simulate, monkeypatch, method):
    def results(workers):
        flags = (f"--policy={name}" for name in ("caei-tenant", "quota", "actual"))
        files = {"jobs": FLOOD, "tenants": "name,guarantee\nvision,8\n"}
        found = json.loads(simulate("--json", f"--workers={workers}", *flags, **files)[1])
        return [(name, its | {"replay_seconds": 0}) for name, its in found.items()]

    monkeypatch.setattr(side_by_side, "_START_METHOD", method)
    assert results(2) == results(1)


@pytest.mark.parametrize(
    ("fail", "code", "words"),
    [
        (lambda: os._exit(9), 1, "the replay of fifo ended early, with exit code 9"),
        (lambda: bytes(2**62), 2, "limit on the process's memory"),
    ],
)
def test_a_replay_that_dies_ends_the_others(simulate, monkeypatch, fail, code, words):
    def run(_, name, on_progress):
        return fail() if name == "fifo" else multiprocessing.Event().wait()

    monkeypatch.setattr(side_by_side, "_START_METHOD", "fork")
    monkeypatch.setattr(side_by_side.Setup, "run", run)
    found, _, err = simulate("--workers=2", "--policy=drf", "--policy=fifo", jobs=FLOOD)
    assert (found, words in err, multiprocessing.active_children()) == (code, True, [])


@pytest.mark.parametrize("name", ["fifo", "backfill", "drf", "easy"])
def test_leaving_out_a_baselines_rounds_on_a_full_cluster_changes_no_start(name):
    workload = generate(3, nodes=3, jobs=80).with_run_times(lambda job: 3600)
    policy = policies(Policy())[name]
    every_round = replay(workload, lambda snapshot: policy(snapshot), 30)
    assert replay(workload, policy, 30).runs == every_round.runs
