"""How long an overtaken job waits before it is helped at the cost of the others."""

from caei.admission.model.snapshot import Policy
from caei.admission.placement.lifetime import Lifetimes

# Below 1, so that a wait overtakes the age of any running job in the end.
_WAIT_PER_DRAIN = 0.8
_NEGLIGIBLE_SECONDS = 900.0
_BRIEF_SECONDS = 6 * 3600.0


def before_reservation(lifetimes: Lifetimes, policy: Policy, oldest: float = 0.0) -> float:
    """The wait after which it pays to drain nodes whose oldest job has this age.

    That idles about the job's size until they drain, and saves it about as long as it has waited.
    One job's age is a rough guess at the drain, so it is averaged with the cluster's.
    """
    return _bounded((oldest + lifetimes.typical) / 2, policy)


def before_head_start(lifetimes: Lifetimes, policy: Policy) -> float:
    """The wait after which a job goes ahead of the market whenever it fits.

    That keeps no room idle, and costs the others little where jobs are brief. Where they run for
    days, it gives away for days the room in which many short jobs would have taken turns.
    """
    return _bounded(lifetimes.typical - _BRIEF_SECONDS, policy)


def _bounded(drain: float, policy: Policy) -> float:
    wait = _WAIT_PER_DRAIN * drain if drain > _NEGLIGIBLE_SECONDS else 0.0
    return max(policy.reserve_after, min(wait, policy.reserve_within))
