"""The sort keys for waiting jobs. They are here so that `caei queue` can use them without numpy."""

from typing import Any, NamedTuple


class Turn(NamedTuple):
    """What decides a job's place in the order. Each field is one job's value, or an array."""

    priority: Any
    is_recent: Any  # it has waited less than `overdueAfter`
    before: Any  # the worth of what its tenant holds, and of its tenant's jobs ahead of it
    cost: Any
    income: Any  # its tenant's

    def keys(self, incomes: str) -> tuple[Any, ...]:
        """What to sort by, the least first. Age breaks the ties."""
        if incomes == "tenant":
            return (self.before + self.cost) / self.income, -self.priority
        # Among the overdue, tenants take turns: by age alone, one flood would hold up all.
        cost = self.is_recent * self.cost + (1 - self.is_recent) * self.before
        return -self.priority, self.is_recent, cost
