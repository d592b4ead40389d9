"""What an adapter reads: which gang a pod is in, and what the gang's owner declares."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from msgspec import Struct

from caei.kube.client.resources import Object, Resource
from caei.kube.objects import schema


class Stage(Struct, frozen=True):
    """Pods that their owner creates together, and that start together."""

    size: int
    roles: tuple[tuple[str, int], ...] = ()  # the fewest of each; the first are chosen first
    takes_any_role: bool = False

    @classmethod
    def of(cls, roles: Mapping[str, int]) -> "Stage":
        counts = tuple((role, max(0, count)) for role, count in roles.items())
        return cls(sum(count for _, count in counts), counts)


class Declaration(Struct, frozen=True):
    """A gang as its owner declares it. A later stage's pods may exist only once others run."""

    stages: tuple[Stage, ...]
    is_suspended: bool = False
    hides_order: bool = False  # some roles may be created only later, and it does not say which

    def stage_of(self, role: str) -> int | None:
        stages = enumerate(self.stages)
        return next((n for n, s in stages if s.takes_any_role or role in dict(s.roles)), None)


class Membership(Struct, frozen=True, omit_defaults=True):
    """A pod's place in a gang. Stored as `caei.dev/gang-member`: add fields, never change one."""

    name: str
    role: str = ""
    attempt: str = ""  # tells restarts of the whole gang apart
    source: str = ""  # the adapter


class OwnerKind(NamedTuple):
    """An API whose objects declare gangs."""

    kind: str
    resource: Resource
    fields: type[Object]
    declare: Callable[[Any], Declaration]


class Adapter(NamedTuple):
    """One operator's way of declaring gangs."""

    owner: str  # in words, for users
    membership: Callable[[schema.Pod], Membership | None]
    kinds: tuple[OwnerKind, ...] = ()
    declared_on_pod: Callable[[schema.Pod], Declaration | None] = lambda pod: None
