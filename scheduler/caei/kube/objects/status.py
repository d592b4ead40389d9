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


class Guaranteed(msgspec.Struct, frozen=True):
    """One guarantee of a tenant. Its selector is left out, since that could name the tenant."""

    amounts: Mapping[str, int]  # as in force
    declared: Mapping[str, int]
    used: Mapping[str, int]
    left: Mapping[str, int]  # also of the cores and the memory that come with it
    nodes: int | None = None  # how many it selects; None for the whole cluster


class Standing(msgspec.Struct, frozen=True, rename="camel", omit_defaults=True):
    """How one tenant stands. Shares are parts of the cluster."""

    members: tuple[str, ...]  # digests of UIDs: of each of its namespaces, and of a job in each
    weight: float = 1.0
    share: float = 0.0
    fair_share: float = 0.0
    recent_use: float = 0.0
    discount: float = 1.0  # the part of its weight that its recent use leaves it
    waiting: int = 0  # the jobs that a round sees
    guarantees: tuple[Guaranteed, ...] = ()
    is_owed: bool = False  # a job of its waits, and is within a guarantee
    paused: tuple[str, ...] = ()  # those of the members that are of paused namespaces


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
    standings: tuple[Standing, ...] = ()
    capacity: Mapping[str, int] = {}
    paused: bool = False
    history_since: float | None = None  # None if there is no history
    usage_half_life: float = 0.0
    state_config_map: str = ""
    user_keys: tuple[str, ...] = ()
    preemption_scope: str = "jobs"
    # By the digest of a job's first pod's UID: why preemption found no jobs to stop, as a `Miss`.
    no_victims: Mapping[str, str] = {}
    # By the digest of a shape: how many nodes that suit it are "cordoned", or "not ready".
    closed_nodes: Mapping[str, Mapping[str, int]] = {}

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
