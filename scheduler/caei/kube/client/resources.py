"""What all API resources have in common: a path, metadata, and somewhere to be stored."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from typing import Generic, NamedTuple, TypeVar

from msgspec import Struct

from caei.errors import InputError


class Resource(NamedTuple):
    """A collection that the API server may serve, such as `jobs` in `batch/v1`."""

    plural: str
    group: str = ""
    version: str = "v1"

    def path(self, namespace: str | None = None) -> str:
        if namespace is not None and not re.fullmatch("[a-z0-9-]+", namespace):
            raise InputError(f"{namespace!r} is not the name of a namespace")
        root = f"/apis/{self.group}/{self.version}" if self.group else f"/api/{self.version}"
        return (
            f"{root}/namespaces/{namespace}/{self.plural}" if namespace else f"{root}/{self.plural}"
        )


PODS, NODES, NAMESPACES = Resource("pods"), Resource("nodes"), Resource("namespaces")
EVENTS, CONFIG_MAPS = Resource("events"), Resource("configmaps")
JOBS, LEASES = Resource("jobs", "batch"), Resource("leases", "coordination.k8s.io")
BUDGETS = Resource("poddisruptionbudgets", "policy")


class Fields(Struct, frozen=True, rename="camel", gc=False):
    """A part of an API object. The decoder skips, unread, the fields that it lacks."""


class Owner(Fields, frozen=True):
    api_version: str = ""
    kind: str = ""
    name: str = ""
    uid: str = ""
    controller: bool = False


_NOBODY = Owner()


class Metadata(Fields, frozen=True):
    name: str = ""
    namespace: str = ""
    uid: str = ""
    resource_version: str = ""
    generation: int = 0
    creation_timestamp: datetime | None = None
    deletion_timestamp: datetime | None = None
    labels: dict[str, str] = {}
    annotations: dict[str, str] = {}
    owner_references: tuple[Owner, ...] = ()

    @property
    def key(self) -> str:
        """NAMESPACE/NAME, or the name alone for an object of the whole cluster."""
        return f"{self.namespace}/{self.name}" if self.namespace else self.name

    @property
    def owner(self) -> Owner:
        """The controlling owner, or else the first; blank if there is none."""
        return max(self.owner_references, key=lambda each: each.controller, default=_NOBODY)


class Object(Fields, frozen=True):
    """Any object, of which only the metadata is read."""

    metadata: Metadata = Metadata()


class Named(Fields, frozen=True):
    name: str


T = TypeVar("T", bound=Object)


@dataclass(frozen=True)
class Store(Generic[T]):
    """Where a watch puts the objects of one resource."""

    key: str  # the field of the metadata that tells them apart
    put: Callable[[T], None]
    drop: Callable[[str], None]
    keep: Callable[[set[str]], None]  # after a list: the keys that still exist
    lose: Callable[[], None] | None = None  # it is absent or forbidden; by default, as if empty


def both(first: Store[T], second: Store[T]) -> Store[T]:
    """One store that fills two, so that one watch serves both."""
    keys: dict[str, str] = {}  # each object's key in the first, by its key in the second

    def put(item: T) -> None:
        keys[getattr(item.metadata, second.key)] = getattr(item.metadata, first.key)
        first.put(item)
        second.put(item)

    def drop(key: str) -> None:
        if key in keys:
            first.drop(keys.pop(key))
        second.drop(key)

    def keep(present: set[str]) -> None:
        forget(keys.keys() - present)
        second.keep(present)

    def forget(gone: set[str]) -> None:
        """The first may be filled by other watches too, and may have a namesake by now."""
        for key in {keys.pop(each) for each in gone}.difference(keys.values()):
            first.drop(key)

    def lose() -> None:
        forget(set(keys))
        second.lose() if second.lose else second.keep(set())

    return Store(second.key, put, drop, keep, lose)


def version_number(version: str) -> int:
    """A resourceVersion as a number that orders it; 0 if it is none."""
    return int(version) if version.isdecimal() else 0
