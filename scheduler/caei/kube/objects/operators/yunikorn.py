"""YuniKorn's task groups, which the pods themselves declare."""

from functools import lru_cache

import msgspec

from caei.kube.client.resources import Named
from caei.kube.objects import schema
from caei.kube.objects.operators.adapter import Adapter, Declaration, Membership, Stage

_PREFIX = "yunikorn.apache.org/"
_GROUP_NAME, _APP, _PLACEHOLDER = (
    _PREFIX + k for k in ("task-group-name", "app-id", "placeholder")
)
_TASK_GROUPS = f"{_PREFIX}task-groups"
_PLACEHOLDERS = (
    "caei does not support YuniKorn's placeholders: they queue as pods of their own, so the gang "
    "needs its room twice. An admin can set service.disableGangScheduling in YuniKorn, and caei "
    "still starts the task groups whole"
)


class _TaskGroup(Named, frozen=True):
    min_member: int = 0


def _membership(pod: schema.Pod) -> Membership | None:
    if not (role := pod.metadata.annotations.get(_GROUP_NAME)):
        return None
    keys = pod.metadata.annotations | pod.metadata.labels
    name = keys.get(_APP) or keys.get("applicationId") or keys.get("spark-app-selector")
    return Membership(name, role) if name and keys.get(_PLACEHOLDER) != "true" else None


def placeholder_trouble(pod: schema.Pod) -> str:
    """A warning for a placeholder, and for a pod that YuniKorn would create some for."""
    meta = pod.metadata
    is_placeholder = "true" in (meta.labels.get(_PLACEHOLDER), meta.annotations.get(_PLACEHOLDER))
    gets_some = pod.spec.scheduler_name == "yunikorn" and _TASK_GROUPS in meta.annotations
    return _PLACEHOLDERS if is_placeholder or gets_some else ""


@lru_cache(maxsize=256)
def _declare(text: str) -> Declaration | None:
    try:
        groups = msgspec.json.decode(text, type=list[_TaskGroup])
    except (msgspec.DecodeError, RecursionError):
        return None
    return Declaration((Stage.of({g.name: g.min_member for g in groups}),), hides_order=True)


YUNIKORN = Adapter(
    "YuniKorn application",
    _membership,
    declared_on_pod=lambda pod: _declare(pod.metadata.annotations.get(_TASK_GROUPS, "")),
)
