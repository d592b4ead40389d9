"""Checking that admitted pods may run on their nodes, have room there, and keep to limits."""

from collections import Counter, defaultdict

from caei.admission.audit.pod_rules import RuleChecker
from caei.admission.audit.scopes import Running, charge_within
from caei.admission.model.jobs import Admission, Job
from caei.admission.model.scopes import Scope
from caei.admission.model.snapshot import Snapshot


class Nodes:
    """A snapshot's nodes and namespaces, as admissions are added to them."""

    def __init__(self, snapshot: Snapshot) -> None:
        self._snapshot, self._rules = snapshot, RuleChecker(snapshot)
        self._added = defaultdict[str, Counter[str]](Counter)  # by node
        self._charged = defaultdict[str, Counter[str]](Counter)  # by namespace
        self._running, self._in_scope = Running(snapshot), dict[tuple[str, Scope], Counter[str]]()
        for hold in (hold for hold in snapshot.holds if hold.start <= snapshot.now < hold.end):
            for shape, name in zip(hold.pods, hold.nodes, strict=True):
                self._added[name].update(shape.demand)

    def admit(self, admission: Admission) -> str:
        """Why an admission is unsafe, in words. If it is safe, count it and return ""."""
        job = admission.job
        is_paused = self._snapshot.is_paused or job.namespace in self._snapshot.paused
        if is_paused and not job.resumes:
            return "is paused"
        if fault := self.lack(admission) or self._excess(admission) or self._rules.admit(admission):
            return fault
        for scope in self._snapshot.scoped_limits.get(job.namespace, ()):
            self._held_within(job, scope).update(
                charge_within(self._snapshot, job, admission.nodes, scope)
            )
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
                if admission.job.may_evict and name in self._snapshot.usage.fillers:
                    taken -= self._snapshot.usage.fillers[name].get(good, 0)
                if taken + amount > node.allocatable.get(good, 0):
                    return f"overcommits {name} in {good}"
        return ""

    def _excess(self, admission: Admission) -> str:
        job, surge = admission.job, Counter(self._snapshot.surges.get(admission.job.key))
        for scope, limit in self._snapshot.scoped_limits.get(job.namespace, {}).items():
            for good, amount in charge_within(self._snapshot, job, admission.nodes, scope).items():
                if (
                    good in limit
                    and self._held_within(job, scope)[good] + amount > limit[good] + surge[good]
                ):
                    return f"puts {job.namespace} over its limit of {good}[{scope.name}]"
        for good, most in self._snapshot.limits.get(job.namespace, {}).items():
            held = self._snapshot.usage.by_namespace.get(job.namespace, {}).get(good, 0)
            held += self._charged[job.namespace][good]
            if (wanted := job.charge.get(good, 0)) and held + wanted > most + surge[good]:
                return f"puts {job.namespace} over its limit of {good}"
        return ""

    def _held_within(self, job: Job, scope: Scope) -> Counter[str]:
        if (key := (job.namespace, scope)) not in self._in_scope:
            its = (each for each in self._running.of(job.tenant) if each.namespace == job.namespace)
            charges = (charge_within(self._snapshot, each, each.nodes, scope) for each in its)
            self._in_scope[key] = sum(charges, Counter[str]())
        return self._in_scope[key]
