"""What a pod counted as when it was admitted. Its user's later edits change none of that.

The annotation `caei.dev/admitted-as` is a stored format: add fields, never change one.
"""

from contextlib import suppress
from sys import intern

import msgspec
from msgspec import Struct
from msgspec.structs import replace

from caei.kube import names
from caei.kube.client.resources import Metadata, Owner
from caei.kube.objects import schema
from caei.kube.objects.keys import MAX_VALUE_LENGTH, Keys
from caei.kube.objects.sharing import shared


class JobChoices(Struct, frozen=True, omit_defaults=True, rename="camel"):
    """What a Job's user can change at any time, and that may exempt it from preemption."""

    deadline: int | None = None
    has_owner: bool = False  # other than a CronJob
    has_queue: bool = False  # of Kueue's


class Kept(Struct, frozen=True, omit_defaults=True):
    """Room that a gang has bought for pods of a later stage, which do not exist yet."""

    role: str
    requests: tuple[tuple[str, int], ...]  # of each
    nodes: tuple[str, ...]  # one for each
    replica: str = ""


class Admitted(Struct, frozen=True, omit_defaults=True, rename="camel"):
    """The value of the annotation."""

    labels: dict[str, str] = {}
    annotations: dict[str, str] = {}  # those of `names.USER_KEYS`
    owner: Owner = Owner()
    tolerations: int = 0  # how many it had; users can only add more
    driver: bool = False
    charge: dict[str, int] = {}
    job: JobChoices | None = None  # None if there is no Job, or caei had not read it
    gang_ends: float | None = None  # when its gang's run time is up, if it has one
    user: str = ""
    kept: tuple[Kept, ...] = ()


class Identity(Struct, frozen=True, gc=False):
    """What a gated pod's admission is to record, beside what its `Pod` has anyway."""

    annotations: Keys = ()
    owner: Owner = Owner()
    inherits: bool = False  # its gang or its keys are from its owners


def identity_of(meta: Metadata) -> Identity:
    keys, owner = (key for key in names.USER_KEYS if key in meta.annotations), meta.owner
    annotations = tuple((key, meta.annotations[key].strip()[:MAX_VALUE_LENGTH]) for key in keys)
    kind = intern(owner.api_version), intern(owner.kind)
    return shared(Identity(annotations, Owner(*kind, "", owner.uid, owner.controller)))


def read_admitted(pod: schema.Pod) -> Admitted | None:
    """A pod's `admitted-as`; None if it is still gated, or an earlier release admitted it."""
    if (text := pod.metadata.annotations.get(names.ADMITTED_AS)) and not pod.spec.scheduling_gates:
        with suppress(msgspec.DecodeError, RecursionError):
            return msgspec.json.decode(text, type=Admitted)
    return None


def as_admitted(pod: schema.Pod, record: Admitted) -> schema.Pod:
    """A pod with the labels, annotations, owner and tolerations that it was admitted with."""
    meta, spec = pod.metadata, pod.spec
    ours = {key: meta.annotations[key] for key in names.POD_ANNOTATIONS if key in meta.annotations}
    annotations, owners = record.annotations | ours, (record.owner,)
    return replace(
        pod,
        metadata=replace(
            meta, labels=record.labels, annotations=annotations, owner_references=owners
        ),
        spec=replace(spec, tolerations=spec.tolerations[: record.tolerations]),
    )
