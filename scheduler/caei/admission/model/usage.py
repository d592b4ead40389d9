"""What pods hold, kept up as they come and go.

An entry is replaced and never edited. So a copy costs a step for each node and tenant, and none
for each pod or job.
"""

from collections.abc import Mapping

from msgspec import Struct

from caei.admission.model.constraints import Constraints
from caei.admission.model.jobs import RunningJob, Shape

Bundle = Mapping[str, int]  # an amount of each good
Totals = dict[str, Bundle]  # by node, or by tenant


def add_usage(totals: Totals, holder: str, demand: Bundle, sign: int = 1) -> None:
    """Add a demand to a holder's total, or with a sign of -1 take it off."""
    total = dict(totals.pop(holder, {}))
    for good, amount in demand.items():
        total[good] = total.get(good, 0) + amount * sign
        if not total[good]:
            del total[good]
    if total:
        totals[holder] = total


class Usage(Struct, frozen=True):
    """What the pods that hold room hold, by node and by tenant."""

    used: Totals = {}  # by node: live pods, and pods admitted to it
    permanent: Totals = {}  # by node: the part of that which will not end by itself
    drivers: Totals = {}  # by node: the part that driver pods hold
    by_tenant: Totals = {}  # admitted pods only
    by_rule: dict[Constraints, Totals] = {}  # the same, under each set of constraints
    running: dict[str, Mapping[str, RunningJob]] = {}  # by node, then by key

    def occupy(self, node: str, shape: Shape, sign: int = 1, is_permanent: bool = False) -> None:
        """Count a pod on its node."""
        add_usage(self.used, node, shape.demand, sign)
        if is_permanent:
            add_usage(self.permanent, node, shape.demand, sign)
        if shape.constraints.is_driver:
            add_usage(self.drivers, node, shape.demand, sign)

    def charge(self, tenant: str, shape: Shape, sign: int = 1) -> None:
        """Count a pod against its tenant."""
        add_usage(self.by_tenant, tenant, shape.demand, sign)
        add_usage(self.by_rule.setdefault(shape.constraints, {}), tenant, shape.demand, sign)
        if not self.by_rule[shape.constraints]:
            del self.by_rule[shape.constraints]

    def index(self, job: RunningJob, sign: int = 1) -> None:
        """List a running job under each of its nodes."""
        for node in set(job.nodes):
            jobs = dict(self.running.pop(node, {}))
            if sign > 0:
                jobs[job.key] = job
            else:
                del jobs[job.key]
            if jobs:
                self.running[node] = jobs

    def drained(self) -> "Usage":
        """What the nodes hold once every pod that ends by itself has ended."""
        return Usage(self.permanent, self.permanent, self.drivers)

    def copy(self) -> "Usage":
        return Usage(
            dict(self.used),
            dict(self.permanent),
            dict(self.drivers),
            dict(self.by_tenant),
            {rule: dict(totals) for rule, totals in self.by_rule.items()},
            dict(self.running),
        )
