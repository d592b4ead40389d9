"""A pod's gang, as its labels declare it and as its admission recorded it."""

from collections import Counter
from collections.abc import Iterable, Mapping
from functools import lru_cache

import msgspec
from msgspec import Struct

from caei.kube import names
from caei.kube.client.resources import Metadata

Demand = tuple[tuple[str, int], ...]  # the items of a shape's demand
Requests = tuple[tuple[Demand, int], ...]  # how many of a gang's pods have each demand

MAX_GANG_SIZE = 5000
_MAX_RECORDED_DEMANDS = 8


class Gang(Struct, frozen=True, gc=False):
    """The gang of one pod."""

    name: str
    size: int  # 0 if it is missing or no whole number
    owner: str
    # Once admitted: the owners of all its pods, if several, and what those pods asked for.
    started_with: tuple[str, ...] = ()
    requests: Requests = ()

    @property
    def owners(self) -> tuple[str, ...]:
        return self.started_with or (self.owner,)


class _Recorded(Struct):
    """An item of the `gang-requests` annotation. A stored format: add fields, never change one."""

    pods: int
    requests: dict[str, int]


def gang_name(labels: Mapping[str, str]) -> str:
    """The gang that these labels name; empty if none."""
    for label in names.GANG_KEYS:
        if name := labels.get(label):
            return name
    return ""


def gang_of(meta: Metadata) -> Gang | None:
    """The gang of a pod, if it has one."""
    if not (name := gang_name(meta.labels)):
        return None
    read = meta.annotations.get
    sizes = (read(key, "").strip() for key in names.GANG_KEYS.values())
    size = next((int(n) for n in sizes if n.isdecimal() and len(n) < 20), 0)
    return _shared(name, size, meta.owner.uid, read(names.GANG_OWNERS), read(names.GANG_REQUESTS))


def requests_of(demands: Iterable[Demand]) -> Requests:
    """Demands counted. The rarest of very many are merged, since every pod carries the result."""
    counted = Counter(demands).most_common()
    if len(counted) > _MAX_RECORDED_DEMANDS:
        rare = counted[_MAX_RECORDED_DEMANDS - 1 :]
        largest = dict(sorted(item for demand, _ in rare for item in demand))
        counted[-len(rare) :] = [(tuple(largest.items()), sum(count for _, count in rare))]
    return tuple(counted)


def gang_annotations(owners: tuple[str, ...], requests: Requests) -> dict[str, str]:
    """What each pod of a gang records at its admission."""
    annotations = {names.GANG_OWNERS: ",".join(owners)} if len(owners) > 1 else {}
    if requests:
        recorded = [_Recorded(count, dict(demand)) for demand, count in requests]
        annotations[names.GANG_REQUESTS] = msgspec.json.encode(recorded).decode()
    return annotations


@lru_cache(maxsize=1024)
def _shared(name: str, size: int, owner: str, owners: str | None, requests: str | None) -> Gang:
    try:
        recorded = msgspec.json.decode(requests or "[]", type=list[_Recorded])
    except (msgspec.DecodeError, RecursionError):
        recorded = []
    counted = [(tuple(sorted(each.requests.items())), each.pods) for each in recorded]
    started_with = () if owners is None else tuple(owners.split(","))
    return Gang(name, size, owner, started_with, tuple(counted[:_MAX_RECORDED_DEMANDS]))
