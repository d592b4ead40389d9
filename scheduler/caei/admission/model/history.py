"""What tenants, their namespaces and their users have held lately."""

from collections.abc import Mapping
from fractions import Fraction

from msgspec import Struct

from caei.admission.model.usage import Member, Usage, dominant_share

HALF_LIFE_SECONDS = 7 * 24 * 3600.0
_FORGOTTEN = 1e-9  # so little use changes no order
_STEPS = 2**30  # of a discount. One denominator for all keeps the market's whole numbers short.


class History(Struct, frozen=True):
    """Recent use: the mean share of the cluster that each has held, weighting the past by age.

    After one half-life on the whole cluster it is 0.5, and after another with nothing, 0.25.
    """

    time: float = 0.0
    use: Mapping[Member, float] = {}
    shares: Mapping[Member, float] = {}  # held from `time` on
    discounts: Mapping[str, Fraction] = {}  # by tenant: the part of its weight that is its income

    def at(
        self,
        now: float,
        half_life: float,
        usage: Usage,
        total: Mapping[str, int],
        weights: Mapping[str, Fraction],
    ) -> "History":
        """The history at a later time, from which on `usage` holds of a cluster's `total`."""
        kept = 0.5 ** (max(0.0, now - self.time) / half_life)
        use = {member: n * kept for member, n in self.use.items() if n * kept > _FORGOTTEN}
        for member, share in self.shares.items():
            use[member] = use.get(member, 0.0) + share * (1 - kept)
        held: dict[Member, Mapping[str, int]] = {(t,): its for t, its in usage.by_tenant.items()}
        held |= usage.by_member
        shares = {member: min(1.0, dominant_share(its, total)) for member, its in held.items()}
        return History(max(now, self.time), use, shares, _discounts(use, weights))


def _discounts(use: Mapping[Member, float], weights: Mapping[str, Fraction]) -> dict[str, Fraction]:
    """A tenant that has used its fair share has half its income, and at twice that a third."""
    weight_of = {m[0]: float(weights.get(m[0], 1)) for m, n in use.items() if len(m) == 1 and n}
    everyone = sum(weight_of.values())
    return {
        tenant: Fraction(max(1, round(_STEPS / (1 + use[tenant,] * everyone / weight))), _STEPS)
        for tenant, weight in weight_of.items()
    }
