"""Maintenance and bookings, from an admin's annotation to the jobs and the calendar."""

import re
import time

from caei.kube.names import BOOKING, MAINTENANCE
from caei.simulator.workload import GPU
from tests.support.cluster import eventually
from tests.support.manifests import node, pod
from tests.support.preemption import ON, Contest, gpu_job
from tests.support.times import annotate, asking, lasting, window


def test_maintenance_keeps_jobs_off_stops_none_and_ends_by_itself(cluster, run, capsys):
    cluster.create(node("a", gpu=8), lasting("runs", None))
    controller, ask = run(**ON), asking(cluster, capsys)
    eventually(cluster.bound)
    annotate(cluster, "Node", "a", {MAINTENANCE: f"{window(3600)}; tomorrow"})
    assert "'tomorrow', which holds nothing" in cluster.told("a", "InvalidMaintenance", "default")
    cluster.create(lasting("short", "50m"), lasting("long", "2h"), lasting("silent", None))
    assert "before it could end" in cluster.told("long", "Maintenance")
    eventually(lambda: "short" in cluster.bound())
    controller.settle()
    assert cluster.bound() == {"runs", "short"}
    answer = eventually(
        lambda: "would start now" in (t := ask("why", "long")) and " by 20" in t and t
    )
    assert re.search(
        r"have maintenance.* in 5h.*With a run time of 5\dm it would start now", answer
    )
    assert re.search(r"maintenance +- +a +planned\n.*/long +1 GPU +forecast", ask("calendar"))

    annotate(cluster, "Node", "a", {MAINTENANCE: window(0, "5s")})
    began = time.monotonic()
    eventually(lambda: cluster.bound() == {"runs", "short", "long", "silent"})
    assert time.monotonic() - began > 3
    assert "No maintenance" in ask("calendar")


def test_a_booking_from_its_annotation_to_its_end(cluster, run, capsys):
    lab, ask = cluster.add_namespace(), asking(cluster, capsys)
    cluster.create(node("a", gpu=8), node("b", gpu=8))
    controller = run()
    text = f"{window(6, '12s')} {GPU}=8; {window(99999)} {GPU}=64; {window(9)} gpus=1"
    annotate(cluster, "Namespace", lab, {BOOKING: text})
    assert "the ready nodes have only 16 GPUs" in cluster.told(lab, "BookingRefused", lab)
    assert "not followed by amounts" in cluster.told(lab, "InvalidBooking", lab)
    cluster.create(*(pod(f"other-{n}", 0, gpu=4) for n in range(4)))
    cluster.create(pod("ours", 0, gpu=4), pod("large", 0, gpu=8), namespace=lab)
    eventually(lambda: len(cluster.bound()) == 2)
    entries = eventually(
        lambda: (e := ask("calendar", "-o", "json")["entries"])[0]["nodeCount"] and e
    )
    found = [(e["namespace"], e["amounts"], e["state"]) for e in entries if e["kind"] == "booking"]
    assert found == [(lab, {GPU: 8}, "held"), (lab, {GPU: 64}, "refused")]
    eventually(lambda: cluster.bound(lab) == {"ours"})
    controller.kill()
    run().settle()
    assert len(cluster.bound()) == 2 or time.time() > entries[0]["end"]
    eventually(lambda: len(cluster.bound()) == 3)
    assert time.time() > entries[0]["end"]


def test_a_user_sees_the_windows_and_nobodys_name(cluster, run, capsys):
    rights = [{"apiGroups": [""], "resources": ["pods", "configmaps"], "verbs": ["list", "get"]}]
    user = cluster.kubeconfig_for(cluster.account(rights, cluster.namespace))
    lab = cluster.add_namespace(annotations={BOOKING: f"{window(7200)} {GPU}=8"})
    cluster.create(node("secret", gpu=8))
    annotate(cluster, "Node", "secret", {MAINTENANCE: window(600, "1h")})
    run()
    listing = eventually(
        lambda: "booking  " in (t := asking(cluster, capsys, user)("calendar")) and t
    )
    assert re.search(
        r"maintenance +- +1 node +planned\n.*booking +- +8 GPUs on 1 node +held", listing
    )
    status = str(cluster.call("GET", cluster.path("ConfigMap", "status"))["data"])
    assert lab not in status
    assert "secret" not in status


def test_booked_room_is_lent_to_a_job_and_not_to_a_bare_pod_and_comes_back(cluster, run):
    contest = Contest(cluster, "a")
    annotate(cluster, "Namespace", contest.other, {BOOKING: f"{window(-60)} {GPU}=8"})
    cluster.create(pod("bare", 0, gpu=1), gpu_job("slow", grace=7200))
    controller = run(**ON)
    contest.fill(gpu_job("borrower", 6))
    assert "is booked" in cluster.told("bare", "Booked")
    controller.settle()
    assert len(cluster.gated()) == 2
    contest.arrive()
    eventually(contest.has_won)
    assert "booked for the waiting job's namespace" in cluster.told("borrower", "Preempted")
    eventually(lambda: len(cluster.gated()) == 3 and not contest.held())
    assert contest.failures() == []
    cluster.finish("new", namespace=contest.other)
    assert eventually(cluster.bound).pop().startswith("borrower")


def test_a_victim_that_is_about_to_end_is_not_stopped(cluster, run):
    contest, controller = Contest(cluster, "a"), run(**ON)
    contest.fill(*(gpu_job(n, 4, template={"activeDeadlineSeconds": 600}) for n in "xy"))
    contest.arrive(4)
    assert "will soon end" in cluster.told("new", "Preempting", contest.other)
    eventually(lambda: cluster.pod("new", contest.other)["metadata"].get("annotations"))
    controller.kill()
    run(**ON).settle()
    assert contest.suspended() == set()
    cluster.finish(*cluster.bound())
    eventually(contest.has_won)
