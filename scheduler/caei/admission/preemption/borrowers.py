"""Which running jobs a guarantee shields from being stopped."""

from collections.abc import Sequence

import numpy as np

from caei.admission.guarantees.cover import alike, applying
from caei.admission.holdings import Holdings
from caei.admission.model.guarantees import Guarantee
from caei.admission.model.jobs import RunningJob
from caei.admission.model.nodes import NodeSet
from caei.admission.model.scopes import WHOLE
from caei.admission.preemption.candidates import Candidates
from caei.market.numeric.arrays import Bools


class Shields:
    """A job is shielded while its tenant is within a guarantee on whose nodes it runs.

    A guarantee does not shield against one to which it gives way.
    """

    def __init__(self, holdings: Holdings, node_set: NodeSet) -> None:
        self._holdings, self._node_set = holdings.copy(), node_set
        self._groups = list(alike(holdings.guarantees))
        self._intact = {g for g in holdings.guarantees if g.has_room_for(holdings.of(g))}

    def count_end(self, job: RunningJob) -> None:
        holdings = self._holdings
        holdings.count(job, -1)
        its = holdings.guarantees_of(job.tenant)
        self._intact.update(each for each in its if each.has_room_for(holdings.of(each)))

    def rows(self, table: Candidates, tenant: str, claimed: Guarantee | None) -> Bools:
        """Mark the candidates that a tenant may clearly not stop. `shields` is the exact test."""
        found = np.zeros(len(table.node), dtype=bool)
        for group in (group for group in self._groups if self._holds(group[0], claimed)):
            names = {each.tenant for each in self._intact.intersection(group)} - {tenant}
            its = table.of_tenants(names.__contains__)
            if (scope := group[0].scope) != WHOLE:
                its &= self._node_set.within(scope)[table.node] & (table.nodes_spanned == 1)
            found |= its & applying(group[0], table.goods, table.held > 0)
        return found

    def shields(self, victims: Sequence[RunningJob], claimed: Guarantee | None) -> bool:
        """Whether the last victim is shielded once the others are gone."""
        *others, last = victims
        for each in self._holdings.guarantees_of(last.tenant):
            is_inside = all(self._holdings.is_in(node, each.scope) for node in last.nodes)
            applies = is_inside and each.applies_to(last.pods) and self._holds(each, claimed)
            if applies and each.has_room_for(self._holdings.without(each, others)):
                return True
        return False

    def _holds(self, guarantee: Guarantee, claimed: Guarantee | None) -> bool:
        return claimed is None or not guarantee.gives_way_to(claimed, self._node_set)
