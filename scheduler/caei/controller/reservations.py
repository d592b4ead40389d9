"""Carrying reservations from round to round, across the gaps in which a round cannot see a job.

A round ends a reservation when it admits the job, but the write may yet fail. A gang also leaves
the queue while one of its pods is replaced. Either job is to come back to what it had waited for.
"""

from msgspec.structs import replace

from caei.admission.model.jobs import Job
from caei.admission.model.reservations import ReservationState
from caei.admission.model.snapshot import Snapshot
from caei.admission.model.waits import Reason
from caei.admission.queue.table import JobTable
from caei.kube.cache.gangs.grouping import gang_of_key
from caei.kube.cache.view import CacheView

# How long the nodes of a blocked job stay drained. After that they are sold until it is back.
_GRACE_SECONDS = 60.0


class ReservationKeeper:
    """The reservation state of all jobs that have not started, in the queue or not."""

    def __init__(self, view: CacheView) -> None:
        """Begin with what an earlier controller left in the pods' annotations."""
        key_of = {pod.uid: key for key, group in view.groups.items() for pod in group.pods}
        found = {key_of.get(uid, uid): each for uid, each in view.annotations.items()}
        self.state = ReservationState(
            reservations={key: kept for key, each in found.items() if (kept := each.reservation)},
            review_at=0.0,
            nominations={key: held for key, each in found.items() if (held := each.nomination)},
        )
        self._absent = ReservationState()
        self._admitted: set[str] = set()
        self._holders: dict[str, Job] = {}  # as last seen in the queue
        self._grace_ends: dict[str, float] = {}

    def snapshot(self, view: CacheView, now: float) -> Snapshot:
        """A round's snapshot. An absent job's state is set aside, and its room counts as used."""
        jobs, known = JobTable.of(view.snapshot.jobs), self.state.keys()
        queued = {job.key: job for job in jobs.only(known)}
        self._holders |= queued
        blocked = {job.key for job, wait in view.blocked if wait.reason is not Reason.SUSPENDED}
        gangs = set(map(gang_of_key, blocked))  # while a pod is missing, so may its owner be
        absent = {
            key
            for key in known - queued.keys()
            if key in view.assumed
            or key in blocked
            or (key not in self._admitted and gang_of_key(key) in gangs)
        }
        self._absent, usage = self.state.only(absent), view.snapshot.usage
        kept = {key: each.sets for key, each in self._absent.reservations.items()}
        kept |= {key: (each.nodes,) for key, each in self._absent.nominations.items()}
        for key, sets in kept.items():
            if key in view.assumed or key not in self._holders:
                continue
            if now < (end := self._grace_ends.setdefault(key, now + _GRACE_SECONDS)):
                self._absent = replace(self._absent, review_at=min(end, self._absent.review_at))
                usage = usage.copy()
                for nodes in sets:
                    for shape, node in zip(self._holders[key].pods, nodes, strict=False):
                        usage.reserve(node, shape)
        state = self.state.only(known - absent)
        return replace(view.snapshot, usage=usage, reservation_state=state, now=now)

    def record(self, state: ReservationState, admitted: set[str]) -> None:
        """Take a round's new state. Jobs that it admitted keep their old until they start."""
        self.state = self._absent | self.state.only(admitted) | state
        known, waiting = self.state.keys(), state.keys()
        self._admitted = ((self._admitted - waiting) | admitted) & known
        self._holders = {key: job for key, job in self._holders.items() if key in known}
        away = known - waiting
        self._grace_ends = {key: end for key, end in self._grace_ends.items() if key in away}
