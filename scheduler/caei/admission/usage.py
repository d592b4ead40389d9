"""Running totals of what pods hold. A total is replaced and never edited, so copies are cheap."""

from collections.abc import Mapping

from msgspec import Struct, field

from caei.admission.constraints import Constraints

Bundle = Mapping[str, int]
Totals = dict[str, Bundle]  # by node, or by tenant


def post(totals: Totals, holder: str, demand: Bundle, times: int = 1) -> None:
    total = dict(totals.pop(holder, {}))
    for good, amount in demand.items():
        total[good] = total.get(good, 0) + amount * times
        if not total[good]:
            del total[good]
    if total:
        totals[holder] = total


class Holdings(Struct, frozen=True):
    """What each tenant's admitted pods hold: in all, and under each set of constraints."""

    by_tenant: Totals = field(default_factory=dict)
    by_rule: dict[Constraints, Totals] = field(default_factory=dict)

    def post(self, tenant: str, rule: Constraints, demand: Bundle, times: int = 1) -> None:
        post(self.by_tenant, tenant, demand, times)
        post(self.by_rule.setdefault(rule, {}), tenant, demand, times)
        if not self.by_rule[rule]:
            del self.by_rule[rule]

    def copy(self) -> "Holdings":
        return Holdings(dict(self.by_tenant), {rule: dict(t) for rule, t in self.by_rule.items()})
