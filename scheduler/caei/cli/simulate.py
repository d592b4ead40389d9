"""Replay a workload or a Slurm log, and say who would gain from caei and who would lose."""

import argparse
import json
import math
import sys
import textwrap
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from caei.cli.options import seconds
from caei.cli.output import print_table
from caei.errors import InputError
from caei.text import printable

if TYPE_CHECKING:
    from caei.controller.config import Config
    from caei.simulator.replay import Replay
    from caei.simulator.workload import Workload

_POLICIES = ("caei-job", "caei-tenant", "fifo", "backfill", "drf", "easy", "quota", "actual")
_LINE = 100  # characters
_FEW_JOBS = 500  # fewer are replayed before other processes have started


def configure(parser: argparse.ArgumentParser) -> None:
    source = parser.add_argument_group("the workload (default: a generated one)")
    file: dict[str, Any] = {"type": Path, "metavar": "FILE"}
    source.add_argument("--nodes", **file, help="a CSV of nodes, or the Alibaba trace's")
    source.add_argument(
        "--jobs",
        **file,
        help="a CSV of jobs, `sacct -P` output, an SWF log, or the Alibaba, Philly or Venus trace",
    )
    source.add_argument("--tenants", **file, help="a CSV of name, weight, guarantee and limit")
    source.add_argument("--snapshot", **file, help="from `kubectl get nodes,pods -A -o json`")
    source.add_argument("--seed", type=int, default=0, help="for all that is made up (default: 0)")
    source.add_argument(
        "--arrival-rate",
        type=_positive(float),
        metavar="FACTOR",
        help="let the jobs arrive this many times as fast; they keep their run times",
    )
    source.add_argument(
        "--load",
        type=_positive(float),
        help="space the jobs evenly to ask for this many times the GPUs; clips run times to 6h",
    )
    source.add_argument("--every-nth-node", type=_positive(int), default=1, metavar="N")
    source.add_argument(
        "--made-up-tenants", action="store_true", help="deal the jobs to 8 tenants of unequal size"
    )
    source.add_argument(
        "--checkpoint-interval", type=seconds, metavar="SECONDS", help="of every job; default: none"
    )
    source.add_argument(
        "--no-run-times", action="store_true", help="as if no job had declared a run time"
    )
    parser.add_argument(
        "--policy",
        action="append",
        choices=_POLICIES,
        help="default: all; easy only with run times, quota only with guarantees, "
        "and actual only with a log's start times",
    )
    parser.add_argument("--config", **file, help="the controller's settings")
    parser.add_argument(
        "--interval", type=seconds, default=30.0, metavar="SECONDS", help="default: 30"
    )
    parser.add_argument(
        "--workers",
        type=_positive(int),
        metavar="N",
        help="how many policies to replay at once (default: one for each core)",
    )
    parser.add_argument("--json", action="store_true", help="print summaries and start times")
    parser.add_argument(
        "--report",
        **file,
        nargs="?",
        const=Path("caei-report.html"),
        help="write an HTML page with plots",
    )


def execute(options: argparse.Namespace) -> int:
    from caei.files import within_memory

    with within_memory(options.snapshot or options.jobs or "the generated workload"):
        return _simulate(options)


def _simulate(options: argparse.Namespace) -> int:
    from caei.controller.config import load_config
    from caei.simulator.formats.detect import read_workload
    from caei.simulator.generator import generate
    from caei.simulator.report.html import html_page
    from caei.simulator.report.verdict import verdict

    if options.interval < 0.001:
        raise InputError("--interval must be at least 1ms")
    if options.report:
        _check_report(options.report)
    if (options.nodes and not options.jobs) or (options.snapshot and options.jobs):
        raise InputError("give --jobs with or without --nodes, or --snapshot, or none of them")
    if options.snapshot and options.tenants:
        raise InputError("a snapshot has its tenants from its namespaces, so leave out --tenants")
    if options.load and options.arrival_rate:
        raise InputError("give --arrival-rate or --load: each of them sets the load")
    config = load_config(options.config)
    if options.snapshot:
        return _one_moment(options, config)
    workload = (
        read_workload(options.nodes, options.jobs) if options.jobs else generate(options.seed)
    )
    workload = _adjusted(workload, options, config)
    replays = _replays(workload, options, config)
    found = verdict(replays, config.policy(workload.has_tenants).incomes, options.interval)
    if not options.json:
        _print_report(found.paragraphs, replays)
    if options.report:
        _write(options.report, html_page(replays, found))
    return 0


def _print_report(paragraphs: Sequence[str], replays: Mapping[str, "Replay"]) -> None:
    from caei.simulator.report.tables import overview
    from caei.simulator.report.text import terminal_tables

    for text in paragraphs:
        print(textwrap.fill(printable(text), _LINE, break_on_hyphens=False), end="\n\n")
    print(printable(overview(next(iter(replays.values())).workload)))
    for rows, rest in terminal_tables(replays):
        print()
        _print(rows)
        if rest:
            print(rest)


def _one_moment(options: argparse.Namespace, config: "Config") -> int:
    from caei.simulator.formats.dump import read_dump
    from caei.simulator.snapshot import html_page, sections

    workload, running = read_dump(options.snapshot, config.drivers, config.levels)
    if options.json and not workload.submissions:
        cause = "no job is waiting, so there is nothing to decide."
        raise InputError(" ".join([f"{options.snapshot}: {cause}", *workload.notes]))
    workload = _adjusted(workload, options, config)
    replays = _replays(workload, options, config)
    found = sections(workload, running, config.policy(workload.has_tenants), replays)
    for number, each in enumerate(() if options.json else found):
        print("\n" * bool(number) + printable(f"{each.title} {each.answer}".strip()))
        _print(each.rows)
    if options.report:
        _write(options.report, html_page(found, workload.notes))
    return 0


