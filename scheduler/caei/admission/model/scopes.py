"""The nodes on which an amount of a limit, a guarantee or a booking counts."""

from collections.abc import Mapping

from msgspec import Struct

from caei.admission.model.constraints import Constraints, Requirement, Term
from caei.quantity import format_amount


class Scope(Struct, frozen=True, order=True, cache_hash=True):
    """The nodes that a label selector matches. With no selector, the whole cluster."""

    name: str = ""  # the selector in words
    selector: tuple[Requirement, ...] = ()

    @classmethod
    def of(cls, *selector: Requirement) -> "Scope":
        ordered = tuple(sorted(set(selector), key=str))
        return cls(",".join(map(str, ordered)), ordered)

    def has(self, labels: Mapping[str, str]) -> bool:
        return all(each.matches(labels) for each in self.selector)

    def is_selected_by(self, constraints: Constraints) -> bool:
        """Whether a pod's own selectors keep it on these nodes, whichever nodes there may be."""
        selector = (Requirement(key, "In", (value,)) for key, value in constraints.selector)
        choices = [(Term(tuple(selector)),), *constraints.affinities]  # a term of each must match
        return all(
            any(all(_implies(term, wanted) for term in terms) for terms in choices)
            for wanted in self.selector
        )

    def describe(self, amounts: Mapping[str, int]) -> str:
        """
        >>> Scope.of(Requirement("pool", "In", ("vision",))).describe({"nvidia.com/gpu": 32})
        '32 GPUs on nodes with pool=vision'
        """
        words = ", ".join(format_amount(good, amount) for good, amount in amounts.items())
        return words + f" on nodes with {self.name}" * bool(self.name)


def _implies(term: Term, wanted: Requirement) -> bool:
    return any(
        each == wanted
        or (each.operator == "In" and all(wanted.matches({each.key: v}) for v in each.values))
        for each in term.match_expressions
        if each.key == wanted.key
    )


WHOLE = Scope()
Scoped = Mapping[Scope, Mapping[str, int]]  # an amount of some goods in each scope
