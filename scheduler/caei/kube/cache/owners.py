"""The user, hold and bump of each object that owns pods, and what each pod inherits of them."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

from caei.admission.model.jobs import Hand
from caei.admission.model.waits import Reason, Wait
from caei.kube.cache.table import Table, discard
from caei.kube.objects.controls import (
    CONTROLLED_OWNERS,
    Controls,
    controls_of_owner,
    kind_and_name,
    owner_key,
)
from caei.kube.objects.pods import Pod
from caei.kube.objects.sharing import shared

_MAX_DEPTH = 4  # such as a driver, its Job, that Job's JobSet and that JobSet's TrainJob


class Owners:
    """A table for each kind of owner. Drivers are owners too."""

    def __init__(
        self, user_keys: Sequence[str] = (), on_change: Callable[[], None] = lambda: None
    ) -> None:
        self.tables: dict[str, Table[Controls]] = {
            kind: Table(partial(controls_of_owner, user_keys=user_keys), partial(self._set, kind))
            for kind in (*CONTROLLED_OWNERS.values(), "Pod")
        }
        self._controls: dict[str, Controls] = {}  # by `owner_key`
        self._owners_below: dict[str, set[str]] = {}  # by the same: their keys
        self._pods_below: dict[str, set[str]] = {}  # by the same: their UIDs
        self._changed: set[str] = set()
        self._on_change = on_change

    def count(self, pod: Pod, sign: int) -> None:
        """Count a pod under its owner, or with a sign of -1 undo that."""
        if pod.controls.owner and sign > 0:
            self._pods_below.setdefault(pod.controls.owner, set()).add(pod.uid)
        elif pod.controls.owner:
            discard(self._pods_below, pod.controls.owner, pod.uid)

    def put_driver(self, pod: Pod) -> None:
        if pod.shape.constraints.is_driver:
            self.tables["Pod"].store(str(pod), pod.controls)

    def drop_driver(self, pod: Pod) -> None:
        if pod.shape.constraints.is_driver:
            self.tables["Pod"].drop(str(pod))

    def of(self, pod: Pod) -> Controls:
        """A pod's controls, with its owners'.

        Anybody can name any owner. So the user and a bump are inherited only from the owners
        that really made the pod. A hold is inherited from all.
        """
        own = pod.controls
        if own.owner not in self._controls:
            return own
        user, held_by, held_on, bumped_by = own.user, own.held_by, "", own.bumped_by
        is_theirs, keys, member = own.is_owners_work, dict[str, str](), None
        for key, owner in self.above(own):
            keys, member = dict(owner.keys) | keys, member or owner.member
            if owner.held_by > held_by:
                held_by, held_on = owner.held_by, key
            if is_theirs:
                user = user or owner.user
                if kind_and_name(key)[0] != "Pod":  # any service account can name a driver
                    bumped_by = max(bumped_by, owner.bumped_by)
            is_theirs &= owner.is_owners_work
        passed_on = tuple(keys.items()), member if pod.job else None
        return shared(Controls(user, held_by, bumped_by, "", False, held_on, *passed_on))

    def above(self, controls: Controls) -> Iterator[tuple[str, Controls]]:
        """The owners of an object that can be read, with their keys, the nearest first."""
        for _ in range(_MAX_DEPTH):
            if (key := controls.owner) not in self._controls:
                return
            yield key, (controls := self._controls[key])

    def lacks_owner_of(self, pod: Pod) -> bool:
        """Whether a pod's owner, or an owner above it, is unseen. Only watched kinds count."""
        key = pod.controls.owner
        for _, owner in self.above(pod.controls):
            key = owner.owner
        if not key or key in self._controls:
            return False
        table = self.tables.get(kind_and_name(key)[0])
        return table is not None and table.is_known

    def take_changed(self) -> list[str]:
        """The UIDs of the pods whose owners' controls may have changed since the last call."""
        changed, self._changed = self._changed, set()
        level = changed
        for _ in range(_MAX_DEPTH - 1):
            level = {key for owner in level for key in self._owners_below.get(owner, ())} - changed
            changed |= level
        return [uid for owner in changed for uid in self._pods_below.get(owner, ())]

    def _set(self, kind: str, place: str, before: Controls | None, after: Controls | None) -> None:
        namespace, _, name = place.partition("/")
        self._controls.pop(key := owner_key(namespace, kind, name), None)
        if before and before.owner:
            discard(self._owners_below, before.owner, key)
        if after:
            self._controls[key] = after
        if after and after.owner:
            self._owners_below.setdefault(after.owner, set()).add(key)
        if key in self._pods_below or key in self._owners_below:
            self._changed.add(key)
            self._on_change()


def hold_on(pod: Pod, controls: Controls, names_the_pod: bool = False) -> Wait | None:
    """The reason for waiting of a pod that is on hold; None if it is not."""
    if not controls.held_by:
        return None
    what = f"its gang's pod {pod.name}" if pod.gang else "it"
    if names_the_pod:
        what = f"the pod {pod.name}"
    if controls.held_on:
        what = "its {} {}".format(*kind_and_name(controls.held_on))
    if controls.held_by is Hand.ADMIN:
        remedy = "It keeps its place in line. Ask an admin to run `caei unhold`."
        return Wait(Reason.HELD, f"{what} is on hold, by an admin", remedy=remedy)
    return Wait(Reason.HELD, f"{what} is on hold")
