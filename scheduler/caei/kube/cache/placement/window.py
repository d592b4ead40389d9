"""The part of each tenant's waiting pods that rounds see: as many as its work budget pays for."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from caei.admission.model.waits import Reason, Wait
from caei.kube.cache.placement.work import Item, Outline
from caei.kube.cache.table import count
from caei.kube.objects.pods import Pod
from caei.kube.objects.sharing import shared

# In the units of `work.py`. With more, a round sees more of a tenant's jobs, and takes longer.
# Jobs that are in the window already stay up to twice this, so that they do not come and go.
BUDGET = 4096
_MAX_MISSES = 8

OVER_BUDGET = Wait(
    Reason.WORK_BUDGET,
    "its tenant's earlier jobs have so many unlike selectors, rules and claims that caei will look "
    "at this one only when some of them have started or gone",
)
TOO_MUCH_WORK = Wait(
    Reason.OVER_LIMIT,
    "it has more selectors, rules and unlike pods than caei judges for a whole tenant",
)

_Items = tuple[Item, ...]
_Bill = dict[Hashable, int]  # weights, by item


class Rank(NamedTuple):
    """A pod's place in its tenant's line. The lowest is first."""

    is_parked: bool
    is_new: bool  # rather than a replacement in a gang that runs
    minus_priority: int
    created: float
    arrival: int


@dataclass(eq=False)
class _Group:
    """Pods that enter the window together: a gang's, or lone ones with the same items."""

    key: Hashable
    tenant: str
    is_gang: bool
    pods: dict[str, _Items] = field(default_factory=dict)  # by UID
    sorts: Counter[_Items] = field(default_factory=Counter)
    wait: Wait | None = None  # None while it is in the window
    rank: Rank | None = None  # that of its first pod, once known


@dataclass
class _Line:
    """One tenant's groups. Until a review, what has left the window still counts."""

    groups: dict[Hashable, _Group] = field(default_factory=dict)
    paid_for: set[Hashable] = field(default_factory=set)
    spent: int = 0
    is_full: bool = False
    cutoff: Rank | None = None  # that of the first group for which the last review had no budget


class Window:
    """Lets each tenant's pods in by rank, until its budget is spent."""

    def __init__(self, rank: Callable[[str], Rank], weight: Callable[[Item], int]) -> None:
        self.to_review: set[str] = set()  # tenants
        self._rank, self._weight = rank, weight
        self._lines: dict[str, _Line] = {}
        self._group_of: dict[str, _Group] = {}  # by UID

    def enter(self, pod: Pod, tenant: str, items: _Items) -> Wait | None:
        """Take in a waiting pod. Returns why it is outside the window, if it is."""
        key = (pod.namespace, pod.gang.name) if pod.gang else (pod.priority, items)
        if group := self._group_of.get(pod.uid):
            if (group.tenant, group.key, group.pods[pod.uid]) == (tenant, key, items):
                return group.wait
            self.leave(pod.uid)
        line = self._lines.get(tenant) or self._lines.setdefault(tenant, _Line())
        group = line.groups.get(key) or line.groups.setdefault(
            key, _Group(key, tenant, bool(pod.gang))
        )
        self._group_of[pod.uid], group.pods[pod.uid] = group, (items := shared(items))
        if group.rank and group.rank.is_parked:  # the new pod is not parked, so the group moves up
            self.revisit(tenant)
        group.rank = group.rank and min(group.rank, self._rank(pod.uid))
        if count(group.sorts, items, +1) and not group.wait:
            due = self._due(line, key if pod.gang else None, [items], len(group.sorts) == 1)
            if line.spent + sum(due.values()) <= BUDGET or not due:
                _pay(line, due)
            else:
                group.wait, line.is_full = OVER_BUDGET, True
                is_behind = line.cutoff and line.cutoff < self._rank_of(group)
                if pod.gang or len(items) == 1 or not is_behind:  # a review may let it in
                    self.to_review.add(tenant)
        return group.wait

    def leave(self, uid: str) -> None:
        """A pod no longer waits."""
        if group := self._group_of.pop(uid, None):
            line, group.rank = self._lines[group.tenant], None
            count(group.sorts, group.pods.pop(uid), -1)
            if not group.pods:
                del line.groups[group.key]
            if not line.groups:
                del self._lines[group.tenant]
                self.to_review.discard(group.tenant)
            self.revisit(group.tenant)

    def rerank(self, uids: Iterable[str]) -> None:
        """Note that some pods' ranks have changed."""
        for group in filter(None, map(self._group_of.get, uids)):
            group.rank = None
            self.revisit(group.tenant)

    def revisit(self, tenant: str) -> None:
        """Note that a tenant may have budget left."""
        if tenant in self._lines and self._lines[tenant].is_full:
            self.to_review.add(tenant)

    def review(self, tenant: str) -> list[str]:
        """Spend a tenant's budget anew. Returns the pods whose wait that changes."""
        self.to_review.discard(tenant)
        if (line := self._lines.get(tenant)) is None:
            return []
        line.paid_for, line.spent, changed, misses = set(), 0, list[str](), Counter[Wait | None]()
        line.cutoff = None
        for group in sorted(line.groups.values(), key=self._rank_of):
            # Jobs without rules get the larger budget too: they are not to wait for the others.
            is_favoured = not group.wait or all(len(items) == 1 for items in group.sorts)
            is_favoured &= not self._rank_of(group).is_parked
            most = 2 * BUDGET if is_favoured or not line.spent else BUDGET
            # Weighing takes time, so past a few that do not fit the rest are taken not to.
            wait: Wait | None = group.wait or OVER_BUDGET
            if misses[wait] < _MAX_MISSES or (is_favoured and line.spent < most):
                wait = self._admit(line, group, most)
            misses[wait] += 1
            if wait is OVER_BUDGET:
                line.cutoff = line.cutoff or group.rank
            changed += group.pods if wait is not group.wait else ()
            group.wait = wait
        line.is_full = misses.total() > misses[None]
        return changed

    def _admit(self, line: _Line, group: _Group, most: int) -> Wait | None:
        kind = frozenset(group.sorts.items()) if group.is_gang else None  # equal gangs pay once
        due = self._due(line, kind, group.sorts, is_first=True)
        if line.spent + (weight := sum(due.values())) > most and due:
            return TOO_MUCH_WORK if weight > 2 * BUDGET else OVER_BUDGET
        _pay(line, due)
        return None

    def _due(self, line: _Line, kind: Hashable, sorts: Iterable[_Items], is_first: bool) -> _Bill:
        """What some sorts of a job's pods cost, beyond what their tenant has paid for."""
        due: _Bill = {}
        for items in sorts:
            for item in items:
                key = (kind, item) if isinstance(item, Outline) else item
                # A gang of equal pods without rules is as quick to place as one pod.
                is_free = is_first and isinstance(item, Outline) and item.is_plain
                if not (is_free or key in line.paid_for or key in due):
                    due[key] = self._weight(item)
            is_first = False
        return due

    def _rank_of(self, group: _Group) -> Rank:
        group.rank = group.rank or min(map(self._rank, group.pods))
        return group.rank


def _pay(line: _Line, due: _Bill) -> None:
    line.paid_for.update(due)
    line.spent += sum(due.values())
