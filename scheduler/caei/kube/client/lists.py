"""Listing a resource, page by page."""

from collections.abc import Iterator
from contextlib import suppress
from typing import TypeVar

import msgspec

from caei.kube.client.api import Api, Query, decode
from caei.kube.client.resources import Fields, Object

T = TypeVar("T", bound=Object)

PAGE_SIZE = 500


class _PageMetadata(Fields, frozen=True):
    version: str = msgspec.field(default="", name="resourceVersion")
    next: str = msgspec.field(default="", name="continue")
    remaining_item_count: int | None = None


class Page(msgspec.Struct):
    metadata: _PageMetadata
    items: list[msgspec.Raw]


def pages(api: Api, path: str, query: Query) -> Iterator[Page]:
    """The pages of one consistent list."""
    paging: Query = {"limit": PAGE_SIZE}
    while paging:
        page = decode(api.request("GET", path, query={**paging, **query}, timeout=60), Page)
        yield page
        paging = {**paging, "continue": page.metadata.next} if page.metadata.next else {}


def list_objects(api: Api, path: str, schema: type[T], query: Query | None = None) -> Iterator[T]:
    """The objects of one consistent list."""
    for page in pages(api, path, query or {}):
        for item in page.items:
            yield msgspec.json.decode(item, type=schema)


def readable_objects(api: Api, path: str, schema: type[T]) -> Iterator[T]:
    """The same, without any that the controller would ignore too."""
    for page in pages(api, path, {}):
        for item in page.items:
            with suppress(msgspec.ValidationError):
                yield msgspec.json.decode(item, type=schema)


def has_at_most(api: Api, path: str, count: int) -> bool:
    """Whether a list is that short, found by reading one object."""
    page = next(pages(api, path, {"limit": 1})).metadata
    return not page.next or (page.remaining_item_count or count) < count
