"""Which of a node's devices a class has, and which a subrequest may take."""

from collections import Counter
from collections.abc import Mapping
from itertools import combinations
from typing import NamedTuple

from caei.admission.model.constraints import ANY_TAINT
from caei.kube.cache.devices.inventory import SEVERAL_NODES, Inventory, NodeDevices
from caei.kube.cache.devices.judge import Judge, Question
from caei.kube.objects.devices.records import DeviceClass, Subrequest


class Coverage(NamedTuple):
    """How a subrequest's devices lie, over all nodes."""

    unjudged: str
    is_in_class: bool  # all are counted in the class's good
    is_any_of_class: bool  # and on each node they are all of those, or none
    fewest: int  # on a node that has some
    most: Mapping[str, int]  # by class: how many of them one pod can reach


def any_of(class_name: str) -> Subrequest:
    """A subrequest that may take any device of a class."""
    return Subrequest(class_name, tolerations=ANY_TAINT)


class Matcher:
    """A set of a node's devices is the bits of a number.

    Users' selectors go to the judge. Until it has answered for a node, they match nothing there.
    """

    def __init__(self, inventory: Inventory, classes: Mapping[str, DeviceClass]) -> None:
        self.judge = Judge()
        self._inventory, self._classes = inventory, classes
        self._judged: dict[Question, dict[NodeDevices, int | None]] = {}
        self._coverage: dict[Subrequest, Coverage] = {}
        self._overlaps: set[tuple[str, str]] | None = None

    def devices_changed(self) -> None:
        self._coverage, self._overlaps, nodes = {}, None, set(self._inventory.nodes.values())
        for answers in self._judged.values():
            for node in answers.keys() - nodes:
                del answers[node]

    def take_verdicts(self) -> set[NodeDevices]:
        """Take in the judge's answers. Returns the nodes on which a known selector matches anew."""
        changed = set[NodeDevices]()
        for _, question, matching in self.judge.take_verdicts():
            if matching:
                changed.update(matching if question in self._judged else ())
                self._judged.setdefault(question, {}).update(matching)
            for each in [each for each in self._coverage if self._question(each) == question]:
                del self._coverage[each]
        return changed

    def is_answered(self, each: Subrequest, tenant: str) -> bool:
        """Whether its selectors have had their first verdict. The judge is asked for new nodes."""
        if each in self._coverage or not each.selectors:
            return True
        question, nodes = self._question(each), self._inventory.nodes.values()
        if not self.judge.is_open(tenant, question):
            known = self._judged.get(question, ())
            if new := [(n, self.all_of(n, each.class_name)) for n in nodes if n not in known]:
                self.judge.ask(tenant, question, new)
        return question in self._judged or not nodes

    def keep(self, wanted: set[Subrequest]) -> None:
        """Forget all other subrequests."""
        wanted = {each for each in wanted if each.class_name in self._classes}
        wanted.update(map(any_of, self._classes))
        questions = set(map(self._question, wanted))
        self._coverage = {each: known for each, known in self._coverage.items() if each in wanted}
        self._judged = {each: known for each, known in self._judged.items() if each in questions}
        devices = sum(len(node.devices) for node in self._inventory.nodes.values())
        self.judge.keep(questions, devices)
        self._inventory.keep_classes({each.selectors for each in self._classes.values()}, devices)

    def all_of(self, node: NodeDevices, name: str) -> int:
        """The devices of a class."""
        return self._inventory.of_class(node, self._classes[name].selectors)[0]

    def untainted(self, node: NodeDevices, name: str) -> int:
        """Those that the class's good counts."""
        return self.all_of(node, name) & ~node.untolerated(())

    def selected(self, node: NodeDevices, each: Subrequest) -> int | None:
        """The devices that a subrequest's selectors match; None if there is no telling."""
        devices, is_unsure = self._inventory.of_class(node, (question := self._question(each))[0])
        if is_unsure:
            return None
        return self._judged.get(question, {}).get(node, 0) if each.selectors else devices

    def usable(self, node: NodeDevices, each: Subrequest) -> int:
        return (self.selected(node, each) or 0) & ~node.untolerated(each.tolerations)

    def overlapping(self) -> set[tuple[str, str]]:
        """The pairs of classes that have a device in common."""
        if self._overlaps is None:
            names, nodes = sorted(self._classes), self._inventory.nodes.values()
            rows = {tuple(self.all_of(node, name) for name in names) for node in nodes}
            pairs = (pair for row in rows for pair in combinations(zip(names, row, strict=True), 2))
            self._overlaps = {(a, b) for (a, ours), (b, theirs) in pairs if ours & theirs}
        return self._overlaps

    def coverage(self, each: Subrequest) -> Coverage:
        if each not in self._coverage:
            self._coverage[each] = self._coverage_of(each)
        return self._coverage[each]

    def _coverage_of(self, each: Subrequest) -> Coverage:
        name, nodes, unjudged = each.class_name, self._inventory.nodes, ""
        if any(self.selected(node, each) is None for node in nodes.values()):
            unjudged = f"a selector for the class {name} fails, or is too slow"
        is_rough = bool(unjudged) or each == any_of(name)  # it stands for any devices of the class
        classes = {name, *(other for pair in self.overlapping() if name in pair for other in pair)}
        is_in_class, is_any, counts = True, True, []
        on_one_node, on_no_node = Counter[str](), Counter[str]()
        for place, node in nodes.items():
            if not (devices := self.all_of(node, name) if is_rough else self.usable(node, each)):
                continue
            if devices & node.inexclusive:
                unjudged, is_in_class = f"devices of the class {name} can be shared or moved", False
            else:
                is_in_class &= is_rough or not devices & ~self.untainted(node, name)
                is_any &= devices == self.untainted(node, name) and not devices & node.partitioned
                counts.append(1 if is_rough else devices.bit_count())
            most = on_no_node if place == SEVERAL_NODES else on_one_node
            for other in classes:
                most[other] = max(most[other], (devices & self.all_of(node, other)).bit_count())
        fewest = min(counts, default=1)
        return Coverage(unjudged, is_in_class, is_any, fewest, on_one_node + on_no_node)

    def _question(self, each: Subrequest) -> Question:
        return self._classes[each.class_name].selectors, each.selectors
