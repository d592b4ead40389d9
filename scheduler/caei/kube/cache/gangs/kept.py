"""The room that running gangs have bought for their later stages, while those are yet to come."""

from collections.abc import Callable

from msgspec.structs import replace

from caei.admission.model.jobs import RunningJob, Shape
from caei.admission.model.usage import Usage
from caei.kube.cache.gangs.members import GangKey
from caei.kube.cache.pod_state import PodState
from caei.kube.cache.table import discard
from caei.kube.objects.admitted import Kept
from caei.kube.objects.pods import Pod


class KeptRoom:
    """Counts that room as pods of its job: it is paid for, within limits, and stopped with it."""

    def __init__(self, usage: Usage, awaited_roles: Callable[[Pod], set[str]]) -> None:
        self._usage, self._awaited_roles = usage, awaited_roles
        self._records: dict[str, dict[str, tuple[Pod, tuple[Kept, ...]]]] = {}  # by key and UID
        self._keys: dict[GangKey, set[str]] = {}
        self._counted: dict[str, RunningJob] = {}  # by key: the kept room alone

    @property
    def nodes(self) -> set[str]:
        return {node for job in self._counted.values() for node in job.nodes}

    def file(self, key: str, entry: PodState, sign: int) -> None:
        """Note what a pod of the job with this key has recorded; with a sign of -1, forget it."""
        if not (entry.kept and (pod := entry.pod).gang and pod.gang.membership):
            return
        records, gang = self._records.setdefault(key, {}), (pod.namespace, pod.gang.name)
        if sign > 0:
            records[pod.uid] = pod, entry.kept
            self._keys.setdefault(gang, set()).add(key)
        elif records.pop(pod.uid) and not records:
            del self._records[key]
            discard(self._keys, gang, key)

    def keys_of(self, gang: GangKey) -> set[str]:
        """Those of a gang's jobs that have bought any room."""
        return self._keys.get(gang, set())

    def added_to(self, job: RunningJob) -> RunningJob:
        """A job with the room that is kept for it, which counts as used until `release`."""
        if not (records := self._records.get(job.key)):
            return job
        pod = records[min(records)][0]
        roles, pods, nodes = self._awaited_roles(pod), list[Shape](), list[str]()
        # A later stage has a key of its own while it starts, and carries what the first recorded.
        first, is_later, _ = job.key.partition("+")
        counted = self._recorded(first) if is_later else {}
        for kept in (k for k in self._recorded(job.key) if k.role in roles and k not in counted):
            pods += [Shape(dict(kept.requests), pod.shape.constraints)] * len(kept.nodes)
            nodes += kept.nodes
        ends = (job.ends_by,) * len(pods) if job.ends else ()
        self._counted[job.key] = replace(job, pods=tuple(pods), nodes=tuple(nodes), ends=ends)
        self._usage.count_pods(self._counted[job.key], +1)
        return replace(
            job, pods=(*job.pods, *pods), nodes=(*job.nodes, *nodes), ends=job.ends + ends
        )

    def release(self, key: str) -> None:
        """Undo `added_to`."""
        if job := self._counted.pop(key, None):
            self._usage.count_pods(job, -1)

    def _recorded(self, key: str) -> dict[Kept, None]:
        records = self._records.get(key, {})
        return dict.fromkeys(kept for uid in sorted(records) for kept in records[uid][1])
