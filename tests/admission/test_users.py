"""Fairness inside a tenant, history, and bumps."""

import dataclasses
import random
from collections import Counter
from functools import partial

import numpy as np
import pytest
from msgspec.structs import replace

from caei.admission.model.history import History
from caei.admission.model.jobs import Hand
from caei.admission.model.snapshot import Policy
from caei.admission.model.usage import Usage, dominant_share
from caei.admission.queue.table import JobTable
from caei.admission.shares import Shares
from caei.cli.jobs import order
from caei.simulator.replay import policies, replay
from caei.simulator.workload import GPU, Submission, Workload
from tests.support.builders import (
    DAY,
    NOW,
    decided,
    job,
    node,
    occupied,
    running,
    shape,
    started,
    stopped,
)
from tests.support.generator import filled, with_site_rules

TENANTS = Policy("tenant")


def jobs_of(user, count, tenant="lab", namespace="lab", **fields):
    whose = {"tenant": tenant, "namespace": namespace, "user": user, "created": NOW}
    return [job(f"{user}-{n}", gpu=1, **whose | fields) for n in range(count)]


def on_8_gpus(waiting, held=(), **fields):
    return occupied([node("a", gpu=8)], held, waiting, now=NOW, **fields)


def counts(before):
    return Counter(each.job.user for each in decided(before, TENANTS).admissions)


def after_using(member):
    """A history in which one user held the whole cluster for one half-life."""
    usage = Usage()
    usage.charge(member[0], shape(gpu=8), +1, *member[1:])
    return History(NOW - DAY).at(NOW, DAY, usage, {GPU: 8}, {})


def test_a_sweep_leaves_a_colleague_half():
    assert counts(on_8_gpus(jobs_of("ann", 20) + jobs_of("bob", 6))) == {"ann": 4, "bob": 4}


def test_a_tenant_splits_among_its_namespaces_and_each_among_its_users():
    first = jobs_of("ann", 9) + jobs_of("bob", 9)
    assert counts(on_8_gpus(first + jobs_of("cy", 9, namespace="other"))) == {
        "ann": 2,
        "bob": 2,
        "cy": 4,
    }


def test_what_a_user_holds_counts_and_priority_still_comes_first():
    held = [running("r", "a", 4, 0, "lab", namespace="lab", user="ann")]
    assert counts(on_8_gpus(jobs_of("ann", 9) + jobs_of("bob", 9), held)) == {"bob": 4}
    assert counts(on_8_gpus(jobs_of("ann", 9, priority=1) + jobs_of("bob", 9), held)) == {"ann": 4}


