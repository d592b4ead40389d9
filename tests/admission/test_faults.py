"""No input stops admission: a bug, planted in each phase in turn, costs only what it must."""

import pytest
from msgspec.structs import replace

from caei.admission import lanes, reasons, round
from caei.admission.ledger import Ledger
from caei.admission.model.constraints import Constraints
from caei.admission.model.jobs import Job, Shape
from caei.admission.model.snapshot import Policy
from caei.admission.model.waits import Reason
from caei.admission.round import decide
from tests.support.builders import (
    GPU,
    amounts,
    job,
    node,
    occupied,
    reserving,
    running,
    snapshot,
    started,
)
from tests.support.generator import random_round
from tests.support.promises import next_snapshot, safe

PHASES = ["book", "apply_limits", "lend_booked", "preempt_within_namespaces", "settle", "reserve"]
PHASES += ["charge_allowance", "apply_pauses", "bar_firm_jobs", "displace_fillers"]
LANES = [lane.__name__ for lane in (*lanes.FIRST_LANES, *lanes.TIER_LANES)]
EXPLAINING = ["_diagnosed", "_holders"]
SEEDS = range(50)
NODES = [node(name, 4) for name in "ab"]
both_modes = pytest.mark.parametrize(
    "policy", [Policy("job"), Policy("tenant")], ids=["job", "tenant"]
)


def plant(monkeypatch, name, after):
    """Have a phase raise, before it has done anything or after it has done everything."""

    def broken(real):
        def phase(*arguments):
            if after:
                real(*arguments)
            raise RuntimeError("planted")

        phase.__name__ = name
        return phase if real.__name__ == name else real

    if name in LANES:
        for group in ("FIRST_LANES", "TIER_LANES"):
            monkeypatch.setattr(round, group, tuple(map(broken, getattr(round, group))))
    else:
        module = reasons if name in EXPLAINING else round
        monkeypatch.setattr(module, name, broken(getattr(module, name)))


@pytest.fixture(scope="module")
def healthy():
    """How many of the rounds admit a job while nothing is broken."""
    return sum(bool(decide(*random_round(seed)).admissions) for seed in SEEDS)


@pytest.mark.parametrize("after", [False, True])
@pytest.mark.parametrize("name", [*PHASES, *LANES, "by_market", *EXPLAINING])
def test_a_round_with_a_broken_phase_is_safe_and_admits(monkeypatch, healthy, name, after):
    rounds = [random_round(seed) for seed in SEEDS]
    plant(monkeypatch, name, after)
    admitting = blamed = 0
    for before, policy in rounds:
        safe(before, policy, decision := decide(before, policy))
        assert len(decision.admissions) + len(decision.waiting) == len(before.jobs)
        admitting += bool(decision.admissions)
        blamed += any("planted" in str(fault.error) for fault in decision.faults)
    assert blamed >= 10
    assert admitting >= 0.8 * healthy


@both_modes
def test_an_admission_that_the_audit_refuses_sits_out_and_the_rest_start(monkeypatch, policy):
    real = Ledger.commit

    def commit(ledger, *arguments):
        real(ledger, *arguments)
        ledger.admissions = [
            replace(each, nodes=("gone",)) if each.job.key == "bad" else each
            for each in ledger.admissions
        ]

    before = snapshot(NODES, [job("bad", 4), job("good", 4), job("next", 4)])
    with monkeypatch.context() as patch:
        patch.setattr(Ledger, "commit", commit)
        first = decide(before, policy)
        second = decide(before := next_snapshot(before, first), policy)
    assert (started(first), started(second)) == ({"good"}, {"next"})
    assert [(fault.phase, fault.job) for fault in first.faults] == [("audit", "bad")]
    assert (first.memory.review_at, second.faults) == (0, [])
    assert second.waiting["bad"].reason is Reason.FAULT
    later = snapshot(NODES, second.waiting.jobs, memory=second.memory, now=second.memory.review_at)
    assert started(decide(replace(later, jobs=list(later.jobs)), policy)) == {"bad"}


@both_modes
def test_a_lane_cannot_give_away_held_room(monkeypatch, policy):
    large = job("large", gpu=8)
    jobs, nodes = [large, job("small", gpu=1), job("cpu", 1)], [node("a", gpu=8), node("b", 1)]
    before = occupied(nodes, [running("r", "a", 4, 0)], jobs, memory=reserving(large, "a"))

    def careless(ledger, _):
        ledger.commit({1: ledger.queue.node_set.positions("a")})

    monkeypatch.setattr(round, "TIER_LANES", (*round.TIER_LANES, careless))
    decision = decide(before, policy)
    assert started(decision) == {"cpu"}
    assert [(fault.phase, fault.job) for fault in decision.faults] == [("commit", "small")]


@both_modes
@pytest.mark.parametrize(("count", "tenants", "rounds"), [(1, 1, 1), (99, 1, 1), (9, 9, 3)])
def test_jobs_that_break_every_round_are_found_and_set_aside(
    monkeypatch, policy, count, tenants, rounds
):
    real = Ledger.__init__

    def fragile(ledger, snapshot, policy):
        assert not any(each.key.startswith("poison") for each in snapshot.jobs)
        real(ledger, snapshot, policy)

    monkeypatch.setattr(Ledger, "__init__", fragile)
    jobs = [job(f"poison{n}", memory=n, tenant=f"odd{n % tenants}") for n in range(count)]
    jobs += [job(f"good{n}", 1) for n in range(8)]
    before, admitted = snapshot(NODES, jobs), set()
    for _ in range(rounds):
        decision = decide(before, policy)
        assert len(decision.admissions) + len(decision.waiting) == len(before.jobs)
        admitted |= started(decision)
        before = next_snapshot(before, decision)
    assert admitted == {f"good{n}" for n in range(8)}
    assert {wait.reason for wait in decision.waiting.values()} == {Reason.FAULT}


@both_modes
@pytest.mark.parametrize("is_driver", [True, False])
def test_a_job_that_is_owed_a_start_does_not_pass_its_limit(policy, is_driver):
    """It is also past another limit, from which it is exempt: on drivers, or on the queue."""
    pod = Shape(amounts(1, gpu=1), Constraints(driver_share=0.01 if is_driver else 1))
    held = replace(running("held", "a", 0, 0, "t", namespace="t"), pods=(pod,))
    owed = Job("owed", (pod,), "t", created=9, resumes=True, namespace="t")
    jobs = [job("other", 1, tenant="t"), owed]
    before = occupied([node("a", 8, gpu=8)], [held], jobs, limits={"t": {GPU: 1}})
    decision = decide(before, replace(policy, max_queue=9 if is_driver else 1))
    assert (decision.faults, started(decision)) == ([], {"other"})
    assert decision.waiting["owed"].reason is Reason.NAMESPACE_LIMIT
