"""Competitive allocation from equal incomes (Brânzei, Lv and Mehta).

Every agent has an income of 1 and wants one bundle, whole or not at all. A CAEI is a price for each
good and an allocation of everything, in which each agent who can pay for that bundle gets it.

>>> from caei.market import Divisible, solve, verify
>>> problem = Divisible({"cpu": 4}, {"ada": {"cpu": 1}, "bo": {"cpu": 2}, "cy": {"cpu": 3}})
>>> outcome = solve(problem)
>>> outcome.served, outcome.optimal, verify(problem, outcome.prices, outcome.allocation)
(('ada', 'bo'), True, [])
"""

from importlib import import_module
from typing import TYPE_CHECKING

from caei.market.models.problems import Cake, Discrete, Divisible, NoCaeiError, Outcome, Stretch
from caei.market.verifier import envy, verify, verify_epsilon

if TYPE_CHECKING:
    from caei.market.solving import allocation_for, prices_for, solve
else:

    def __getattr__(name):
        """cvxpy takes seconds to import, so it waits until something is to be solved."""
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module("caei.market.solving"), name)


__all__ = [
    "Cake",
    "Discrete",
    "Divisible",
    "NoCaeiError",
    "Outcome",
    "Stretch",
    "allocation_for",
    "envy",
    "prices_for",
    "solve",
    "verify",
    "verify_epsilon",
]
