"""Whose a pod or one of its owners is, and whether somebody has held or bumped it."""

from collections.abc import Sequence
from sys import intern

from msgspec import Struct
from msgspec.structs import replace

from caei.admission.model.jobs import Hand
from caei.kube import names
from caei.kube.client.resources import JOBS, Metadata, Object, Resource
from caei.kube.objects.keys import Keys, is_on, setting, user_keys_of
from caei.kube.objects.operators import OWNER_KINDS
from caei.kube.objects.operators.adapter import Membership
from caei.kube.objects.operators.ray import RayJob
from caei.kube.objects.sharing import shared

REVISION = "pod-template-hash"  # the label by which a Deployment tells its ReplicaSets apart
# The owners of which caei reads nothing but their controls, each with its kind.
PLAIN_OWNERS = {
    Resource("cronjobs", "batch"): "CronJob",
    Resource("deployments", "apps"): "Deployment",
    Resource("statefulsets", "apps"): "StatefulSet",
}
# All owners whose controls count for their pods. A PodGroup owns none.
CONTROLLED_OWNERS = {
    JOBS: "Job",
    **PLAIN_OWNERS,
    **{each.resource: each.kind for each in OWNER_KINDS.values() if each.kind != "PodGroup"},
}
_MAX_USER_LENGTH = 253


class Controls(Struct, frozen=True, gc=False):
    """What one object says; or, for a pod, what it and its owners say together."""

    user: str = ""  # empty if that is its owner's, or not known
    held_by: Hand = Hand.NOBODY
    bumped_by: Hand = Hand.NOBODY
    owner: str = ""  # a key, as `owner_key` makes it
    is_owners_work: bool = False  # a controller made it, so its owner is not merely claimed
    held_on: str = ""  # the key of the owner that has the hold; empty if the pod has it
    keys: Keys = ()  # of owners: those that count as their pods'
    member: Membership | None = None  # the gang in which an owner puts the pods of its Job


NO_CONTROLS = Controls()


def owner_key(namespace: str, kind: str, name: str) -> str:
    return intern(f"{namespace}/{kind}/{name}")


def kind_and_name(key: str) -> tuple[str, str]:
    _, kind, name = key.split("/", 2)
    return kind, name


def controls_of(meta: Metadata, user_keys: Sequence[str] = ()) -> Controls:
    """An object's user, hold and bump. `user_keys` name the user where a portal submits it."""
    if not (meta.owner_references or meta.annotations or meta.labels):
        return NO_CONTROLS
    creator, owner = meta.annotations.get(names.USER, ""), _owner_of(meta)
    is_owners_work = bool(owner) and _is_controller(creator, meta)
    named = next(filter(None, ((setting(meta, key) or "").strip() for key in user_keys)), "")
    user = named or ("" if is_owners_work else creator)
    held_by = _hand(meta, names.HOLD, names.ADMIN_HOLD)
    bumped_by = _hand(meta, names.BUMP, names.ADMIN_BUMP)
    return shared(
        Controls(intern(user[:_MAX_USER_LENGTH]), held_by, bumped_by, owner, is_owners_work)
    )


def controls_of_owner(owner: Object, user_keys: Sequence[str] = ()) -> Controls:
    """The same, with what it passes on to its pods."""
    controls, keys = controls_of(owner.metadata, user_keys), user_keys_of(owner.metadata)
    member = owner.submitter if isinstance(owner, RayJob) else None
    return shared(replace(controls, keys=keys, member=member)) if keys or member else controls


def _hand(meta: Metadata, users_key: str, admins_key: str) -> Hand:
    if is_on(meta.annotations.get(admins_key)):
        return Hand.ADMIN
    is_label = is_on(meta.labels.get(admins_key))  # the guard lets anybody write that
    return Hand.USER if is_label or is_on(setting(meta, users_key)) else Hand.NOBODY


def _owner_of(meta: Metadata) -> str:
    """The key of an object's owner. For a ReplicaSet, that of its Deployment.

    ReplicaSets need not be read for that: a Deployment names each after itself and a revision.
    """
    kind, name = meta.owner.kind, meta.owner.name
    if kind == "ReplicaSet" and name.endswith(suffix := f"-{meta.labels.get(REVISION)}"):
        kind, name = "Deployment", name.removesuffix(suffix)
    return owner_key(meta.namespace, kind, name) if kind else ""


def _is_controller(creator: str, meta: Metadata) -> bool:
    """Any user of a namespace can act as its service accounts, so those count as users.

    A driver's pods are the exception: it has no other account to create them with.
    """
    if creator.startswith(f"system:serviceaccount:{meta.namespace}:"):
        return meta.owner.kind == "Pod"
    return not creator or creator.startswith("system:")
