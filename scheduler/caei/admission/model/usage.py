"""What pods hold, kept up as they come and go.

An entry is replaced and never edited. So a copy costs a step for each node and tenant, and none
for each pod or job.
"""

import math
from collections.abc import Iterable, Mapping
from itertools import zip_longest
from typing import TypeVar

from msgspec import Struct

from caei.admission.model.constraints import Constraints
from caei.admission.model.jobs import RunningJob, Shape
from caei.admission.model.pod_rules import Mark, Role

Bundle = Mapping[str, int]  # an amount of each good
Totals = dict[str, Bundle]  # by node, or by tenant
Marks = dict[Mark, Mapping[str, int]]  # how many pods have each mark, by node
Ending = Mapping[tuple[float, Shape], int]  # how many pods of a shape will be gone at a moment
Member = tuple[str, ...]  # a tenant, then one of its namespaces, and then a user of that
K = TypeVar("K")
G = TypeVar("G")


def add_usage(
    totals: dict[K, Mapping[G, int]], holder: K, demand: Mapping[G, int], sign: int = 1
) -> None:
    """Add a demand to a holder's total, or with a sign of -1 take it off."""
    total = dict(totals.pop(holder, {}))
    for good, amount in demand.items():
        total[good] = total.get(good, 0) + amount * sign
        if not total[good]:
            del total[good]
    if total:
        totals[holder] = total


def dominant_share(held: Bundle, total: Mapping[str, float]) -> float:
    """The largest part of any good on offer."""
    return max((amount / total[good] for good, amount in held.items() if good in total), default=0)


def add_mark(marks: Marks, mark: Mark, node: str, sign: int = 1) -> None:
    """Count a mark on a node, or with a sign of -1 take it off."""
    add_usage(marks, mark, {node: 1}, sign)
    if mark.volume and marks.get(mark, {}).get(node, 0) == (sign > 0):  # its first pod, or last
        add_usage(marks, mark._replace(volume=""), {node: 1}, sign)


