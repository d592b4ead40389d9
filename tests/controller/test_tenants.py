"""One tenant against another, and against its limit, on the real control plane."""

import json
import threading
from contextlib import closing

import pytest

from caei.cli import main
from caei.kube.names import LIMIT, MANAGED
from caei.kube.objects.pods import SCALE_UP_MESSAGE
from caei.simulator.workload import GPU
from tests.support import careless
from tests.support.cluster import eventually
from tests.support.devices import Driver, asking, claim, device, gpus, made_from, template, using
from tests.support.limits import Peaks
from tests.support.manifests import member, node, pod
from tests.support.preemption import ON, Contest, gpu_job


@pytest.fixture
def dra(cluster):
    driver = Driver(cluster.namespace)
    cluster.create(*driver.classes())
    return driver


WAYS = {
    "plain": lambda dra: asking(dra.gpu),
    "a regular expression": lambda dra: asking(
        dra.gpu, 1, f"{dra.attribute('type')}.find('g.u') != ''"
    ),
    "not judged": lambda dra: asking(dra.gpu, 1, "!isURL('a')"),
    "another class": lambda dra: asking(dra.any),
}


@pytest.mark.parametrize("way", WAYS)
def test_a_limit_holds_at_every_instant_while_claims_come_and_go(cluster, dra, run, way):
    cluster.patch(
        cluster.namespace, {"metadata": {"annotations": {LIMIT: f"{GPU}=2"}}}, "Namespace"
    )
    cluster.create(*dra.host("a", gpus(16)), template("t", WAYS[way](dra)))
    with closing(Peaks(cluster.api)) as peaks:
        run()
        cluster.create(*(pod(f"p{n}", **made_from("t")) for n in range(16)))
        eventually(lambda: cluster.finish(*cluster.bound()) or not cluster.pods(), 60)
    assert peaks.of[cluster.namespace, GPU] == 2


def test_pods_that_name_devices_leave_anothers_gang_judged(cluster, dra, run):
    hog, devices = cluster.add_namespace(), [device(f"gpu-{n}", index=n) for n in range(32)]
    cluster.create(
        *dra.host("a", devices), template("t", asking(dra.gpu, 1, f"{dra.attribute('index')} < 2"))
    )
    for n in range(26):
        its = claim(f"c{n}", asking(dra.gpu, 1, f"{dra.attribute('index')} == {n}"))
        cluster.create(its, pod(f"p{n}", 99, **using(f"c{n}")), namespace=hog)
    run()
    assert "different device claims" in cluster.told("p25", "WorkBudget", hog)
    cluster.create(*(member(f"m{n}", size=4, **made_from("t")) for n in range(4)))
    assert "4 pods do not fit" in cluster.told("m0", "TooLarge")
    assert len(cluster.gated()) == 4


def test_slow_selectors_hold_up_no_other_tenants_selector(control_plane, cluster, dra, run):
    hog, slow = cluster.add_namespace(), careless.SLOW_SELECTOR
    requests = [
        asking(dra.gpu, 1, *(f"{slow} || {r} == {k}" for k in range(32))) for r in range(16)
    ]
    cluster.create(*dra.host("a", gpus(32)), claim("c", asking(dra.gpu, 1, "true")))
    with control_plane.paused("kube-scheduler"):  # which they would hold up for a long time
        controller = run()
        cluster.create(claim("c", *requests), pod("slow", **using("c")), namespace=hog)
        cluster.create(pod("theirs", **using("c")))
        assert "too slow" in cluster.told("slow", "DevicesNotJudged", hog, seconds=120)
        cluster.delete("slow", namespace=hog)
    assert [line["pod"].partition("/")[2] for line in controller.logged("admitted")] == [
        "theirs",
        "slow",
    ]


def test_a_gang_whose_devices_cannot_be_judged_is_told_that_it_may_start_in_part(cluster, dra, run):
    cluster.create(*dra.host("a", gpus(2)), template("t", asking(dra.gpu, 1, "!isURL('a')")))
    cluster.create(*(member(f"m{n}", size=3, **made_from("t")) for n in range(3)))
    run()
    assert "3 pods do not fit" in cluster.told("m0", "TooLarge")  # not even by their class
    cluster.create(*dra.host("b", gpus(1)))
    assert "its gang may start in part" in cluster.told("m0", "DevicesNotJudged")


def test_a_tenant_whose_writes_hang_holds_up_no_other(cluster, run, proxy):
    hog, go = cluster.add_namespace(), threading.Event()

    def hang(request):
        if request.method == "PATCH" and hog in request.path:
            go.wait(60)

    proxy.rule = hang
    cluster.create(node("a", 999, pods=999))
    cluster.create(*(pod(f"p{n}") for n in range(140)), namespace=hog, threads=4)
    try:
        controller = run(kubeconfig=proxy.kubeconfig, writers=1)
        eventually(lambda: controller.metric("caei_jobs_waiting", reason="write_backlog"))
        cluster.create(pod("theirs"))
        eventually(cluster.bound, 15)
    finally:
        go.set()
    eventually(lambda: not cluster.gated(hog), 60)


def test_misspelt_selectors_leave_another_tenant_its_turn_to_ask_for_nodes(cluster, run):
    def asking_in(namespace):
        return sum(SCALE_UP_MESSAGE in str(each) for each in cluster.pods(namespace).values())

    hog = cluster.add_namespace()
    cluster.create(*(pod(f"p{n}", nodeSelector={"pol": "a"}) for n in range(30)), namespace=hog)
    run(scaleUp=True, scaleUpPods=10)
    eventually(lambda: asking_in(hog) == 10)
    cluster.create(pod("theirs"))
    eventually(lambda: (asking_in(hog), asking_in(cluster.namespace)) == (9, 1))


def test_what_a_user_does_after_admission_exempts_nothing(cluster, run, capsys):
    contest, queue = Contest(cluster, "a"), {"labels": {"kueue.x-k8s.io/queue-name": "q"}}
    cluster.patch(contest.hog, {"metadata": {"labels": {MANAGED: "true"}}}, "Namespace")
    controller, labelled = run(**ON), gpu_job("labelled")
    labelled["metadata"] |= queue
    deadlines = {"real": 9999, "decades": 10**9, "raised": 9999, "late": None}
    jobs = [gpu_job(name, activeDeadlineSeconds=n) for name, n in deadlines.items()]
    contest.fill(*jobs, labelled, gpu_job("relabelled"), pod("bare", 0, gpu=2))
    contest.patch("relabelled", {"metadata": queue})
    for name in ("raised", "late"):
        contest.patch(name, {"spec": {"activeDeadlineSeconds": 99_999}})

    flags = f"--kubeconfig={cluster.kubeconfig}", f"--status-config-map={contest.hog}/status"
    main(["usage", "-n", contest.hog, "-o", "json", *flags])
    (tenant,) = json.loads(capsys.readouterr().out)["tenants"]
    assert {each["because"]: each["holds"][GPU] for each in tenant["exempt"]} == {
        "its deadline would run while it queues": 1,
        "no Job would create its pods again": 2,
    }
    row = "2 nvidia.com/gpu         no Job would create"
    eventually(lambda: main(["usage", *flags]) == 0 and row in capsys.readouterr().out)

    cluster.patch(
        contest.other, {"metadata": {"annotations": {"caei.dev/weight": "9"}}}, "Namespace"
    )
    controller.settle()
    contest.arrive(5)
    eventually(lambda: len(contest.suspended()) == 5)
    assert contest.suspended() == {"decades", "raised", "late", "labelled", "relabelled"}
