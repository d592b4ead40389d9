"""Carrying out admissions, many at a time."""

import threading
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future
from fractions import Fraction
from functools import partial

import structlog
from msgspec.structs import replace

from caei.admission.model.holds import Hold
from caei.admission.model.jobs import Admission, Via
from caei.controller.config import Config
from caei.controller.fair_pool import FairPool
from caei.controller.reporting.events import EventRecorder
from caei.controller.reporting.metrics import Metrics
from caei.controller.reporting.retries import FailureLog
from caei.controller.sequencer import Sequencer
from caei.errors import CaeiError
from caei.kube import names
from caei.kube.cache.cluster import ClusterCache
from caei.kube.cache.gangs.grouping import PodGroup
from caei.kube.client.writes import WRITE_SECONDS, NotLeaderError, PodChangedError, Writer
from caei.kube.objects.gangs import gang_annotations
from caei.kube.objects.pods import Pod
from caei.quantity import format_exact_duration
from caei.supervisor import Supervisor

log = structlog.get_logger()

_FENCE_MARGIN_SECONDS = 6.0
# More makes fewer rounds of a burst, and a pod that comes after it waits longer for its write.
_BACKLOG_PER_WRITER = 128


class Admitter:
    """Nominates and ungates the pods of admitted jobs, and gives back the room of any that fail."""

    def __init__(
        self,
        config: Config,
        writer: Writer,
        cache: ClusterCache,
        events: EventRecorder,
        metrics: Metrics,
        supervisor: Supervisor,
    ) -> None:
        self._nominates, self._supervisor = config.nominate, supervisor
        self._writer, self._cache, self._events, self._metrics = writer, cache, events, metrics
        self._pool = FairPool(config.writers, "admit")
        self._members = FairPool(config.writers, "gang")
        self._weights: Mapping[str, Fraction] = {}
        self._in_flight = self._backlog = 0  # writes, and pods that they are to start
        self._max_backlog, self._has_more = _BACKLOG_PER_WRITER * config.writers, False
        self._idle = threading.Condition()
        self._winners: Sequence[Hold] = ()
        self._renominating: set[str] = set()
        self._withdrawals = FailureLog("admission", metrics)
        self._to_fence: set[tuple[str, str]] | None = None
        self._fence_deadline = 0.0
        self.sequencer = Sequencer(cache, self._submit_start)

    @property
    def max_starts(self) -> int:
        """How many pods the next round may admit. At least 1, so a backlog shuts no tenant out."""
        return max(1, self._max_backlog - self._backlog)

    def admit(
        self,
        admissions: Sequence[Admission],
        winners: Sequence[Hold],
        weights: Mapping[str, Fraction],
        has_more: bool,
    ) -> None:
        """Count the admitted jobs in the cache now, and write them in the background.

        So the next round need not wait for the writes. If this round `has_more` jobs that fit,
        another round is asked for when half of the backlog is written.
        """
        assumed, self._winners = self._cache.assume(admissions), winners
        self._weights = weights
        self.settle_nominations()  # first, since stray ones keep the room that is being sold
        for admission, group in assumed:
            # Without nominations there is no plan to keep, and kube-scheduler retries by itself.
            if self._nominates and any(pod.pod_rules.is_ordered for pod in admission.job.pods):
                self.sequencer.add(admission, group)
            else:
                self._submit_start(admission, group, range(len(group.pods)), True)
        self._has_more = has_more
        self._count_backlog(0)

    def has_fenced(self) -> bool:
        """Whether it is safe to admit: no write of an earlier leader can still ungate a pod.

        Such a write is valid only for the pod version that its nomination made. So once the watch
        shows a later version of each nominated pod, the write has either landed or never will.
        """
        if self._to_fence is None:
            self._to_fence = self._prepared_versions()
            self._fence_deadline = time.monotonic() + WRITE_SECONDS + _FENCE_MARGIN_SECONDS
        if self._to_fence:
            is_over = time.monotonic() > self._fence_deadline
            self._to_fence = set() if is_over else self._to_fence & self._prepared_versions()
        return not self._to_fence

    def reset(self) -> None:
        """Clean up after losing the Lease. Queued writes are refused, and give their room back."""
        self.sequencer.clear()
        self.wait_until_idle(None)
        self._to_fence, self._winners = None, ()

    def settle_nominations(self) -> None:
        """Nominate the pods that wait for victims, and clear other waiting pods' nominations."""
        wanted = {pod.uid: (pod, "") for pod in self._cache.stray_nominations()}
        for hold in self._winners if self._nominates else ():
            for pod, node in zip(self._cache.pods_of(hold.owner), hold.nodes, strict=False):
                wanted[pod.uid] = pod, node
        for pod, node in wanted.values():
            if pod.uid not in self._renominating and not (node and node == pod.nominated_to):
                self._renominating.add(pod.uid)
                self._submit(
                    self._cache.tenant_of(pod.namespace), 1, partial(self._renominate, pod, node)
                )

    def wait_until_idle(self, timeout: float | None) -> bool:
        """Wait until no write is in flight; False if time ran out."""
        with self._idle:
            return self._idle.wait_for(lambda: not self._in_flight, timeout)

    def close(self, timeout: float) -> bool:
        """Finish what has begun. The rest is still gated, and the next controller decides anew."""
        self.sequencer.clear()
        self._pool.cancel()
        return self.wait_until_idle(timeout)

    def _start(
        self, admission: Admission, group: PodGroup, batch: Sequence[int], is_first: bool
    ) -> None:
        """Ungate one batch of a job's pods. A dry run on all of a gang's pods comes first."""
        pods = [group.pods[position] for position in batch]
        nodes = dict(zip((pod.uid for pod in group.pods), admission.nodes, strict=True))
        failures: dict[str, str] = {}

        def annotations(pod: Pod) -> dict[str, str | None]:
            removed = {names.WAITING: None} if pod.waiting else {}
            first = {}
            if pod.gates:
                first = gang_annotations(pod.gang, group.owners, group.requests)
                first[names.COST] = f"{admission.cost:.6g}"
                first[names.ADMITTED_AS] = self._cache.admitted_as(pod, group.gang_ends)
            return {names.NODE: nodes[pod.uid], **first, **removed}

        def ungate(pod: Pod, dry_run: bool = False) -> Pod:
            added = self._added(pod, nodes[pod.uid], group.deadlines.get(pod.uid))
            self._writer.ungate(pod, annotations(pod), dry_run, added)
            return pod

        rehearse = partial(ungate, dry_run=True)

        def prepare(pod: Pod) -> Pod:
            """Write the planned node on a pod, so a later leader knows that it may be ungated."""
            # Ungated onto a node that has since closed, a pod may make kube-scheduler evict others.
            if not self._cache.is_open(node := nodes[pod.uid]):
                raise PodChangedError(str(pod))
            if pod.asking_since is not None:
                pod = replace(pod, version=self._writer.mark_unschedulable(pod, None))
            if self._nominates:
                return replace(pod, version=self._writer.nominate(pod, node), nominated_to=node)
            if not pod.gates:
                return pod
            version = self._writer.annotate(pod, {names.NODE: node})
            return replace(pod, version=version, is_announced=True, has_annotations=True)

        def release(pod: Pod) -> Pod:
            node, cost, via = nodes[pod.uid], admission.cost, admission.via.value
            if not pod.gates:
                self._writer.annotate(pod, annotations(pod))
                log.info("planned anew", pod=str(pod), node=node)
                return pod
            ungate(pod)
            log.info("admitted", pod=str(pod), node=node, cost=round(cost, 6), via=via)
            message = f"Admitted to {node}"
            if deadline := group.deadlines.get(pod.uid):
                message += f", with a run time of {format_exact_duration(deadline)}"
            self._events.record(pod, "Admitted", message + _how(admission.via, cost))
            self._events.ignored_keys(pod)
            self._tell_of_missing_level(pod, node)
            if group.warning:
                self._events.record(pod, "GangUnknown", group.warning, is_warning=True)
            if cause := pod.devices.unjudged:
                how = (
                    "so its gang may start in part"
                    if len(group.pods) > 1
                    else "a few pods at a time"
                )
                message = f"Its devices are left to kube-scheduler, {how}: {cause}"
                self._events.record(pod, "DevicesNotJudged", message)
            return pod

        started: set[str] = set()
        to_rehearse = group.pods if is_first and len(group.pods) > 1 else []
        try:
            is_accepted = len(self._each(rehearse, to_rehearse, failures)) == len(to_rehearse)
            prepared = self._each(prepare, pods, failures) if is_accepted else []
            if len(prepared) == len(pods):
                started = {pod.uid for pod in self._each(release, prepared, failures)}
            for pod in prepared if failures else ():
                if pod.uid not in started:
                    self._renominate(pod, "")
        finally:  # whatever went wrong, the room must come back
            refused = [pod for pod in to_rehearse if pod.uid in failures]
            if rest := {pod.uid: pod for pod in (*pods, *refused) if pod.uid not in started}:
                self._cache.forget(list(rest.values()), failures, time.monotonic())
        if started and is_first and not admission.job.resumes:
            self._metrics.admitted(admission, time.time() - admission.job.created)

    def _added(self, pod: Pod, node: str, deadline: int | None) -> dict[str, object]:
        """The other fields that the ungating patch sets: a deadline, a label, a node selector.

        The selector keeps a required topology even if kube-scheduler picks another node.
        """
        added: dict[str, object] = {"/spec/activeDeadlineSeconds": deadline} if deadline else {}
        if pod.gang and not any(value for key, value in pod.labels if key in names.GANG_KEYS):
            added["/metadata/labels"] = {**dict(pod.labels), names.GANG_MEMBER: "true"}
        selector: dict[str, str] = {}
        for bond in pod.topology.bonds if pod.topology else ():
            if bond.is_required:
                if (place := self._cache.place_of(node, bond.key)) is None:
                    raise PodChangedError(str(pod))
                selector.update(place)
        if selector:
            added["/spec/nodeSelector"] = selector | dict(pod.shape.constraints.selector)
        return added

    def _tell_of_missing_level(self, pod: Pod, node: str) -> None:
        """Warn if a pod prefers a topology label that its node lacks, which is often a typo."""
        for bond in pod.topology.bonds if pod.topology else ():
            if not bond.is_required and self._cache.place_of(node, bond.key) is None:
                message = f"It prefers one {bond.key}, but its node {node} has no such label"
                self._events.record(pod, "TopologyIgnored", message, is_warning=True)

    def _each(
        self, write: Callable[[Pod], Pod], pods: Sequence[Pod], failures: dict[str, str]
    ) -> list[Pod]:
        """The pods for which the write succeeded."""

        def attempt(pod: Pod) -> Pod | None:
            try:
                return write(pod)
            except PodChangedError:
                log.info("pod changed during admission", pod=str(pod))
            except NotLeaderError:
                pass
            except Exception as error:
                if not isinstance(error, CaeiError):
                    self._supervisor.report("admission", error)
                log.warning("admission failed", pod=str(pod), error=str(error))
                self._metrics.write_failures.labels("admission").inc()
                failures[pod.uid] = str(error)
            return None

        if len(pods) < 2:
            return list(filter(None, map(attempt, pods)))
        cost = self._cost(tenant := self._cache.tenant_of(pods[0].namespace), 1)
        futures = [self._members.submit(tenant, cost, partial(attempt, pod)) for pod in pods]
        return list(filter(None, (each.result() for each in futures)))

    def _renominate(self, pod: Pod, node: str) -> None:
        try:
            self._withdrawals.attempt(lambda: self._replan(pod, node))
        finally:
            self._renominating.discard(pod.uid)

    def _replan(self, pod: Pod, node: str) -> None:
        if pod.nominated_to != node:
            pod = replace(pod, version=self._writer.nominate(pod, node or None))
        if pod.is_announced:
            self._writer.annotate(pod, {names.NODE: None})

    def _submit_start(
        self, admission: Admission, group: PodGroup, batch: Sequence[int], is_first: bool
    ) -> Future[None]:
        with self._idle:
            self._backlog += len(batch)
        start = partial(self._start, admission, group, batch, is_first)
        future = self._submit(admission.job.tenant, len(batch), start)
        future.add_done_callback(lambda _: self._count_backlog(-len(batch)))
        return future

    def _count_backlog(self, change: int) -> None:
        with self._idle:
            self._backlog += change
            is_due = self._has_more and 2 * self._backlog <= self._max_backlog
            self._has_more &= not is_due
        if is_due:
            self._cache.touch()

    def _cost(self, tenant: str, pods: int) -> float:
        return pods / float(self._weights.get(tenant, 1))

    def _submit(self, tenant: str, pods: int, work: Callable[[], None]) -> Future[None]:
        with self._idle:
            self._in_flight += 1
        future = self._pool.submit(tenant, self._cost(tenant, pods), work)
        future.add_done_callback(self._done)
        return future

    def _prepared_versions(self) -> set[tuple[str, str]]:
        return {(pod.uid, pod.version) for pod in self._cache.stray_nominations() if pod.gates}

    def _done(self, future: Future[None]) -> None:
        if not future.cancelled() and (error := future.exception()):
            self._supervisor.report("admission", error)
        with self._idle:
            self._in_flight -= 1
            if not self._in_flight:
                self._idle.notify_all()


def _how(via: Via, cost: float) -> str:
    """The end of the Event of an admission. The cost is told only if jobs competed for the room."""
    if via is Via.RESERVATION:
        return ". It did not have to compete for the room"
    if via is Via.LEFTOVER:
        return ". It got room that cheaper jobs had left over"
    if cost:
        return f". Jobs competed for the room, and it cost {cost:.0%} of what it can pay"
    return ""
