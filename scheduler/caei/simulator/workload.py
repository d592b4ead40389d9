"""A cluster and the jobs that will arrive at it."""

import dataclasses
import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property
from pathlib import Path
from typing import Literal, Self

from msgspec import Struct
from msgspec.structs import replace

from caei.admission.model.jobs import Job
from caei.admission.model.levels import USUAL_LEVELS, Levels
from caei.admission.model.nodes import NodeSet
from caei.admission.model.scopes import Scoped
from caei.admission.model.topology import Node, Topology
from caei.admission.model.usage import Bundle, Usage
from caei.admission.model.windows import Booking
from caei.errors import InputError
from caei.text import counted

GPU = "nvidia.com/gpu"
POD_SLOTS = 110  # the kubelet's default
MAX_NODES = 100_000
_SHORTEST, _LONGEST = 30.0, 6 * 3600.0


class Submission(Struct, frozen=True, gc=False):
    """A job, and how long it runs once started."""

    job: Job  # it arrives at `job.created`
    duration: float
    checkpoint_interval: float = math.inf


def run_time_of(declared: float, duration: float) -> float:
    """A job's run time, from a log's limit. A job that overran is taken to have declared exactly.

    >>> run_time_of(600, 30), run_time_of(600, 700), run_time_of(0, 30)
    (600, 700, inf)
    """
    return max(declared, duration) if declared > 0 else math.inf


def skipped_note(path: Path, skipped: Counter[str]) -> list[str]:
    """A note of a file's skipped rows, from their counts by cause; none if there are none."""
    causes = "; ".join(f"{cause}: {count:,}" for cause, count in skipped.most_common())
    return [f"{path}: skipped {counted(skipped.total(), 'row')} ({causes})."] * bool(skipped)


@dataclass(frozen=True)
class Workload:
    """The nodes, and the jobs that will be submitted to them."""

    nodes: Sequence[Node]
    submissions: Sequence[Submission]
    usage: Usage = field(default_factory=Usage)  # what is there from the start, and stays
    weights: Mapping[str, Fraction] = field(default_factory=dict)
    limits: Mapping[str, Bundle] = field(default_factory=dict)
    has_tenants: bool = False  # by an admin's choice, which `incomes: auto` reads
    notes: Sequence[str] = ()  # on what its files held and it does not, or the other way round
    bookings: Sequence[Booking] = ()
    scoped_limits: Mapping[str, Scoped] = field(default_factory=dict)
    guarantees: Mapping[str, Scoped] = field(default_factory=dict)
    paused: Sequence[str] = ()
    levels: Levels = USUAL_LEVELS
    # How long each job really waited, or nan. Empty unless these are a log's arrivals and nodes.
    logged_waits: Sequence[float] = ()
    # If the nodes are a guess: from which of the log's times its busiest moment was found.
    guessed_from: Literal["", "starts", "submits"] = ""
    never_ran: int = 0  # the log's jobs that were cancelled or still waited, and are left out
    arrival_rate: float | None = 1.0  # over the file's own; None once the jobs are spaced evenly

    @cached_property
    def main_good(self) -> str:
        """What utilisation is measured in: a device that jobs want, or else CPU."""
        wanted = {good for each in self.submissions for good in each.job.demand}
        goods = sorted(wanted & NodeSet(self.nodes).total.keys())
        return min(
            goods, key=lambda g: (g != GPU, "/" not in g, g != "cpu", g == "pods"), default="cpu"
        )

    @property
    def has_run_times(self) -> bool:
        return any(each.job.run_time < math.inf for each in self.submissions)

    @cached_property
    def load(self) -> float:
        """The main good that jobs ask for while they arrive, over all that the nodes have."""
        times = [each.job.created for each in self.submissions]
        offered = NodeSet(self.nodes).total.get(self.main_good, 0) * (max(times) - min(times))
        return self.work(self.submissions) / offered if offered else math.inf

    def work(self, submissions: Iterable[Submission]) -> float:
        """The GPU-seconds of these jobs, or the same for another main good."""
        good = self.main_good
        return sum(n * each.duration for each in submissions if (n := each.job.demand.get(good)))

    def at_rate(self, rate: float) -> Self:
        """The same jobs and run times, arriving `rate` times as fast."""
        closer = [
            replace(each, job=replace(each.job, created=each.job.created / rate))
            for each in self.submissions
        ]
        return dataclasses.replace(self, submissions=closer, logged_waits=(), arrival_rate=rate)

    def on_every_nth_node(self, n: int) -> Self:
        waits = self.logged_waits if n == 1 else ()
        return dataclasses.replace(self, nodes=self.nodes[::n], logged_waits=waits)

    def at_load(self, load: float) -> Self:
        """The jobs in order, evenly spaced to ask for `load` times the main good.

        Run times are clipped to between 30 s and 6 h, since a trace holds services too.
        """
        good, ordered = self.main_good, sorted(self.submissions, key=lambda each: each.job.created)
        seconds = [min(_LONGEST, max(_SHORTEST, each.duration)) for each in ordered]
        work = sum(
            each.job.demand.get(good, 0) * s for each, s in zip(ordered, seconds, strict=True)
        )
        if not work:
            raise InputError(f"there is no load to set: no job wants {good} that a node has")
        gap = work / (load * NodeSet(self.nodes).total[good] * len(ordered))
        spaced = [
            replace(each, job=replace(each.job, created=n * gap), duration=seconds[n])
            for n, each in enumerate(ordered)
        ]
        loaded = dataclasses.replace(self, submissions=spaced, logged_waits=(), arrival_rate=None)
        return loaded.with_run_times(lambda job: job.run_time)

    def with_run_times(self, declared: Callable[[Job], float]) -> Self:
        """The same jobs, each with another run time; 0 for none."""
        timed = [
            replace(s, job=replace(s.job, run_time=run_time_of(declared(s.job), s.duration)))
            for s in self.submissions
        ]
        return dataclasses.replace(self, submissions=timed)

    def with_levels(self, levels: Levels) -> Self:
        """The same with an admin's topology levels, and a note of those that no node has."""
        unknown = Topology(self.nodes, levels).unknown_levels
        notes = [f"topologyLevels: no node has the label {label}." for label in unknown]
        return dataclasses.replace(self, levels=levels).with_notes(*notes)

    def with_notes(self, *notes: str) -> Self:
        return dataclasses.replace(self, notes=[*self.notes, *notes])

    def with_checkpoints(self, interval: float) -> Self:
        saving = [replace(each, checkpoint_interval=interval) for each in self.submissions]
        return dataclasses.replace(self, submissions=saving)

    def with_tenants(self, tenants: Sequence[str]) -> Self:
        pairs = zip(self.submissions, tenants, strict=True)
        owned = [replace(each, job=replace(each.job, tenant=tenant)) for each, tenant in pairs]
        return dataclasses.replace(self, submissions=owned)
