"""Checking that admitted pods may run on their nodes, have room there, and keep to limits."""

from collections import Counter, defaultdict

from caei.admission.audit.pod_rules import RuleChecker
from caei.admission.model.jobs import Admission, Job
from caei.admission.model.snapshot import Snapshot


class Nodes:
    """A snapshot's nodes and namespaces, as admissions are added to them."""

    def __init__(self, snapshot: Snapshot) -> None:
        self._snapshot, self._rules = snapshot, RuleChecker(snapshot)
        self._added = defaultdict[str, Counter[str]](Counter)  # by node
        self._charged = defaultdict[str, Counter[str]](Counter)  # by namespace
        for hold in (hold for hold in snapshot.holds if hold.start <= snapshot.now < hold.end):
            for shape, name in zip(hold.pods, hold.nodes, strict=True):
                self._added[name].update(shape.demand)

    def admit(self, admission: Admission) -> str:
        """Why an admission is unsafe, in words. If it is not, nothing, and it is added."""
        job = admission.job
        if fault := self.lack(admission) or self._excess(job) or self._rules.admit(admission):
            return fault
        for shape, name in zip(job.pods, admission.nodes, strict=True):
            added = self._added[name]
            for good, amount in shape.demand.items():
                added[good] += amount
        if job.namespace in self._snapshot.limits:
            self._charged[job.namespace].update(job.charge)
        return ""

    def lack(self, admission: Admission) -> str:
        """Why its nodes cannot take its pods, pod rules aside; nothing if they can."""
        if len(admission.nodes) != len(admission.job.pods):
            return "starts in part"
        wanted: dict[tuple[str, str], int] = {}
        for shape, name in zip(admission.job.pods, admission.nodes, strict=True):
            node, used = self._rules.nodes.get(name), self._snapshot.usage.used.get(name, {})
            if not (node and node.is_open and node.suits(shape.constraints)):
                return f"may not run on {name}"
            for good, amount in shape.demand.items():
                amount = wanted[name, good] = wanted.get((name, good), 0) + amount
                taken = used.get(good, 0) + self._added[name].get(good, 0)
                if taken + amount > node.allocatable.get(good, 0):
                    return f"overcommits {name} in {good}"
        return ""

    def _excess(self, job: Job) -> str:
        for good, most in self._snapshot.limits.get(job.namespace, {}).items():
            held = self._snapshot.usage.by_namespace.get(job.namespace, {}).get(good, 0)
            held += self._charged[job.namespace][good]
            if (wanted := job.charge.get(good, 0)) and held + wanted > most:
                return f"puts {job.namespace} over its limit of {good}"
        return ""
