import itertools
import random

from msgspec.structs import replace

from caei.admission.model.jobs import Job, Shape
from caei.admission.model.snapshot import Policy
from caei.admission.model.topology import Node
from caei.admission.model.waits import Reason
from caei.admission.queue.kinds import MAX_GOODS
from caei.admission.queue.table import JobTableBuilder
from caei.admission.round import decide
from tests.support.builders import job, node, snapshot, started
from tests.support.generator import random_snapshot


def test_past_the_limit_on_the_queue_the_longest_line_waits():
    jobs = [*(job(f"f{n}", 1, tenant="flood") for n in range(9)), job("late", 1, tenant="other")]
    decision = decide(snapshot([node("n", 99)], jobs), Policy(max_queue=4))
    assert started(decision) == {"f0", "f1", "f2", "late"}
    assert {wait.reason for wait in decision.waiting.values()} == {Reason.OVER_LIMIT}


def test_past_the_limit_on_goods_the_youngest_wait():
    goods = [f"x.io/{n}" for n in range(MAX_GOODS + 1)]
    jobs = [Job(good, (Shape({good: 1}),), created=n) for n, good in enumerate(goods)]
    greedy = Job("all", (Shape(dict.fromkeys(goods, 1)),), created=-1)
    decision = decide(snapshot([Node("n", dict.fromkeys(goods, 2))], [greedy, *jobs]), Policy())
    assert started(decision) == set(goods[:-1])
    assert decision.waiting["all"].reason is decision.waiting[goods[-1]].reason is Reason.OVER_LIMIT


def test_a_backlogs_history_changes_no_decision():
    rng, backlog, present = random.Random(0), JobTableBuilder(), {}
    for seed in range(60):
        now = random_snapshot(seed)
        for key in rng.sample(sorted(present), len(present) // 3):
            backlog.drop(present.pop(key).key)
        for each in now.jobs[:20]:
            backlog.put(each)
            present[each.key] = each
        kept, fresh = (replace(now, jobs=jobs) for jobs in (backlog.jobs(), [*present.values()]))
        assert decide(kept, Policy()) == decide(fresh, Policy())


def test_a_long_queue_of_unlike_jobs_is_searched_among_its_cheapest():
    rng = random.Random(0)
    jobs = [job(f"j{n}", rng.randint(1, 999), rng.randint(1, 999)) for n in range(6000)]
    decision = decide(snapshot([node("n", 5000, 5000)], jobs), Policy())
    by_size = sorted(sum(each.demand.values()) - 1 for each in jobs)
    most = sum(total <= 10_000 for total in itertools.accumulate(by_size))
    assert decision.faults == []
    assert len(decision.admissions) >= 0.97 * most
