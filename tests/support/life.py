"""A seeded cluster through several rounds, as jobs end, victims linger and nodes are lost."""

import random

from msgspec.structs import replace

from caei.admission.model.jobs import Job
from caei.admission.model.nodes import NodeSet
from caei.admission.queue.table import JobTableBuilder
from tests.support.builders import all_running, hold
from tests.support.generator import random_round
from tests.support.large import decide
from tests.support.promises import next_snapshot

_ROUNDS = 4


def rounds_of(seed):
    """The snapshot, policy and decision of each round. One table of jobs serves them all."""
    rng, (snapshot, policy), table = (
        random.Random(f"life {seed}"),
        random_round(seed),
        JobTableBuilder(),
    )
    for number in range(_ROUNDS):
        keys = {job.key for job in snapshot.jobs}
        for job in table.jobs():
            if job.key not in keys:
                table.drop(job.key)
        for job in (job for job in snapshot.jobs if table.get(job.key) != job):
            table.put(job)
        snapshot = replace(snapshot, jobs=table.jobs())
        yield snapshot, policy, (decision := decide(snapshot, policy))
        snapshot = _later(rng, next_snapshot(snapshot, decision), number)


def _later(rng, snapshot, number):
    now, usage = snapshot.now + rng.choice([0, 1, 20, 100, 1000, 5000]), snapshot.usage
    jobs = [job for job in snapshot.jobs if rng.random() < 0.97]
    fresh = {"created": now, "resumes": False}
    jobs += [replace(j, key=f"{j.key}-{number}", **fresh) for j in jobs if rng.random() < 0.15]
    for job in all_running(usage):
        is_due = job.gone_by is not None or job.ends_by <= now
        if rng.random() < (0.6 if is_due else 0.1):
            hold(usage, job, -1)
            if job.stopped_for:
                facts = job.pods, job.tenant, job.priority, job.created
                jobs.append(Job(f"{job.key}-again", *facts, namespace=job.namespace, user=job.user))
    node_set = snapshot.node_set
    if rng.random() < 0.2:
        nodes = [replace(each, is_open=rng.random() < 0.8) for each in node_set.topology.nodes]
        node_set = NodeSet(nodes[rng.random() < 0.3 :], node_set.topology.levels)
    return replace(snapshot, node_set=node_set, jobs=jobs, now=now)
