"""List, then watch, for ever, and know at each moment whether the copy can be trusted."""

import random
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Generic, TypeVar

import msgspec
import structlog

from caei.kube.client.api import Api, ApiError, Query
from caei.kube.client.lists import PAGE_SIZE, pages
from caei.kube.client.resources import Object, Resource, Store, version_number

log = structlog.get_logger()
T = TypeVar("T", bound=Object)

# The server ends each watch on time, so a longer silence can only be a dead connection.
_WATCH_SECONDS = 10
_SILENCE_SECONDS = 15.0
# It sends a bookmark two seconds before that end, which shows how far a quiet watch has come.
_CATCH_UP_SECONDS = 3
_MAX_BACKOFF_SECONDS = 5.0
_RECHECK_SECONDS = 10.0


class _Event(msgspec.Struct):
    type: str
    object: msgspec.Raw


class _Status(msgspec.Struct):
    code: int = 500
    message: str = ""


class Watch(Generic[T]):
    """Keeps a store equal to one resource.

    A resource that the controller can do without names, as `needed_for`, what it is needed for.
    While it is absent or forbidden its store is empty and counts as current. With `may_lag`, no
    other failure holds up the rounds either: an operator's broken webhook can cause one.
    """

    def __init__(
        self,
        api: Api,
        resource: Resource,
        schema: type[T],
        store: Store[T],
        query: Query | None = None,
        *,
        namespace: str | None = None,
        needed_for: str = "",
        may_lag: bool = False,
        on_current: Callable[[], None] = lambda: None,
        on_failure: Callable[[str], None] = lambda kind: None,
    ) -> None:
        self.resource, self.kind, self.is_optional = resource, resource.plural, bool(needed_for)
        self.is_current = self.is_unavailable = False
        self._api, self._query, self._needed_for = api, query or {}, needed_for
        self._decoder, self._store = msgspec.json.Decoder(schema), store
        self._on_current, self._on_failure = on_current, on_failure
        self._path, self._version = resource.path(namespace), ""
        self._may_lag, self._has_failed = may_lag, False
        self._listed = 0
        self._backoff = 0.0

    @property
    def version(self) -> int:
        """How far the copy has come."""
        return version_number(self._version)

    @property
    def is_ready(self) -> bool:
        """Whether a round may rely on the store."""
        return self.is_current or (self._may_lag and self._has_failed)

    def step(self) -> float:
        """Follow one connection to its end, and return the seconds to wait before the next."""
        began = time.monotonic()
        try:
            self._connect()
            self._backoff = 0.0 if time.monotonic() - began > 1 else 0.5
        except Exception as error:
            status = error.status if isinstance(error, ApiError) else None
            if self.is_optional and status in (403, 404):
                self._do_without(error, is_absent=status == 404)
                return _RECHECK_SECONDS
            self.is_current, self._has_failed = self.is_unavailable, True
            self._on_failure(self.kind)
            if not (isinstance(error, ApiError) and error.is_transient):
                self._version = ""  # 410 Gone, or an event that could not be applied
            if not isinstance(error, ApiError | msgspec.DecodeError):
                raise
            log.warning("watch failed", kind=self.kind, error=str(error))
            self._backoff = min(_MAX_BACKOFF_SECONDS, 2 * self._backoff + 0.1)
        return self._backoff * random.uniform(0.5, 1)

    def apply(self, line: bytes) -> None:
        """Apply one line of a watch to the store."""
        event = msgspec.json.decode(line, type=_Event)
        if event.type == "ERROR":
            status = msgspec.json.decode(event.object, type=_Status)
            # A version from the future means that etcd was restored: only a list helps.
            code = 410 if "Too large resource version" in status.message else status.code
            raise ApiError(code, status.message)
        decoded = self._decode(event.object) if event.type in ("ADDED", "MODIFIED") else None
        metadata = (decoded or msgspec.json.decode(event.object, type=Object)).metadata
        if decoded is not None:
            self._store.put(decoded)
        elif event.type != "BOOKMARK":
            self._store.drop(getattr(metadata, self._store.key))
        self._version = metadata.resource_version

    def _connect(self) -> None:
        """After a failure, the copy is current only once it reaches a version read since."""
        if not self._version or (not self.is_current and self._listed <= PAGE_SIZE):
            self._list()
            self._follow(_WATCH_SECONDS)
        elif self.is_current:
            self._follow(_WATCH_SECONDS)
        else:
            newest = next(pages(self._api, self._path, {"limit": 1})).metadata.version
            before = self.version
            self._follow(_CATCH_UP_SECONDS, version_number(newest))
            if not self.is_current and self.version == before:
                self._version = ""  # an older server's bookmarks may lag for minutes

    def _list(self) -> None:
        present = set()
        for page in pages(self._api, self._path, self._query):
            for item in page.items:
                if (decoded := self._decode(item)) is not None:
                    present.add(getattr(decoded.metadata, self._store.key))
                    self._store.put(decoded)
        self._store.keep(present)
        self._version, self._listed = page.metadata.version, len(present)
        log.info("listed", kind=self.kind, count=len(present))

    def _follow(self, seconds: int, current_at: int = 0) -> None:
        query: Query = {
            **self._query,
            "watch": "true",
            "allowWatchBookmarks": "true",
            "resourceVersion": self._version,
            "timeoutSeconds": seconds,
        }
        for line in self._api.lines(self._path, query, _SILENCE_SECONDS):
            if line:
                self.apply(line)
            if (self.is_unavailable or not self.is_current) and self.version >= current_at:
                self.is_current, self.is_unavailable = True, False
                self._on_current()

    def _do_without(self, error: Exception, is_absent: bool) -> None:
        self._version = ""
        self._store.lose() if self._store.lose else self._store.keep(set())
        if not self.is_unavailable:
            say = log.info if is_absent else log.warning  # most clusters lack most operators
            say("cannot watch", kind=self.kind, needed_for=self._needed_for, error=str(error))
            self.is_current = self.is_unavailable = True
            self._on_current()

    def _decode(self, item: msgspec.Raw) -> T | None:
        try:
            return self._decoder.decode(item)
        except msgspec.ValidationError as error:
            name = "?"
            with suppress(msgspec.ValidationError):
                name = msgspec.json.decode(item, type=Object).metadata.name
            log.warning("object ignored", kind=self.kind, name=name, error=str(error))
            return None
