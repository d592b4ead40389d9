"""Each tenant's work is bounded, and past its budget only its own jobs wait."""

import math

import pytest

from caei.admission.model.constraints import Requirement
from caei.admission.model.snapshot import Policy
from caei.admission.model.waits import Reason
from caei.admission.round import decide
from caei.kube.cache import cluster
from caei.kube.cache.placement.resolver import BEING_MARKED
from caei.kube.cache.placement.window import BUDGET, OVER_BUDGET, TOO_MUCH_WORK
from caei.kube.objects import keys
from caei.kube.objects.pods import Drivers
from tests.support import careless, placement
from tests.support.manifests import job, member, named, pod
from tests.support.placement import HOST, term
from tests.support.scenario import put, started_on


class Tenants:
    """A cache on the careless tenants' cluster, whose admitted pods are bound at once."""

    def __init__(self, nodes=20, **options):
        self.cache, self._pods, self._version = cluster.ClusterCache(**options), {}, 0
        for store in (*self.cache.storage.values(), *self.cache.devices.values()):
            store.keep(set())
        self.add(careless.setting(nodes), "")

    def add(self, items, namespace="careless"):
        for each in items:
            self._version += 1
            each["metadata"]["namespace"] = namespace
            put(
                self.cache,
                self._pods.setdefault(each["metadata"]["name"], each) | each,
                self._version,
            )

    def flood(self, make, count):
        self.add(each for n in range(count) for each in make(n))

    def waits(self):
        return {job.key: wait for job, wait in self.cache.view().blocked}

    def round(self):
        """The names of the pods that start, with their nodes."""
        decision, found = decide((view := self.cache.view()).snapshot, Policy("tenant")), {}
        self.cache.park(view, decision.waiting)
        assert decision.faults == []
        for admission, group in self.cache.assume(decision.admissions):
            for each, node in zip(group.pods, admission.nodes, strict=True):
                self.add([started_on(self._pods[each.name], node)], each.namespace)
                found[each.name] = node
        return found

    def rounds(self, count=8):
        return {name for _ in range(count) for name in self.round()}


RULES = (
    careless.rack_to_itself,
    careless.running_with_terms,
    careless.long_node_affinity,
    careless.own_node_selector,
    careless.host_ports,
    careless.hard_gang,
    careless.mixed_gang,
    careless.named_device,
    careless.own_topology_key,
    careless.own_resources,
)


@pytest.mark.parametrize("make", RULES, ids=lambda make: make.__name__)
def test_a_flood_reaches_no_round_beyond_its_budget_and_others_start(make):
    def seen(count):
        tenants = Tenants(nodes=50)
        tenants.flood(make, count)
        tenants.add([pod("theirs", **placement.apart(term(HOST, app="theirs")))], "other")
        view = tenants.cache.view()
        assert {job.tenant for job, _ in view.blocked} == {"careless"}
        assert {wait.reason for _, wait in view.blocked} <= {Reason.WORK_BUDGET, Reason.OVER_LIMIT}
        assert "theirs" in tenants.round()
        shapes = {shape for job in view.snapshot.jobs for shape in job.pods}
        return sum(1 + len(shape.pod_rules.filters) for shape in shapes)

    assert seen(4 * careless.KINDS[make]) <= max(seen(2 * careless.KINDS[make]), 1) < 3 * BUDGET


