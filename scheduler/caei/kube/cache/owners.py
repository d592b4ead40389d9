"""The controls of the objects that own pods, and what they come to for each pod."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import partial

from caei.admission.model.jobs import Hand
from caei.admission.model.waits import Reason, Wait
from caei.kube.cache.table import Table, count
from caei.kube.objects.controls import (
    CONTROLLED_OWNERS,
    Controls,
    controls_of,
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
            kind: Table(
                lambda each: controls_of(each.metadata, user_keys), partial(self._set, kind)
            )
            for kind in (*CONTROLLED_OWNERS.values(), "Pod")
        }
        self._controls: dict[str, Controls] = {}  # by `owner_key`
        self._dependents = Counter[str]()  # by the same: how many pods and owners name it
        self._changed: set[str] = set()
        self._on_change = on_change

    def count(self, pod: Pod, sign: int) -> None:
        """Count a pod under its owner, or with a sign of -1 undo that."""
        if pod.controls.owner:
            count(self._dependents, pod.controls.owner, sign)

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
        is_theirs = own.is_owners_work
        for key, owner in self.above(own):
            if owner.held_by > held_by:
                held_by, held_on = owner.held_by, key
            if is_theirs:
                user, bumped_by = user or owner.user, max(bumped_by, owner.bumped_by)
            is_theirs &= owner.is_owners_work
        return shared(Controls(user, held_by, bumped_by, held_on=held_on))

    def above(self, controls: Controls) -> Iterator[tuple[str, Controls]]:
        """The owners of an object that can be read, with their keys, the nearest first."""
        for _ in range(_MAX_DEPTH):
            if (key := controls.owner) not in self._controls:
                return
            yield key, (controls := self._controls[key])

    def take_changed(self) -> set[str]:
        """The keys of the owners whose pods' controls may have changed since the last call."""
        changed, self._changed = self._changed, set()
        found = changed
        while found:
            found = {key for key, its in self._controls.items() if its.owner in found} - changed
            changed |= found
        return changed

    def _set(self, kind: str, place: str, before: Controls | None, after: Controls | None) -> None:
        namespace, _, name = place.partition("/")
        self._controls.pop(key := owner_key(namespace, kind, name), None)
        if after:
            self._controls[key] = after
        for controls, sign in ((before, -1), (after, +1)):
            if controls and controls.owner:
                count(self._dependents, controls.owner, sign)
        if key in self._dependents:
            self._changed.add(key)
            self._on_change()


def hold_on(pod: Pod, controls: Controls, names_the_pod: bool = False) -> Wait | None:
    """The wait of a job for the hold on one of its pods, if that has one."""
    if not controls.held_by:
        return None
    what = f"its gang's pod {pod.name}" if pod.gang else "it"
    if names_the_pod:
        what = f"the pod {pod.name}"
    if controls.held_on:
        what = "its {} {}".format(*kind_and_name(controls.held_on))
    return Wait(
        Reason.HELD, f"{what} is on hold" + ", by an admin" * (controls.held_by is Hand.ADMIN)
    )
