"""Posting the prices, and a heartbeat, to the status ConfigMap."""

import threading
import time
from collections import Counter
from collections.abc import Mapping

import structlog
from msgspec.structs import replace

from caei.admission.backlog import Jobs
from caei.admission.board import Board
from caei.admission.fleet import by_good
from caei.admission.model import Snapshot
from caei.admission.queue import MAX_GOODS
from caei.controller.config import Config
from caei.controller.metrics import Metrics
from caei.errors import CaeiError
from caei.kube.status import HEARTBEAT_SECONDS, Pool, Status, digest
from caei.kube.writes import NotLeaderError, Writer

log = structlog.get_logger()

_GAP_SECONDS = 1.0
_MAX_RULES = 100


class Bulletin:
    """Posts only after `beat`, so a controller whose rounds have stalled falls silent."""

    def __init__(self, writer: Writer, config: Config, metrics: Metrics) -> None:
        self._writer, self._config, self._metrics = writer, config, metrics
        self._news: tuple[Snapshot, Board] | None = None
        self._status = Status()
        self._posted_at = 0.0
        self._is_failing = False
        self._beat = threading.Event()
        self._lock = threading.Lock()

    def show(self, snapshot: Snapshot, board: Board) -> None:
        self._news = snapshot, board

    def beat(self) -> None:
        if self._config.status_config_map:
            self._beat.set()

    def start(self) -> None:
        threading.Thread(target=self._run, name="status", daemon=True).start()

    def close(self) -> None:
        """Say that no controller is running. A successor says otherwise."""
        with self._lock:
            if self._posted_at and self._status.running:
                self._post(replace(self._status, running=False))
            self._status = replace(self._status, running=False)

    def _run(self) -> None:
        while self._beat.wait():
            self._beat.clear()
            began, news, self._news = time.monotonic(), self._news, None
            status = self._status_of(*news) if news else self._status
            pause = max(_GAP_SECONDS, 20 * (time.monotonic() - began))
            with self._lock:
                is_due = time.monotonic() - self._posted_at >= HEARTBEAT_SECONDS
                if self._status.running and (is_due or status != self._status):
                    self._post(status)
            time.sleep(pause)

    def _post(self, status: Status) -> None:
        self._status, self._posted_at = status, time.monotonic()
        try:
            self._writer.status(self._config.status_config_map, replace(status, time=time.time()))
            self._is_failing = False
        except NotLeaderError:
            self._posted_at = 0.0
        except CaeiError as error:
            self._metrics.write_failures.labels("status").inc()
            if not self._is_failing:
                log.warning("the status cannot be written", error=str(error))
            self._is_failing = True

    def _status_of(self, snapshot: Snapshot, board: Board) -> Status:
        def prices(pool: str) -> dict[str, float]:
            return {good: price for (good, its), price in board.prices.items() if its == pool}

        return Status(
            interval=self._config.interval,
            incomes=self._config.incomes,
            reserve_after=self._config.reserve_after,
            prices=prices(""),
            pools={
                name: Pool(prices(name), tuple(sorted(map(digest, members))[:_MAX_RULES]))
                for name, members in board.pools.items()
                if any(prices(name).values())
            },
            priced_at=board.time if any(board.prices.values()) else 0.0,
            most_free=_most_free(snapshot),
        )


def _most_free(snapshot: Snapshot) -> Mapping[str, Mapping[str, int]]:
    """For the commonest constraints of waiting pods, the most of each good on an eligible node."""
    fleet = snapshot.fleet
    shapes = Jobs.of(snapshot.jobs).shape_counts()
    rules = Counter(shape.constraints for shape in shapes)
    goods = tuple(sorted({g for s in shapes for g in s.demand if g in fleet.total}))[:MAX_GOODS]
    used = by_good([snapshot.used.get(name, {}) for name in fleet.index], goods)
    free = fleet.allocatable(goods) - used
    return {
        digest(rule): dict(
            zip(goods, free[:, fleet.eligible(rule)].max(axis=1, initial=0).tolist(), strict=True)
        )
        for rule, _ in rules.most_common(_MAX_RULES)
    }
