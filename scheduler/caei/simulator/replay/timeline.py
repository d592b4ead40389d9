"""A replay's cluster over time, in columns: a long log has millions of rounds."""

from array import array
from collections import Counter

import numpy as np

from caei.admission.outlook.published import PublishedPrices
from caei.quantity import units_per_whole
from caei.simulator.cluster import SimulatedCluster
from caei.simulator.workload import Workload

_TENANTS = 8  # whose shares are kept: those with the most jobs
_LEAST_PART = 0.05  # of a replay. A mean over less would say nothing of the rest.


class Timeline:
    """The cluster after each round, and so until the next."""

    def __init__(self, workload: Workload, cluster: SimulatedCluster) -> None:
        self._good, total = workload.main_good, cluster.node_set.total
        tenants = Counter(each.job.tenant for each in workload.submissions).most_common(_TENANTS)
        self.times, self.waiting = array("d"), array("l")
        self.busy = array("d")  # the part of the workload's main good that is in use
        self.shares = {tenant: array("f") for tenant, _ in tenants}  # of the same
        self.worth = {good: array("f") for good in total}  # all of a good, at its price

    def add(self, cluster: SimulatedCluster, published: PublishedPrices) -> None:
        total, held = cluster.node_set.total, cluster.usage.by_tenant
        self.times.append(cluster.now)
        self.waiting.append(len(cluster.waiting))
        self.busy.append(cluster.busy(self._good))
        for tenant, shares in self.shares.items():
            shares.append(held.get(tenant, {}).get(self._good, 0) / total.get(self._good, 1))
        for good, worth in self.worth.items():
            worth.append(published.prices.get((good, ""), 0) * total[good] / units_per_whole(good))

    @property
    def first_wait(self) -> float:
        """When a round first left a job waiting."""
        return next((t for t, count in zip(self.times, self.waiting, strict=True) if count), np.inf)

    def mean_busy(self, start: float, end: float) -> float:
        """The mean between two moments, or overall if little or no time lies between them."""
        times = np.array(self.times)
        is_long = end - start > _LEAST_PART * (times[-1] - times[0])
        spans = np.diff(times.clip(start, end) if is_long else times)
        return float(np.average(self.busy[:-1], weights=spans)) if spans.any() else self.busy[-1]
