"""A limit on some work in a round, such as searches, that no tenant can use up for the others."""

from collections import Counter
from collections.abc import Callable

# Past the total, a round has time for the parts of so many tenants. More would make it too long.
_MAX_PARTS = 16


class Ration:
    """A total that any tenant may use. Once it is gone, each tenant may still use its own part."""

    def __init__(self, total: int, fair_share: Callable[[str], float], least: int = 1) -> None:
        """A tenant's part is its fair share of the total, or `least` if that is more."""
        self._total, self._fair_share, self._least = total, fair_share, least
        self._ceiling = total + max(total, _MAX_PARTS * least)
        self._spent, self._all_spent = Counter[str](), 0

    def left(self, tenant: str) -> int:
        part = max(self._least, round(self._total * self._fair_share(tenant)))
        own = min(part - self._spent[tenant], self._ceiling - self._all_spent)
        return max(0, own, self._total - self._all_spent)

    def spend(self, tenant: str, amount: int = 1) -> None:
        self._spent[tenant] += amount
        self._all_spent += amount
