"""A pod's wishes for its gang's topology, under our keys and under Kueue's."""

from collections.abc import Iterator

from caei.admission.model.gang_topology import Bond, GangTopology, Rank, Slices
from caei.admission.model.levels import LABEL
from caei.kube import names
from caei.kube.client.resources import Metadata
from caei.kube.objects.keys import setting
from caei.kube.objects.sharing import shared

_KUEUE, _JOBSET = "kueue.x-k8s.io/", "jobset.sigs.k8s.io/"
_KUBEFLOW, _RAY = "training.kubeflow.org/", "ray.io/"
# Each wish under our key, which wins, and under Kueue's.
_REQUIRED = names.REQUIRED_TOPOLOGY, f"{_KUEUE}podset-required-topology"
_PREFERRED = names.PREFERRED_TOPOLOGY, f"{_KUEUE}podset-preferred-topology"
_SLICE_LEVEL = names.SLICE_TOPOLOGY, f"{_KUEUE}podset-slice-required-topology"
_SLICE_SIZE = names.SLICE_SIZE, f"{_KUEUE}podset-slice-size"
_KEYS = frozenset((*names.TOPOLOGY_KEYS, names.POD_SET))
_TRUE, _FALSE = ("true", "t", "1"), ("false", "f", "0")
_MAX_QUOTED = 40
_WHOLE_JOB = 2**31  # a slice size that no Job exceeds


def read_topology(meta: Metadata, role: str) -> GangTopology | None:
    """What a pod asks for, if anything. `role` names its template in its gang, where known."""
    if not _has_keys(meta):
        return None
    required, preferred = (_bond(meta, keys, role) for keys in (_REQUIRED, _PREFERRED))
    slices, rank = _slices(meta, role)
    if not (required or preferred or slices):
        return None
    key, is_required, pod_set, _ = required or preferred or Bond("", False)
    return shared(GangTopology(key, is_required, pod_set, required and preferred, slices, rank))


def topology_faults(meta: Metadata, is_in_gang: bool) -> Iterator[str]:
    """What is wrong with those keys of a pod, and what is ignored because of it."""
    if not _has_keys(meta):
        return
    for keys in (_REQUIRED, _PREFERRED, _SLICE_LEVEL, _SLICE_SIZE):
        ours, kueues = (setting(meta, key) for key in keys)
        if ours and kueues and ours.strip() != kueues.strip():
            yield f"{keys[1]} is ignored, since {keys[0]} is set too"
    for key in (*_REQUIRED, *_PREFERRED, *_SLICE_LEVEL):
        if (value := setting(meta, key)) is not None and not LABEL.fullmatch(value.strip()):
            yield f"{key} takes the name of one node label, and {value[:_MAX_QUOTED]!r} is none"
    yield from _faults_of_slices(meta)
    asked = _first(meta, _REQUIRED)[0] or _first(meta, _PREFERRED)[0]
    if (value := setting(meta, names.UNCONSTRAINED_TOPOLOGY)) is not None:
        if value.strip().lower() not in (*_TRUE, *_FALSE):
            yield f"{names.UNCONSTRAINED_TOPOLOGY} is ignored: it takes true or false"
        elif asked and value.strip().lower() in _TRUE:
            yield f"{names.UNCONSTRAINED_TOPOLOGY} is ignored, since {asked} is set too"
    if setting(meta, names.POD_SET) and not _first(meta, (_REQUIRED[1], _PREFERRED[1]))[0]:
        yield f"{names.POD_SET} does nothing without {_REQUIRED[1]} or {_PREFERRED[1]}"
    if not is_in_gang and (key := asked or _first(meta, _SLICE_LEVEL)[0]):
        yield f"{key} keeps it near no other pod, since it is in no gang"


