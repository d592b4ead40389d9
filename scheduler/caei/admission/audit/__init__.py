"""Checking a decision in exact arithmetic, with none of the code that made it."""

import itertools
from collections import Counter, defaultdict
from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from caei.admission.audit.pod_rules import broken_rules
from caei.admission.audit.prices import mispriced
from caei.admission.decision import Decision
from caei.admission.model.jobs import Shape, Via
from caei.admission.model.nodes import NodeSet
from caei.admission.model.snapshot import Policy, Snapshot
from caei.admission.model.topology import Node
from caei.admission.queue.table import JobTable


class AuditError(Exception):
    """A decision breaks a promise, which is a bug."""


def audit(snapshot: Snapshot, policy: Policy, decision: Decision) -> None:
    """Raise `AuditError` at the first promise that the decision breaks."""
    checks = [_unaccounted(snapshot, decision), _unsafe(snapshot, decision)]
    checks.append(broken_rules(snapshot, decision))
    checks += [mispriced(market, snapshot, policy, decision) for market in decision.markets]
    for broken in itertools.chain(*checks):
        raise AuditError(broken)


def _unaccounted(snapshot: Snapshot, decision: Decision) -> Iterator[str]:
    jobs = JobTable.of(snapshot.jobs)
    decided = np.bincount(decision.waiting.jobs.ages, minlength=len(jobs))
    decided += jobs.has({admission.job.key for admission in decision.admissions})
    if (decided != 1).any() or len(decision.admissions) + len(decision.waiting) != len(jobs):
        yield "not every job is either admitted once or waiting"
    winners = {job.key for market in decision.markets for job in market.winners}
    for admission in decision.admissions:
        if admission.via is Via.MARKET and admission.job.key not in winners:
            yield f"{admission.job.key} is admitted by a market that it did not win"


@lru_cache(maxsize=1)
def _open_nodes(node_set: NodeSet) -> dict[str, Node]:
    return {node.name: node for node in node_set.nodes}


def _unsafe(snapshot: Snapshot, decision: Decision) -> Iterator[str]:
    placed: defaultdict[str, list[Shape]] = defaultdict(list)
    for admission in decision.admissions:
        if len(admission.nodes) != len(admission.job.pods):
            yield f"{admission.job.key} starts in part"
        for name, shape in zip(admission.nodes, admission.job.pods, strict=False):
            placed[name].append(shape)
    nodes = {name: node for name in placed if (node := _open_nodes(snapshot.node_set).get(name))}
    for name, shapes in placed.items():
        if name not in nodes or not all(map(nodes[name].suits, {s.constraints for s in shapes})):
            yield f"{name} is given a pod that may not run there"
            continue
        added: Counter[str] = Counter()
        for shape in shapes:
            for good, amount in shape.demand.items():
                added[good] += amount
        used = snapshot.usage.used.get(name, {})
        for good, amount in added.items():
            if used.get(good, 0) + amount > nodes[name].allocatable.get(good, 0):
                yield f"{name} is overcommitted in {good}"
