"""List, then watch, for ever, and know at each moment whether the copy can be trusted."""

import random
import re
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Generic, TypeVar

import msgspec
import structlog

from caei.errors import InputError
from caei.kube import wire
from caei.kube.api import Api, ApiError, Query

log = structlog.get_logger()
T = TypeVar("T", bound=wire.Object)

_PAGE_SIZE = 500
# The server ends each watch on time, so a longer silence can only be a dead connection.
_WATCH_SECONDS = 10
_SILENCE_SECONDS = 15.0
_MAX_BACKOFF_SECONDS = 5.0


class _PageMetadata(msgspec.Struct, rename={"version": "resourceVersion", "next": "continue"}):
    version: str = ""
    next: str = ""


class _Page(msgspec.Struct):
    metadata: _PageMetadata
    items: list[msgspec.Raw]


class _Event(msgspec.Struct):
    type: str
    object: msgspec.Raw


class _Status(msgspec.Struct):
    code: int = 500
    message: str = ""


def pages(api: Api, path: str, query: Query) -> Iterator[_Page]:
    """One consistent list, a little at a time."""
    paging: Query = {"limit": _PAGE_SIZE}
    while paging:
        answer = api.request("GET", path, query={**query, **paging}, timeout=60)
        page = msgspec.json.decode(answer, type=_Page)
        yield page
        paging = {**paging, "continue": page.metadata.next} if page.metadata.next else {}


def list_pods(api: Api, namespace: str | None, query: Query) -> Iterator[wire.Pod]:
    if namespace is not None and not re.fullmatch("[a-z0-9-]+", namespace):
        raise InputError(f"{namespace!r} is not the name of a namespace")
    path = "/api/v1/pods" if namespace is None else f"/api/v1/namespaces/{namespace}/pods"
    for page in pages(api, path, query):
        for item in page.items:
            yield msgspec.json.decode(item, type=wire.Pod)


class Watch(Generic[T]):
    def __init__(
        self,
        api: Api,
        kind: str,
        schema: type[T],
        sink: wire.Sink[T],
        query: Query | None = None,
        *,
        on_fresh: Callable[[], None],
        on_failure: Callable[[str], None],
    ) -> None:
        self.kind = kind
        self.is_fresh = False
        self._api, self._path, self._query = api, f"/api/v1/{kind}", query or {}
        self._decoder = msgspec.json.Decoder(schema)
        self._sink = sink
        self._on_fresh, self._on_failure = on_fresh, on_failure
        self._version = ""

    @property
    def version(self) -> int:
        """How far the copy has come."""
        return int(version) if (version := self._version).isdecimal() else 0

    def start(self, stop: threading.Event) -> None:
        threading.Thread(target=self._run, args=[stop], name=self.kind, daemon=True).start()

    def _run(self, stop: threading.Event) -> None:
        backoff = 0.0
        while not stop.wait(backoff * random.uniform(0.5, 1)):
            began = time.monotonic()
            try:
                if not self._version:
                    self._list()
                self._follow(stop)
                backoff = 0.0 if time.monotonic() - began > 1 else 0.5
            except Exception as error:
                self.is_fresh = False
                self._on_failure(self.kind)
                log.warning("watch failed", kind=self.kind, error=str(error))
                if not (isinstance(error, ApiError) and error.is_transient):
                    self._version = ""  # 410 Gone, or an event that could not be applied
                backoff = min(_MAX_BACKOFF_SECONDS, 2 * backoff + 0.1)

    def _list(self) -> None:
        present = set()
        for page in pages(self._api, self._path, self._query):
            for item in page.items:
                if (decoded := self._decode(item)) is not None:
                    present.add(getattr(decoded.metadata, self._sink.key))
                    self._sink.put(decoded)
        self._sink.keep(present)
        self._version = page.metadata.version
        log.info("listed", kind=self.kind, count=len(present))

    def _follow(self, stop: threading.Event) -> None:
        query: Query = {
            **self._query,
            "watch": "true",
            "allowWatchBookmarks": "true",
            "resourceVersion": self._version,
            "timeoutSeconds": _WATCH_SECONDS,
        }
        for line in self._api.lines(self._path, query, _SILENCE_SECONDS):
            if stop.is_set():
                return
            if line:
                self.apply(line)
            elif not self.is_fresh:
                self.is_fresh = True
                self._on_fresh()

    def apply(self, line: bytes) -> None:
        event = msgspec.json.decode(line, type=_Event)
        if event.type == "ERROR":
            status = msgspec.json.decode(event.object, type=_Status)
            # A version from the future means that etcd was restored: only a list helps.
            code = 410 if "Too large resource version" in status.message else status.code
            raise ApiError(code, status.message)
        decoded = self._decode(event.object) if event.type in ("ADDED", "MODIFIED") else None
        metadata = (decoded or msgspec.json.decode(event.object, type=wire.Object)).metadata
        if decoded is not None:
            self._sink.put(decoded)
        elif event.type != "BOOKMARK":
            self._sink.drop(getattr(metadata, self._sink.key))
        self._version = metadata.resource_version

    def _decode(self, item: msgspec.Raw) -> T | None:
        try:
            return self._decoder.decode(item)
        except msgspec.ValidationError as error:
            name = "?"
            with suppress(msgspec.ValidationError):
                name = msgspec.json.decode(item, type=wire.Object).metadata.name
            log.warning("object ignored", kind=self.kind, name=name, error=str(error))
            return None
