"""The keys that users and admins write: in labels or annotations, and sometimes misspelt."""

import re
from collections.abc import Iterable, Iterator
from difflib import get_close_matches
from functools import lru_cache
from itertools import chain, islice

from msgspec.structs import replace

from caei.kube import names
from caei.kube.client.resources import Metadata

_GANG, _GANG_SIZE = next(iter(names.GANG_KEYS.items()))
_TOPOLOGIES = [key for key in names.TOPOLOGY_KEYS if key.startswith("caei.dev/")]
_POD_SET_PREFIX = "kueue.x-k8s.io/podset-"
_POD_SET_KEYS = [key for key in names.USER_KEYS if key.startswith(_POD_SET_PREFIX)]
_SHARING = names.TENANT, names.WEIGHT, names.LIMIT, names.GUARANTEE, names.PREEMPTIBLE
_SWITCHES = names.MANAGED, names.QUEUE_SERVICES, names.PAUSED
_GUARDED = names.ADMIN_HOLD, names.ADMIN_BUMP, names.USER
_CONTROLS = names.HOLD, names.BUMP, *_GUARDED
_TIMES = names.DEFAULT_RUN_TIME, names.MAX_RUN_TIME, names.BOOKING
_KEYS = {
    "pod": (_GANG, _GANG_SIZE, *_TOPOLOGIES, names.CHECKPOINT_INTERVAL, names.RUN_TIME, *_CONTROLS),
    "namespace": (*_SWITCHES, *_SHARING, *_TIMES, names.CHECKPOINT_INTERVAL),
    "node": (names.MAINTENANCE,),
}
# A close match takes long to find, and a pod can have 100,000 keys. So few are compared: those
# that begin with our name, whose domain is about as long as ours, or that are
# Kueue's for topology.
_MAY_BE_OURS = re.compile(rf"(?i:caei)[./]|[^/]{{6,10}}/|{re.escape(_POD_SET_PREFIX)}")
_MAX_READ, _MAX_TOLD = 32, 3
MAX_VALUE_LENGTH = 1000

Keys = tuple[tuple[str, str], ...]


def setting(meta: Metadata, key: str) -> str | None:
    """The value of an annotation, or else of a label with its key."""
    return meta.annotations.get(key, meta.labels.get(key))


def user_keys_of(meta: Metadata) -> Keys:
    """What an owner or a template says of its pods' gang, topology and checkpoints."""
    values = ((key, setting(meta, key)) for key in names.USER_KEYS)
    return tuple((key, value.strip()[:MAX_VALUE_LENGTH]) for key, value in values if value)


def inherited(meta: Metadata, keys: Keys) -> Metadata:
    """A template's metadata with its owner's keys. Its own come first."""
    added = {key: value for key, value in keys if key not in meta.labels}
    return replace(meta, annotations=added | meta.annotations)


def is_on(value: str | None) -> bool:
    """Whether a switch such as a hold is on. A value that is not plainly "off" is.

    >>> is_on("true"), is_on("until Monday"), is_on("False"), is_on(None)
    (True, True, False, False)
    """
    return value is not None and value.strip().lower() not in ("false", "no", "off", "0")


def ignored_keys(meta: Metadata, kind: str, more: Iterable[str] = ()) -> str:
    """What a pod or a namespace has that looks meant for caei and does nothing; or else empty."""
    return ". ".join(islice(chain(_faults(meta, kind), _misplaced(meta, kind), more), _MAX_TOLD))


def mistaken_key(meta: Metadata, kind: str, topic: str) -> str:
    """The same for one topic, on an object whose other keys are none of caei's business."""
    return next((fault for fault in _faults(meta, kind) if topic in fault), "")


def _faults(meta: Metadata, kind: str) -> Iterator[str]:
    keys = filter(_MAY_BE_OURS.match, chain(meta.annotations, meta.labels))
    return filter(None, (_fault(key, kind) for key in islice(keys, _MAX_READ)))


def _misplaced(meta: Metadata, kind: str) -> Iterator[str]:
    if kind == "namespace":
        if names.MANAGED in meta.annotations and names.MANAGED not in meta.labels:
            yield f"{names.MANAGED} works only as a label"
        if setting(meta, names.QUEUE_SERVICES) not in (None, "true", "false"):
            yield f"{names.QUEUE_SERVICES} works only with the value true"
        return
    if setting(meta, _GANG_SIZE) and not any(setting(meta, key) for key in names.GANG_KEYS):
        yield f"{_GANG_SIZE} does nothing without {_GANG}"
    yield from (
        f"{key} has its full effect only as an annotation" for key in _GUARDED if key in meta.labels
    )


@lru_cache(maxsize=4096)
def _fault(key: str, kind: str) -> str:
    if key in (*_KEYS[kind], *names.POD_ANNOTATIONS):
        return ""
    if other := next((other for other, keys in _KEYS.items() if key in keys), None):
        return f"{key} belongs on a {other}"
    if key.startswith(_POD_SET_PREFIX):
        return _fault_of_kueues(key) if kind == "pod" else f"{key} belongs on a pod"
    domain, _, name = key.lower().rpartition("/")
    is_near = get_close_matches(domain, ["caei.dev"], cutoff=0.85)
    if not (is_near or key.lower().startswith(("caei/", "caei."))):
        return ""
    close = get_close_matches(f"caei.dev/{name.removeprefix('caei.dev')}", _KEYS[kind], 1, 0.8)
    return f"{key} is no key of caei's" + (f"; did you mean {close[0]}?" if close else "")


def _fault_of_kueues(key: str) -> str:
    if key in _POD_SET_KEYS:
        return ""
    close = get_close_matches(key, _POD_SET_KEYS, 1, 0.9)
    return f"caei does not read {key}" + (f"; did you mean {close[0]}?" if close else "")
