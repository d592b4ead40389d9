"""The state of a pod in the cache, and every transition between states.

               assume                the watch shows             kube-scheduler
    WAITING ----------->  ASSUMED  ------ the plan -->  ADMITTED ---- binds it -->  BOUND
      ^  ^                |  |  ^                        |    |
      |  +---- forget ----+  |  | assume       displace  |    | time_out
      |                      |  +------ DISPLACED <------+    v
      | retry       back_off |            ^                 STUCK
      +---- BACKING_OFF <----+            |
                 +--------- retry --------+

`forget` and `retry` lead to WAITING if the pod has our gate, and otherwise to DISPLACED. From any
state, the watch can show a pod BOUND, TERMINATING or FOREIGN. A new cache knows only what the pod
itself shows, so it starts in one of those three, WAITING or ADMITTED.
"""

from collections import Counter
from enum import Enum, auto
from typing import Self

from msgspec import Struct

from caei.admission.misplaced import PlannedPod
from caei.admission.model.jobs import Shape, evicts_fillers
from caei.kube.cache.run_times import START_SECONDS
from caei.kube.objects.admitted import Kept
from caei.kube.objects.controls import NO_CONTROLS, Controls
from caei.kube.objects.pods import Pod


class State(Enum):
    """Where a pod stands. Its tenant pays for it exactly while it holds room."""

    WAITING = auto()  # gated
    ASSUMED = auto()  # given room, though the watch does not show that yet
    BACKING_OFF = auto()  # the write failed; it sits out a while, and holds nothing
    ADMITTED = auto()  # ungated by us, and holding its planned room
    DISPLACED = auto()  # admitted, but refused, and its node can no longer take it: it queues
    STUCK = auto()  # admitted, but unschedulable for too long to keep its room
    BOUND = auto()  # on a node, ours or not, terminating or not
    TERMINATING = auto()  # deleted before it was bound
    FOREIGN = auto()  # unbound, and not ours to admit


_PENDING = (State.WAITING, State.BACKING_OFF, State.DISPLACED)
_MAX_BACKOFF_SECONDS = 300.0


