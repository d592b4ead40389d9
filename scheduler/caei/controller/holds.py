"""Keeping a job's reservation while the job is briefly out of the queue.

A round ends a hold when it admits the job, but the write may yet fail. A gang also leaves the queue
while one of its pods is replaced. In both cases the job should get its nodes back.
"""

from msgspec.structs import replace

from caei.admission.model.holds import Cause
from caei.admission.model.memory import Memory
from caei.admission.model.snapshot import Snapshot
from caei.admission.model.waits import Reason
from caei.admission.queue.table import JobTable
from caei.kube.cache.gangs.grouping import gang_of_key
from caei.kube.cache.view import CacheView

# How long the room of a blocked job stays held. After that it is sold until the job is back.
_GRACE_SECONDS = 60.0
_BY_CHOICE = (Reason.SUSPENDED, Reason.HELD)  # such a job gives up its room at once


class HoldKeeper:
    """The memory, with the holds of all jobs that have not started, in the queue or not."""

    def __init__(self, view: CacheView) -> None:
        """Begin with what an earlier controller left in the pods' annotations."""
        key_of = {pod.uid: key for key, group in view.groups.items() for pod in group.pods}
        stored = (note.holds(key_of.get(uid, uid)) for uid, note in view.annotations.items())
        self.memory = Memory(tuple(hold for holds in stored for hold in holds), review_at=0.0)
        self._absent: set[str] = set()
        self._admitted: set[str] = set()
        self._grace_ends: dict[str, float] = {}

    def snapshot(self, view: CacheView, now: float) -> Snapshot:
        """A round's snapshot. The room of a job that is out of the queue stays held for a while."""
        owners = {hold.owner for hold in self.memory.holds}
        self._absent = self._coming_back(
            owners.difference(JobTable.of(view.snapshot.jobs).positions(owners)), view
        )
        blocked, before = self._absent - view.assumed, self._grace_ends
        self._grace_ends = {key: before.get(key, now + _GRACE_SECONDS) for key in blocked}
        holds = [
            replace(hold, cause=Cause.ABSENCE, start=0.0, end=self._grace_ends[hold.owner])
            for hold in self.memory.holds
            if hold.owner in blocked and hold.pods
        ]
        holds += view.snapshot.holds
        return replace(view.snapshot, memory=self.memory, holds=holds, now=now)

    def record(self, memory: Memory, admitted: set[str]) -> None:
        """Take a round's memory. Jobs that it admitted keep their holds until they start."""
        owners = self._absent | admitted
        kept = [hold for hold in self.memory.holds if hold.owner in owners]
        self._admitted = (self._admitted | admitted) & {hold.owner for hold in kept}
        self.memory = replace(memory, holds=(*memory.holds, *kept))

    def _coming_back(self, keys: set[str], view: CacheView) -> set[str]:
        if keys <= view.assumed:
            return keys
        blocked = {job.key for job, wait in view.blocked if wait.reason not in _BY_CHOICE}
        gangs = set(map(gang_of_key, blocked))  # a gang's key may change while a pod is missing
        of_gangs = {key for key in keys - self._admitted if gang_of_key(key) in gangs}
        return of_gangs | (keys & view.assumed) | (keys & blocked)
