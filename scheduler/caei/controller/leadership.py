"""Leader election. No two clocks are compared: each side times the Lease on its own."""

import math
import secrets
import socket
import threading
import time
from collections.abc import Callable
from typing import NamedTuple

import structlog

from caei.errors import CaeiError
from caei.kube.lease import Claim, Lease

log = structlog.get_logger()

# Of the lease's duration. The rest is the time that a last write has to land.
_TRUSTED_PART = 2 / 3
_RENEW_PART = 2 / 15
_POLL_SECONDS = 0.5


class Term(NamedTuple):
    """One unbroken spell as leader."""

    began: float
    handover: int = 0


class Leadership:
    """Without a Lease, the process leads for as long as it runs."""

    def __init__(self, lease: Lease | None, seconds: float, on_change: Callable[[], None]) -> None:
        self._lease, self._seconds, self._on_change = lease, seconds, on_change
        self._identity = f"{socket.gethostname()}_{secrets.token_hex(4)}"
        self._term = Term(time.monotonic())
        self._trusted_until = 0.0 if lease else math.inf
        self._seen, self._seen_at = Claim(), 0.0
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, name="lease", daemon=True)

    @property
    def term(self) -> Term | None:
        """Read before every write, so that even a process that was frozen knows it has lost."""
        return self._term if time.monotonic() < self._trusted_until else None

    def start(self) -> None:
        self._thread.start()

    def resign(self, last_written: int, hand_over: bool) -> None:
        """Without `hand_over` the Lease is left to expire, as it must if writes are in flight."""
        self._stopping.set()
        self._thread.join()
        was_leading, self._trusted_until = self.term is not None, 0.0
        if self._lease and was_leading and hand_over:
            try:
                self._lease.write(self._seen._replace(holder="", handover=last_written))
            except CaeiError as error:
                log.warning("lease not released", error=str(error))

    def _run(self) -> None:
        announced, pause, complaint = None, 0.0, ""
        while self._lease and not self._stopping.wait(pause):
            try:
                self._contend(self._lease)
                complaint = ""
            except Exception as error:
                if getattr(error, "status", None) != 409 and str(error) != complaint:
                    log.warning("lease not reached", error=(complaint := str(error)))
            if self.term != announced:
                announced = self.term
                log.info("leading" if announced else "no longer leading", identity=self._identity)
                self._on_change()
            pause = self._seconds * _RENEW_PART if announced and not complaint else _POLL_SECONDS

    def _contend(self, lease: Lease) -> None:
        claim = lease.read()
        now = time.monotonic()
        # Whoever held a Lease that has vanished may go on trusting it for a while.
        if claim.version and claim != self._seen:
            self._seen, self._seen_at = claim, now
        holder = self._seen.holder
        if holder not in ("", self._identity):
            self._trusted_until = 0.0
            if now - self._seen_at < self._seen.seconds:
                return
        self._seen = lease.write(Claim(claim.version, self._identity, self._seconds))
        if self.term is None:
            self._term = Term(now, claim.handover)
        self._trusted_until = now + self._seconds * _TRUSTED_PART