def _faults_of_slices(meta: Metadata) -> Iterator[str]:
    (level_key, _), (size_key, size) = _first(meta, _SLICE_LEVEL), _first(meta, _SLICE_SIZE)
    if size_key and not level_key:
        yield f"{size_key} does nothing without {_SLICE_LEVEL[_SLICE_SIZE.index(size_key)]}"
    elif size_key and not _number(size):
        yield f"{level_key} is ignored, since {size_key} is no whole number above 0"
    elif level_key and not _slices(meta, "")[0]:
        yield f"{level_key} does nothing without {_SLICE_SIZE[_SLICE_LEVEL.index(level_key)]}"
    if setting(meta, names.NESTED_SLICES) is not None:
        yield f"{names.NESTED_SLICES} is ignored: caei has slices of one level only"
    if (offset := setting(meta, names.INDEX_OFFSET)) is not None and _number(offset) is None:
        yield f"{names.INDEX_OFFSET} is ignored: it takes a whole number"
    label = setting(meta, names.INDEX_LABEL)
    if level_key and label and _number(meta.labels.get(label)) is None:
        yield f"{names.INDEX_LABEL} is ignored: the label that it names holds no whole number"


def _has_keys(meta: Metadata) -> bool:
    return not (meta.annotations.keys().isdisjoint(_KEYS) and meta.labels.keys().isdisjoint(_KEYS))


def _first(meta: Metadata, keys: tuple[str, ...]) -> tuple[str, str]:
    """The first of some keys that has a value, and that value; or else two empty strings."""
    values = ((key, (setting(meta, key) or "").strip()[: names.MAX_KEY_LENGTH]) for key in keys)
    return next((each for each in values if each[1]), ("", ""))


def _bond(meta: Metadata, keys: tuple[str, str], role: str) -> Bond | None:
    """The pods that must or should share a domain with this one.

    Under caei's keys that is the whole gang. Under Kueue's, each template is placed by itself.
    """
    key, label = _first(meta, keys)
    pod_set = (setting(meta, names.POD_SET) or role) if key.startswith(_KUEUE) else ""
    return Bond(label, keys == _REQUIRED, pod_set[: names.MAX_KEY_LENGTH]) if label else None


def _slices(meta: Metadata, role: str) -> tuple[Slices | None, Rank | None]:
    label, size = _first(meta, _SLICE_LEVEL)[1], _first(meta, _SLICE_SIZE)[1]
    if not label:
        return None, None
    job = meta.labels.get(f"{_JOBSET}job-index")
    count = _WHOLE_JOB if job and not size else _number(size)
    if not count:
        return None, None
    template, rank = _numbering(meta, role)
    if job and (not size or names.EXCLUSIVE_TOPOLOGY in meta.annotations):
        # No slice is to span two Jobs.
        template, rank = f"{template}/{job}", rank and Rank(rank.index)
    return Slices(label, count, template), rank


def _numbering(meta: Metadata, role: str) -> tuple[str, Rank | None]:
    """A name for the pods that are numbered together with this one, and its rank if it has one."""
    offset = _number(setting(meta, names.INDEX_OFFSET))

    def ranked(key: str, replica_key: str = "", follows_leader: bool = False) -> Rank | None:
        index, replica = (_number(setting(meta, each)) for each in (key, replica_key))
        if index is None:
            return None
        return Rank(index - (offset or 0), replica or 0, follows_leader and offset is None)

    read = meta.labels.get
    if rank := ranked(setting(meta, names.INDEX_LABEL) or "") or ranked(names.POD_INDEX):
        return role, rank
    if rank := ranked("leaderworkerset.sigs.k8s.io/worker-index", follows_leader=True):
        return "", rank
    if (name := read(f"{_JOBSET}replicatedjob-name")) and (
        rank := ranked(names.COMPLETION_INDEX, f"{_JOBSET}job-index")
    ):
        return name, rank
    if rank := ranked(f"{_KUBEFLOW}replica-index"):
        return read(f"{_KUBEFLOW}replica-type") or read(f"{_KUBEFLOW}job-role", ""), rank
    if rank := ranked(f"{_RAY}replica-host-index", f"{_RAY}worker-group-replica-index"):
        return read(f"{_RAY}group", ""), rank
    rank = ranked(names.COMPLETION_INDEX) or ranked("apps.kubernetes.io/pod-index")
    return f"{role}/{meta.owner.uid}", rank


def _number(text: str | None) -> int | None:
    text = (text or "").strip()
    return int(text) if len(text) < 10 and text.isdecimal() else None
