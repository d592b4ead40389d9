"""A cluster and the jobs that will arrive at it."""

from collections.abc import Sequence
from dataclasses import dataclass

from msgspec import Struct

from caei.admission.fleet import Node
from caei.admission.model import Job

GPU = "nvidia.com/gpu"
POD_SLOTS = 110  # the kubelet's default


class Submission(Struct, frozen=True):
    job: Job  # it arrives at `job.created`
    duration: float


@dataclass(frozen=True)
class Workload:
    nodes: Sequence[Node]
    submissions: Sequence[Submission]
