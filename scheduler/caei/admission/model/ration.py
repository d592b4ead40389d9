"""Work that a round has only so much of, and each tenant's part of it."""

from collections import Counter
from collections.abc import Callable


class Ration:
    """Any tenant may use the total. Once that is gone, each may still use its fair share.

    So no tenant can use up another's part, and a round does at most twice the total.
    """

    def __init__(self, total: int, fair_share: Callable[[str], float], least: int = 1) -> None:
        """However many tenants there are, a part is at `least` what one attempt takes."""
        self._total, self._fair_share, self._least = total, fair_share, least
        self._spent, self._all_spent = Counter[str](), 0

    def left(self, tenant: str) -> int:
        part = max(self._least, round(self._total * self._fair_share(tenant)))
        own = min(part - self._spent[tenant], 2 * self._total - self._all_spent)
        return max(0, own, self._total - self._all_spent)

    def spend(self, tenant: str, amount: int = 1) -> None:
        self._spent[tenant] += amount
        self._all_spent += amount
