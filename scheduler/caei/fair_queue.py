"""A queue in which tenants take turns."""

from collections import deque
from collections.abc import Callable
from typing import Generic, TypeVar

T = TypeVar("T")


class FairQueue(Generic[T]):
    """Each tenant's items in order. The turn is that of the tenant that has been served least.

    A tenant that arrives starts level with that one. The caller locks.

    >>> queue = FairQueue[int]()
    >>> for tenant, item in [("a", 1), ("a", 2), ("a", 3), ("b", 4)]:
    ...     queue.put(tenant, item)
    >>> [queue.pop(queue.turn(), cost=1) for _ in range(4)]
    [1, 4, 2, 3]
    """

    def __init__(self) -> None:
        self._lines: dict[str, deque[T]] = {}
        self._served: dict[str, float] = {}

    def __bool__(self) -> bool:
        return bool(self._lines)

    def put(self, tenant: str, item: T) -> None:
        if tenant not in self._lines:
            self._lines[tenant], self._served[tenant] = (
                deque(),
                min(self._served.values(), default=0),
            )
        self._lines[tenant].append(item)

    def turn(self, may_go: Callable[[str], bool] = lambda tenant: True) -> str | None:
        """The next tenant of those that may go, if any has items."""
        return min(filter(may_go, self._served), key=self._served.__getitem__, default=None)

    def first(self, tenant: str) -> T:
        return self._lines[tenant][0]

    def charge(self, tenant: str, cost: float) -> None:
        """Count some service to a tenant that has items."""
        self._served[tenant] += cost

    def pop(self, tenant: str, cost: float = 0.0) -> T:
        """Take a tenant's first item."""
        self.charge(tenant, cost)
        item = self._lines[tenant].popleft()
        if not self._lines[tenant]:
            del self._lines[tenant], self._served[tenant]
        return item
