"""The waiting jobs in columns, kept up as they come and go: a round touches few of the objects."""

from bisect import bisect_left
from collections.abc import Collection, Iterable, Iterator, Sequence
from operator import attrgetter
from typing import Any, overload

import numpy as np

from caei.admission.model.estimate import class_of
from caei.admission.model.jobs import PRICED_MINUTES, Job, Shape
from caei.admission.queue.catalog import Catalog
from caei.market.numeric.arrays import Bools, Floats, Indices

_AGE = attrgetter("created", "arrival", "key")
_COLUMNS = (
    "kind",
    "tenant",
    "namespace",
    "class",
    "priority",
    "resumes",
    "may_preempt",
    "serial",
    "hash",
    "created",
    "is_preemptible",
    "home",
    "user",
    "bumped_by",
    "held_for",
    "run_time",  # the last two hold the bits of floats
    "ends_by",
)
_SERIAL, _HASH_BITS, _FEW_JOBS = _COLUMNS.index("serial"), 20, 64
_TICKS = 1000  # in a second


class JobTable(Sequence[Job]):
    """Jobs with their columns, never changed. A builder hands them out oldest first."""

    def __init__(
        self, items: list[Job], table: Indices, catalog: Catalog, ages: Indices | None = None
    ) -> None:
        """`items` is by serial number. It only grows, so tables share it."""
        self.catalog, self._items, self._table = catalog, items, table
        self._is_whole = ages is None
        self.ages = np.arange(table.shape[1]) if ages is None else ages  # places among the oldest

    @staticmethod
    def of(jobs: Iterable[Job]) -> "JobTable":
        if isinstance(jobs, JobTable):
            return jobs
        builder = JobTableBuilder()
        for job in jobs:
            builder.put(job)
        return builder.jobs()

    def column(self, name: str) -> Indices:
        """One value for each job. Kinds, owners and serials are numbered for each catalog."""
        values: Indices = self._table[_COLUMNS.index(name)]
        return values if self._is_whole else values[self.ages]

    def take(self, positions: Indices | slice) -> "JobTable":
        """The jobs at these positions."""
        return JobTable(self._items, self._table, self.catalog, self.ages[positions])

    def without(self, keys: Collection[str]) -> "JobTable":
        """A table of the other jobs, as if these were not waiting."""
        kept = self.ages[~self.has(keys)]
        return JobTable(self._items, self._table.take(kept, axis=1), self.catalog)

    def spread(self, values: Indices, others: "JobTable") -> Indices:
        """Carry one value for each of these jobs over to another table; -1 for its new jobs."""
        if others.catalog is not self.catalog:  # their serial numbers have nothing in common
            return np.full(len(others), -1)
        by_serial = np.full(len(self._items), -1)
        by_serial[self.column("serial")] = values
        return by_serial[others.column("serial")]

    def has(self, keys: Collection[str]) -> Bools:
        """Which jobs have one of these keys."""
        found = np.zeros(len(self), dtype=bool)
        if keys and len(self) <= _FEW_JOBS:
            found[:] = [job.key in keys for job in self]
        elif keys:
            mask = (1 << min(_HASH_BITS, 8 + len(keys).bit_length())) - 1
            buckets, wanted = np.zeros(mask + 1, dtype=bool), np.array([*map(hash, keys)])
            buckets[wanted & mask], hashes = True, self.column("hash")
            likely = buckets.take(hashes & mask).nonzero()[0]
            likely = likely[np.isin(hashes[likely], wanted)]  # reading a job misses the CPU's cache
            found[likely] = [job.key in keys for job in self.take(likely)]
        return found

    def positions(self, keys: Collection[str]) -> dict[str, int]:
        """The position of each job that has one of these keys."""
        found = self.has(keys).nonzero()[0].tolist() if keys else []
        return {self[position].key: position for position in found}

    @property
    def created(self) -> Floats:
        return self.column("created") / _TICKS

    @property
    def waits_since(self) -> Floats:
        """`Job.waits_since` of each."""
        return (self.column("created") + self.column("held_for")) / _TICKS

    @property
    def priced_minutes(self) -> Indices:
        """`Job.priced_minutes` of each."""
        minutes = np.ceil(self.column("run_time").view(float) / 60)
        return np.asarray(minutes.clip(1, PRICED_MINUTES), dtype=np.intp)

    def ends(self, start: float) -> Floats:
        """`Job.end` of each."""
        run_time, ends_by = (self.column(name).view(float) for name in ("run_time", "ends_by"))
        return np.asarray(np.minimum(start + run_time, ends_by).clip(min=start))

    def only(self, keys: Collection[str]) -> "JobTable":
        """The jobs that have one of these keys."""
        return self.take(self.has(keys).nonzero()[0])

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
        if isinstance(position, slice):
            return self.take(position)
        return self._items[self._table.item(_SERIAL, self.ages.item(position))]

    def __iter__(self) -> Iterator[Job]:
        return map(self._items.__getitem__, self.column("serial").tolist())

    def __len__(self) -> int:
        return len(self.ages)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequence) and list(self) == list(other)


