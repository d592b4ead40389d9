"""Jobs that lack nodes only for their later stages, such as a launcher.

Those pods do not exist yet, so they cannot ask an autoscaler for nodes, and the first pods fit the
present nodes, so they get no more. Such a job has to start its first stage alone.
"""

from collections import Counter
from collections.abc import Sequence

import numpy as np
from msgspec.structs import replace

from caei.admission.model.jobs import Job, Shape, total_charge
from caei.admission.model.memory import Cache
from caei.admission.model.snapshot import Snapshot
from caei.admission.placement.fit import Verdict, verdicts_when_empty
from caei.admission.queue.queue import Queue


def first_stage(job: Job, size: int) -> Job:
    """A job with room for its first `size` pods only. Its limits still need headroom for all."""
    first, *others = job.pods[:size]
    charge = Counter(first.charge) + Counter(total_charge(job.pods[size:]))
    charged = Shape(first.demand, first.constraints, first.pod_rules, charge)
    return replace(job, pods=(charged, *others))


def outgrown(staged: Sequence[tuple[Job, int]], snapshot: Snapshot) -> set[str]:
    """The keys of the jobs whose first stage fits the empty nodes, though the whole does not.

    Each job in `staged` comes with the number of pods in its first stage.
    """
    if not staged:
        return set()
    wholes = _verdicts([job for job, _ in staged], snapshot)
    firsts = _verdicts([first_stage(job, size) for job, size in staged], snapshot)
    never = Verdict.TOO_LARGE, Verdict.NOT_FOUND
    return {key for key in wholes if wholes[key] in never and firsts[key] == Verdict.FITS}


def _verdicts(jobs: Sequence[Job], snapshot: Snapshot) -> dict[str, int]:
    queue = Queue(jobs, snapshot.node_set, Cache())
    verdicts = verdicts_when_empty(queue, np.arange(len(jobs)), snapshot.usage.permanent)
    return {job.key: verdict for job, verdict in zip(queue.jobs, verdicts.tolist(), strict=True)}
