"""A pod's gang, as its labels or its owner declare it, and as its admission recorded it."""

from collections import Counter
from collections.abc import Container, Iterable
from contextlib import suppress
from functools import lru_cache
from urllib.parse import quote

import msgspec
from msgspec import Struct

from caei.admission.model.gang_topology import Bond, GangTopology
from caei.kube import names
from caei.kube.client.resources import Metadata
from caei.kube.objects import schema
from caei.kube.objects.keys import setting
from caei.kube.objects.operators import ADAPTERS, membership_of
from caei.kube.objects.operators.adapter import Declaration, Membership
from caei.kube.objects.sharing import shared
from caei.kube.objects.topology import read_topology

Demand = tuple[tuple[str, int], ...]  # the items of a shape's demand
Requests = tuple[tuple[Demand, int], ...]  # how many of a gang's pods have each demand

MAX_GANG_SIZE = 5000
OF_JOB = "job"  # the source of a gang that is one because its Job asks for a topology
_MAX_RECORDED_DEMANDS = 8


class Gang(Struct, frozen=True, gc=False):
    """The gang of one pod."""

    name: str
    size: int  # 0 if it is missing or no whole number
    owner: str
    # Once admitted: the owners of all its pods, if several, and what those pods asked for.
    started_with: tuple[str, ...] = ()
    requests: Requests = ()
    # For a gang that an owner declares. Its name is then SOURCE:NAME, which no label can be.
    membership: Membership | None = None
    declaration: Declaration | None = None  # where the pod itself carries it

    @property
    def owners(self) -> tuple[str, ...]:
        return self.started_with or (self.owner,)


class _Recorded(Struct):
    """An item of the `gang-requests` annotation. A stored format: add fields, never change one."""

    pods: int
    requests: dict[str, int]


def gang_name(meta: Metadata) -> str:
    """The gang that a label names, or else an annotation; empty if none."""
    for key in names.GANG_KEYS:
        if name := meta.labels.get(key):
            return name
    for key in names.GANG_KEYS:
        if name := meta.annotations.get(key, "").strip():
            return quote(name[: names.MAX_KEY_LENGTH], safe="")  # job keys are split at / and :
    return ""


def gang_of(pod: schema.Pod, ignored: Container[str] = ()) -> Gang | None:
    """The gang of a pod, if it has one. `ignored` are the adapters that are turned off."""
    meta, read = pod.metadata, pod.metadata.annotations.get
    if name := gang_name(meta):
        sizes = ((setting(meta, key) or "").strip() for key in names.GANG_KEYS.values())
        size = next((int(n) for n in sizes if n.isdecimal() and len(n) < 20), 0)
        recorded = read(names.GANG_OWNERS), read(names.GANG_REQUESTS)
        return _shared(name, size, meta.owner.uid, *recorded)
    if not (member := _as_admitted(pod) or membership_of(pod, ignored) or _in_job(meta)):
        return None
    adapter = ADAPTERS.get(member.source)
    declaration = adapter.declared_on_pod(pod) if adapter else None
    return declared_gang(member, declaration, read(names.GANG_REQUESTS))


def declared_gang(
    member: Membership, declaration: Declaration | None = None, requests: str | None = None
) -> Gang:
    """The gang of a pod that has this place in it."""
    gang = _shared(declared_name(member.source, member.name), 0, member.attempt, None, requests)
    return shared(msgspec.structs.replace(gang, membership=member, declaration=declaration))


def declared_name(source: str, name: str) -> str:
    """The name of the gang that an owner declares."""
    return f"{source}:{name}"


def topology_of(meta: Metadata, gang: Gang | None = None) -> GangTopology | None:
    """A pod's wishes for its gang's racks and zones, with its owner's exclusive topology."""
    own, member = read_topology(meta, role_of(gang)), gang.membership if gang else None
    if not (member and member.topology):
        return own
    exclusive = Bond(member.topology, True, member.replica)
    return msgspec.structs.replace(own or GangTopology("", False), exclusive=exclusive)


def role_of(gang: Gang | None) -> str:
    """The name of a pod's template, where its owner declares the gang."""
    return gang.membership.role.partition("/")[0] if gang and gang.membership else ""


def requests_of(demands: Iterable[Demand]) -> Requests:
    """Demands counted. The rarest of very many are merged, since every pod carries the result."""
    counted = Counter(demands).most_common()
    if len(counted) > _MAX_RECORDED_DEMANDS:
        rare = counted[_MAX_RECORDED_DEMANDS - 1 :]
        largest = dict(sorted(item for demand, _ in rare for item in demand))
        counted[-len(rare) :] = [(tuple(largest.items()), sum(count for _, count in rare))]
    return tuple(counted)


def gang_annotations(
    gang: Gang | None, owners: tuple[str, ...], requests: Requests
) -> dict[str, str]:
    """What each pod of a gang records at its admission."""
    annotations = {names.GANG_OWNERS: ",".join(owners)} if len(owners) > 1 else {}
    if gang and gang.membership:
        annotations[names.GANG_MEMBER] = msgspec.json.encode(gang.membership).decode()
    if requests:
        recorded = [_Recorded(count, dict(demand)) for demand, count in requests]
        annotations[names.GANG_REQUESTS] = msgspec.json.encode(recorded).decode()
    return annotations


def _as_admitted(pod: schema.Pod) -> Membership | None:
    """What its admission recorded, so that a member cannot leave its gang by changing a label."""
    if (text := pod.metadata.annotations.get(names.GANG_MEMBER)) and not pod.spec.scheduling_gates:
        with suppress(msgspec.DecodeError, RecursionError):
            return msgspec.json.decode(text, type=Membership)
    return None


def _in_job(meta: Metadata) -> Membership | None:
    if topology_of(meta) and (meta.owner.api_version, meta.owner.kind) == ("batch/v1", "Job"):
        return Membership(meta.owner.name, attempt=meta.owner.uid, source=OF_JOB)
    return None


@lru_cache(maxsize=1024)
def _shared(name: str, size: int, owner: str, owners: str | None, requests: str | None) -> Gang:
    try:
        recorded = msgspec.json.decode(requests or "[]", type=list[_Recorded])
    except (msgspec.DecodeError, RecursionError):
        recorded = []
    counted = [(tuple(sorted(each.requests.items())), each.pods) for each in recorded]
    started_with = () if owners is None else tuple(owners.split(","))
    return Gang(name, size, owner, started_with, tuple(counted[:_MAX_RECORDED_DEMANDS]))
