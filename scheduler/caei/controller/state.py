"""Keeping the history of use up and saved, and knowing whether the cluster is paused."""

import threading
import time
from collections.abc import Callable

import structlog
from msgspec.structs import replace

from caei.admission.model.history import History
from caei.admission.model.snapshot import Snapshot
from caei.admission.model.usage import Usage
from caei.controller.config import Config
from caei.controller.reporting.metrics import Metrics
from caei.controller.reporting.retries import FailureLog
from caei.errors import InputError
from caei.kube.client.resources import Store
from caei.kube.client.writes import Writer
from caei.kube.objects.state import StateMap, history_data

log = structlog.get_logger()

_LEAST_STEP_SECONDS = 1.0  # between two looks at what is held; more where a look takes long
# A crash loses the use since the last save. A large history is saved less often, to spare etcd.
_LEAST_SAVE_SECONDS, _BYTES_PER_SECOND = 5.0, 10_000


class StateKeeper:
    """The state ConfigMap as its watch shows it, and the leader's history.

    A leader goes on from the last save, and a save is a whole value. So nothing counts twice.
    """

    def __init__(
        self, config: Config, writer: Writer, metrics: Metrics, on_pause: Callable[[], None]
    ) -> None:
        self._place, self._half_life = config.state_config_map, config.usage_half_life
        self._writer, self._failures = writer, FailureLog("history", metrics)
        self._on_pause, self._seen = on_pause, StateMap()
        self._history: History | None = None  # until this process leads
        self._last: Snapshot | None = None
        self._step_due, self._has_news, self._saving = 0.0, threading.Event(), threading.Lock()
        self.store: Store[StateMap] = Store(
            "name", self._see, lambda _: self._see(StateMap()), self._keep
        )

    @property
    def is_paused(self) -> bool:
        return self._seen.is_paused

    def added_to(self, snapshot: Snapshot) -> Snapshot:
        """A round's snapshot, with the history up to its time and the cluster's pause."""
        if self._half_life and self._history is None:
            self._history = self._load(snapshot)
        history, self._last = self.accrue(snapshot.now), snapshot
        return replace(snapshot, history=history, is_paused=self.is_paused)

    def accrue(self, now: float) -> History:
        """Count the time that has passed, if that is due. Returns the history as it then is."""
        began, last, before = time.monotonic(), self._last, self._history
        if last and before and began >= self._step_due:
            self._history = before.at(
                now, self._half_life, last.usage, last.node_set.total, last.weights
            )
            self._step_due = began + max(_LEAST_STEP_SECONDS, 50 * (time.monotonic() - began))
            if last.usage.by_tenant:  # otherwise it has only decayed, which its stored time tells
                self._has_news.set()
        return self._history or History()

    def reset(self) -> None:
        """Begin again from what is saved, since another leader may have come between."""
        self._history = self._last = None
        self._step_due = 0.0

    def step(self) -> float:
        """Wait for news, and save. Returns a pause."""
        self._has_news.wait()
        return max(_LEAST_SAVE_SECONDS, self._save() / _BYTES_PER_SECOND)

    def close(self) -> None:
        self._step_due = 0.0
        self.accrue(time.time())
        self._save()

    def _save(self) -> int:
        """Returns the size."""
        with self._saving:
            has_news, history = self._has_news.is_set(), self._history
            self._has_news.clear()
            if not (has_news and history and self._place):
                return 0
            data = history_data(history)
            if not self._failures.attempt(lambda: self._writer.config_map(self._place, data)):
                self._has_news.set()
            return sum(map(len, data.values()))

    def _load(self, snapshot: Snapshot) -> History:
        """The time since the last save counts as idle, because nobody recorded its use."""
        try:
            found, cause = self._seen.history(), "none is saved"
        except InputError as error:
            found, cause = None, str(error)
        if found is None:
            log.warning("history starts from zero", config_map=self._place, cause=cause)
            return History(snapshot.now, since=snapshot.now)
        found = replace(found, time=min(found.time, snapshot.now))  # clocks differ
        return found.at(snapshot.now, self._half_life, Usage(), {}, snapshot.weights)

    def _see(self, state: StateMap) -> None:
        was_paused, self._seen = self._seen.is_paused, state
        if state.is_paused != was_paused:
            log.info("cluster paused" if state.is_paused else "cluster resumed")
            self._on_pause()

    def _keep(self, present: set[str]) -> None:
        if not present:
            self._see(StateMap())
