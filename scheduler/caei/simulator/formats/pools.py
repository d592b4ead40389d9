"""The nodes of a log: which of them a job may use, and how many there were if nobody says."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from caei.admission.model.constraints import Constraints, Requirement, Term
from caei.admission.model.jobs import Shape
from caei.admission.model.topology import Node
from caei.quantity import format_amount
from caei.simulator.workload import MAX_NODES
from caei.text import some_of

PARTITION, MODEL = "partition", "model"
_MODEL_LABELS = (MODEL, "gpu-model", "gpu_model", "gpu model", "nvidia.com/gpu.product")
_MAX_DESCRIBED = 6


class Pools:
    """Keeps a job in the partition, and on the GPU model, that it had in the log."""

    def __init__(self, nodes: Sequence[Node] | None) -> None:
        self._are_given = nodes is not None
        self._values = defaultdict[str, set[str]](set)  # by label
        for node in nodes or ():
            for key, value in node.labels.items():
                self._values[key].add(value)
        self._model_label = next((key for key in _MODEL_LABELS if key in self._values), MODEL)
        self._models = defaultdict[str, set[str]](set)  # by the label of their partitions
        for node in (each for each in nodes or () if self._model_label in each.labels):
            self._models[node.labels.get(PARTITION, "")].add(node.labels[self._model_label])
        self._unmatched = defaultdict[str, set[str]](set)

    def lacks(self, partition: str) -> bool:
        """Whether the nodes name their partitions, and none is in this one."""
        return bool(partition and self._values[PARTITION] and not self._with_partition(partition))

    def constraints(self, partition: str, model: str) -> Constraints:
        """What a pod asks of its node. It does not ask for what no node has."""
        if not self._are_given:
            labels = (PARTITION, partition), (MODEL, model)
            return Constraints(tuple((key, value) for key, value in labels if value))
        wanted, partitions = [], self._with_partition(partition)
        for name, noun, label, values in (
            (partition, "partition", PARTITION, partitions),
            (model, "GPU model", self._model_label, self._with_model(model, partitions)),
        ):
            if name and values:
                wanted.append(Requirement(label, "In", values))
            elif name:
                self._unmatched[noun].add(name)
        return Constraints(terms=(Term(tuple(wanted)),) if wanted else None)

    def notes(self) -> list[str]:
        """Of the partitions and models that jobs named, and the nodes do not."""
        return [
            f"No node has the {noun} {some_of(sorted(names))}, so any node will do. "
            f"To change that, put the log's name in the {noun.split()[-1]} column of --nodes."
            for noun, names in self._unmatched.items()
        ]

    def _with_partition(self, name: str) -> tuple[str, ...]:
        """The labels that list it, as in `gpu,debug`. sinfo marks the default one with a star."""
        labels = sorted(self._values[PARTITION])
        return tuple(each for each in labels if name in re.split(r"[\s,;*]+", each.casefold()))

    def _with_model(self, name: str, partitions: Sequence[str]) -> tuple[str, ...]:
        """The partitions' models that have this name. Failing that, `a100` matches `A100-SXM4`."""
        models = sorted({m for each in partitions or self._models for m in self._models[each]})
        exact = tuple(each for each in models if _words(each) == _words(name))
        return exact or tuple(each for each in models if _words(each) >= _words(name))


def _words(text: str) -> set[str]:
    return set(re.findall(r"[^\W_]+", text.casefold()))


def partition_of(constraints: Constraints) -> object:
    """A key that is equal for the pods of a log that are in one partition."""
    wanted = (each for term in constraints.terms or () for each in term.match_expressions)
    listed = next((each.values for each in wanted if each.key == PARTITION), None)
    return listed or dict(constraints.selector).get(PARTITION)


