"""What an adapter reads: which gang a pod is in, and what the gang's owner declares."""

from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

from msgspec import Struct

from caei.kube.client.resources import Object, Resource
from caei.kube.objects import schema
from caei.kube.objects.keys import Keys
from caei.kube.objects.operators.templates import PodTemplate, Template, template_of
from caei.kube.objects.times import NO_RUN_TIME, RunTime


class Stage(Struct, frozen=True):
    """Pods that their owner creates together, and that start together."""

    size: int
    roles: tuple[tuple[str, int], ...] = ()  # the fewest of each; the first are chosen first
    takes_any_role: bool = False
    beside: int | None = None  # the stage that must run before it exists, and that buys its room
    finished: int = 0  # pods that it had besides, and whose work is done

    @classmethod
    def of(cls, roles: Mapping[str, int], beside: int | None = None, finished: int = 0) -> "Stage":
        counts = tuple((role, max(0, count)) for role, count in roles.items())
        return cls(sum(count for _, count in counts), counts, False, beside, finished)


Templates = tuple[tuple[str, Template], ...]  # by role


def templates_of(roles: Mapping[str, PodTemplate]) -> Templates:
    """Those that can be read."""
    return tuple((role, its) for role, each in roles.items() if (its := template_of(each)))


class Declaration(Struct, frozen=True, cache_hash=True, dict=True):
    """A gang as its owner declares it. A later stage's pods may exist only once others run.

    The role `a/b` is of pods that follow a leader of the role `a`, each into its leader's domain.
    """

    stages: tuple[Stage, ...]
    is_suspended: bool = False
    hides_order: bool = False  # some roles may be created only later, and it does not say which
    run_time: RunTime = NO_RUN_TIME
    templates: Templates = ()  # only where some stage runs beside another
    keys: Keys = ()  # on the owner itself, which its pods inherit
    replica_sizes: tuple[tuple[str, int], ...] = ()  # the roles that grow by several pods at once
    parent: str = ""  # the name of its own owner, if that adds stages or keys
    child: str = ""  # for such an owner: the name of the gang that it adds them to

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
    replica: str = ""  # names those of its role that belong together
    topology: str = ""  # the node label of which its replica must have one domain
    size: int = 0  # of its gang, where that stays as it was created


class StopTerms(NamedTuple):
    """What an owner says about being stopped."""

    is_suspended: bool = False
    has_stopped: bool = True  # its controller has seen a suspension through, so it may be resumed
    obstacle: str = ""  # why it is never to be stopped
    deadline: int | None = None
    has_gate: bool = False  # its pods come back gated even in a namespace that is not managed


ENDING, OTHERS_RUN_IT = "it is ending", "another controller runs it"
PARTLY_DONE = "a part of its gang has finished"


def earliest(deadlines: Iterable[int | None]) -> int | None:
    return min((each for each in deadlines if each is not None), default=None)


def terms_by_conditions(
    conditions: Iterable[schema.Condition],
    is_suspended: bool,
    is_others: bool,
    deadline: int | None = None,
    is_partly_done: bool = False,
) -> StopTerms:
    """For an owner that reports its state as the batch API does."""
    true = {each.type for each in conditions if each.status == "True"}
    has_ended = not true.isdisjoint(("Complete", "Completed", "Succeeded", "Failed"))
    causes = {ENDING: has_ended, OTHERS_RUN_IT: is_others, PARTLY_DONE: is_partly_done}
    obstacle = next((cause for cause, holds in causes.items() if holds), "")
    return StopTerms(is_suspended, has_ended or "Suspended" in true, obstacle, deadline)


class OwnerKind(NamedTuple):
    """An API whose objects declare gangs."""

    kind: str
    resource: Resource
    fields: type[Object]
    declare: Callable[[Any], Declaration]
    stop_terms: Callable[[Any], StopTerms] | None = None  # None if preemption does not read it
    suspend_field: tuple[str, ...] = ("spec", "suspend")

    @property
    def api_version(self) -> str:
        return f"{self.resource.group}/{self.resource.version}"


class Adapter(NamedTuple):
    """One operator's way of declaring gangs."""

    owner: str  # in words, for users
    membership: Callable[[schema.Pod], Membership | None]
    kinds: tuple[OwnerKind, ...] = ()
    declared_on_pod: Callable[[schema.Pod], Declaration | None] = lambda pod: None
    parent: OwnerKind | None = None  # it owns the others, and adds stages to their gangs
    # The declaration that holds for a pod, where an edit of the owner leaves older gangs alone.
    as_created: Callable[[Declaration, Membership], Declaration] = lambda owner, member: owner

    @property
    def all_kinds(self) -> tuple[OwnerKind, ...]:
        return (*self.kinds, self.parent) if self.parent else self.kinds
