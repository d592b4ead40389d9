"""Jobs, and the operators' objects that control them. Only the top of such a chain is stopped."""

from collections.abc import Iterator

from caei.kube.cache.table import discard
from caei.kube.objects.preemption import StoppableJob

_MAX_DEPTH = 3  # such as a Job, its JobSet and that one's TrainJob


class JobTree:
    """The records by UID, and who controls whom. Links are by key, and so within a namespace."""

    def __init__(self) -> None:
        self.jobs: dict[str, StoppableJob] = {}
        self._children: dict[str, set[str]] = {}

    def put(self, job: StoppableJob) -> None:
        self.drop(job.uid)
        self.jobs[job.uid] = job
        if job.parent:
            self._children.setdefault(job.parent, set()).add(job.key)

    def drop(self, uid: str) -> None:
        if (job := self.jobs.pop(uid, None)) and job.parent:
            discard(self._children, job.parent, job.key)

    def chain(self, key: str) -> list[StoppableJob]:
        """The job with this key and those above it, as far as they are known."""
        found = list[StoppableJob]()
        while key and len(found) < _MAX_DEPTH:
            if not ((job := self.jobs.get(key.partition("/")[2])) and job.key == key):
                break
            found.append(job)
            key = job.parent
        return found

    def top(self, key: str) -> StoppableJob | None:
        return chain[-1] if self.jobs and (chain := self.chain(key)) else None

    def family(self, key: str) -> Iterator[str]:
        """This key, and those of all jobs below it."""
        level = {key}
        for _ in range(_MAX_DEPTH):
            yield from level
            level = {child for each in level for child in self._children.get(each, ())} - {key}