class Runs(NamedTuple):
    """What ran when in a log."""

    gangs: list[tuple[Shape, ...]]  # the different ones
    # In order of time: each start as its gang's number, and each end as ~number.
    changes: NDArray[np.int32]

    @staticmethod
    def of(
        gangs: Sequence[tuple[Shape, ...]],
        submits: Sequence[float],
        waits: Sequence[float],
        durations: Sequence[float],
    ) -> "Runs":
        different = list({id(pods): pods for pods in gangs}.values())
        numbers = {id(pods): number for number, pods in enumerate(different)}
        of_jobs = np.fromiter((numbers[id(pods)] for pods in gangs), np.int32)
        starts = np.add(submits, np.nan_to_num(waits))
        times = np.concatenate([np.add(starts, durations), starts])  # at one moment, ends go first
        return Runs(different, np.concatenate([~of_jobs, of_jobs])[times.argsort(kind="stable")])

    def peak(self, numbers: Sequence[int]) -> Counter[str]:
        """The most of each good that some of the gangs held at one moment."""
        peak = Counter[str]()
        for good in self.largest(numbers):
            each_pod = {n: self.gangs[n][0].demand.get(good, 0) for n in numbers}
            peak[good] = max(1, self._most_at_once(each_pod))
        return peak

    def lone_pods(self, numbers: Sequence[int], size: Counter[str]) -> int:
        """The most pods at one moment that each took over half of a node of this size."""
        return max(
            self._most_at_once(
                {n: 1 for n in numbers if 2 * self.gangs[n][0].demand.get(good, 0) > amount}
            )
            for good, amount in size.items()
        )

    def _most_at_once(self, each_pod: dict[int, int]) -> int:
        """The greatest sum at one moment, given what each pod of some gangs counts for."""
        steps = {n: len(self.gangs[n]) * amount for n, amount in each_pod.items()}
        steps |= {~number: -step for number, step in steps.items()}
        is_chosen = np.zeros(2 * len(self.gangs), dtype=bool)
        is_chosen[list(steps)] = True
        changes = self.changes[is_chosen[self.changes]]
        return max(accumulate(map(steps.__getitem__, changes.data)), default=0)

    def largest(self, numbers: Iterable[int]) -> Counter[str]:
        """The most of each good that one of their pods had."""
        size = Counter[str]()
        for number in numbers:
            size |= Counter(self.gangs[number][0].demand)
        return size


class _Pool(NamedTuple):
    """Equal nodes."""

    nodes: int
    size: Counter[str]
    labels: dict[str, str]


def inferred_nodes(runs: Runs) -> tuple[list[Node], str]:
    """Enough nodes for the busiest moment of each partition and GPU model, and a note on them."""
    partitions = defaultdict[str, dict[str, list[int]]](lambda: defaultdict(list))
    for number, pods in enumerate(runs.gangs):
        labels = dict(pods[0].constraints.selector)
        partitions[labels.get(PARTITION, "")][labels.get(MODEL, "")].append(number)
    pools = [pool for name, its in partitions.items() for pool in _pools_of(name, its, runs)]
    nodes: list[Node] = []
    for count, size, labels in pools:
        numbers = range(len(nodes), min(MAX_NODES, len(nodes) + count))
        nodes += [Node(f"node-{n + 1}", dict(size), labels) for n in numbers]
    described = "; ".join(map(_described, pools[:_MAX_DESCRIBED]))
    more = "; and more" * (len(pools) > _MAX_DESCRIBED)
    return nodes, (
        f"Nodes: {described}{more}. That is a guess from the log's largest request on one node, "
        "and from its busiest moment. Give --nodes for the real ones."
    )


def _pools_of(partition: str, by_model: dict[str, list[int]], runs: Runs) -> list[_Pool]:
    """The nodes of each model, and then as many others as the jobs that name no model add."""
    everything = runs.peak([number for numbers in by_model.values() for number in numbers])
    pools: list[_Pool] = []
    for model in sorted(by_model, key=lambda model: not model):
        numbers = by_model[model]
        size, widest = runs.largest(numbers), max(len(runs.gangs[n]) for n in numbers)
        size["pods"] = everything["pods"]
        widest = max(widest, runs.lone_pods(numbers, size))
        if model:
            needed = runs.peak(numbers)
        else:
            offered = {good: sum(p.nodes * p.size[good] for p in pools) for good in size}
            needed = everything - Counter(offered)
            widest -= sum(pool.nodes for pool in pools if pool.size >= size)
        count = max(widest, *(math.ceil(needed[good] / size[good]) for good in size))
        labels = {key: name for key, name in ((PARTITION, partition), (MODEL, model)) if name}
        if count:
            pools.append(_Pool(count, size, labels))
    return pools


def _described(pool: _Pool) -> str:
    sizes = (format_amount(good, n) for good, n in sorted(pool.size.items()) if good != "pods")
    labels = ", ".join(f"{key} {name}" for key, name in pool.labels.items())
    return f"{pool.nodes:,}, each with {', '.join(sizes)}" + f" ({labels})" * bool(labels)
