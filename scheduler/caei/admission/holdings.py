"""What the running jobs hold of each guarantee, and under each limit on some of the nodes."""

import copy
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import Self

from caei.admission.model.guarantees import Guarantee, in_force
from caei.admission.model.holds import MAX_HOLD_SECONDS
from caei.admission.model.jobs import Job, RunningJob
from caei.admission.model.nodes import NodeSet
from caei.admission.model.preemption import can_be_stopped
from caei.admission.model.scopes import WHOLE, Scope
from caei.admission.model.snapshot import Snapshot
from caei.admission.model.tally import Tally
from caei.admission.model.usage import Bundle, Totals, add_usage

# A run time of an hour, with the usual grace period. With more, an owner may wait longer.
SHORT_SECONDS = MAX_HOLD_SECONDS + 60
_Key = tuple[str, str, Scope]  # the kind of sum, of which tenant, namespace or node, and where
_Scopes = Mapping[str, frozenset[Scope]]  # by node: those that it is in; WHOLE if it is open


class Holdings:
    """Sums of what running jobs hold under each guarantee and each limit on selected nodes.

    A job is *firm* if its room cannot be had back soon: it cannot be stopped, and its run time is
    not short. Firm jobs may not borrow guaranteed room.
    """

    def __init__(self, snapshot: Snapshot) -> None:
        self._snapshot = snapshot
        self.guarantees = in_force(snapshot) if snapshot.guarantees else []
        self._sums: dict[_Key, Bundle] = {}
        self._is_needed = bool(snapshot.guarantees or snapshot.scoped_limits)
        if self._is_needed:
            basis, cache = (snapshot.guarantees, snapshot.scoped_limits), snapshot.memory.cache
            self._of_tenant = cache.get("guarantees of", self.guarantees, self._by_tenant)
            self._entries = partial(_entries, self._of_tenant, snapshot.scoped_limits)
            tally: Tally[_Key, frozenset[Scope]] = cache.get(
                Tally, basis, lambda: Tally(self._entries)
            )
            self._sums = tally.read(snapshot.usage.running, self._scopes)

    def copy(self) -> Self:
        twin = copy.copy(self)
        twin._sums = dict(self._sums)
        return twin

    def count(self, job: RunningJob, sign: int = 1) -> None:
        for key, amounts in self._entries(job, self._scopes) if self._is_needed else ():
            add_usage(self._sums, key, amounts, sign)

    def count_start(self, job: Job, nodes: tuple[str, ...]) -> None:
        if self._is_needed:
            self.count(
                RunningJob(job.key, job.tenant, job.pods, nodes, None, namespace=job.namespace)
            )

    def guarantees_of(self, tenant: str) -> Sequence[Guarantee]:
        return self._of_tenant.get(tenant, ()) if self._is_needed else ()

    def of(self, guarantee: Guarantee) -> Bundle:
        """How much of a guarantee its tenant uses. Only pods on open nodes count."""
        return self._sums.get(("used", guarantee.tenant, guarantee.scope), {})

    def without(self, guarantee: Guarantee, jobs: Iterable[RunningJob]) -> Bundle:
        """The same once some jobs have gone."""
        key = "used", guarantee.tenant, guarantee.scope
        sums = {key: self.of(guarantee)}
        for job in (job for job in jobs if job.tenant == guarantee.tenant):
            for its, amounts in self._entries(job, self._scopes):
                add_usage(sums, key, amounts if its == key else {}, -1)
        return sums.get(key, {})

    def firm(self, guarantee: Guarantee) -> Bundle:
        """How much of a guarantee its tenant's firm jobs use."""
        return self._sums.get(("firm", guarantee.tenant, guarantee.scope), {})

    def under_limit(self, namespace: str, scope: Scope) -> Bundle:
        return self._sums.get(("limit", namespace, scope), {})

    @property
    def lent(self) -> Totals:
        """By node: the room that can be had back soon, since its jobs are not firm."""
        return {node: held for (kind, node, _), held in self._sums.items() if kind == "lent"}

    def is_in(self, node: str, scope: Scope) -> bool:
        return scope == WHOLE or scope in self._scopes.get(node, ())

    def _by_tenant(self) -> dict[str, list[Guarantee]]:
        found = defaultdict[str, list[Guarantee]](list)
        for each in self.guarantees:
            found[each.tenant].append(each)
        return found

    @cached_property
    def _scopes(self) -> _Scopes:
        snapshot, node_set = self._snapshot, self._snapshot.node_set
        declared = (*snapshot.guarantees.values(), *snapshot.scoped_limits.values())
        scopes = set[Scope]().union(*declared) - {WHOLE}
        return snapshot.memory.cache.get(
            Scope, (node_set, scopes), lambda: _scopes_by_node(node_set, scopes)
        )


def _scopes_by_node(node_set: NodeSet, scopes: set[Scope]) -> _Scopes:
    """Closed nodes are in it too, since their pods still count against a limit."""
    found, topology = defaultdict[str, frozenset[Scope]](frozenset), node_set.topology
    found |= dict.fromkeys(node_set.index, frozenset([WHOLE]))
    for scope in scopes:
        for node in topology.within(scope).nonzero()[0].tolist():
            found[topology.nodes[node].name] |= {scope}
    return dict(found)


def _entries(
    guarantees: Mapping[str, Sequence[Guarantee]],
    limits: Mapping[str, Mapping[Scope, Bundle]],
    job: RunningJob,
    scopes: _Scopes,
) -> Iterator[tuple[_Key, Bundle]]:
    is_firm = bool(guarantees) and _is_firm(job)
    own = [each.scope for each in guarantees.get(job.tenant, ()) if each.applies_to(job.pods)]
    for pod, node in zip(job.pods, job.nodes, strict=True):
        here = scopes.get(node, frozenset())
        if guarantees and not is_firm:
            yield ("lent", node, WHOLE), pod.demand
        for scope in here.intersection(own) if WHOLE in here else ():
            for name in ("used", "firm") if is_firm else ("used",):
                yield (name, job.tenant, scope), pod.demand
        for scope in here.intersection(limits.get(job.namespace, ())):
            yield ("limit", job.namespace, scope), pod.charge


def _is_firm(job: RunningJob) -> bool:
    is_short = job.started is not None and job.ends_by - job.started <= SHORT_SECONDS
    return not (is_short or job.gone_by is not None or (can_be_stopped(job) and not job.budgets))
