"""The pods that hold room, as totals and as running jobs."""

from collections import Counter
from collections.abc import Callable

from caei.admission.model.jobs import RunningJob, Shape
from caei.admission.model.usage import Usage
from caei.kube.cache.gangs import gang_key
from caei.kube.cache.pod_state import PodState


class RunningJobs:
    """Keeps a `Usage` up as pods change. A gang's job is put together only when asked for."""

    def __init__(self, tenant_of: Callable[[str], str]) -> None:
        self.usage = Usage()
        self.shapes: Counter[Shape] = Counter()  # of our pods
        self._tenant_of = tenant_of
        self._members: dict[str, dict[str, RunningJob]] = {}  # by gang's key, then by UID
        self._indexed: dict[str, RunningJob] = {}
        self._changed: set[str] = set()

    def count(self, entry: PodState, sign: int) -> None:
        """Count a pod if it holds room, or with a sign of -1 undo that."""
        pod, node = entry.pod, entry.node
        if not node:
            return
        self.usage.occupy(node, pod.shape, sign, pod.is_permanent)
        if not entry.is_ours:
            return
        tenant = self._tenant_of(pod.namespace)
        self.usage.charge(tenant, pod.shape, sign)
        self.shapes[pod.shape] += sign
        if not self.shapes[pod.shape]:
            del self.shapes[pod.shape]
        if pod.gang is None:
            self.usage.index(RunningJob(pod.uid, tenant, (pod.shape,), (node,), pod.started), sign)
            return
        key = gang_key(pod.namespace, pod.gang.name, pod.gang.owners)
        if pod.gates:  # its annotations are not written yet
            key = entry.assumed_job
        if before := self._indexed.pop(key, None):
            self.usage.index(before, -1)
        members = self._members.setdefault(key, {})
        if sign > 0:
            members[pod.uid] = RunningJob(key, tenant, (pod.shape,), (node,), pod.started)
        else:
            del members[pod.uid]
        self._changed.add(key)
        if not members:
            del self._members[key]
            self._changed.remove(key)

    def snapshot(self) -> Usage:
        """A copy that later changes leave alone."""
        while self._changed:
            key = self._changed.pop()
            members = [member for _, member in sorted(self._members[key].items())]
            self._indexed[key] = job = RunningJob(
                key,
                members[0].tenant,
                tuple(member.pods[0] for member in members),
                tuple(member.nodes[0] for member in members),
                min((m.started for m in members if m.started is not None), default=None),
            )
            self.usage.index(job)
        return self.usage.copy()
