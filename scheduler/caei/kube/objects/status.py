"""The one ConfigMap that all users may read. Only a pool's selector can name anybody in it.

A stored format: add fields, never change one.
"""

import hashlib
from collections.abc import Mapping

import msgspec

from caei.admission.model.constraints import Constraints
from caei.admission.model.estimate import Line
from caei.admission.model.jobs import Shape
from caei.kube.client.api import Api, ApiError
from caei.kube.client.resources import CONFIG_MAPS

HEARTBEAT_SECONDS = 10.0
_KEY = "status.json"


class Pool(msgspec.Struct, frozen=True):
    """The prices of a pool, and who pays them."""

    prices: Mapping[str, float]
    members: tuple[str, ...]  # digests of the constraints that confine a pod to it


class Room(msgspec.Struct, frozen=True, omit_defaults=True):
    """What would start now, in place of a waiting pod."""

    pods: int  # how many like it
    most: Mapping[str, int]  # of each good, with its other requests as they are
    until: tuple[tuple[float, int], ...] = ()  # how many like it, if they ended by some moments


class Slot(msgspec.Struct, frozen=True):
    """Maintenance of some nodes, or a booking."""

    start: float
    end: float
    nodes: int  # 0 for a booking that cannot be met
    booker: str = ""  # for a booking: the digest of its namespace's UID
    amounts: Mapping[str, int] = {}
    complaint: str = ""


class Status(msgspec.Struct, frozen=True, rename="camel"):
    """The value of `status.json`."""

    time: float = 0.0
    running: bool = True
    interval: float = 0.0
    incomes: str = "job"
    reserve_after: float = 0.0
    prices: Mapping[str, float] = {}  # incomes per core, byte or device
    pools: Mapping[str, Pool] = {}
    priced_at: float = 0.0
    most_free: Mapping[str, Mapping[str, int]] = {}  # by digest: the most on any eligible node
    prices_are_current: bool = True  # or else they are the last, and no waiting job fits
    overdue_after: float = 4 * 3600.0
    unit_prices: Mapping[str, float] = {}  # by scarcity: of the cluster's worth, for each unit
    room: Mapping[str, Room] = {}  # by the digest of a shape
    lines: tuple[Line, ...] = ()
    preemption: bool | None = None
    starts: Mapping[str, float] = {}  # as forecast, by the digest of a job's first pod's UID
    calendar: tuple[Slot, ...] = ()

    @property
    def data(self) -> dict[str, str]:
        return {_KEY: msgspec.json.encode(self).decode()}

    def is_alive(self, now: float) -> bool:
        return self.running and now - self.time < 3 * HEARTBEAT_SECONDS + self.interval


def digest(constraints: Constraints) -> str:
    """A short hash of constraints, by which users find their own without reading others'."""
    rules = (constraints.selector, constraints.terms, constraints.tolerations, *constraints.volumes)
    return digest_of(rules)


def shape_digest(shape: Shape) -> str:
    return digest_of((digest(shape.constraints), shape.demand))


def digest_of(value: object) -> str:
    return hashlib.sha256(msgspec.json.encode(value)).hexdigest()[:12]


def read_status(api: Api, place: str) -> Status | None:
    """The status in the ConfigMap NAMESPACE/NAME; None if no controller has written one."""
    namespace, _, name = place.partition("/")
    try:
        answer = api.request("GET", f"{CONFIG_MAPS.path(namespace)}/{name}")
        data = msgspec.json.decode(answer).get("data", {})
        return msgspec.json.decode(data.get(_KEY, ""), type=Status)
    except msgspec.DecodeError:
        return None
    except ApiError as error:
        if error.status == 404:
            return None
        raise