def test_jobs_past_the_budget_start_in_their_turn_and_keep_their_rules():
    tenants, order = Tenants(nodes=100), []
    tenants.flood(careless.rack_to_itself, 200)
    assert tenants.waits()["p199"] is OVER_BUDGET
    while started := tenants.round():
        assert len({int(node[1:]) // 5 for node in started.values()}) == len(started) == 20
        assert tenants.round() == {}  # every rack is taken
        order += sorted(int(name[1:]) for name in started)
        for name in started:
            tenants.cache.pods.drop(name)
    assert order == list(range(200))


def test_an_urgent_job_and_a_plain_one_pass_a_full_window():
    tenants = Tenants()
    tenants.flood(careless.long_node_affinity, 20)
    urgent, late = (careless.long_node_affinity(n)[0] for n in (20, 21))
    urgent["spec"]["priority"] = 9
    tenants.add([urgent, late, pod("plain", nodeSelector={HOST: "n1"})])
    assert {"p20", "p21", "plain"} & tenants.waits().keys() == {"p21"}


def test_a_gang_is_in_the_window_whole_and_equal_gangs_pay_once():
    tenants = Tenants()
    for k in range(2):  # first one pod of each
        tenants.add(careless.mixed_gang(n)[k] for n in range(300))
    view = tenants.cache.view()
    assert 50 < len(view.snapshot.jobs) == 300 - len(view.blocked) < 200
    tenants.add((member(f"e{n}-{k}", f"e{n}", cpu=99 + k) for n in range(900) for k in (0, 1)), "b")
    assert {job.tenant for job, _ in tenants.cache.view().blocked} == {"careless"}


def test_gangs_that_no_budget_could_pay_for_hold_up_no_other_job():
    tenants = Tenants()
    for gang in map(str, range(9)):
        tenants.add(member(f"m{gang}-{n}", gang, 300, cpu=f"{n + 1}m") for n in range(300))
    tenants.flood(careless.host_ports, 20)
    assert list(tenants.waits().values()).count(TOO_MUCH_WORK) == 9
    assert sum(len(tenants.round()) for _ in range(5)) == 20


def test_a_pod_that_too_many_running_terms_select_starts_once_they_have_gone():
    tenants = Tenants(nodes=50)
    tenants.add(careless.running_with_terms(n)[0] for n in range(400))
    tenants.add([pod("p")])
    assert tenants.waits() == {"p": TOO_MUCH_WORK}
    for n in range(400):
        tenants.cache.pods.drop(f"s{n}")
    assert list(tenants.round()) == ["p"]


def incomplete_gang(n):
    return [member(f"g{n}-{k}", f"g{n}", 3, cpu=f"{n + 1 + k}m") for k in range(2)]


@pytest.mark.parametrize(
    ("make", "count"),
    [
        (careless.own_node_selector, 1000),
        (careless.mixed_gang, 300),
        (careless.named_device, 30),
        (incomplete_gang, 300),
    ],
)
def test_jobs_that_cannot_start_give_way_to_their_tenants_later_jobs(make, count):
    tenants = Tenants()
    tenants.flood(make, count)
    tenants.add([pod("plain"), member("x0", "x", cpu=1), member("x1", "x", cpu=2)])
    tenants.add([careless.named_device(99)[0], pod("claiming", **careless.using("c99"))])
    assert tenants.rounds() == {"plain", "x0", "x1", "claiming"}


def test_a_parked_job_starts_when_a_node_comes_for_it():
    tenants = Tenants()
    tenants.add(pod(f"p{n}", nodeSelector={HOST: f"new{n}"}) for n in range(2000))
    assert tenants.rounds() == set()
    assert tenants.waits()["p1999"] is OVER_BUDGET
    tenants.add([placement.host("new1999")], "")
    assert tenants.rounds() == {"p1999"}


def test_waiting_drivers_do_not_keep_out_the_executors_of_running_ones():
    def of_app(n, role, cpu):
        near = placement.rather("podAffinity", term(placement.ZONE, app=f"a{n}"))
        return pod(f"{role}{n}", cpu, labels={"role": role, "app": f"a{n}"}, **near)

    tenants = Tenants(nodes=5, drivers=Drivers(((Requirement("role", "In", ("d",)),),), 0.5))
    tenants.add(of_app(n, "d", 8) for n in range(1000))
    assert tenants.rounds() == {f"d{n}" for n in range(20)}
    tenants.add(of_app(n, "e", 1) for n in range(20))
    assert tenants.rounds() == {f"e{n}" for n in range(20)}


def test_a_running_gangs_replacement_passes_a_full_window():
    def of_gang(name, gang, size):
        apart = placement.apart(term(HOST, **{"caei.dev/gang": gang}))
        return member(name, gang, size, cpu=60, **apart)

    tenants = Tenants()
    tenants.add(of_gang(f"a{k}", "a", 2) for k in range(2))
    assert len(tenants.round()) == 2
    tenants.add(of_gang(f"w{n}-{k}", f"w{n}", 20) for n in range(200) for k in range(20))
    tenants.cache.pods.drop("a1")
    tenants.add([of_gang("a2", "a", 2)])
    assert list(tenants.round()) == ["a2"]


def test_a_large_gang_of_equal_pods_may_have_many_rules():
    tenants = Tenants(nodes=50)
    racks = [
        {"weight": 1, "preference": placement.label_in(placement.RACK, f"r{k}")} for k in range(40)
    ]
    affinity = {"nodeAffinity": {placement.PREFERRED: racks}}
    tenants.add(member(f"m{k}", size=512, affinity=affinity) for k in range(512))
    assert len(tenants.round()) == 512


def test_no_pod_breaks_a_rule_while_a_backlog_takes_many_rounds(monkeypatch):
    monkeypatch.setattr(cluster, "_SLICE_SECONDS", math.ulp(0))  # one pod in each round
    tenants = Tenants(nodes=8, is_live=True)
    tenants.add(pod(f"w{n}", 64, labels={"app": "a"}) for n in range(7))
    taken = set(tenants.round().values())
    for name in taken:  # leave room beside each
        tenants.add([placement.host(name, cpu=99)], "")
    anywhere = placement.apart(term(HOST, app="a") | {"namespaceSelector": {}})
    tenants.add([pod("shy", **anywhere)])
    tenants.add([pod("theirs", **anywhere)], "other")
    assert tenants.waits() == {"shy": BEING_MARKED, "theirs": BEING_MARKED}
    nodes = [node for _ in range(20) for node in tenants.round().values()]
    assert len(nodes) == 2
    assert taken.isdisjoint(nodes)


def test_a_pod_in_a_backlog_is_judged_anew_before_it_starts(monkeypatch):
    monkeypatch.setattr(cluster, "_SLICE_SECONDS", math.ulp(0))
    tenants = Tenants(nodes=1, is_live=True)
    tenants.add(pod(f"w{n}", labels={"app": "a"}) for n in range(5))
    tenants.add([pod("shy", gates=(), nodeName="n0", **placement.apart(term(HOST, app="a")))])
    assert [tenants.round() for _ in range(7)] == [{}] * 7


LIMITS = [
    "256 labels",
    "256 tolerations",
    None,
    "64 different resources",
    "64 different resources",
    "also has the scheduling gate k5-0, k5-1, k5-2",
    "1,000 requirements of other pods' labels",
    "16 topology spread constraints",
    "1,000 requirements of other pods' labels",
    "256 host ports, volumes and placement terms",
    "256 device claims",
]


@pytest.mark.parametrize(("number", "limit"), list(enumerate(LIMITS)), ids=str)
def test_the_largest_pods_are_told_their_limit_and_little_of_them_is_kept(number, limit):
    tenants = Tenants(nodes=1)
    tenants.add(careless.largest_pod(number))
    assert [wait.message.endswith(limit) for wait in tenants.waits().values()] == [True] * bool(
        limit
    )
    assert len(repr(tenants.cache.pending_pod(f"p{number}"))) < 300_000


def test_few_of_many_misspelt_keys_are_compared(monkeypatch):
    calls, compare = [], keys.get_close_matches
    monkeypatch.setattr(
        keys, "get_close_matches", lambda *a, **k: calls.append(a) or compare(*a, **k)
    )
    tenants = Tenants(nodes=1)
    tenants.add(
        [*careless.misspelt_keys(0), pod("q", labels={f"k{n}.example/a": "" for n in range(99)})]
    )
    assert "did you mean caei.dev/gang?" in tenants.cache.pending_pod("p0").ignored_keys
    assert len(calls) < 40


def test_only_an_admitted_pod_that_shares_a_claim_exempts_a_job():
    tenants = Tenants(nodes=1, preemption=True)
    tenants.cache.budgets.keep(set())
    tenants.add([named("v1", "Namespace", "careless")])
    first = pod("first", **careless.using("c"))
    owner = {"apiVersion": "batch/v1", "kind": "Job", "name": "j", "uid": "j", "controller": True}
    first["metadata"]["ownerReferences"] = [owner]
    tenants.add([careless.claim("c", careless.asking(careless.DRA.gpu)), job("j", pod("")), first])
    assert list(tenants.round()) == ["first"]
    tenants.add(pod(f"never{n}", 999, **careless.using("c")) for n in range(3))
    assert (tenants.round(), tenants.cache.exempt_jobs()) == ({}, [])
    tenants.add([pod("second", **careless.using("c"))])
    assert (list(tenants.round()), tenants.round()) == (["second"], {})
    assert "it shares a device claim" in [why for _, why in tenants.cache.exempt_jobs()]
