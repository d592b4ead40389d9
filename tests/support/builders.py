"""Nodes, jobs and snapshots for tests of the round. CPU is in plain units."""

import itertools
from collections import defaultdict

from caei.admission.audit import audit
from caei.admission.model.constraints import ANY_TAINT, Constraints, Requirement, Term
from caei.admission.model.holds import Cause, Hold
from caei.admission.model.jobs import Job, RunningJob, Shape
from caei.admission.model.memory import Memory
from caei.admission.model.nodes import NodeSet
from caei.admission.model.pod_rules import NODE, Attach, Avoid, Join, Mark, PodRules, Role, Spread
from caei.admission.model.snapshot import Snapshot
from caei.admission.model.topology import Node
from caei.admission.model.usage import Usage
from caei.admission.round import decide
from caei.simulator.workload import GPU

NOW, HOUR, DAY = 100_000, 3600, 86400
_ages = itertools.count()

_PORT, _TEAM, _APP = Mark(Role.CONFLICT, "80"), Mark(Role.AFFINITY, "team"), Mark(Role.SPREAD, "a")
_ALL_NODES = Constraints(tolerations=ANY_TAINT)  # a spread counts every node that its pod may use
_DISK = Mark(Role.ATTACHED, "disk")
HOST_PORT = PodRules((_PORT,), (Avoid("the host port 80", _PORT, NODE),))
POD_RULES = [
    HOST_PORT,
    PodRules((_TEAM,), (Join("its affinity", _TEAM, ("zone",), True),)),
    PodRules((_APP,), (Spread("its spread", _APP, "zone", 1, True, _ALL_NODES),)),
    PodRules((_DISK,), (Attach("the attach limit", _DISK, "disk", 1),)),
    PodRules(preferred_nodes=((1, Term((Requirement("zone", "In", ("b",)),))),)),
]


def amounts(cpu=0, memory=0, gpu=0, pods=1):
    return {"cpu": cpu, "memory": memory, GPU: gpu, "pods": pods}


def node(name, cpu=0, memory=0, gpu=0, pods=1000, taints=(), **labels):
    return Node(name, amounts(cpu, memory, gpu, pods), labels, taints, attach_limits={"disk": 2})


def shape(cpu=0, memory=0, gpu=0, tolerations=(), **selector):
    return Shape(amounts(cpu, memory, gpu), Constraints(tuple(selector.items()), None, tolerations))


def job(key, cpu=0, memory=0, gpu=0, pods=1, on=None, **fields):
    """Each is younger than the one made before it."""
    return Job(key, (shape(cpu, memory, gpu, **on or {}),) * pods, arrival=next(_ages), **fields)


def snapshot(nodes, jobs, used=None, permanent=None, **fields):
    return Snapshot(NodeSet(nodes), jobs, Usage(used or {}, permanent or {}), **fields)


def running(key, nodes, gpu, started, tenant="hog", **fields):
    """A preemptible job, with a pod on each of the nodes, whose names are letters."""
    pods = (shape(gpu=gpu),) * len(nodes)
    return RunningJob(
        key, tenant, pods, tuple(nodes), started, **{"is_preemptible": True, **fields}
    )


def ending(name, gpu, seconds, key="", **fields):
    """A job on one node that has just started, and will be gone in so many seconds."""
    return running(key or name, name, gpu, NOW, ends=(NOW + seconds,), **fields)


def hold(usage, each, sign=1):
    usage.count(each, sign)


def all_running(usage):
    """Each running job once, in the order of their keys."""
    by_key = {key: each for its in usage.running.values() for key, each in its.items()}
    return [by_key[key] for key in sorted(by_key)]


def occupied(nodes, running_jobs, waiting, **fields):
    usage = Usage()
    for each in running_jobs:
        hold(usage, each)
    return Snapshot(NodeSet(nodes), waiting, usage, **{"scarcity": {GPU: 1.0}, **fields})


def decided(before, policy):
    """A round's decision, which must have met no fault."""
    decision = decide(before, policy)
    assert decision.faults == []
    return decision


def stopped(decision):
    return {victim.job.key for each in decision.preemptions for victim in each.victims}


def started(decision):
    return {admission.job.key for admission in decision.admissions}


def reserved(decision):
    """The nodes that are being drained for each job."""
    nodes = defaultdict(set)
    for each in (each for each in decision.memory.holds if each.cause is Cause.RESERVATION):
        nodes[each.owner].update(each.nodes)
    return {owner: sorted(names) for owner, names in nodes.items()}


def starts_by(decision):
    """For each reservation that has a start time: the seconds until then."""
    return {each.owner: each.start - NOW for each in decision.memory.holds if each.start > NOW}


def reserving(each, *nodes, **fields):
    """A memory in which a job has a reservation."""
    return Memory((Hold(each.key, Cause.RESERVATION, each.pods, nodes, **fields),))


def refusals(snapshot, policy, decision):
    """What the audit holds against a decision, in words."""
    return " ".join(str(fault.error) for fault in audit(snapshot, policy, decision))
