"""The room that is kept for jobs from one round to the next."""

import math
from collections.abc import Mapping
from typing import TypeVar

from msgspec import Struct

T = TypeVar("T")


class Reservation(Struct, frozen=True):
    """Nodes that are being drained for one job."""

    sets: tuple[tuple[str, ...], ...]  # a node for each pod; whichever set drains first is used
    since: float

    @property
    def nodes(self) -> list[str]:
        return sorted({node for nodes in self.sets for node in nodes})


class Nomination(Struct, frozen=True):
    """The nodes of a job that has preempted, held until its victims are gone."""

    nodes: tuple[str, ...]  # one for each pod
    deadline: float
    is_restored: bool = False  # an earlier controller made it, and may not have stopped them all


class ReservationState(Struct, frozen=True):
    """What one round hands to the next, by job key."""

    # Overtaken in the last round that admitted any job without a reservation.
    overtaken: frozenset[str] = frozenset()
    no_chance_since: Mapping[str, float] = {}  # overtaken then, and never a buyer since
    reservations: Mapping[str, Reservation] = {}
    review_at: float = math.inf  # when time alone will change the decision
    nominations: Mapping[str, Nomination] = {}
    next_search: Mapping[str, float] = {}  # for victims; never, if a nomination came to nothing

    def keys(self) -> set[str]:
        """The jobs that it knows."""
        by_key = self.no_chance_since, self.reservations, self.nominations, self.next_search
        return set(self.overtaken).union(*by_key)

    def only(self, keys: set[str]) -> "ReservationState":
        """The part that is about these jobs."""

        def part(by_key: Mapping[str, T]) -> dict[str, T]:
            return {key: value for key, value in by_key.items() if key in keys}

        return ReservationState(
            self.overtaken & keys,
            part(self.no_chance_since),
            part(self.reservations),
            nominations=part(self.nominations),
            next_search=part(self.next_search),
        )

    def __or__(self, other: "ReservationState") -> "ReservationState":
        return ReservationState(
            self.overtaken | other.overtaken,
            {**self.no_chance_since, **other.no_chance_since},
            {**self.reservations, **other.reservations},
            min(self.review_at, other.review_at),
            {**self.nominations, **other.nominations},
            {**self.next_search, **other.next_search},
        )
