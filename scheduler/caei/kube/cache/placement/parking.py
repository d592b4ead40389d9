"""Which jobs use their tenant's work budget for nothing, while its other jobs wait for it."""

from itertools import chain

from caei.admission.decision import Waits
from caei.admission.model.waits import Reason
from caei.kube.cache.view import CacheView

# Free room would not start these jobs. Some wait for the very jobs that they keep out.
_IN_VAIN = frozenset(
    (
        Reason.TOO_LARGE,
        Reason.NO_ELIGIBLE_NODE,
        Reason.DRIVER_LIMIT,
        Reason.GANG_INCOMPLETE,
        Reason.GANG_INVALID,
    )
)


def to_park(view: CacheView, waiting: Waits) -> set[str]:
    """The UIDs of the pods that cannot start, in tenants whose other jobs wait for budget."""
    tenants = {job.tenant for job, wait in view.blocked if wait.reason is Reason.WORK_BUDGET}
    if not tenants:
        return set()
    blocked = (job for job, wait in view.blocked if wait.reason in _IN_VAIN)
    uids: set[str] = set()
    for job in chain(waiting.because(*_IN_VAIN).jobs, blocked):
        if job.tenant in tenants:
            group = view.groups.get(job.key)
            uids.update((pod.uid for pod in group.pods) if group else [job.key])
    return uids
