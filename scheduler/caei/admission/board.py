"""The prices on display. A full cluster has no buyers, so the last contested ones stay up."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from caei.admission.fleet import Fleet
from caei.admission.model import Decision, Reason
from caei.quantity import units_per_whole


@dataclass(frozen=True)
class Board:
    prices: Mapping[str, float] = field(default_factory=dict)  # incomes per core, byte or device
    time: float = 0.0
    welfare: int = 0
    leontief_welfare: int = 0

    def after(self, decision: Decision, fleet: Fleet, now: float) -> "Board":
        contested = next((sale for sale in decision.sales if sale.prices), None)
        free = dict.fromkeys(fleet.total, 0.0)
        if contested is not None:
            prices = {
                good: float(p * units_per_whole(good)) for good, p in contested.prices.items()
            }
            return Board(free | prices, now, len(contested.winners), contested.leontief_welfare)
        is_full = any(wait.reason is Reason.NO_ROOM for wait in decision.waiting.values())
        if is_full and any(self.prices.values()):
            prices = {good: self.prices.get(good, 0.0) for good in free}
            return Board(prices, self.time, self.welfare, self.leontief_welfare)
        if served := sum(len(sale.winners) for sale in decision.sales):
            return Board(free, now, served, served)
        return Board(free, now, self.welfare, self.leontief_welfare)

    def costs(self, demand: Mapping[str, int]) -> dict[str, float]:
        """What each good of a demand costs, in incomes."""
        return {
            good: self.prices[good] * amount / units_per_whole(good)
            for good, amount in demand.items()
            if good in self.prices
        }
