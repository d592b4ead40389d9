"""A waiting pod's run time: its own, or else its Job's, its gang owner's or its namespace's."""

import math
from collections.abc import Callable, Mapping

from caei.admission.model.holds import MAX_GRACE_SECONDS
from caei.admission.model.waits import Reason, Wait
from caei.kube import names
from caei.kube.cache.gangs.declared import Declarations
from caei.kube.cache.gangs.grouping import PodGroup
from caei.kube.objects.namespaces import Namespace
from caei.kube.objects.pods import Pod
from caei.kube.objects.times import NO_RUN_TIME, RunTime
from caei.quantity import format_exact_duration

# Plans allow this long from a pod's admission until its kubelet starts to count.
START_SECONDS = 10
# The watches of pods and of their owners are not in step. Past this, an owner is taken to be gone.
_LAG_SECONDS = 5.0
_OWNER_NOT_SEEN = Wait(
    Reason.OWNER_NOT_SEEN,
    "caei has yet to read its owner, which may have settings or a hold for it",
)


class RunTimes:
    """Keeps what Jobs declare, and looks up the rest."""

    def __init__(
        self,
        namespaces: Mapping[str, Namespace],
        declarations: Declarations,
        lacks_owner: Callable[[Pod], bool] = lambda _: False,
    ) -> None:
        self.jobs: dict[str, tuple[str, RunTime]] = {}  # by UID, with the namespace
        self.are_jobs_known = False
        self._namespaces, self._declarations = namespaces, declarations
        self._lacks_owner = lacks_owner

    def of(self, pod: Pod) -> int | None:
        """In seconds. A deadline that the pod has already can only be lowered."""
        if not pod.gates:
            return pod.deadline
        namespace = self._namespace_of(pod)
        return self._asked(pod) or (namespace.default_run_time if namespace else None)

    def fault(self, pod: Pod) -> str:
        """What is wrong with a value that is ignored."""
        return next((each.fault for each in self._declared(pod) if each.fault), "")

    def planned(self, group: PodGroup) -> tuple[float, float]:
        """A job's `run_time` and `ends_by`. It has no run time unless each of its pods has."""
        longest = max((self.of(pod) or math.inf) + pod.grace for pod in group.pods) + START_SECONDS
        if (ends_by := group.ends_by) < math.inf:
            ends_by += max(pod.grace for pod in group.pods) + START_SECONDS
        return longest if longest < math.inf else math.inf, ends_by  # one infinity serves all jobs

    def admitted(self, group: PodGroup, now: float) -> PodGroup:
        """A job that starts now, with the deadlines to write and the end of its gang's time."""
        left = group.ends_by - now
        seconds = {pod.uid: min(self.of(pod) or math.inf, left) for pod in group.pods}
        deadlines = {uid: max(1, int(each)) for uid, each in seconds.items() if each < math.inf}
        gang_ends = group.gang_ends or round(now) + max(seconds.values())
        return group._replace(gang_ends=gang_ends, deadlines=deadlines)

    def obstacle(self, pod: Pod, now: float) -> Wait | None:
        """The wait of a gated pod whose run time is too long, or not yet known."""
        if now < self.known_by(pod):
            return _OWNER_NOT_SEEN
        namespace = self._namespace_of(pod)
        most = namespace.max_run_time if namespace and pod.gates else None
        if most and (asked := self._asked(pod) or 0) > most:
            message = (
                f"it asks for a run time of {format_exact_duration(asked)}, and its namespace's "
                f"{names.MAX_RUN_TIME} is {format_exact_duration(most)}"
            )
            return Wait(Reason.RUN_TIME_LIMIT, message)
        if most and (self.of(pod) or 0) + pod.grace > most + MAX_GRACE_SECONDS:
            message = (
                f"its grace period of {format_exact_duration(pod.grace)} would take it past its "
                f"namespace's {names.MAX_RUN_TIME} of {format_exact_duration(most)}"
            )
            return Wait(Reason.RUN_TIME_LIMIT, message)
        return None

    def known_by(self, pod: Pod) -> float:
        """Until when a pod waits for its owners to be seen; 0 if it does not."""
        if not (pod.gates and pod.parent):
            return 0.0
        lacks_job = self.are_jobs_known and pod.job and pod.job.partition("/")[2] not in self.jobs
        return pod.created + _LAG_SECONDS if lacks_job or self._lacks_owner(pod) else 0.0

    def _asked(self, pod: Pod) -> int | None:
        nearest = next((each.seconds for each in self._declared(pod) if each.seconds), None)
        return min(nearest, pod.deadline) if nearest and pod.deadline else nearest or pod.deadline

    def _declared(self, pod: Pod) -> tuple[RunTime, ...]:
        if not (pod.job or pod.gang):
            return (pod.run_time,)
        namespace, of_job = self.jobs.get(pod.job.partition("/")[2], ("", NO_RUN_TIME))
        owner = self._declarations.of([pod]) if pod.gang and pod.gang.membership else None
        of_job = of_job if namespace == pod.namespace else NO_RUN_TIME
        return pod.run_time, of_job, owner.run_time if owner else NO_RUN_TIME

    def _namespace_of(self, pod: Pod) -> Namespace | None:
        return None if pod.is_service else self._namespaces.get(pod.namespace)
