"""Marking the nodes whose room is held, so that an autoscaler does not remove them."""

import threading
import time
from collections.abc import Sequence

from caei.admission.model.jobs import Job
from caei.admission.model.memory import Memory
from caei.admission.model.snapshot import Snapshot
from caei.admission.outlook.held_nodes import HeldNodes
from caei.controller.config import Config
from caei.controller.reporting.metrics import Metrics
from caei.controller.reporting.retries import FailureLog, WorkQueue
from caei.kube.cache.cluster import ClusterCache
from caei.kube.client.writes import Writer

# Between two looks at the holds. Karpenter waits 15 s before it removes a node.
_PAUSE_SECONDS = 0.5


class NodeProtector:
    """Keeps the marks on the held nodes, and on no others. All its work is in the background."""

    def __init__(
        self, config: Config, writer: Writer, cache: ClusterCache, metrics: Metrics
    ) -> None:
        self._is_on, self._writer, self._cache = config.protect_held_nodes, writer, cache
        self._metrics, self._failures = metrics, FailureLog("node", metrics)
        self._held = HeldNodes(config.drain_ahead)
        self._is_due = threading.Event()
        self.queue = WorkQueue[str, bool](self._write)
        self.reset()

    def reset(self) -> None:
        """Begin again from what the nodes show."""
        self._round: tuple[Snapshot, Memory] | None = None
        self._news: tuple[Snapshot, Memory, Sequence[Job]] | None = None
        self.queue.keep(lambda node: False)

    def record(self, snapshot: Snapshot, memory: Memory) -> None:
        """Take a round's outcome."""
        if self._is_on:
            self._round = snapshot, memory

    def tick(self, asking: Sequence[Job]) -> None:
        """Wake `step`. Marks are removed even if `protectHeldNodes` is off."""
        marked = self._cache.protections.marked()
        self._metrics.protected_nodes.set(len(marked))
        if self._round:
            self._news = *self._round, asking
        if self._round or marked:
            self._is_due.set()

    def step(self) -> float:
        """Wait for a tick, and queue the writes that are due."""
        self._is_due.wait()
        self._is_due.clear()
        protections, news = self._cache.protections, self._news
        if self._is_on and not news:  # until a round has run, the last leader's marks may be right
            return 0.0
        marked, held = protections.marked(), set[str]()
        if news:
            # Kept room has no time limit, since its job pays for it as for a running pod.
            held = self._held.at(time.time(), *news) | self._cache.nodes_of_absent_stages()
            # A hold ends with the admission, but to an autoscaler the node is empty until the bind.
            held |= marked & self._cache.awaited_nodes()
        wrong = {
            node
            for node in held | marked
            if (protection := protections.get(node)) and protection.changes(node in held)
        }
        self.queue.keep(wrong.__contains__)
        for node in wrong:
            self.queue.put(node, node in held, tenant="")
        return _PAUSE_SECONDS

    def _write(self, node: str, is_held: bool) -> bool:
        protection = self._cache.protections.get(node)
        if protection is None or not (changes := protection.changes(is_held)):
            return True
        # If the node has changed meanwhile, the next tick queues it again.
        return self._failures.attempt(
            lambda: self._writer.annotate_node(node, protection.version, changes)
        )
