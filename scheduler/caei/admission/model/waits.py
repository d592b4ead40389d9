"""Why a job waits."""

from collections.abc import Mapping
from enum import StrEnum

from msgspec import Struct

from caei.admission.model.scopes import WHOLE, Scope


class Reason(StrEnum):
    """The cause of a wait, as metrics and JSON name it. Released, so values never change."""

    NO_ROOM = "no_room"
    PRICED_OUT = "priced_out"
    RESERVED = "reserved"
    DRIVER_LIMIT = "driver_limit"
    OVER_LIMIT = "over_limit"  # one of caei's own; for a namespace's, see NAMESPACE_LIMIT
    GANG_INCOMPLETE = "gang_incomplete"
    GANG_INVALID = "gang_invalid"
    TOO_LARGE = "too_large"
    NO_ELIGIBLE_NODE = "no_eligible_node"
    OTHER_GATE = "other_gate"
    WRITE_FAILED = "write_failed"
    NAMESPACE_STUCK = "namespace_stuck"
    PLACEMENT_RULE = "placement_rule"
    VOLUME_NOT_READY = "volume_not_ready"
    SEARCH_LIMIT = "search_limit"
    PREEMPTING = "preempting"
    SUSPENDED = "suspended"
    CLAIM_NOT_READY = "claim_not_ready"
    NAMESPACE_LIMIT = "namespace_limit"
    WRITE_BACKLOG = "write_backlog"
    FAULT = "fault"
    WORK_BUDGET = "work_budget"
    RUN_TIME_LIMIT = "run_time_limit"
    OWNER_NOT_SEEN = "owner_not_seen"
    MAINTENANCE = "maintenance"
    BOOKED = "booked"
    GUARANTEED = "guaranteed"
    HELD = "held"
    PAUSED = "paused"
    NOT_READY = "not_ready"


class Wait(Struct, frozen=True, gc=False):
    """A reason, and a message about it for the job's owner."""

    reason: Reason
    message: str
    is_lasting: bool = False  # it goes on however many jobs end, so no start can be estimated
    remedy: str = ""  # what would help, if that is not what usually does for this reason


class Miss(StrEnum):
    """Why preemption found no jobs to stop for a job. The status stores these values."""

    EXEMPT = "exempt"
    GUARANTEE = "guarantee"
    PRIORITY = "priority"
    OWN_TENANT = "own_tenant"
    SHARE = "share"
    OVER_SHARE = "over_share"
    WORK = "work"
    DISRUPTION_BUDGET = "disruption_budget"
    NAMESPACE = "namespace"
    PLACEMENT = "placement"


# The reasons that time alone will end.
FOR_ROOM = (Reason.NO_ROOM, Reason.PRICED_OUT, Reason.WRITE_BACKLOG)
IN_LINE = (*FOR_ROOM, Reason.RESERVED, Reason.NAMESPACE_LIMIT)
# A line may have very many jobs that wait for one of these, so only its first are annotated.
BY_THE_LINE = (Reason.NAMESPACE_LIMIT, Reason.GUARANTEED)
FOR_A_WINDOW = (Reason.MAINTENANCE, Reason.BOOKED)

CLUSTER_PAUSED = Wait(Reason.PAUSED, "an admin has paused admissions in the whole cluster")
NAMESPACE_PAUSED = Wait(Reason.PAUSED, "an admin has paused admissions in its namespace")


def at_limit(limit: Mapping[str, int], scope: Scope = WHOLE, is_past: bool = False) -> Wait:
    """The wait of a job for which its namespace's limit has no headroom, or never will have."""
    amounts = scope.describe(limit)
    if is_past:
        message = f"it alone needs more than its namespace's limit of {amounts}"
        return Wait(Reason.NAMESPACE_LIMIT, message, is_lasting=True)
    return Wait(
        Reason.NAMESPACE_LIMIT,
        f"its namespace's limit of {amounts} leaves too little for it, "
        "after the jobs that run or that wait ahead of it",
    )
