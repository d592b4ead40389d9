"""The one ConfigMap that all users may read. It names no pod, namespace or tenant.

A stored format: add fields, never change one.
"""

import hashlib
from collections.abc import Mapping

import msgspec

from caei.admission.constraints import Constraints
from caei.kube.api import Api, ApiError

HEARTBEAT_SECONDS = 10.0
_KEY = "status.json"


class Pool(msgspec.Struct, frozen=True):
    prices: Mapping[str, float]
    members: tuple[str, ...]  # digests of the constraints that confine a pod to it


class Status(msgspec.Struct, frozen=True, rename="camel"):
    time: float = 0.0
    running: bool = True
    interval: float = 0.0
    incomes: str = "job"
    reserve_after: float = 0.0
    prices: Mapping[str, float] = {}  # incomes per core, byte or device
    pools: Mapping[str, Pool] = {}
    priced_at: float = 0.0
    most_free: Mapping[str, Mapping[str, int]] = {}  # by digest: the most on any eligible node

    @property
    def data(self) -> dict[str, str]:
        return {_KEY: msgspec.json.encode(self).decode()}

    def is_alive(self, now: float) -> bool:
        return self.running and now - self.time < 3 * HEARTBEAT_SECONDS + self.interval


def digest(constraints: Constraints) -> str:
    rules = (constraints.selector, constraints.terms, constraints.tolerations)
    return hashlib.sha256(msgspec.json.encode(rules)).hexdigest()[:12]


def read_status(api: Api, place: str) -> Status | None:
    """None if no controller has written one."""
    try:
        data = msgspec.json.decode(api.request("GET", "/".join(status_path(place)))).get("data", {})
        return msgspec.json.decode(data.get(_KEY, ""), type=Status)
    except msgspec.DecodeError:
        return None
    except ApiError as error:
        if error.status == 404:
            return None
        raise


def status_path(place: str) -> tuple[str, str]:
    namespace, _, name = place.partition("/")
    return f"/api/v1/namespaces/{namespace}/configmaps", name
