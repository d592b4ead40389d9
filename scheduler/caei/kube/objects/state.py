"""The ConfigMap that only caei and admins read: the history of use, and the cluster's pause.

`history.json` is a stored format: add fields, never change one.
"""

import msgspec
from msgspec import Struct

from caei.admission.model.history import History
from caei.admission.model.usage import Member
from caei.errors import InputError
from caei.kube import names
from caei.kube.client.resources import Object
from caei.kube.objects.keys import is_on, setting

_KEY = "history.json"
_MAX_BYTES = 800_000  # of the 1 MiB that a ConfigMap may hold
_BYTES_BESIDE_A_NAME = 24


class _Use(Struct, array_like=True):
    """The recent use of a tenant, a namespace or a user, and of its parts by name."""

    use: float = 0.0
    parts: dict[str, "_Use"] = {}


class _Stored(Struct):
    since: float
    time: float
    tenants: dict[str, _Use]


class StateMap(Object, frozen=True):
    """The ConfigMap as it is read."""

    data: dict[str, str] = {}

    @property
    def is_paused(self) -> bool:
        return is_on(setting(self.metadata, names.PAUSED))

    def history(self) -> History | None:
        """None if it has none."""
        if _KEY not in self.data:
            return None
        try:
            stored = msgspec.json.decode(self.data[_KEY], type=_Stored)
        except (msgspec.DecodeError, RecursionError) as error:
            raise InputError(f"{_KEY} cannot be read: {error}") from error
        use: dict[Member, float] = {}
        level: dict[Member, _Use] = {(name,): each for name, each in stored.tenants.items()}
        while level:
            use |= {member: min(1.0, each.use) for member, each in level.items() if each.use > 0}
            level = {
                (*m, name): part for m, its in level.items() for name, part in its.parts.items()
            }
        return History(stored.time, use, since=stored.since)


def history_data(history: History) -> dict[str, str]:
    """The ConfigMap's data. If it cannot hold all, the users who have used least are left out."""
    root, size = _Use(), 0
    for member, use in sorted(history.use.items(), key=lambda each: (len(each[0]), -each[1])):
        size += len(msgspec.json.encode(member[-1])) + _BYTES_BESIDE_A_NAME
        if size > _MAX_BYTES:
            break
        entry = root
        for name in member:
            entry = entry.parts.setdefault(name, _Use())
        entry.use = float(f"{use:.6g}")
    return {_KEY: msgspec.json.encode(_Stored(history.since, history.time, root.parts)).decode()}
