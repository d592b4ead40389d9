"""Publishing a round: the part that the daemon and the demo share."""

import time
from collections import Counter
from collections.abc import Mapping, Sequence

import structlog

from caei.admission.backlog import Jobs
from caei.admission.board import Board
from caei.admission.decision import Decision
from caei.admission.model import Job, Shape, Snapshot, Wait
from caei.admission.scarcity import scarcity
from caei.controller.metrics import Metrics
from caei.errors import SolverError

log = structlog.get_logger()


class Publisher:
    def __init__(self, metrics: Metrics) -> None:
        self.board = Board()
        self.scarcity: Mapping[str, float] = {}
        self._metrics = metrics

    def round(
        self,
        snapshot: Snapshot,
        decision: Decision,
        held: Sequence[tuple[Job, Wait]],
        seconds: float,
    ) -> None:
        now = time.time()
        if decision.fault:
            log.error("market set aside for cheapest first", fault=decision.fault)
        self.board = self.board.after(decision, snapshot.fleet, now)
        self._metrics.show_board(self.board)
        self._metrics.round_ended(snapshot, decision, held, seconds, now)
        self._metrics.last_round.set(now)

    def steady_prices(self, snapshot: Snapshot, running: Mapping[Shape, int]) -> None:
        pods = Counter(Jobs.of(snapshot.jobs).shape_counts())
        pods.update(running)
        try:
            self.scarcity = scarcity(snapshot.fleet, pods)
        except SolverError as error:
            log.warning("scarcity not updated", error=str(error))
        self._metrics.show_scarcity(self.scarcity)
