"""Other operators' objects, and the pods that those operators make for them."""

from caei.kube.client.api import ApiError
from tests.support.cluster import eventually
from tests.support.manifests import named, pod

KUBEFLOW, JOBSET = "training.kubeflow.org/", "jobset.sigs.k8s.io/"


def install(cluster, owner):
    """Serve an owner's API, with no schema."""
    (group, version), plural = owner["apiVersion"].split("/"), owner["kind"].lower() + "s"
    anything = {"type": "object", "x-kubernetes-preserve-unknown-fields": True}
    served = {
        "name": version,
        "served": True,
        "storage": True,
        "schema": {"openAPIV3Schema": anything},
    }
    spec = {
        "group": group,
        "scope": "Namespaced",
        "names": {"plural": plural, "kind": owner["kind"]},
        "versions": [served],
    }
    definition = named(
        "apiextensions.k8s.io/v1", "CustomResourceDefinition", f"{plural}.{group}", spec=spec
    )
    definition["metadata"]["annotations"] = {"api-approved.kubernetes.io": "unapproved, for a test"}
    # An earlier test's may still be going.
    eventually(lambda: not cluster.refusal(cluster.create, definition))
    eventually(lambda: not cluster.refusal(cluster.call, "GET", path_of(cluster, owner, "")))


def path_of(cluster, owner, name=None):
    name = owner["metadata"]["name"] if name is None else name
    return cluster.path(owner["kind"], name, owner["apiVersion"])


def submit(cluster, owner, namespace=None):
    """Where a mutating policy matches, the API server needs up to 5 s to learn of a new kind."""

    def is_stored():
        try:
            return cluster.create(owner, namespace=namespace)
        except ApiError as error:
            if error.status != 503:
                raise

    eventually(is_stored)


def pods(prefix, count, labels=None, annotations=None, **fields):
    fields = {"gpu": 1} | fields
    return [
        pod(
            f"{prefix}-{n}",
            labels=dict(labels or {}),
            annotations=dict(annotations or {}),
            **fields,
        )
        for n in range(count)
    ]


def pytorch(name="train", workers=3, kind="PyTorchJob", field="pytorch", **spec):
    roles = {"Master": {}, "Worker": {"replicas": workers}}
    return named("kubeflow.org/v1", kind, name, spec={f"{field}ReplicaSpecs": roles, **spec})


def pytorch_pods(name="train", workers=3, **fields):
    """The master comes last, as it may."""
    return [
        each
        for role, count in (("worker", workers), ("master", 1))
        for each in pods(
            f"{name}-{role}",
            count,
            {f"{KUBEFLOW}job-name": name, f"{KUBEFLOW}replica-type": role},
            **fields,
        )
    ]


def mpi(workers=3, **spec):
    roles = {"Launcher": {"replicas": 1}, "Worker": {"replicas": workers}}
    return named("kubeflow.org/v2beta1", "MPIJob", "mpi", spec={"mpiReplicaSpecs": roles, **spec})


def mpi_pods(role, count, **fields):
    labels = {"job-name": "mpi", "job-role": role, "operator-name": "mpi-operator"}
    return pods(role, count, {KUBEFLOW + key: value for key, value in labels.items()}, **fields)


def template(**fields):
    return {"spec": pod("", **{"gpu": 1} | fields)["spec"]}


def replicated(name, replicas, size, after=None, status="Complete", **job):
    made = {
        "name": name,
        "replicas": replicas,
        "template": {"spec": {"parallelism": size, "completions": size, **job}},
    }
    return made | ({"dependsOn": [{"name": after, "status": status}]} if after else {})


def jobset(*jobs, **spec):
    return named(
        "jobset.x-k8s.io/v1alpha2", "JobSet", "set", spec={"replicatedJobs": list(jobs), **spec}
    )


def jobset_pods(role, count, attempt=0, **fields):
    labels = {"jobset-name": "set", "replicatedjob-name": role, "restart-attempt": str(attempt)}
    return pods(f"{role}{attempt}", count, {JOBSET + k: v for k, v in labels.items()}, **fields)


def ray(group=None, **spec):
    groups = [{"groupName": "gpu", "replicas": 3} | (group or {})]
    return named("ray.io/v1", "RayCluster", "ray", spec={"workerGroupSpecs": groups, **spec})


def ray_pods(workers=3):
    return [
        each
        for kind, group, count in (("head", "headgroup", 1), ("worker", "gpu", workers))
        for each in pods(
            kind, count, {"ray.io/cluster": "ray", "ray.io/group": group, "ray.io/node-type": kind}
        )
    ]


def yunikorn_pods(role, count, groups='[{"name":"a","minMember":1},{"name":"b","minMember":3}]'):
    annotations = {
        "yunikorn.apache.org/task-group-name": role,
        "yunikorn.apache.org/task-groups": groups,
    }
    return pods(role, count, {"yunikorn.apache.org/app-id": "app"}, annotations)


def _pod_group(api_version, **spec):
    return named(api_version, "PodGroup", "pg", spec=spec)


# By adapter: an owner that declares a gang of four one-GPU pods, and those pods.
GANGS_OF_FOUR = {
    "jobset": (
        jobset(replicated("a", 1, 2), replicated("b", 2, 1)),
        [*jobset_pods("a", 2), *jobset_pods("b", 2)],
    ),
    "kubeflow": (pytorch(), pytorch_pods()),
    "mpi": (mpi(), [*mpi_pods("worker", 3), *mpi_pods("launcher", 1)]),
    "ray": (ray(), ray_pods()),
    "coscheduling": (
        _pod_group("scheduling.x-k8s.io/v1alpha1", minMember=4),
        pods("c", 4, {"scheduling.x-k8s.io/pod-group": "pg"}),
    ),
    "volcano": (
        _pod_group("scheduling.volcano.sh/v1beta1", minMember=4),
        pods("v", 4, None, {"scheduling.k8s.io/group-name": "pg"}),
    ),
    "native": (
        _pod_group("scheduling.k8s.io/v1beta1", schedulingPolicy={"gang": {"minCount": 4}}),
        pods("n", 4, schedulingGroup={"podGroupName": "pg"}),
    ),
    "yunikorn": (None, [*yunikorn_pods("a", 1), *yunikorn_pods("b", 3)]),
}
