"""The part of each tenant's waiting pods that rounds see: as many as its work budget pays for."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field

from caei.admission.model.waits import Reason, Wait
from caei.kube.cache.placement.work import Item, Outline
from caei.kube.cache.table import count
from caei.kube.objects.pods import Pod
from caei.kube.objects.sharing import shared

# With more, a tenant's later jobs can pass more of its earlier ones, and rounds take longer.
# Jobs that are in the window already stay up to twice this, so that they do not come and go.
BUDGET = 4096
_NEARLY = 256

OVER_BUDGET = Wait(
    Reason.WORK_BUDGET,
    "its tenant's earlier jobs have so many unlike selectors, rules and claims that caei will look "
    "at this one only when some of them have started",
)
TOO_MUCH_WORK = Wait(
    Reason.OVER_LIMIT,
    "it has more selectors, rules and unlike pods than caei judges for a whole tenant",
)

_Items = tuple[Item, ...]


@dataclass(eq=False)
class _Group:
    """Pods that enter the window together: a gang's, or lone ones with the same items."""

    key: Hashable
    tenant: str
    pods: dict[str, _Items] = field(default_factory=dict)  # by UID
    sorts: Counter[_Items] = field(default_factory=Counter)
    wait: Wait | None = None  # None while it is in the window
    rank: tuple[int, float, int] | None = None  # that of its first pod, once known


@dataclass
class _Line:
    """One tenant's groups. Until a review, what has left the window still counts."""

    groups: dict[Hashable, _Group] = field(default_factory=dict)
    paid_for: set[Item] = field(default_factory=set)
    spent: int = 0
    is_full: bool = False


class Window:
    """Lets each tenant's pods in by priority and age, until its budget is spent."""

    def __init__(self, pods: Mapping[str, Pod], weight: Callable[[Item], int]) -> None:
        self.to_review: set[str] = set()  # tenants
        self._pods, self._weight = pods, weight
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
        group = line.groups.get(key) or line.groups.setdefault(key, _Group(key, tenant))
        self._group_of[pod.uid], group.pods[pod.uid] = group, (items := shared(items))
        group.rank = group.rank and min(group.rank, _rank(pod))
        if count(group.sorts, items, +1) and not group.wait:
            due = self._due(line, _items_of([items], is_first=len(group.sorts) == 1))
            if line.spent + sum(due.values()) <= BUDGET or not due:
                _pay(line, due)
            else:
                group.wait = OVER_BUDGET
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
            elif line.is_full:
                self.to_review.add(group.tenant)

    def review(self, tenant: str) -> list[str]:
        """Spend a tenant's budget anew. Returns the pods whose wait that changes."""
        self.to_review.discard(tenant)
        if (line := self._lines.get(tenant)) is None:
            return []
        line.paid_for, line.spent, line.is_full, changed = set(), 0, False, list[str]()
        for group in sorted(line.groups.values(), key=self._rank_of):
            wait = self._admit(line, group)
            line.is_full |= wait is not None
            if wait is not group.wait:
                changed += group.pods
            group.wait = wait
        return changed

    def _admit(self, line: _Line, group: _Group) -> Wait | None:
        # Jobs without rules get the larger budget too: they are not to wait for the others.
        is_plain = all(len(items) <= 1 for items in group.sorts)
        most = 2 * BUDGET if is_plain or not (group.wait and line.spent) else BUDGET
        if line.spent + _NEARLY > most and group.wait and not is_plain:  # too many to weigh each
            return group.wait
        due = self._due(line, _items_of(group.sorts, is_first=True))
        if line.spent + (weight := sum(due.values())) > most and due:
            return TOO_MUCH_WORK if weight > 2 * BUDGET else OVER_BUDGET
        _pay(line, due)
        return None

    def _due(self, line: _Line, items: Iterable[Item]) -> dict[Item, int]:
        return {item: self._weight(item) for item in items if item not in line.paid_for}

    def _rank_of(self, group: _Group) -> tuple[int, float, int]:
        group.rank = group.rank or min(_rank(self._pods[uid]) for uid in group.pods)
        return group.rank


def _items_of(sorts: Iterable[_Items], is_first: bool) -> Iterator[Item]:
    """A gang of equal pods without rules is as quick to place as one pod, so one shape is free."""
    for items in sorts:
        is_free = is_first and isinstance(items[-1], Outline) and items[-1].is_plain
        yield from items[:-1] if is_free else items
        is_first = False


def _pay(line: _Line, due: Mapping[Item, int]) -> None:
    line.paid_for.update(due)
    line.spent += sum(due.values())


def _rank(pod: Pod) -> tuple[int, float, int]:
    return -pod.priority, pod.created, pod.arrival
