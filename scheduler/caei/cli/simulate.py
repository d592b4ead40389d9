"""Replay a workload through the real round, and through other policies beside it."""

import argparse
import json
import math
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from caei.cli.options import seconds
from caei.cli.output import print_table, printable
from caei.errors import InputError

if TYPE_CHECKING:
    from caei.controller.config import Config
    from caei.simulator.replay import Replay
    from caei.simulator.workload import Workload

_POLICIES = ("caei-job", "caei-tenant", "fifo", "backfill", "drf", "easy", "quota")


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
        "--load", type=_positive(float), help="space the jobs to ask for this many times the GPUs"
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
        help="default: all; easy only with run times, and quota only with guarantees",
    )
    parser.add_argument("--config", **file, help="the controller's settings")
    parser.add_argument(
        "--interval", type=seconds, default=30.0, metavar="SECONDS", help="default: 30"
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
    from caei.simulator.report import html_page, summary_table, tenant_table

    if options.interval < 0.001:
        raise InputError("--interval must be at least 1ms")
    if options.report and not options.report.absolute().parent.is_dir():
        raise InputError(f"{options.report}: its directory does not exist")
    if (options.nodes and not options.jobs) or (options.snapshot and options.jobs):
        raise InputError("give --jobs with or without --nodes, or --snapshot, or none of them")
    if options.snapshot and options.tenants:
        raise InputError("a snapshot has its tenants from its namespaces, so leave out --tenants")
    config = load_config(options.config)
    if options.snapshot:
        return _one_moment(options, config)
    workload = (
        read_workload(options.nodes, options.jobs) if options.jobs else generate(options.seed)
    )
    replays = _replays(_adjusted(workload, options, config), options, config)
    if not options.json:
        _print(summary_table(replays))
        if options.tenants:
            print()
            _print(tenant_table(replays))
    if options.report:
        _write(options.report, html_page(replays))
    return 0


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

    from caei.simulator.replay import policies, replay

    for note in workload.notes:
        print(printable(note), file=sys.stderr)
    replays, console = {}, Console(stderr=True)
    is_of_use = {"easy": workload.has_run_times, "quota": bool(workload.guarantees)}
    chosen = options.policy or [each for each in _POLICIES if is_of_use.get(each, True)]
    if "quota" in chosen and not workload.guarantees:
        raise InputError("the policy quota needs guarantees; give them with --tenants")
    with Progress(console=console, transient=True, disable=not console.is_terminal) as progress:
        for name in dict.fromkeys(chosen) if workload.submissions else ():
            bar = progress.add_task(name, total=len(workload.submissions))
            replays[name] = replay(
                workload,
                policies(config.policy(workload.has_tenants))[name],
                options.interval,
                lambda started, bar=bar: progress.update(bar, completed=started),  # type: ignore[misc]
                config.usage_half_life,
            )
            if count := len(replays[name].never_fit):
                jobs = "1 job is" if count == 1 else f"{count:,} jobs are"
                print(
                    f"{name}: {jobs} larger than the tenant's guarantee, and never fit.",
                    file=sys.stderr,
                )
    if options.json:
        print(json.dumps({name: _as_json(each) for name, each in replays.items()}))
    return replays


def _print(rows: Sequence[Sequence[str]]) -> None:
    if rows[1:]:
        print_table([header.upper() for header in rows[0]], rows[1:])


def _write(path: Path, page: str) -> None:
    try:
        path.write_text(page, encoding="utf-8", errors="replace")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error
    print(printable(f"Wrote {path}"), file=sys.stderr)


def _as_json(replay: "Replay") -> dict[str, object]:
    starts = dict.fromkeys(each.job.key for each in replay.workload.submissions) | replay.starts
    runs = {
        key: [(start, end if end < math.inf else None) for start, end in stretches]
        for key, stretches in replay.runs.items()
        if len(stretches) > 1
    }
    by_tenant = {"tenant_mean_waits": replay.tenant_mean_waits, "never_fit_jobs": replay.never_fit}
    return {**replay.summary(), "starts": starts, "runs": runs, **by_tenant}


def _adjusted(workload: "Workload", options: argparse.Namespace, config: "Config") -> "Workload":
    import dataclasses
    import random

    from caei.simulator.formats.detect import with_tenants_of
    from caei.simulator.generator import zipf_tenants

    workload = dataclasses.replace(workload, nodes=workload.nodes[:: options.every_nth_node])
    workload = workload.with_levels(config.levels)
    if options.checkpoint_interval:
        workload = workload.with_checkpoints(options.checkpoint_interval)
    if options.no_run_times:
        workload = workload.with_run_times(lambda job: 0)
    if options.made_up_tenants:
        tenants = zipf_tenants(random.Random(options.seed), len(workload.submissions))
        workload = workload.with_tenants(tenants)
    if options.tenants:
        workload = with_tenants_of(options.tenants, workload)
    return workload.at_load(options.load) if options.load else workload


def _positive(kind: type[float]) -> Callable[[str], float]:
    def positive_number(text: str) -> float:
        if not 1e-6 < kind(text) < math.inf:
            raise ValueError(text)
        return kind(text)

    return positive_number
