"""The counters that `caei bill` reads. Unlike other series, no namespace is lumped with others."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

from caei.admission.model.jobs import RunningJob
from caei.admission.model.nodes import NodeSet
from caei.admission.model.snapshot import Snapshot
from caei.admission.model.tally import Running, Tally
from caei.admission.model.usage import Bundle
from caei.controller.reporting.series import Labels, Registry
from caei.kube.names import BUNDLE_PREFIX
from caei.quantity import is_device, units_per_whole

# A series that has stopped growing stays for this long, so that its last value is scraped.
_IDLE_SECONDS = 3600.0
# The least pause between two counts, so that counting takes about a hundredth of the time.
_SECONDS_A_NAMESPACE, _SECONDS_A_NODE = 0.004, 0.0002


class BillingMetrics:
    """What each namespace has held of each resource and GPU model, for how long."""

    def __init__(self, registry: Registry, model_labels: Sequence[str]) -> None:
        self._used = registry.counter(
            "namespace_resource_seconds_total",
            "Cores, bytes or devices, times the seconds for which a namespace has held them.",
            *("tenant", "tenant_namespace", "resource", "model"),  # a scrape sets `namespace`
        )
        self._counted = registry.counter(
            "billed_seconds_total", "Seconds for which this process has recorded use for the bill."
        )
        self._devices = registry.gauges("devices", "Devices on ready nodes.", "resource", "model")
        self._model_labels, self._tally = model_labels, Tally(_entries)
        self._node_set: NodeSet | None = None
        self._model_of: dict[str, str] = {}  # by node
        self._running: Running | None = None
        self._last_grown: dict[Labels, float] = {}
        self._accrued_at = self._pause = 0.0

    def show(self, snapshot: Snapshot) -> None:
        """Note what is held from now on."""
        if snapshot.node_set is not self._node_set:
            self._read_nodes(snapshot.node_set)
        self._running = snapshot.usage.running

    def accrue(self, now: float) -> None:
        """Count the time since the last count. In a large cluster, a short time has to wait."""
        if self._running is not None and 0 <= now - self._accrued_at < self._pause:
            return
        seconds, self._accrued_at = now - self._accrued_at, now
        if self._running is None:
            return
        holdings = self._tally.read(self._running, self._model_of)
        self._pause = _SECONDS_A_NAMESPACE * len(holdings) + _SECONDS_A_NODE * len(self._running)
        self._counted.inc(seconds := max(0.0, seconds))
        for (tenant, namespace, model), held in holdings.items():
            for good in filter(_is_billed, held):
                labels = tenant, namespace, good, _model_of(good, model)
                self._used.labels(*labels).inc(held[good] / units_per_whole(good) * seconds)
                self._last_grown[labels] = now
        for idle in [each for each, at in self._last_grown.items() if now - at > _IDLE_SECONDS]:
            self._used.remove(*idle)
            del self._last_grown[idle]

    def stand_by(self) -> None:
        self._running = self._node_set = None
        self._devices.show({})

    def _read_nodes(self, node_set: NodeSet) -> None:
        self._node_set, devices = node_set, Counter[Labels]()
        self._model_of = {
            node.name: next(filter(None, map(node.labels.get, self._model_labels)), "")
            for node in node_set.topology.nodes
        }
        for node in node_set.nodes:
            for good in (
                good
                for good, amount in node.allocatable.items()
                if amount and is_device(good) and _is_billed(good)
            ):
                devices[good, _model_of(good, self._model_of[node.name])] += node.allocatable[good]
        self._devices.show(devices)


def _model_of(good: str, nodes_model: str) -> str:
    """A node's other devices, such as its network cards, are not of its GPUs' model."""
    return nodes_model if "gpu" in good or "/mig-" in good else ""


def _is_billed(good: str) -> bool:
    return good != "pods" and not good.startswith(BUNDLE_PREFIX)


def _entries(job: RunningJob, model_of: Mapping[str, str]) -> Iterator[tuple[Labels, Bundle]]:
    for pod, node in zip(job.pods, job.nodes, strict=True):
        yield (job.tenant, job.namespace, model_of.get(node, "")), pod.demand
