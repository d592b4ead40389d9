"""The order in which the Job controller deletes a Job's pods when its parallelism is lowered."""

from collections.abc import Sequence
from itertools import groupby

from caei.admission.model.jobs import Removal
from caei.kube import names
from caei.kube.objects.pods import Pod

_MAX_STABLE = 12  # Go sorts up to so many without moving equal ones


def in_removal_order(pods: Sequence[Pod]) -> list[Pod]:
    """Bound pods: the least ready and the youngest first."""
    return sorted(pods, key=lambda pod: (_rank(pod), _index(pod), pod.uid))


def removals(line: Sequence[Pod], has_others: bool) -> list[Removal]:
    """The place of each pod, given in that order. `has_others` says that more of its Job's wait.

    Among equals the controller takes any. An Indexed Job's go by index, but only as long as its
    sort leaves them alone. Equals on one node free the same room, so their order does not matter.
    """
    ties = [list(equal) for _, equal in groupby(line, _rank)]
    is_indexed = all(_index(pod) >= 0 for pod in line)
    is_known = is_indexed and not has_others and (len(ties) == 1 or len(line) <= _MAX_STABLE)
    found = list[Removal]()
    for equal in ties:
        first, end = len(found), len(found) + len(equal)
        is_exact = is_known or len({pod.bound_to for pod in equal}) == 1
        found += [Removal(line[0].job, n, n if is_exact else end - 1) for n in range(first, end)]
    return found


def _rank(pod: Pod) -> tuple[float, ...]:
    health = pod.health
    return (
        health.phase,
        health.is_ready,
        -health.since * health.is_ready,
        -health.restarts,
        -pod.created,
    )


def _index(pod: Pod) -> int:
    text = next((value for key, value in pod.first_labels if key == names.COMPLETION_INDEX), "")
    return int(text) if text.isdecimal() else -1