@pytest.mark.parametrize("seed", range(6))
def test_more_namespaces_or_users_gain_a_tenant_nothing(seed):
    """The tenant's jobs are alike, so that its own order of them cannot matter to the others."""
    rng, nodes = random.Random(seed), [node(f"n{n}", gpu=8) for n in range(1 + seed % 3)]
    size, seconds = rng.choice([1, 2, 8]), rng.choice([600, 5000])
    jobs = [
        Submission(
            job(f"j{n}", gpu=gpu, tenant=tenant, namespace=tenant, created=60 * (n // 3)), time
        )
        for n in range(120)
        for tenant in rng.choice(["sly", "sly", "y", "z"]).split()
        for gpu, time in [
            (size, seconds) if tenant == "sly" else (rng.choice([1, 4]), rng.randint(300, 5000))
        ]
    ]
    plain = Workload(nodes, jobs)
    aliases = [
        replace(s, job=replace(s.job, namespace=f"n{n % 7}", user=f"u{n}"))
        if s.job.tenant == "sly"
        else s
        for n, s in enumerate(jobs)
    ]
    decide = policies(Policy())["caei-tenant"]

    def starts(workload):
        found = replay(workload, decide, 30, half_life=DAY * (seed % 2)).starts
        return sorted((s.job.tenant, found[s.job.key]) for s in workload.submissions)

    assert starts(dataclasses.replace(plain, submissions=aliases)) == starts(plain)
    assert max(time for _, time in starts(plain)) > 60 * 40 + 600  # so jobs had to wait


def test_use_halves_in_a_half_life_however_it_is_stepped():
    history = after_using(("x", "x", "ann"))
    assert history.use == {("x",): 0.5, ("x", "x"): 0.5, ("x", "x", "ann"): 0.5}
    for step in range(1, 11):
        history = history.at(NOW + step * DAY / 10, DAY, Usage(), {GPU: 8}, {})
    assert history.use["x",] == pytest.approx(0.25)


def test_tenants_that_are_long_gone_change_no_discount():
    history = after_using(("x", "x", "ann"))
    crowded = replace(history, use=history.use | {(f"ci-{n}",): 1e-6 for n in range(200)})
    assert crowded.at(NOW, DAY, Usage(), {}, {}).discounts["x"] == history.discounts["x"]


def test_who_had_the_cluster_last_goes_second():
    old, new = (jobs_of(name, 1, name, name) for name in ("ann", "bob"))
    whole = [replace(each, pods=(shape(gpu=8),)) for each in old + new]
    assert counts(on_8_gpus(whole)) == {"ann": 1}
    assert counts(on_8_gpus(whole, history=after_using(("ann", "ann", "ann")))) == {"bob": 1}
    colleagues = [replace(each, tenant="lab", namespace="lab") for each in whole]
    assert counts(on_8_gpus(colleagues, history=after_using(("lab", "lab", "ann")))) == {"bob": 1}


def test_history_alone_stops_nobody():
    held = [running(f"{name}{n}", "a", 1, NOW - 1, name) for name in "xy" for n in range(4)]
    before = on_8_gpus(jobs_of("y", 4, "y", "y"), held, history=after_using(("x", "x", "")))
    assert stopped(decided(before, Policy("tenant", preemption=True))) == set()


@pytest.mark.parametrize("incomes", ["job", "tenant"])
def test_a_users_bump_passes_only_that_users_jobs_and_an_admins_all(incomes):
    held, policy = [running("r", "a", 6, 0, "z")], Policy(incomes)
    jobs = jobs_of("bob", 1) + jobs_of("ann", 3)

    def with_last(hand):
        return started(
            decided(on_8_gpus([*jobs[:-1], replace(jobs[-1], bumped_by=hand)], held), policy)
        )

    assert with_last(Hand.NOBODY) == {"bob-0", "ann-0"}
    assert with_last(Hand.USER) == {"bob-0", "ann-2"}
    urgent = jobs_of("cy", 2, "other", "other", priority=9)
    before = on_8_gpus([*urgent, replace(jobs[-1], bumped_by=Hand.ADMIN)], held)
    assert started(decided(before, policy)) == {"ann-2", "cy-0"}


def test_time_on_hold_earns_no_preemption_budget():
    held = [running("r", "a", 8, NOW - 2 * DAY, "z")]
    old = replace(jobs_of("ann", 1, priority=9, created=NOW - 99 * DAY)[0], pods=(shape(gpu=8),))
    assert stopped(decided(on_8_gpus([old], held), Policy(preemption=True))) == {"r"}
    was_held = replace(old, held_for=99 * DAY)
    assert stopped(decided(on_8_gpus([was_held], held), Policy(preemption=True))) == set()


@pytest.mark.parametrize("incomes", ["job", "tenant"])
def test_the_commands_put_a_tenants_jobs_in_the_rounds_order(incomes):
    for seed in range(40):
        before = replace(with_site_rules(filled(seed), seed), history=History())
        table, size = JobTable.of(before.jobs), partial(dominant_share, total=before.node_set.total)
        sizes = np.array([size(each.demand) for each in table])
        expected = table.take(Shares.of(before, Policy(incomes)).precedence(table, sizes))
        found = order.precedence(list(table), before.usage.by_member, size, incomes == "tenant")
        for tenant in "xyz":
            assert [j.key for j in found if j.tenant == tenant] == [
                j.key for j in expected if j.tenant == tenant
            ]
