"""Jobs whose pods come in stages, and a cluster in a cache that runs them round by round."""

import copy
from typing import NamedTuple

import msgspec

from caei.admission.model.snapshot import Policy
from caei.admission.round import decide
from caei.kube import names
from caei.kube.cache.cluster import ClusterCache
from caei.kube.objects import schema
from caei.kube.objects.gangs import gang_annotations
from tests.support import operators as op
from tests.support.cluster import name_of
from tests.support.manifests import job, named, pod
from tests.support.placement import RACK
from tests.support.scenario import put, started_on

_LWS = "leaderworkerset.sigs.k8s.io/"


class Staged(NamedTuple):
    """The stages of a phase run together, each once the one before it is bound."""

    owners: list
    phases: list  # of stages, each a list of pods
    is_in_one_rack: bool = False


def owned(item, kind, name):
    version = {"Job": "batch/v1", "RayJob": "ray.io/v1"}[kind]
    reference = {"apiVersion": version, "kind": kind, "name": name, "uid": name, "controller": True}
    return item | {"metadata": item["metadata"] | {"ownerReferences": [reference]}}


def _renamed(owner, name):
    return owner | {"metadata": owner["metadata"] | {"name": name}}


def _jobset_pods(name, role, count, gpu, **fields):
    labels = {"jobset-name": name, "replicatedjob-name": role, "restart-attempt": "0"}
    labels = {op.JOBSET + key: value for key, value in labels.items()}
    return op.pods(f"{name}-{role}", count, labels, gpu=gpu, **fields)


def jobset(name, *phases, is_in_order=False):
    """Each phase lists its stages as (pods, GPUs of each)."""
    jobs, made = [], []
    for phase in phases:
        made.append([])
        for number, (count, gpu) in enumerate(phase):
            role, after = f"s{len(jobs)}", jobs[-1]["name"] if jobs and not is_in_order else None
            status = "Ready" if number else "Complete"
            jobs.append(op.replicated(role, 1, count, after, status, template=op.template(gpu=gpu)))
            made[-1].append(_jobset_pods(name, role, count, gpu))
    order = {"startupPolicy": {"startupPolicyOrder": "InOrder"}} if is_in_order else {}
    return Staged([_renamed(op.jobset(*jobs, **order), name)], made)


def exclusive(name, count, gpu):
    wish = {f"alpha.{op.JOBSET}exclusive-topology": RACK}
    owner = _renamed(op.jobset(op.replicated("a", 1, count, template=op.template(gpu=gpu))), name)
    owner["metadata"]["annotations"] = wish
    pods = [owned(p, "Job", name) for p in _jobset_pods(name, "a", count, gpu, annotations=wish)]
    for index, each in enumerate(pods):
        each["metadata"]["annotations"]["batch.kubernetes.io/job-completion-index"] = str(index)
    return Staged([owner], [[pods[:1], pods[1:]]], is_in_one_rack=True)


def mpijob(name, workers, gpu, launcher_gpu):
    owner = _renamed(op.mpi(workers, launcherCreationPolicy="WaitForWorkersReady"), name)
    stages = []
    for role, count, its in (("worker", workers, gpu), ("launcher", 1, launcher_gpu)):
        owner["spec"]["mpiReplicaSpecs"][role.title()]["template"] = op.template(gpu=its)
        labels = {f"{op.KUBEFLOW}job-name": name, f"{op.KUBEFLOW}job-role": role}
        stages.append(op.pods(f"{name}-{role}", count, labels, gpu=its))
    return Staged([owner], [stages])


def rayjob(name, workers, gpu, submitter_gpu, annotations=None):
    spec, cluster = {"submitterPodTemplate": op.template(gpu=submitter_gpu)}, f"{name}-cluster"
    owners = [
        named("ray.io/v1", "RayJob", name, spec=spec, status={"rayClusterName": cluster}),
        owned(_renamed(op.ray({"replicas": workers}), cluster), "RayJob", name),
        owned(job(name, pod("", gpu=submitter_gpu)), "RayJob", name),
    ]
    pods = []
    for group, count, its in (("headgroup", 1, 0), ("gpu", workers, gpu)):
        labels = {"ray.io/cluster": cluster, "ray.io/group": group}
        pods += op.pods(f"{name}-{group}", count, labels, annotations, gpu=its)
    (submitter,) = op.pods(f"{name}-submitter", 1, None, annotations, gpu=submitter_gpu)
    return Staged(owners, [[pods, [owned(submitter, "Job", name)]]])


def leader_worker_set(name, workers, gpu, leader_gpu):
    group = {
        "size": workers + 1,
        "leaderTemplate": op.template(gpu=leader_gpu),
        "workerTemplate": op.template(gpu=gpu),
    }
    spec = {"leaderWorkerTemplate": group, "startupPolicy": "LeaderReady"}
    owner = named("leaderworkerset.x-k8s.io/v1", "LeaderWorkerSet", name, spec=spec)
    labels = {f"{_LWS}name": name, f"{_LWS}group-key": "key"}
    stages = [
        op.pods(f"{name}-{index}", count, labels | {f"{_LWS}worker-index": index}, gpu=its)
        for index, count, its in (("0", 1, leader_gpu), ("1", workers, gpu))
    ]
    return Staged([owner], [stages])


class CachedCluster:
    """A cache, with the pods that its rounds admit bound at once."""

    def __init__(self, *items, policy=None):
        self.cache, self.policy = ClusterCache(), policy or Policy("tenant")
        self.nodes, self._pods, self._version = {}, {}, 0  # both by the pod's name
        self._finished = self.cache.finished_gang_pods("test")
        self.put(*items, namespace=None)

    def put(self, *items, namespace="team"):
        for item in map(copy.deepcopy, items):
            item["metadata"] |= {"namespace": namespace} if namespace else {}
            if item["kind"] == "Pod":
                self._pods[name_of(item)] = item
            self._version += 1
            put(self.cache, item, self._version)

    def round(self):
        """Gives the names of the pods that start."""
        cache, started = self.cache, set()
        decision = decide(cache.view().snapshot, self.policy)
        assert not decision.faults
        for admission, group in cache.assume(decision.admissions):
            for its, node in zip(group.pods, admission.nodes, strict=False):
                bound = started_on(self._pods[its.name], node)
                bound["metadata"]["annotations"] |= {
                    **gang_annotations(its.gang, group.owners, group.requests),
                    names.ADMITTED_AS: cache.admitted_as(its),
                }
                self.put(bound, namespace=None)
                self.nodes[its.name] = node
                started.add(its.name)
        return started

    def end(self, *pods, phase="Succeeded"):
        for name in map(name_of, pods):
            ended = self._pods[name] | {"status": {"phase": phase}}
            ended["metadata"] |= {"uid": name, "resourceVersion": str(self._version + 1)}
            self.cache.pods.drop(name)
            self._finished.put(msgspec.convert(ended, schema.Pod))
            del self.nodes[name]
