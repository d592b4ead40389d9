"""The prices on display. A full cluster has no buyers, so the last contested ones stay up."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from caei.admission.decision import Decision
from caei.admission.fleet import Fleet
from caei.admission.model import Good, Pools, Reason
from caei.quantity import units_per_whole


@dataclass(frozen=True)
class Board:
    prices: Mapping[Good, float] = field(default_factory=dict)  # per core, byte or device
    pools: Pools = field(default_factory=dict)
    time: float = 0.0
    welfare: int = 0
    leontief_welfare: int = 0

    def after(self, decision: Decision, fleet: Fleet, now: float) -> "Board":
        sale = next((sale for sale in decision.sales if sale.prices), None)
        free = {(good, ""): 0.0 for good in fleet.total}
        if sale is not None:
            prices = {good: float(p * units_per_whole(good[0])) for good, p in sale.prices.items()}
            return Board(free | prices, sale.pools, now, len(sale.winners), sale.leontief_welfare)
        is_full = bool(decision.waiting.because(Reason.NO_ROOM, Reason.RESERVED))
        if is_full and any(self.prices.values()):
            kept = {good: price for good, price in self.prices.items() if good[0] in fleet.total}
            return replace(self, prices=free | kept)
        if served := sum(len(sale.winners) for sale in decision.sales):
            return Board(free, {}, now, served, served)
        return Board(free, {}, now, self.welfare, self.leontief_welfare)
