"""The names that caei gives to things in a cluster. Released, so they never change."""

GATE = "caei.dev/admission"
MAX_KEY_LENGTH = 317  # of any label or annotation: a DNS name, a slash and 63 characters

# On a namespace.
MANAGED = "caei.dev/managed"
TENANT = "caei.dev/tenant"
WEIGHT = "caei.dev/weight"
LIMIT = "caei.dev/limit"
PREEMPTIBLE = "caei.dev/preemptible"
CHECKPOINT_INTERVAL = "caei.dev/checkpoint-interval"  # or on a pod
DEFAULT_RUN_TIME = "caei.dev/default-run-time"
MAX_RUN_TIME = "caei.dev/max-run-time"
BOOKING = "caei.dev/booking"
GUARANTEE = "caei.dev/guarantee"
QUEUE_SERVICES = "caei.dev/queue-services"
PAUSED = "caei.dev/paused"  # or on the state ConfigMap, for the whole cluster

# On a node.
MAINTENANCE = "caei.dev/maintenance"
PROTECTED = "caei.dev/protected"  # by the controller: which of the next keys it has set
PROTECTION_KEYS = (
    "karpenter.sh/do-not-disrupt",
    "cluster-autoscaler.kubernetes.io/scale-down-disabled",
)

# On a pod, its Job, or the owner of its gang.
RUN_TIME = "caei.dev/run-time"
KUEUE_RUN_TIME = "kueue.x-k8s.io/max-exec-time-seconds"

# On a pod or any of its owners. The chart's guard keeps users from writing the last three.
HOLD = "caei.dev/hold"
BUMP = "caei.dev/bump"
ADMIN_HOLD = "caei.dev/admin-hold"
ADMIN_BUMP = "caei.dev/admin-bump"
USER = "caei.dev/user"

# On a pod, by its owner: the key that names its gang, and the one that gives the size.
GANG_KEYS = {
    "caei.dev/gang": "caei.dev/gang-size",
    "kueue.x-k8s.io/pod-group-name": "kueue.x-k8s.io/pod-group-total-count",
}

REQUIRED_TOPOLOGY = "caei.dev/required-topology"
PREFERRED_TOPOLOGY = "caei.dev/preferred-topology"
SLICE_TOPOLOGY = "caei.dev/slice-required-topology"
SLICE_SIZE = "caei.dev/slice-size"
POD_SET = "kueue.x-k8s.io/podset-group-name"
UNCONSTRAINED_TOPOLOGY = "kueue.x-k8s.io/podset-unconstrained-topology"
NESTED_SLICES = "kueue.x-k8s.io/podset-slice-required-topology-constraints"  # not supported
POD_INDEX = "kueue.x-k8s.io/pod-group-pod-index"
INDEX_LABEL = "kueue.x-k8s.io/pod-group-pod-index-label"
INDEX_OFFSET = "kueue.x-k8s.io/pod-index-offset"
COMPLETION_INDEX = "batch.kubernetes.io/job-completion-index"
EXCLUSIVE_TOPOLOGY = "alpha.jobset.sigs.k8s.io/exclusive-topology"
TOPOLOGY_KEYS = (
    REQUIRED_TOPOLOGY,
    PREFERRED_TOPOLOGY,
    "kueue.x-k8s.io/podset-required-topology",
    "kueue.x-k8s.io/podset-preferred-topology",
    SLICE_TOPOLOGY,
    SLICE_SIZE,
    "kueue.x-k8s.io/podset-slice-required-topology",
    "kueue.x-k8s.io/podset-slice-size",
    UNCONSTRAINED_TOPOLOGY,
    NESTED_SLICES,
)
USER_KEYS = (
    *GANG_KEYS,
    *GANG_KEYS.values(),
    *TOPOLOGY_KEYS,
    POD_SET,
    *(POD_INDEX, INDEX_LABEL, INDEX_OFFSET, EXCLUSIVE_TOPOLOGY),  # they say which slice it is in
    CHECKPOINT_INTERVAL,
)

# On a pod, by the controller.
NODE = "caei.dev/node"
COST = "caei.dev/cost"
GANG_OWNERS = "caei.dev/gang-owners"
GANG_REQUESTS = "caei.dev/gang-requests"
WAITING = "caei.dev/waiting"
GANG_MEMBER = "caei.dev/gang-member"  # a label too, so that finished members can be watched
ADMITTED_AS = "caei.dev/admitted-as"
POD_ANNOTATIONS = (NODE, COST, GANG_OWNERS, GANG_REQUESTS, GANG_MEMBER, WAITING, ADMITTED_AS)

# On a Job, by the controller.
SUSPENDED_FOR = "caei.dev/suspended-for"
PREEMPTIONS = "caei.dev/preemptions"

# Pods of these owners are services, which do not end by themselves. Only the first kinds can
# be gated, and only in a namespace that queues its services.
QUEUED_SERVICE_OWNERS = ("ReplicaSet", "ReplicationController", "StatefulSet")
SERVICE_OWNERS = (*QUEUED_SERVICE_OWNERS, "DaemonSet", "Node")

# A pod whose devices cannot be counted by class asks for a good with this prefix.
BUNDLE_PREFIX = "devices.caei.dev/"

STATUS_MAP = "kube-public/caei-status"
STATE_MAP = "kube-system/caei-state"
