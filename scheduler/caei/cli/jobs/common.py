"""What `queue` and `why` share: kubectl's flags, and the words for a job and the controller."""

import argparse
import math
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from caei.cli.options import add_cluster_flags, add_status_flag
from caei.quantity import format_duration, format_exact_duration

if TYPE_CHECKING:
    from caei.cli.jobs.line import JobStatus
    from caei.cli.jobs.reader import JobReader
    from caei.kube.client.api import Api


def add_flags(parser: argparse.ArgumentParser, *outputs: str) -> None:
    add_cluster_flags(parser)
    parser.add_argument("-n", "--namespace", help="default: that of the context")
    parser.add_argument("-A", "--all-namespaces", action="store_true")
    parser.add_argument("-o", "--output", choices=["json", "yaml", *outputs])
    add_status_flag(parser)


def connect(options: argparse.Namespace) -> tuple["Api", str | None]:
    """The cluster and the namespace that the flags name; None for all."""
    from caei.kube.client.api import Api

    api = Api(options.kubeconfig, options.context)
    return api, None if options.all_namespaces else options.namespace or api.namespace


def in_words(namespace: str | None) -> str:
    return f"namespace {namespace}" if namespace else "any namespace"


def roughly(seconds: float) -> str:
    """
    >>> roughly(42), roughly(9100), roughly(40_000), roughly(400_000)
    ('42s', '2h30m', '11h', '5d')
    """
    if seconds >= 2 * 86400:
        return f"{seconds / 86400:.0f}d"
    step = 3600 if seconds > 4 * 3600 else 600 if seconds > 3600 else 60 if seconds > 60 else 1
    return format_duration(step * max(1, round(seconds / step)))


def at_most(seconds: float) -> str:
    """
    >>> at_most(41.2), at_most(7170), at_most(400_000)
    ('42s', '2h', '4d16h')
    """
    step = 3600 if seconds > 86400 else 60 if seconds > 60 else 1
    return format_exact_duration(step * math.ceil(seconds / step))


def controller_state(reader: "JobReader") -> dict[str, Any]:
    """Whether the controller runs (None if there is no telling), and a warning if not."""
    status = reader.status
    if reader.status_error:
        return {"running": None, "warning": f"Reasons may be incomplete: {reader.status_error}."}
    if status is None:
        warning = "The controller is not running, or cannot post its status. Tell an admin."
        return {"running": False, "warning": warning}
    if status.is_alive(time.time()):
        return {"running": True, "warning": None}
    ago = format_duration(time.time() - status.time)
    warning = f"The controller is not running: last seen {ago} ago. Nothing is being admitted."
    return {"running": False, "warning": warning}


def changes(job: "JobStatus") -> Iterator[str]:
    """Each change with which a job would start now."""
    if job.shorter_run_time:
        # A pod's own value hides one that is set on its Job.
        where = " on its pods" * any(pod.job and pod.run_time.seconds for pod in job.pods)
        yield f"a run time of {format_exact_duration(job.shorter_run_time)}{where}"
    if job.would_start:
        yield job.would_start


def as_json(job: "JobStatus") -> dict[str, Any]:
    return {
        "namespace": job.pods[0].namespace,
        "name": job.name,
        "user": job.job.user or None,
        "bumpedBy": job.job.bumped_by.name.lower() if job.job.bumped_by else None,
        "pods": [pod.name for pod in job.pods],
        "state": "admitted" if job.is_admitted else "waiting",
        "reason": job.reason,
        "message": job.message,
        "cost": job.cost,
        "costByResource": job.costs,
        "created": job.pods[0].created,
        "ahead": job.ahead,
        "startsIn": job.starts_in and {k: round(n, 1) for k, n in job.starts_in._asdict().items()},
        "startsBy": job.starts_by,
        "wouldStartWith": next(changes(job), None),
    }
