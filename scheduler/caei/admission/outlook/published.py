"""The prices that metrics and the status ConfigMap show."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from caei.admission.decision import Decision
from caei.admission.model.nodes import NodeSet
from caei.admission.model.snapshot import Good, Pools
from caei.admission.model.waits import Reason
from caei.quantity import units_per_whole


@dataclass(frozen=True)
class PublishedPrices:
    """The last contested prices. A full cluster has no buyers, so they stay up while it is."""

    prices: Mapping[Good, float] = field(default_factory=dict)  # per core, byte or device
    pools: Pools = field(default_factory=dict)
    time: float = 0.0
    welfare: int = 0
    leontief_welfare: int | None = None  # with job incomes only
    are_current: bool = True

    def after(self, decision: Decision, node_set: NodeSet, now: float) -> "PublishedPrices":
        """The prices to show after this decision."""
        market = next((market for market in decision.markets if market.prices), None)
        free = {(good, ""): 0.0 for good in node_set.total}
        if market is not None:
            prices = {
                good: float(p * units_per_whole(good[0])) for good, p in market.prices.items()
            }
            return PublishedPrices(
                free | prices, market.pools, now, len(market.winners), market.leontief_welfare
            )
        is_full = bool(decision.waiting.because(Reason.NO_ROOM, Reason.RESERVED))
        if is_full and any(self.prices.values()):
            kept = {good: price for good, price in self.prices.items() if good[0] in node_set.total}
            return replace(self, prices=free | kept, are_current=False)
        if served := sum(len(market.winners) for market in decision.markets):
            leontief = None if decision.markets[0].leontief_welfare is None else served
            return PublishedPrices(free, {}, now, served, leontief)
        return PublishedPrices(free, {}, now, self.welfare, self.leontief_welfare)
