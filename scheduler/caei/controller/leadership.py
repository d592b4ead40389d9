"""Leader election. No two clocks are compared: each side times the Lease on its own."""

import math
import secrets
import socket
import threading
import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import structlog

from caei.errors import CaeiError
from caei.kube.client.api import ApiError
from caei.kube.client.lease import Lease, LeaseRecord
from caei.supervisor import Supervisor

log = structlog.get_logger()

# Of the lease's duration. A write that outlasts the rest is fenced off by the next leader.
_TRUSTED_PART = 2 / 3
_RENEW_PART = 2 / 15
_POLL_SECONDS = 0.5


class Term(NamedTuple):
    """One unbroken spell as leader."""

    began: float
    handover: int = 0


class LeaderElector:
    """Takes and renews the Lease. Without one, the process leads from `start` on."""

    def __init__(self, lease: Lease | None, seconds: float, on_change: Callable[[], None]) -> None:
        self._lease, self._seconds, self._on_change = lease, seconds, on_change
        self._identity = f"{socket.gethostname()}_{secrets.token_hex(4)}"
        self._term = Term(time.monotonic())
        self._trusted_until = 0.0
        self._seen, self._seen_at = LeaseRecord(), 0.0
        self._stopping = threading.Event()
        self._thread: threading.Thread | None = None
        self._abstains_until = 0.0
        self._announced: Term | None = None
        self._complaint = ""

    @property
    def term(self) -> Term | None:
        """The current term, or None. Each write reads it, so even a frozen process knows."""
        return (
            self._term if self._abstains_until <= time.monotonic() < self._trusted_until else None
        )

    def start(self, supervisor: Supervisor) -> None:
        if self._lease:
            self._thread = supervisor.start(
                "lease", partial(self._step, self._lease), self._stopping
            )
        else:
            self._trusted_until = math.inf

    def step_down(self) -> None:
        """Stop writing and renewing, for long enough that a standby takes over."""
        if self._lease:
            self._abstains_until = time.monotonic() + 2 * self._seconds

    def resign(self, last_written: int, hand_over: bool) -> None:
        """Stop leading. Without `hand_over` the Lease is left to expire, for writes in flight."""
        self._stopping.set()
        if self._thread:
            self._thread.join()
        was_leading, self._trusted_until = self.term is not None, 0.0
        if self._lease and was_leading and hand_over:
            try:
                handover = max(last_written, self._seen.handover)
                self._lease.write(self._seen._replace(holder="", handover=handover))
            except CaeiError as error:
                log.warning("lease not released", error=str(error))

    def _step(self, lease: Lease) -> float:
        try:
            if time.monotonic() >= self._abstains_until:
                self._contend(lease)
            self._complaint = ""
        except ApiError as error:
            if error.status != 409 and str(error) != self._complaint:
                self._complaint = str(error)
                log.warning("lease not reached", error=self._complaint)
        finally:
            if (term := self.term) != self._announced:
                self._announced = term
                log.info("leading" if term else "no longer leading", identity=self._identity)
                self._on_change()
        return self._seconds * _RENEW_PART if term and not self._complaint else _POLL_SECONDS

    def _contend(self, lease: Lease) -> None:
        record = lease.read()
        now = time.monotonic()
        # Whoever held a Lease that has vanished may go on trusting it for a while.
        if record.version and record != self._seen:
            self._seen, self._seen_at = record, now
        holder = self._seen.holder
        if holder not in ("", self._identity):
            self._trusted_until = 0.0
            if now - self._seen_at < self._seen.seconds:
                return
        # The handover version stays, since this leader may go before it writes anything.
        self._seen = lease.write(record._replace(holder=self._identity, seconds=self._seconds))
        if self.term is None:
            self._term = Term(now, record.handover)
        self._trusted_until = now + self._seconds * _TRUSTED_PART
