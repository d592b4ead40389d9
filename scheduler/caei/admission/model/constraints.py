"""Which nodes a pod may run on: taints, node selectors, and its own and its volumes' affinity."""

import re
from collections.abc import Mapping

from msgspec import Struct

_INTEGER = re.compile(r"[+-]?[0-9]{1,19}")


class Taint(Struct, frozen=True):
    """A node's taint."""

    key: str
    value: str = ""
    effect: str = "NoSchedule"


class Toleration(Struct, frozen=True):
    """A pod's toleration."""

    key: str = ""
    operator: str = "Equal"
    value: str = ""
    effect: str = ""

    def tolerates(self, taint: Taint) -> bool:
        if self.effect not in ("", taint.effect) or self.key not in ("", taint.key):
            return False
        if self.operator in ("Gt", "Lt"):
            return _compares(taint.value, self.operator, self.value)
        return self.operator == "Exists" or self.value == taint.value


class Requirement(Struct, frozen=True):
    """One expression of a label selector."""

    key: str
    operator: str
    values: tuple[str, ...] = ()

    def __str__(self) -> str:
        if self.operator == "In" and len(self.values) == 1:
            return f"{self.key}={self.values[0]}"
        values = f" ({','.join(self.values)})" if self.values else ""
        return f"{self.key} {self.operator.lower()}{values}"

    def matches(self, labels: Mapping[str, str]) -> bool:
        value = labels.get(self.key)
        match self.operator:
            case "In":
                return value in self.values
            case "NotIn":
                return value not in self.values
            case "Exists":
                return value is not None
            case "DoesNotExist":
                return value is None
            case "Gt" | "Lt" if value is not None and len(self.values) == 1:
                return _compares(value, self.operator, self.values[0])
        return False


class Term(Struct, frozen=True, rename="camel"):
    """A node selector term: requirements that must all hold."""

    match_expressions: tuple[Requirement, ...] = ()
    match_fields: tuple[Requirement, ...] = ()

    def __str__(self) -> str:
        return ",".join(map(str, (*self.match_expressions, *self.match_fields)))

    def matches(self, name: str, labels: Mapping[str, str]) -> bool:
        return (
            bool(self.match_expressions or self.match_fields)  # an empty term matches no node
            and all(each.matches(labels) for each in self.match_expressions)
            and all(each.matches({"metadata.name": name}) for each in self.match_fields)
        )


class Constraints(Struct, frozen=True, cache_hash=True):
    """What a pod asks of a node itself, whatever else runs there."""

    selector: tuple[tuple[str, str], ...] = ()
    terms: tuple[Term, ...] | None = None  # one must match; None where no affinity is required
    tolerations: tuple[Toleration, ...] = ()
    driver_share: float = 1.0  # for pods that start other pods: their part of the cluster
    volumes: tuple[tuple[Term, ...], ...] = ()  # for each that some nodes cannot reach: like terms
    features: tuple[str, ...] = ()  # what the node must declare, or have installed

    @property
    def is_driver(self) -> bool:
        return self.driver_share < 1

    @property
    def selects(self) -> bool:
        """Whether it has a node selector or a required node affinity, its volumes' included."""
        return bool(self.selector or self.affinities)

    @property
    def affinities(self) -> tuple[tuple[Term, ...], ...]:
        """The sets of terms, of each of which one must match."""
        return self.volumes if self.terms is None else (self.terms, *self.volumes)

    def allow(self, name: str, labels: Mapping[str, str], taints: tuple[Taint, ...]) -> bool:
        """Whether a node of this name, labels and taints may run the pod."""
        return (
            all(labels.get(key) == value for key, value in self.selector)
            and all(any(term.matches(name, labels) for term in each) for each in self.affinities)
            and all(
                taint.effect == "PreferNoSchedule"
                or any(each.tolerates(taint) for each in self.tolerations)
                for taint in taints
            )
        )

    def label_keys(self) -> tuple[str, ...]:
        """The only labels that `allow` looks at."""
        terms = (term for each in self.affinities for term in each)
        required = {each.key for term in terms for each in term.match_expressions}
        return tuple(sorted(required | {key for key, _ in self.selector}))

    def names_nodes(self) -> bool:
        """Whether `allow` looks at the node's name."""
        return any(term.match_fields for each in self.affinities for term in each)


ANY_TAINT = (Toleration(operator="Exists"),)


def _compares(left: str, operator: str, right: str) -> bool:
    if not (_INTEGER.fullmatch(left) and _INTEGER.fullmatch(right)):
        return False
    return int(left) > int(right) if operator == "Gt" else int(left) < int(right)
