"""Jobs of two tenants on two nodes of 8 GPUs, and a kubelet's part in stopping them."""

from contextlib import suppress

from caei.kube.client.api import ApiError
from caei.kube.names import SUSPENDED_FOR
from tests.support.cluster import eventually, name_of
from tests.support.manifests import job, node, pod

ON = {"incomes": "tenant", "preemption": True}
OUTLIVES_EVICTION = {
    "podFailurePolicy": {
        "rules": [{"action": "Ignore", "onPodConditions": [{"type": "DisruptionTarget"}]}]
    }
}


def gpu_job(name, gpu=1, grace=30, template=None, **spec):
    template = pod("", 0, gpu=gpu, terminationGracePeriodSeconds=grace, **template or {})
    return job(name, template, **{"backoffLimit": 0, **spec})


class Contest:
    """The test's own namespace is the hog's, and `other` is the newcomer's."""

    def __init__(self, cluster, nodes="ab", namespace=None):
        self.cluster, self.other = cluster, cluster.add_namespace()
        self.hog = namespace or cluster.namespace
        cluster.create(*(node(name, gpu=8) for name in nodes))

    def fill(self, *jobs, pods=None):
        self.cluster.create(*jobs, namespace=self.hog)
        eventually(lambda: len(self.cluster.bound(self.hog)) == (pods or len(jobs)))

    def arrive(self, gpu=8, name="new", **spec):
        self.cluster.create(pod(name, 0, gpu=gpu, **spec), namespace=self.other)

    def path(self, name=""):
        return self.cluster.path("Job", name, "batch/v1", self.hog)

    def jobs(self):
        return {name_of(each): each for each in self.cluster.call("GET", self.path())["items"]}

    def patch(self, name, patch):
        return self.cluster.call("PATCH", self.path(name), patch, fieldManager="user")

    def suspended(self):
        return {name for name, each in self.jobs().items() if each["spec"]["suspend"]}

    def held(self):
        jobs = self.jobs().items()
        return {
            name for name, each in jobs if SUSPENDED_FOR in each["metadata"].get("annotations", {})
        }

    def terminating(self):
        pods = self.cluster.pods(self.hog).items()
        return sorted(name for name, each in pods if "deletionTimestamp" in each["metadata"])

    def kill(self, names):
        """As a kubelet does: the containers die of the signal, and then the pod is removed."""
        ended = {"terminated": {"exitCode": 143}}
        container = {"name": "main", "state": ended, "image": "pause", "imageID": ""}
        status = {"phase": "Failed", "containerStatuses": [container]}
        for name in names:
            with suppress(ApiError):  # one that was never bound has gone by itself
                self.cluster.patch(f"{name}/status", {"status": status}, namespace=self.hog)
                self.cluster.delete(name, namespace=self.hog)

    def has_won(self, name="new"):
        self.kill(self.terminating())
        return name in self.cluster.bound(self.other)

    def evictions(self):
        """How many of the hog's pods kube-scheduler has evicted."""
        selector = "reason=Preempted,reportingComponent=default-scheduler"
        path = self.cluster.path("Event", namespace=self.hog)
        return len(self.cluster.call("GET", path, fieldSelector=selector)["items"])

    def failures(self, jobs=None):
        statuses = (each["status"] for each in (jobs or self.jobs()).values())
        return [
            each
            for each in statuses
            if each.get("failed") or any("Fail" in c["type"] for c in each.get("conditions", ()))
        ]
