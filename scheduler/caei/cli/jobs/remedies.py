"""What `why` says would help, for each reason that a job waits."""

from caei.kube import names

REMEDIES = {
    "no_room": "It can start when running jobs end.",
    "priced_out": "It can start when fewer jobs compete. A smaller request would cost less.",
    "reserved": "It starts when enough of the pods there have ended.",
    "preempting": "It starts when the pods of those jobs have ended.",
    "driver_limit": "It can start when another driver ends.",
    "over_limit": "It is considered once jobs ahead of it have started.",
    "gang_incomplete": "A gang starts whole. If pods are missing, look at its Job's parallelism "
    "and the namespace's ResourceQuota.",
    "gang_invalid": "Correct the size of its gang, and submit it again.",
    "too_large": "Ask for less, or for other nodes. It also starts if large enough nodes join.",
    "no_eligible_node": "Correct those, or wait for such a node to join.",
    "other_gate": "caei considers it once whoever owns that gate has removed it.",
    "write_failed": "If this goes on, tell an admin.",
    "namespace_stuck": "Fix or delete the unschedulable pods; `caei queue` shows them.",
    "unschedulable": "Either another pod took its node first, or it has a rule that only "
    "kube-scheduler checks.",
    "suspended": "It joins the queue once that owner is resumed.",
    "claim_not_ready": "It is considered once the claim can be used.",
    "placement_rule": "It can start when the pods or nodes that the rule concerns change.",
    "volume_not_ready": "It is considered once the claim can be used.",
    "namespace_limit": f"It can start when jobs of its namespace end, or {names.LIMIT} is raised.",
    "fault": "Tell an admin, who finds the cause in caei's log.",
    "run_time_limit": f"Lower its {names.RUN_TIME}, or ask an admin to raise the maximum.",
    "owner_not_seen": "That takes a few seconds at most.",
    "maintenance": "`caei calendar` shows when.",
    "booked": "`caei calendar` shows when.",
    "guaranteed": f"It can start on other room. With a {names.RUN_TIME} of up to 1h, or as a Job "
    "that can be stopped, it may borrow that room.",
    "held": "It keeps its place in line. `caei unhold` lets it go on.",
    "paused": "It keeps its place in line, until an admin runs `caei resume`.",
    "not_ready": "Look at its image and its readiness probe; its Events name the pods.",
    "search_limit": "Fewer different sizes of pod are easier to place.",
}
# For a wait that goes on however many jobs end.
LASTING_REMEDIES = {"namespace_limit": f"Ask for less, or ask an admin to raise {names.LIMIT}."}
ASK_FOR_LESS = "Ask for less, or for other nodes."
