"""Each tenant's pods whose rules are out of date, in the order in which to resolve them."""

from collections import OrderedDict
from collections.abc import Collection
from dataclasses import dataclass, field

_FEW_PODS = 256

_Line = OrderedDict[str, None]  # UIDs


@dataclass
class _Backlog:
    waiting: _Line = field(default_factory=OrderedDict)
    selected: _Line = field(default_factory=OrderedDict)  # placed pods that its terms select
    selecting: _Line = field(default_factory=OrderedDict)  # they sit out until those have marks


class Backlogs:
    """A tenant is listed only while it has a backlog."""

    def __init__(self) -> None:
        self._of: dict[str, _Backlog] = {}

    @property
    def tenants(self) -> Collection[str]:
        return self._of.keys()

    def add_waiting(self, tenant: str, uids: Collection[str]) -> None:
        if uids:
            self._backlog(tenant).waiting.update(dict.fromkeys(uids))

    def add_selected(self, tenant: str, uids: Collection[str]) -> None:
        if uids:
            self._backlog(tenant).selected.update(dict.fromkeys(uids))

    def is_waiting(self, tenant: str, uid: str) -> bool:
        return tenant in self._of and uid in self._of[tenant].waiting

    def sits_out(self, tenant: str, uid: str, is_new: bool) -> bool:
        """Whether a pod with terms has to wait for marks. If so, it comes up again after them."""
        backlog = self._of.get(tenant)
        if backlog and backlog.selected and (is_new or uid in backlog.selecting):
            backlog.selecting[uid] = None
            return True
        return False

    def take(self, tenant: str) -> str | None:
        """A tenant's next pod, if any."""
        if (backlog := self._of.get(tenant)) is None:
            return None
        # A few waiting pods go first, so that one pass over the selected pods serves all of them.
        if 0 < len(backlog.waiting) <= _FEW_PODS:
            line = backlog.waiting
        else:
            line = backlog.selected or backlog.selecting or backlog.waiting
        uid, _ = line.popitem(last=False)
        if not (backlog.waiting or backlog.selected or backlog.selecting):
            del self._of[tenant]
        return uid

    def _backlog(self, tenant: str) -> _Backlog:
        return self._of.get(tenant) or self._of.setdefault(tenant, _Backlog())
