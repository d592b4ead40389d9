"""What tenants, their namespaces and their users have held lately."""

import math
from collections.abc import Mapping
from fractions import Fraction

from msgspec import Struct

from caei.admission.model.usage import Member, Usage, dominant_share

_FORGOTTEN = 1e-9  # so little use changes no order
_NEGLIGIBLE = 0.01  # of the heaviest's use. A tenant with less is left out of the fair shares.
_STEPS = 2**30  # of a discount. One denominator for all keeps the market's whole numbers short.


class History(Struct, frozen=True):
    """Recent use: the mean share of the cluster that each has held, weighting the past by age.

    After one half-life on the whole cluster it is 0.5, and after another with nothing, 0.25.
    """

    time: float = 0.0
    use: Mapping[Member, float] = {}
    discounts: Mapping[str, Fraction] = {}  # by tenant: the part of its weight that is its income
    since: float = 0.0  # when it began from zero

    def kept(self, now: float, half_life: float) -> float:
        """The part of this use that still counts at a later time."""
        return math.pow(0.5, max(0.0, now - self.time) / half_life)

    def at(
        self,
        now: float,
        half_life: float,
        usage: Usage,
        total: Mapping[str, int],
        weights: Mapping[str, Fraction],
    ) -> "History":
        """The history at a later time, if `usage` has held of a cluster's `total` meanwhile."""
        kept = self.kept(now, half_life)
        use = {member: n * kept for member, n in self.use.items() if n * kept > _FORGOTTEN}
        held: dict[Member, Mapping[str, int]] = {(t,): its for t, its in usage.by_tenant.items()}
        for member, its in (held | usage.by_member).items():
            use[member] = use.get(member, 0.0) + min(1.0, dominant_share(its, total)) * (1 - kept)
        return History(max(now, self.time), use, _discounts(use, weights), self.since)


def _discounts(use: Mapping[Member, float], weights: Mapping[str, Fraction]) -> dict[str, Fraction]:
    """A tenant that has used its fair share has half its income, and at twice that a third."""
    weight_of = {m[0]: float(weights.get(m[0], 1)) for m, n in use.items() if len(m) == 1 and n}
    least = _NEGLIGIBLE * max((use[tenant,] for tenant in weight_of), default=0)
    everyone = sum(weight for tenant, weight in weight_of.items() if use[tenant,] >= least)
    return {
        tenant: Fraction(max(1, round(_STEPS / (1 + use[tenant,] * everyone / weight))), _STEPS)
        for tenant, weight in weight_of.items()
    }
