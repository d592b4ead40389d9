"""The order of the jobs inside each tenant."""

from collections.abc import Callable, Mapping
from itertools import compress
from operator import is_not
from typing import NamedTuple, Self

import numpy as np

from caei.admission.model.snapshot import Snapshot
from caei.admission.model.usage import Bundle, Member
from caei.admission.queue.catalog import Numbering
from caei.admission.queue.table import JobTable
from caei.market.numeric.arrays import Floats, Indices, ordered_by, renumbered, stable_order

_ABSURD_WORTH = 1e3  # a larger one would drown the others in a running sum


class Lines(NamedTuple):
    """Some jobs grouped by tenant, with each tenant's jobs in order: its *line*."""

    tenants: list[str]
    tenant_of: Indices  # [job]
    order: Indices
    starts: Indices  # [tenant]: its first place in `order`

    @classmethod
    def of(cls, jobs: JobTable, order: Indices) -> Self:
        """Each tenant's jobs keep the order that they have among all."""
        numbers, place = renumbered(tenant_of := jobs.column("tenant"))
        counts = np.bincount(tenant_of := place[tenant_of])
        names = [jobs.catalog.tenants.values[each] for each in numbers.tolist()]
        order = order[stable_order(tenant_of[order])]
        return cls(names, tenant_of, order, counts.cumsum() - counts)

    @property
    def heads(self) -> Indices:
        """[tenant]: its first job."""
        return self.order[self.starts]

    def ahead(self, values: Floats) -> Floats:
        """[job]: the sum of these values over the jobs ahead of it in its line."""
        return sums_ahead(self.order, self.tenant_of, values.clip(max=_ABSURD_WORTH))


def sums_ahead(order: Indices, group_of: Indices, values: Floats) -> Floats:
    """[job]: the sum of the values before it in its group. `order` goes group by group."""
    ordered, counts = values[order], np.bincount(group_of)
    before, found = ordered.cumsum() - ordered, np.empty(len(values))
    starts = np.repeat(counts.cumsum() - counts, counts)
    found[order] = before - before[starts]
    return found


def behind_bumped(jobs: JobTable, order: Indices) -> Indices:
    """The order, changed so that a bumped job precedes its user's other jobs of that priority.

    The other jobs move back, and the bumped job does not move forward. So no other user loses.
    """
    if not (is_bumped := jobs.column("bumped_by")[order] > 0).any():
        return order
    user_of, places = jobs.column("user")[order], np.arange(len(order))
    theirs = np.flatnonzero(np.isin(user_of, user_of[is_bumped]))
    priorities = np.unique(jobs.column("priority")[order[theirs]], return_inverse=True)[1]
    line_of = np.unique(user_of[theirs] * len(order) + priorities, return_inverse=True)[1]
    last = np.full(len(theirs), -1)
    np.maximum.at(last, line_of[is_bumped[theirs]], theirs[is_bumped[theirs]])
    places[theirs] = np.where(is_bumped[theirs], theirs, np.maximum(theirs, last[line_of]))
    return order[ordered_by(places, ~is_bumped)]


def taking_turns(
    jobs: JobTable, order: Indices, member_of: Indices, standings: Floats, sizes: Floats
) -> Indices:
    """The order, changed so that members take turns within each priority.

    A member is a namespace or a user. The one that would hold the least so far goes next.
    """
    by_member = order[stable_order(member_of[order])]
    turns = standings[member_of] + sums_ahead(by_member, member_of, sizes.clip(max=1))
    return order[ordered_by(-jobs.column("priority")[order], turns[order].round(9))]


class MemberShares:
    """For each namespace or each user that has waited: its share, plus its recent use.

    It lasts from round to round, and reads only what has changed.
    """

    def __init__(self, members: Numbering[Member]) -> None:
        self._members = members.values
        self._held: list[Bundle | None] = []
        self._shares, self._recent = np.empty(0), np.empty(0)
        self._use: Mapping[Member, float] = {}
        self._snapshot: Snapshot | None = None

    def read(self, snapshot: Snapshot, size: Callable[[Bundle], float]) -> Floats:
        """[member]: its share plus its recent use. The caller may change the array."""
        if snapshot is not self._snapshot or len(self._members) > len(self._held):
            self._snapshot = snapshot
            self._update(snapshot.usage.by_member, snapshot.history.use, size)
        return self._shares + self._recent

    def _update(
        self,
        held: Mapping[Member, Bundle],
        use: Mapping[Member, float],
        size: Callable[[Bundle], float],
    ) -> None:
        if new := len(self._members) - len(self._held):
            self._held += [None] * new
            self._shares = np.pad(self._shares, (0, new))
        if new or use is not self._use:
            self._use, self._recent = use, np.array([use.get(m, 0.0) for m in self._members])
        bundles = list(map(held.get, self._members))  # each is replaced, and never edited
        changed = list(compress(range(len(bundles)), map(is_not, bundles, self._held)))
        self._shares[changed] = [size(bundles[member] or {}) for member in changed]
        self._held = bundles
