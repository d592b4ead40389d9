"""What an adapter reads: which gang a pod is in, and what the gang's owner declares."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

from msgspec import Struct

from caei.kube.client.resources import Object, Resource
from caei.kube.objects import schema
from caei.kube.objects.times import NO_RUN_TIME, RunTime


class Stage(Struct, frozen=True):
    """Pods that their owner creates together, and that start together."""

    size: int
    roles: tuple[tuple[str, int], ...] = ()  # the fewest of each; the first are chosen first
    takes_any_role: bool = False

    @classmethod
    def of(cls, roles: Mapping[str, int]) -> "Stage":
        counts = tuple((role, max(0, count)) for role, count in roles.items())
        return cls(sum(count for _, count in counts), counts)


class Declaration(Struct, frozen=True, cache_hash=True, dict=True):
    """A gang as its owner declares it. A later stage's pods may exist only once others run."""

    stages: tuple[Stage, ...]
    is_suspended: bool = False
    hides_order: bool = False  # some roles may be created only later, and it does not say which
    run_time: RunTime = NO_RUN_TIME

    def stage_of(self, role: str) -> int | None:
        return self._stage_by_role.get(role, self._stage_by_role.get(None))

    @cached_property
    def _stage_by_role(self) -> dict[str | None, int]:
        """The first stage that takes each role. None stands for all other roles."""
        found: dict[str | None, int] = {}
        for number, stage in enumerate(self.stages):
            found |= {role: number for role, _ in stage.roles if role not in found}
            if stage.takes_any_role:
                return found | {None: number}
        return found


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