def _replays(
    workload: "Workload", options: argparse.Namespace, config: "Config"
) -> dict[str, "Replay"]:
    """Print the workload's notes, replay it under each policy, and with --json print those."""
    from rich.console import Console
    from rich.progress import Progress

    from caei.simulator.replay.side_by_side import Setup, cores, replay_all

    for note in workload.notes:
        print(printable(note), file=sys.stderr)
    names, jobs = _chosen(workload, options), len(workload.submissions)
    settings = config.policy(workload.has_tenants)
    setup = Setup(workload, settings, options.interval, config.usage_half_life)
    workers = options.workers or (1 if jobs < _FEW_JOBS or options.snapshot else cores())
    console = Console(stderr=True)
    # No thread refreshes the bars, since a process with threads must not fork.
    with Progress(
        console=console,
        auto_refresh=False,
        transient=True,
        redirect_stdout=False,
        redirect_stderr=False,
        disable=not console.is_terminal,
    ) as progress:
        bars = {name: progress.add_task(name, total=jobs) for name in names}

        def show(name: str, started: int) -> None:
            progress.update(bars[name], completed=started, refresh=True)

        replays = replay_all(setup, names if jobs else [], workers, show)
    if "quota" in replays and (count := len(replays["quota"].never_fit)):
        some = "1 job is" if count == 1 else f"{count:,} jobs are"
        print(f"quota: {some} larger than the tenant's guarantee, and never fit.", file=sys.stderr)
    if options.json:
        print(json.dumps({name: _as_json(each) for name, each in replays.items()}))
    return replays


def _chosen(workload: "Workload", options: argparse.Namespace) -> list[str]:
    """The policies to replay."""
    is_of_use = {
        "easy": workload.has_run_times,
        "quota": bool(workload.guarantees),
        "actual": bool(workload.logged_waits),
    }
    chosen = options.policy or [each for each in _POLICIES if is_of_use.get(each, True)]
    if "quota" in chosen and not workload.guarantees:
        raise InputError("the policy quota needs guarantees; give them with --tenants")
    if "actual" in chosen and not workload.logged_waits:
        raise InputError(
            "the policy actual needs a Slurm or SWF log that has start times, and none of "
            "--arrival-rate, --load and --every-nth-node"
        )
    return list(dict.fromkeys(chosen))


def _print(rows: Sequence[Sequence[str]]) -> None:
    if rows[1:]:
        print_table([header.upper() for header in rows[0]], rows[1:])


def _check_report(path: Path) -> None:
    """`caei simulate --report last-month.txt` is an easy slip, and must not cost the log."""
    if not path.absolute().parent.is_dir():
        raise InputError(f"{path}: its directory does not exist")
    with suppress(OSError):  # writing it will name the cause
        if _holds_other_data(path):
            raise InputError(
                f"{path} exists and is no HTML page, so --report will not overwrite it; "
                "to replay it, give it as --jobs"
            )


def _holds_other_data(path: Path) -> bool:
    if path.suffix.lower() in (".html", ".htm") or not (path.is_file() and path.stat().st_size):
        return False
    with path.open("rb") as file:
        return file.read(1) != b"<"


def _write(path: Path, page: str) -> None:
    try:
        path.write_text(page, encoding="utf-8", errors="replace")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error
    print(printable(f"Wrote {path}"), file=sys.stderr)


def _as_json(replay: "Replay") -> dict[str, object]:
    from caei.simulator.report.groups import by_size

    starts = dict.fromkeys(each.job.key for each in replay.workload.submissions) | replay.starts
    runs = {
        key: [(start, end if end < math.inf else None) for start, end in stretches]
        for key, stretches in replay.runs.items()
        if len(stretches) > 1
    }
    return {
        **replay.summary(),
        "starts": starts,
        "runs": runs,
        "tenant_mean_waits": replay.tenant_mean_waits,
        "size_mean_waits": replay.mean_waits(by_size(replay.workload).of),
        "never_fit_jobs": replay.never_fit,
    }


def _adjusted(workload: "Workload", options: argparse.Namespace, config: "Config") -> "Workload":
    import random

    from caei.simulator.formats.detect import with_tenants_of
    from caei.simulator.generator import zipf_tenants

    workload = workload.on_every_nth_node(options.every_nth_node).with_levels(config.levels)
    if options.checkpoint_interval:
        workload = workload.with_checkpoints(options.checkpoint_interval)
    if options.no_run_times:
        workload = workload.with_run_times(lambda job: 0)
    if options.made_up_tenants:
        tenants = zipf_tenants(random.Random(options.seed), len(workload.submissions))
        workload = workload.with_tenants(tenants)
    if options.tenants:
        workload = with_tenants_of(options.tenants, workload)
    if options.arrival_rate:
        workload = workload.at_rate(options.arrival_rate)
    return workload.at_load(options.load) if options.load else workload


def _positive(kind: type[float]) -> Callable[[str], float]:
    def positive_number(text: str) -> float:
        if not 1e-6 < kind(text) < math.inf:
            raise ValueError(text)
        return kind(text)

    return positive_number