class Usage(Struct, frozen=True):
    """What the pods that hold room hold, by node and by tenant."""

    used: Totals = {}  # by node: live pods, and pods admitted to it
    permanent: Totals = {}  # by node: the part of that which will not end by itself
    drivers: Totals = {}  # by node: the part that driver pods hold
    by_tenant: Totals = {}  # admitted pods, and all others of managed namespaces
    by_constraints: dict[Constraints, Totals] = {}  # the same, under each set of constraints
    running: dict[str, Mapping[str, RunningJob]] = {}  # by node, then by key
    terminating: dict[str, RunningJob] = {}  # by key
    first_start: dict[str, float] = {}  # by node: that of its oldest running job
    marks: Marks = {}
    permanent_marks: Marks = {}
    releasing: Totals = {}  # by node: the devices in `used` whose pods have gone
    by_namespace: Totals = {}  # the charges of the same pods, whether or not they hold room
    drivers_by_namespace: Totals = {}  # the part of that which is of driver pods
    vacant: Totals = {}  # by tenant: the part of `by_tenant` that is for pods which gangs lack
    ending: dict[str, Ending] = {}  # by node: the pods that declared a run time
    by_member: dict[Member, Bundle] = {}  # `by_tenant` for each namespace, and for each user
    fillers: Totals = {}  # by node: the part of `used` that kube-scheduler would evict for a job

    def count(self, job: RunningJob, sign: int = 1) -> None:
        """Count a whole job in every way, or with a sign of -1 take it off."""
        self.index(job, sign)
        self.count_pods(job, sign)

    def count_pods(self, job: RunningJob, sign: int = 1) -> None:
        """The same, without listing the job."""
        for shape, node, end in zip_longest(job.pods, job.nodes, job.ends):
            self.occupy(node, shape, sign, end=math.inf if end is None else end)
            self.charge(job.tenant, shape, sign, job.namespace, job.user)

    def occupy(
        self,
        node: str,
        shape: Shape,
        sign: int = 1,
        is_permanent: bool = False,
        end: float = math.inf,
    ) -> None:
        """Count a pod on its node."""
        add_usage(self.used, node, shape.demand, sign)
        if end < math.inf:
            add_usage(self.ending, node, {(end, shape): 1}, sign)
        if is_permanent:
            add_usage(self.permanent, node, shape.demand, sign)
        if shape.constraints.is_driver:
            add_usage(self.drivers, node, shape.demand, sign)
        for mark in shape.pod_rules.marks:
            add_mark(self.marks, mark, node, sign)
            if is_permanent:
                add_mark(self.permanent_marks, mark, node, sign)

    def charge(
        self, tenant: str, shape: Shape, sign: int = 1, namespace: str = "", user: str = ""
    ) -> None:
        """Count a pod against its tenant, its namespace and its user."""
        add_usage(self.by_member, (tenant, namespace), shape.demand, sign)
        add_usage(self.by_member, (tenant, namespace, user), shape.demand, sign)
        if namespace:
            self.charge_namespace(namespace, shape, sign)
        add_usage(self.by_tenant, tenant, shape.demand, sign)
        add_usage(self.by_constraints.setdefault(shape.constraints, {}), tenant, shape.demand, sign)
        if not self.by_constraints[shape.constraints]:
            del self.by_constraints[shape.constraints]

    def charge_namespace(self, namespace: str, shape: Shape, sign: int = 1) -> None:
        """Count a pod against its namespace's limit."""
        add_usage(self.by_namespace, namespace, shape.charge, sign)
        if shape.constraints.is_driver:
            add_usage(self.drivers_by_namespace, namespace, shape.charge, sign)

    def in_use_by(self, tenant: str) -> Bundle:
        """What a tenant's pods hold, without the vacancies that it pays for too."""
        totals = {tenant: self.by_tenant.get(tenant, {})}
        add_usage(totals, tenant, self.vacant.get(tenant, {}), -1)
        return totals.get(tenant, {})

    def of_namespace(self, namespace: str, nodes: Iterable[str]) -> Totals:
        """What a namespace's pods hold on each of some nodes."""
        totals, nodes = Totals(), set(nodes)
        jobs = (job for node in nodes for job in self.running.get(node, {}).values())
        for job in {job.key: job for job in jobs if job.namespace == namespace}.values():
            for shape, node in zip(job.pods, job.nodes, strict=True):
                add_usage(totals, node, shape.demand if node in nodes else {})
        return totals

    def index(self, job: RunningJob, sign: int = 1) -> None:
        """List a running job under each of its nodes."""
        self.terminating.pop(job.key, None)
        if sign > 0 and job.gone_by is not None:
            self.terminating[job.key] = job
        for node in set(job.nodes):
            jobs = dict(self.running.pop(node, {}))
            if sign > 0:
                jobs[job.key] = job
            else:
                del jobs[job.key]
            if jobs:
                self.running[node] = jobs
            first = self.first_start.pop(node, math.inf)
            if sign < 0 and job.started == first:
                first = min(map(_start, jobs.values()), default=math.inf)
            if (first := min(first, _start(job)) if sign > 0 else first) < math.inf:
                self.first_start[node] = first

    def drained(self) -> "Usage":
        """What the nodes hold once every pod that ends by itself has ended.

        A pod that others must run beside is taken to stay: nothing is gained by outwaiting it.
        """
        joined = {mark: nodes for mark, nodes in self.marks.items() if mark.role is Role.AFFINITY}
        marks = self.permanent_marks | joined
        return Usage(self.permanent, self.permanent, self.drivers, marks=marks)

    def copy(self) -> "Usage":
        return Usage(
            dict(self.used),
            dict(self.permanent),
            dict(self.drivers),
            dict(self.by_tenant),
            {rule: dict(totals) for rule, totals in self.by_constraints.items()},
            dict(self.running),
            dict(self.terminating),
            dict(self.first_start),
            dict(self.marks),
            dict(self.permanent_marks),
            dict(self.releasing),
            dict(self.by_namespace),
            dict(self.drivers_by_namespace),
            dict(self.vacant),
            dict(self.ending),
            dict(self.by_member),
            dict(self.fillers),
        )


def _start(job: RunningJob) -> float:
    return math.inf if job.started is None else job.started
