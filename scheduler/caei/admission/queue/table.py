"""The waiting jobs in columns, kept up as they come and go: a round touches few of the objects."""

from bisect import bisect_left, bisect_right
from collections.abc import Collection, Iterable, Iterator, Sequence
from operator import attrgetter
from typing import Any, overload

import numpy as np
from numpy.typing import NDArray

from caei.admission.model.jobs import Job, Shape
from caei.admission.queue.catalog import Catalog
from caei.market.numeric.arrays import Bools, Indices

_AGE = attrgetter("created", "arrival", "key")
_COLUMNS = ("kind", "tenant", "namespace", "priority", "resumes", "serial", "hash")
_HASH_BITS, _FEW_JOBS = 20, 64


class JobTable(Sequence[Job]):
    """Jobs with their columns, never changed. A builder hands them out oldest first."""

    def __init__(
        self, items: NDArray[Any], table: Indices, catalog: Catalog, ages: Indices | None = None
    ) -> None:
        self.catalog, self._items, self._table = catalog, items, table
        self.ages = np.arange(len(items)) if ages is None else ages  # positions among the oldest

    @staticmethod
    def of(jobs: Iterable[Job]) -> "JobTable":
        if isinstance(jobs, JobTable):
            return jobs
        builder = JobTableBuilder()
        for job in jobs:
            builder.put(job)
        return builder.jobs()

    def column(self, name: str) -> Indices:
        """One value for each job: kinds and owners by catalog number; serials grow with `put`."""
        return np.asarray(self._table[_COLUMNS.index(name)][self.ages])

    def take(self, positions: Indices | slice) -> "JobTable":
        """The jobs at these positions."""
        return JobTable(self._items, self._table, self.catalog, self.ages[positions])

    def has(self, keys: Collection[str]) -> Bools:
        """Which jobs have one of these keys."""
        found = np.zeros(len(self), dtype=bool)
        if keys and len(self) <= _FEW_JOBS:
            found[:] = [job.key in keys for job in self]
        elif keys:
            mask = (1 << min(_HASH_BITS, 8 + len(keys).bit_length())) - 1
            buckets = np.zeros(mask + 1, dtype=bool)
            buckets[[hash(key) & mask for key in keys]] = True
            likely = buckets[self.column("hash") & mask].nonzero()[0]
            found[likely] = [job.key in keys for job in self.take(likely)]
        return found

    def created_by(self, moment: float) -> int:
        """How many of these jobs, which must be oldest first, were created by then."""
        return bisect_right(self.ages, moment, key=lambda age: self._items[age].created)

    def shape_counts(self) -> dict[Shape, int]:
        """How many pods have each shape."""
        _, samples, counts = np.unique(self.column("kind"), return_index=True, return_counts=True)
        pods: dict[Shape, int] = {}
        for job, count in zip(self.take(samples), counts.tolist(), strict=True):
            for shape in job.pods:
                pods[shape] = pods.get(shape, 0) + count
        return pods

    @overload
    def __getitem__(self, position: int) -> Job: ...
    @overload
    def __getitem__(self, position: slice) -> "JobTable": ...
    def __getitem__(self, position: Any) -> Any:
        is_one = not isinstance(position, slice)
        return self._items[self.ages[position]] if is_one else self.take(position)

    def __iter__(self) -> Iterator[Job]:
        jobs: list[Job] = self._items[self.ages].tolist()
        return iter(jobs)

    def __len__(self) -> int:
        return len(self.ages)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequence) and list(self) == list(other)


class JobTableBuilder:
    """The waiting jobs by key. It applies the changes since the last table to make the next."""

    _items: NDArray[Any]
    _table: Indices

    def __init__(self) -> None:
        self._by_key: dict[str, Job] = {}
        self._added: dict[str, Job] = {}
        self._dropped: set[str] = set()
        self._serial = 0
        self._clear()

    def get(self, key: str) -> Job | None:
        return self._by_key.get(key)

    def put(self, job: Job) -> None:
        self.drop(job.key)
        self._by_key[job.key] = self._added[job.key] = job

    def drop(self, key: str) -> None:
        if self._by_key.pop(key, None) and not self._added.pop(key, None):
            self._dropped.add(key)

    def jobs(self) -> JobTable:
        has_outgrown = len(self._catalog) > 3 * len(self._by_key) + 1000
        if has_outgrown or len(self._added) + len(self._dropped) > len(self._items) // 4 + 100:
            self._clear()
            self._added, self._dropped = dict(self._by_key), set()
        if self._dropped:
            kept = ~JobTable(self._items, self._table, self._catalog).has(self._dropped)
            self._items, self._table = self._items[kept], self._table.compress(kept, axis=1)
        if self._added:
            self._insert(sorted(self._added.values(), key=_AGE))
        self._added, self._dropped = {}, set()
        return JobTable(self._items, self._table, self._catalog)

    def _insert(self, jobs: list[Job]) -> None:
        catalog, first = self._catalog, self._serial
        self._serial += len(jobs)
        rows = (
            (
                catalog.kind(j.pods),
                catalog.tenants.of(j.tenant),
                catalog.namespaces.of(j.namespace),
                j.priority,
                j.resumes,
                n,
                hash(j.key),
            )
            for n, j in enumerate(jobs, first)
        )
        table = np.fromiter(rows, (np.intp, len(_COLUMNS)), len(jobs)).T
        items = np.fromiter(jobs, object, len(jobs))
        if not len(self._items) or _AGE(self._items[-1]) < _AGE(
            jobs[0]
        ):  # the youngest, as nearly always
            self._table = np.concatenate([self._table, table], axis=1)
            self._items = np.concatenate([self._items, items])
        else:
            places = [bisect_left(self._items, _AGE(job), key=_AGE) for job in jobs]
            self._table = np.insert(self._table, places, table, axis=1)
            self._items = np.insert(self._items, places, items)

    def _clear(self) -> None:
        self._catalog = Catalog()
        self._items = np.empty(0, dtype=object)
        self._table = np.empty((len(_COLUMNS), 0), dtype=np.intp)
