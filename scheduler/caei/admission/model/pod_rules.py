"""The rules that make a pod's node depend on other pods.

Selectors, ports and claims are resolved before a round. Each pod then carries *marks*, which say
what it counts as, and each rule reads the count of one mark in the domains of a topology key.
"""

from collections.abc import Iterable
from enum import StrEnum
from itertools import chain
from typing import NamedTuple

from msgspec import Struct
from msgspec.structs import astuple

from caei.admission.model.constraints import Constraints, Term

# Topology keys that no label can have: each node is a domain, or all are one.
NODE, CLUSTER = "(node)", "(cluster)"


class Role(StrEnum):
    """Which rules read a mark."""

    CONFLICT = "conflict"
    ATTACHED = "attached"
    UNBOUND = "unbound"
    AFFINITY = "affinity"
    SPREAD = "spread"
    PREFERENCE = "preference"


class Mark(NamedTuple):
    """Something that pods are counted as, such as holders of one host port."""

    role: Role
    name: str
    volume: str = ""  # one that pods share: on each node, it adds one to the mark without it

    @property
    def is_ordered(self) -> bool:
        """Whether a pod with it can let others in, so that the order of binding matters."""
        return self.role in (Role.AFFINITY, Role.SPREAD)


class _Rule(Struct, frozen=True, cache_hash=True):
    name: str  # in words, for the pod's owner
    mark: Mark


class Avoid(_Rule, frozen=True, cache_hash=True):
    """No pod with the mark may be in the domain. That pod has a rule against this one too."""

    key: str


class Join(_Rule, frozen=True, cache_hash=True):
    """A pod with the mark must be in the domain of each key."""

    keys: tuple[str, ...]
    has_mark: bool  # the pod itself does, so the first of them may go anywhere
    binds_claim: bool = False  # the pods share a claim, and the first of them gets its volume
    is_topology: bool = False  # a gang's required topology: it takes the tightest domain that fits
    is_slice: bool = False  # the same, for one of several runs of its pods


class Spread(_Rule, frozen=True, cache_hash=True):
    """The domain may not get too far ahead of the one with the fewest pods with the mark."""

    key: str
    max_skew: int
    has_mark: bool
    scope: Constraints  # the nodes that count
    min_domains: int = 1


class Attach(_Rule, frozen=True, cache_hash=True):
    """The node must be able to attach the pod's volumes of one CSI driver."""

    driver: str
    own: int  # how many no other pod uses
    shared: tuple[Mark, ...] = ()


class Bind(_Rule, frozen=True, cache_hash=True):
    """The domain must have a free volume for each unbound claim of one storage class."""

    key: str
    claims: int
    free: tuple[tuple[str, int], ...]  # by domain


class Alike(_Rule, frozen=True, cache_hash=True):
    """Every pod on the node that has the mark must have this second one too."""

    own: Mark


class Near(Struct, frozen=True, cache_hash=True):
    """A preference for domains with pods that have the mark, or against if the weight is < 0."""

    mark: Mark
    key: str
    weight: int


Rule = Avoid | Join | Spread | Attach | Bind | Alike


class PodRules(Struct, frozen=True, cache_hash=True):
    """A pod's marks, the rules that filter its nodes, and the preferences that rank them."""

    marks: tuple[Mark, ...] = ()
    filters: tuple[Rule, ...] = ()
    preferred_nodes: tuple[tuple[int, Term], ...] = ()  # with their weights
    preferred_pods: tuple[Near, ...] = ()
    preferred_spread: tuple[Spread, ...] = ()
    preferred_topology: tuple[tuple[str, str], ...] = ()  # a label, and a name for its pods

    def __add__(self, other: "PodRules") -> "PodRules":
        return PodRules.joined((self, other))

    @staticmethod
    def joined(parts: Iterable["PodRules"]) -> "PodRules":
        """Their sum. Adding many one by one would take quadratic time."""
        some = [each for each in parts if each is not NO_RULES]
        if len(some) < 2:
            return some[0] if some else NO_RULES
        fields = zip(*map(astuple, some), strict=True)
        return PodRules(*(tuple(chain.from_iterable(field)) for field in fields))

    @property
    def hard(self) -> "PodRules":
        """The part that filters read."""
        marks = tuple(mark for mark in self.marks if mark.role is not Role.PREFERENCE)
        return PodRules(marks, self.filters) if marks or self.filters else NO_RULES

    @property
    def has_preferences(self) -> bool:
        of_pods = self.preferred_pods or self.preferred_spread or self.preferred_topology
        return bool(self.preferred_nodes or of_pods)

    @property
    def has_ordered_filters(self) -> bool:
        return any(rule.mark.is_ordered for rule in self.filters)

    @property
    def is_ordered(self) -> bool:
        """Whether it matters when it is bound, to itself or to others."""
        return self.has_ordered_filters or any(mark.is_ordered for mark in self.marks)


NO_RULES = PodRules()
