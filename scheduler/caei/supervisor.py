"""Background loops whose failures are seen."""

import threading
from collections.abc import Callable

import structlog

log = structlog.get_logger()

_FIRST_PAUSE_SECONDS, _MAX_PAUSE_SECONDS = 0.1, 5.0


class Supervisor:
    """Runs each loop in a thread. An exception is logged and counted, and the loop goes on."""

    def __init__(self, on_error: Callable[[str], None] = lambda worker: None) -> None:
        self._on_error = on_error
        self._workers: list[tuple[threading.Thread, threading.Event]] = []

    def start(
        self, name: str, step: Callable[[], float | None], stop: threading.Event | None = None
    ) -> threading.Thread:
        """Call `step` until `stop` is set. It may return the seconds to pause after it."""
        stop = stop or threading.Event()
        thread = threading.Thread(
            target=self._loop, args=[name, step, stop], name=name, daemon=True
        )
        thread.start()
        self._workers.append((thread, stop))
        return thread

    def report(self, name: str, error: BaseException) -> None:
        """Log and count an exception that nothing expected."""
        log.error("worker failed", worker=name, exc_info=error)
        self._on_error(name)

    def dead(self) -> list[str]:
        """The loops that have ended without being told to."""
        return [t.name for t, stop in self._workers if not t.is_alive() and not stop.is_set()]

    def _loop(self, name: str, step: Callable[[], float | None], stop: threading.Event) -> None:
        pause, backoff = 0.0, _FIRST_PAUSE_SECONDS
        while not stop.wait(pause):
            try:
                pause, backoff = step() or 0.0, _FIRST_PAUSE_SECONDS
            except BaseException as error:
                self.report(name, error)
                if not isinstance(error, Exception):
                    return
                pause, backoff = backoff, min(2 * backoff, _MAX_PAUSE_SECONDS)
