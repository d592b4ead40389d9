"""Publishing a round: the part that the daemon and the demo share."""

import time
from collections import Counter
from collections.abc import Container, Mapping, Sequence

import structlog

from caei.admission.decision import Decision
from caei.admission.model.guarantees import Guarantee
from caei.admission.model.jobs import Job, Shape
from caei.admission.model.snapshot import Snapshot
from caei.admission.model.usage import Bundle
from caei.admission.model.waits import Wait
from caei.admission.outlook.overview import guarantees_in_use
from caei.admission.outlook.published import PublishedPrices
from caei.admission.pricing.scarcity import scarcity
from caei.admission.queue.table import JobTable
from caei.controller.reporting.metrics import Metrics
from caei.errors import SolverError

log = structlog.get_logger()

_MAX_FAULTS_LOGGED = 20  # of one round
_FAULT_EVENTS = {
    "market": "market set aside for cheapest first",
    "audit": "admission refused",
    "commit": "admission refused",
    "round": "job set aside",
}


class RoundPublisher:
    """Keeps the published prices, and shows each round in the metrics."""

    def __init__(self, metrics: Metrics) -> None:
        self.prices = PublishedPrices()
        self.scarcity: Mapping[str, float] = {}
        self.guarantees: Mapping[Guarantee, Bundle] = {}
        self._metrics = metrics

    def round(
        self,
        snapshot: Snapshot,
        decision: Decision,
        blocked: Sequence[tuple[Job, Wait]],
        seconds: float,
        tenants: Container[str] = (),
    ) -> None:
        """Publish a decision."""
        now = time.time()
        for phase, error, job in decision.faults[:_MAX_FAULTS_LOGGED]:
            event = _FAULT_EVENTS.get(phase, "phase of the round left out")
            log.error(event, phase=phase, job=job or None, fault=repr(error), exc_info=error)
        self.prices = self.prices.after(decision, snapshot.node_set, now)
        self._metrics.show_prices(self.prices)
        self._metrics.accrue(self.scarcity, now)
        self._metrics.round_ended(snapshot, decision, blocked, seconds, now, tenants)
        self.guarantees = guarantees_in_use(snapshot)
        self._metrics.tenants.show_guarantees(self.guarantees)
        self._metrics.last_round.set(now)

    def update_scarcity(self, snapshot: Snapshot, running: Mapping[Shape, int]) -> None:
        """Work out the scarcity of each good, from all waiting and running pods."""
        pods = Counter(JobTable.of(snapshot.jobs).shape_counts())
        pods.update(running)
        try:
            self.scarcity = scarcity(snapshot.node_set, pods)
        except SolverError as error:
            log.warning("scarcity not updated", error=str(error))
        self._metrics.show_goods(snapshot, self.scarcity)