class PodState(Struct, gc=False):
    """A pod as last seen, and what the controller has decided about it since."""

    pod: Pod
    state: State
    assumed_node: str = ""  # while ASSUMED
    assumed_job: str = ""  # while ASSUMED: the key
    failure: str = ""  # while BACKING_OFF: why
    failures: int = 0
    assumed_deadline: int | None = None  # while ASSUMED
    placed_at: float = 0.0  # when it was given room, or was first seen to have it
    controls: Controls = NO_CONTROLS  # the pod's and its owners'
    held_since: float = 0.0  # while it is on hold
    held_for: float = 0.0  # the seconds of its earlier holds
    assumed_kept: tuple[Kept, ...] = ()  # while ASSUMED

    @classmethod
    def first_seen(cls, pod: Pod, now: float) -> Self:
        is_timed = pod.deadline and not pod.bound_to
        return cls(pod, _shown_by(pod), placed_at=now if is_timed else 0.0)

    @property
    def deadline(self) -> int | None:
        return self.assumed_deadline or self.pod.deadline

    @property
    def kept(self) -> tuple[Kept, ...]:
        """The room that it has bought for later stages of its gang."""
        return () if self.pod.is_terminating else self.assumed_kept or self.pod.kept

    @property
    def ends_by(self) -> float:
        """When it will be gone, if it holds room and has a run time."""
        if self.state is State.BOUND or not (deadline := self.deadline):
            return self.pod.ends_by
        return self.placed_at + START_SECONDS + deadline + self.pod.grace

    @property
    def node(self) -> str:
        """Where the pod holds room; empty if nowhere."""
        pod, state = self.pod, self.state
        if state is State.BOUND:
            return pod.bound_to
        if state is State.ASSUMED:
            return self.assumed_node
        if state is State.ADMITTED:
            return pod.nominated_to or pod.admitted_to
        # kube-scheduler keeps the room of a nominated pod, whatever we think of it.
        return pod.nominated_to if state in (State.STUCK, State.FOREIGN) and not pod.gates else ""

    @property
    def is_pending(self) -> bool:
        """Whether it needs a round to give it room."""
        return self.state in _PENDING

    @property
    def is_ours(self) -> bool:
        """Whether we admitted it, or are doing so."""
        return self.state is State.ASSUMED or bool(self.pod.admitted_to)

    @property
    def is_filler(self) -> bool:
        """Whether it runs outside the market at a negative priority, and so gives way to jobs."""
        return self.pod.priority < 0 and self.state is State.BOUND and not self.is_ours

    @property
    def has_stray_nomination(self) -> bool:
        """Whether our nomination keeps room from others, though the pod is not about to start."""
        pod = self.pod
        # kube-scheduler leaves ours in place after some failures, as over a volume.
        is_given_up = self.state is State.STUCK and pod.nominated_to == pod.admitted_to
        return bool(pod.nominated_to or pod.is_announced) and (self.is_pending or is_given_up)

    @property
    def planned(self) -> PlannedPod | None:
        """The pod, if it holds room by our plan and is not yet bound."""
        pod, is_ungated = self.pod, self.state is State.ADMITTED
        # Under a nomination of its own, kube-scheduler is making room by preemption.
        if self.state is State.ASSUMED or (is_ungated and self.node == pod.admitted_to):
            was_refused = is_ungated and bool(pod.obstacle)
            shape = pod.shape
            if allocated := Counter(dict(pod.devices.allocated)):  # those stay where they are
                shape = Shape(Counter(shape.demand) - allocated, shape.constraints, shape.pod_rules)
            facts = pod.is_permanent, is_ungated, was_refused, self.ends_by
            may_evict = evicts_fillers(pod.priority, pod.may_preempt)
            return PlannedPod(pod.uid, shape, self.node, *facts, may_evict)
        return None

    @property
    def seen_by_round(self) -> tuple[object, ...]:
        """All that could change a decision. Most updates, such as a binding on plan, keep it."""
        pod = self.pod
        if self.is_pending:
            plans = pod.nominated_to, pod.is_announced
            rules = pod.shape, pod.blocker, pod.topology, pod.binding, pod.devices.unjudged
            return (
                rules,
                pod.gates,
                plans,
                pod.gang,
                pod.waiting,
                self.state,
                pod.run_time,
                pod.deadline,
                self.controls,
            )
        is_stuck = self.state is State.STUCK
        times = self.deadline, self.deadline and pod.deleted_by
        facts = self.is_ours, pod.is_permanent, bool(pod.obstacle), is_stuck
        return self.node, pod.shape, facts, times, self.controls.user, self.kept

    @property
    def seen_by_preemption(self) -> tuple[object, ...]:
        """What else could, where that is on."""
        pod = self.pod
        return pod.bound_to, pod.deleted_by, pod.labels, pod.parent, pod.checkpoint_interval

    def observe(self, pod: Pod) -> None:
        """The watch shows a new version."""
        was_gated, self.pod, shown = self.pod.is_gated, pod, _shown_by(pod)
        if shown is State.WAITING:
            stays = True
        elif shown is not State.ADMITTED or was_gated:
            stays = False
        else:
            # Until the new plan shows, or kube-scheduler nominates a node by itself.
            has_node = pod.nominated_to not in ("", pod.admitted_to, self.assumed_node)
            has_node |= pod.admitted_to == self.assumed_node
            stays = self.state is State.STUCK or not has_node
        if not stays or self.state in (State.FOREIGN, State.TERMINATING, State.BOUND):
            self._enter(shown)

    def control(self, controls: Controls, now: float) -> None:
        """It, or an owner of it, has been held, bumped, or let go."""
        if controls.held_by and not self.controls.held_by:
            self.held_since = max(now, self.pod.created)
        elif self.controls.held_by and not controls.held_by:
            self.held_for += max(0.0, now - self.held_since)
        self.controls = controls

    def reshape(self, pod: Pod) -> None:
        """Another object has changed what the same version asks for."""
        self.pod = pod

    def assume(
        self, node: str, job: str, deadline: int | None, now: float, kept: tuple[Kept, ...] = ()
    ) -> None:
        """A round has given it room."""
        self.placed_at = now if deadline else 0.0
        if node == self.pod.admitted_to:  # its old plan: the watch will have nothing new to show
            self._enter(State.ADMITTED)
        else:
            self.state, self.assumed_node, self.assumed_job = State.ASSUMED, node, job
            self.assumed_deadline, self.assumed_kept = deadline, kept

    def forget(self) -> None:
        """Its admission was not written."""
        if self.state is State.ASSUMED:
            self.retry()

    def back_off(self, failure: str) -> float:
        """Its admission failed. Returns the seconds until `retry`, which double each time."""
        if self.state is State.ASSUMED:
            self._enter(State.BACKING_OFF)
            self.failure, self.failures = failure, min(self.failures + 1, 16)
        return min(_MAX_BACKOFF_SECONDS, 2.0 ** (self.failures - 1))

    def retry(self) -> None:
        """It queues again."""
        self._enter(State.WAITING if self.pod.is_gated else State.DISPLACED)

    def displace(self) -> None:
        """Its planned node can no longer take it."""
        self._enter(State.DISPLACED)

    def time_out(self) -> None:
        """It has been unschedulable for `unschedulableTimeout`."""
        self._enter(State.STUCK)

    def _enter(self, state: State) -> None:
        self.state, self.assumed_deadline, self.assumed_kept = state, None, ()
        self.assumed_node = self.assumed_job = self.failure = ""


def _shown_by(pod: Pod) -> State:
    if pod.bound_to:
        return State.BOUND
    if pod.is_terminating:
        return State.TERMINATING
    if pod.is_gated:
        return State.WAITING
    return State.ADMITTED if pod.admitted_to else State.FOREIGN