class JobTableBuilder:
    """The waiting jobs by key. It applies the changes since the last table to make the next."""

    _items: list[Job]
    _table: Indices

    def __init__(self) -> None:
        self._by_key: dict[str, Job] = {}
        self._added: dict[str, Job] = {}
        self._dropped: set[str] = set()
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
        if max(len(self._catalog), len(self._items)) > 3 * len(self._by_key) + 1000:
            self._clear()
            self._added, self._dropped = dict(self._by_key), set()
        if self._dropped:
            self._table = self._table.compress(~self._so_far().has(self._dropped), axis=1)
        if self._added:
            self._insert(sorted(self._added.values(), key=_AGE))
        self._added, self._dropped = {}, set()
        self._table.flags.writeable = False
        return self._so_far()

    def _so_far(self) -> JobTable:
        return JobTable(self._items, self._table, self._catalog)

    def _insert(self, jobs: list[Job]) -> None:
        catalog, before = self._catalog, self._so_far()
        kinds = catalog.kinds([job.pods for job in jobs])
        classes = {kind: class_of(job) for kind, job in dict(zip(kinds, jobs, strict=True)).items()}
        columns: list[Iterable[int]] = [
            kinds,
            catalog.tenants.of_all([job.tenant for job in jobs]),
            catalog.namespaces.of_all([job.namespace for job in jobs]),
            catalog.classes.of_all(
                [(job.priority, classes[kind]) for job, kind in zip(jobs, kinds, strict=True)]
            ),
            [job.priority for job in jobs],
            [job.resumes for job in jobs],
            [job.may_preempt for job in jobs],
            range(len(self._items), len(self._items) + len(jobs)),
            [hash(job.key) for job in jobs],
            [round(job.created * _TICKS) for job in jobs],
            [job.is_preemptible for job in jobs],
            catalog.homes.of_all([(job.tenant, job.namespace) for job in jobs]),
            catalog.users.of_all([(job.tenant, job.namespace, job.user) for job in jobs]),
            [job.bumped_by for job in jobs],
            [round(job.held_for * _TICKS) for job in jobs],
            np.array([job.run_time for job in jobs], dtype=float).view(np.intp),
            np.array([job.ends_by for job in jobs], dtype=float).view(np.intp),
        ]
        table = np.array([np.fromiter(each, np.intp, len(jobs)) for each in columns])
        self._items += jobs
        if not before or _AGE(before[-1]) < _AGE(jobs[0]):  # the youngest, as nearly always
            self._table = np.concatenate([self._table, table], axis=1)
        else:
            ordered = list(before) if len(jobs) > len(before) // 256 else before
            places = [bisect_left(ordered, _AGE(job), key=_AGE) for job in jobs]
            self._table = np.insert(self._table, places, table, axis=1)

    def _clear(self) -> None:
        self._catalog = Catalog()
        self._items = []
        self._table = np.empty((len(_COLUMNS), 0), dtype=np.intp)
