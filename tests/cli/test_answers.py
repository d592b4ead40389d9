"""`why` and `queue` for several names, for Jobs with many pods or none, and for closed nodes."""

import json
import re

import pytest

from caei.cli import main
from caei.kube.objects.placement.sizes import MAX_LABELS
from tests.support import operators
from tests.support.cluster import eventually
from tests.support.kubelet import exit_with
from tests.support.manifests import job, named, node, pod
from tests.support.preemption import ON, Contest, gpu_job
from tests.support.times import asking


@pytest.fixture
def ask(cluster, capsys):
    return asking(cluster, capsys)


def says(ask, text, *words):
    """The answer, once it has this text."""
    return eventually(lambda: text in (answer := ask(*words)) and answer)


def test_why_answers_for_each_name(cluster, ask, capsys):
    owner = {"apiVersion": "example.com/v1", "kind": "Workflow", "name": "flow", "uid": "flow"}
    step = pod("step")
    step["metadata"]["ownerReferences"] = [owner]
    cluster.create(job("a", pod("")), job("b", pod("")), job("off", pod(""), suspend=True), step)
    eventually(lambda: len(cluster.gated()) == 3)
    for names in (["job/a", "job/b"], ["job", "a", "b"], ["a", "b"], ["a", "job/b", "job/a"]):
        assert re.findall(r"(?m)^(\w)-\w+ waits", ask("why", *names)) == ["a", "b"]
    assert "step waits" in ask("why", "workflow", "flow")
    found = ask("why", "a", "off", "b", "-o", "json")
    assert [each["name"][0] for each in found["jobs"]] == ["a", "b"]
    assert [each["name"] for each in found["notQueued"]] == ["off"]

    flags = [f"--kubeconfig={cluster.kubeconfig}", "-n", cluster.namespace]
    assert main(["why", "job/gone", "job/a", "no,such=name", *flags]) == 1
    out, err = capsys.readouterr()
    assert (" waits: " in out, "'gone'" in err, "'no,such=name'" in err) == (True, True, True)
    assert main(["why", "jbo/b", "job/a", "job/gone", *flags]) == 2
    out, err = capsys.readouterr()
    assert (" waits: " in out, "'jbo/b'" in err, "'gone'" in err) == (True, True, True)


def test_why_follows_a_job_through_a_failure_and_a_suspension(cluster, run, ask):
    cluster.create(node("a"), job("train", pod("", terminationGracePeriodSeconds=600)))
    run()
    [first] = eventually(cluster.bound)
    # Kubernetes counts its back-off from the container's end, or else from the pod's creation.
    exit_with(cluster, cluster.pod(first), 1)
    assert says(ask, "1 pod failed. Kubernetes waits a while", "why", "train")
    eventually(lambda: cluster.bound() - {first})
    cluster.call("PATCH", cluster.path("Job", "train", "batch/v1"), {"spec": {"suspend": True}})
    assert says(ask, "admitted to a, and is now ending", "queue")


def test_why_in_all_namespaces_answers_for_each_job_of_a_name(cluster, ask):
    places = cluster.namespace, cluster.add_namespace()
    for namespace in places:
        cluster.create(job("twin", pod(""), suspend=True), namespace=namespace)
    text = ask("why", "twin", "-A")
    assert [f"twin in {each} is suspended" in text for each in places] == [True, True]


def test_why_knows_a_job_without_pods(cluster, ask):
    for_kueue = job("kueue", pod(""), suspend=True)
    for_kueue["metadata"]["labels"] = {"kueue.x-k8s.io/queue-name": "research"}
    nightly = {"schedule": "0 0 1 1 *", "jobTemplate": {"spec": job("", pod(""))["spec"]}}
    cluster.create(
        for_kueue,
        job("off", pod(""), suspend=True),
        job("late", pod(""), activeDeadlineSeconds=2),
        job("none", pod(""), parallelism=0),
        job("remote", pod(""), managedBy="example.com/other"),
        job("refused", pod("", priorityClassName="missing")),
        named("batch/v1", "CronJob", "nightly", spec=nightly),
    )
    assert "off is suspended" in (text := ask("why", "off"))
    assert "set spec.suspend to false" in text
    assert "no Kueue here to resume it" in ask("why", "job/kueue")
    assert "its parallelism is 0" in ask("why", "none")
    assert "managed by example.com/other" in ask("why", "remote")
    assert "`kubectl describe job refused` says why" in ask("why", "refused")
    assert "nightly has no unfinished pods" in ask("why", "cronjob/nightly")
    assert "while its pods wait" in says(ask, "activeDeadlineSeconds of 2s ran out", "why", "late")

    operators.install(cluster, {"apiVersion": "kueue.x-k8s.io/v1beta1", "kind": "Workload"})
    assert says(ask, "It waits for Kueue, in the queue research", "why", "kueue")


def test_ended_pods_do_not_hide_what_became_of_their_job(cluster, run, ask):
    cluster.create(node("a"), job("half", pod(""), completions=2), job("done", pod("")))
    cluster.create(job("crash", pod(""), backoffLimit=0), pod("bare"))
    run()
    pods = eventually(lambda: len(bound := cluster.bound()) == 4 and sorted(bound))
    cluster.finish(*pods[:2], phase="Failed")
    cluster.delete("a", "Node")
    cluster.finish(*pods[2:])
    eventually(cluster.gated)
    cluster.call("PATCH", cluster.path("Job", "half", "batch/v1"), {"spec": {"suspend": True}})
    assert says(ask, "half is suspended", "why", "half")
    assert "backoff limit" in says(ask, "crash failed at", "why", "crash")
    assert says(ask, "done has finished.", "why", "done")
    assert "bare has failed." in ask("why", "bare")


def test_a_user_who_may_not_list_jobs_is_told_so(cluster, capsys):
    rule = {"apiGroups": [""], "resources": ["pods"], "verbs": ["list"]}
    user = cluster.kubeconfig_for(cluster.account([rule], cluster.namespace))
    cluster.create(job("off", pod(""), suspend=True))

    def error():
        assert main(["why", "off", f"--kubeconfig={user}"]) == 1
        return capsys.readouterr().err

    assert eventually(lambda: "You may not list Jobs" in error())


def test_why_names_cordoned_nodes_and_does_not_say_to_ask_for_less(cluster, run, ask):
    cluster.create(node("small", gpu=2), node("large", gpu=8, unschedulable=True))
    cluster.create(pod("runs", gpu=2), pod("next", gpu=2), pod("train", gpu=8), pod("huge", gpu=9))
    run()
    answer = says(ask, "large is cordoned", "why", "train")
    assert ("back in service" in answer, "Ask for less" in answer) == (True, False)
    assert "large is cordoned" in cluster.told("train", "TooLarge")
    assert "cordoned" not in says(ask, "Ask for less", "why", "huge")
    assert says(ask, "Of the nodes that it could use, 1 is cordoned.", "why", "next")
    cluster.patch("large", {"spec": {"unschedulable": False}}, "Node")
    assert eventually(lambda: "cordoned" not in ask("why", "train", "next"))


def test_why_says_why_preemption_stops_nobody(cluster, run, ask):
    contest, never = Contest(cluster, "a"), f"never-{cluster.namespace}"
    polite = named("scheduling.k8s.io/v1", "PriorityClass", never, preemptionPolicy="Never")
    cluster.create(polite | {"value": 0})
    off = run(incomes="tenant")
    contest.fill(gpu_job("all", 8))
    contest.arrive(4)
    theirs = "-n", contest.other
    assert says(ask, "Preemption is off in this cluster", "why", "new", *theirs)
    off.stop()
    run(**ON)
    answer = says(ask, "Preemption found no jobs to stop for it", "why", "new", *theirs)
    assert "would be left with less than its own tenant" in answer
    contest.arrive(4, "polite", priorityClassName=never)
    contest.arrive(8, "later")
    assert says(ask, "It has preemptionPolicy: Never", "why", "polite", *theirs)
    assert says(ask, "Preemption tries new first", "why", "later", *theirs)
    assert not contest.suspended()
    status = json.dumps(cluster.call("GET", cluster.path("ConfigMap", "status"))["data"])
    assert contest.other not in status


def test_a_job_of_many_pods_gets_one_row_and_two_paragraphs(cluster, run, ask):
    sweep = {"parallelism": 200, "completions": 200, "completionMode": "Indexed"}
    cluster.create(node("a", 64, gpu=8), node("b", 64, gpu=8))
    cluster.create(job("sweep", pod("", gpu=1), **sweep))
    eventually(lambda: len(cluster.gated()) == 200, 90)
    assert re.search(r"\njob/sweep +200 +Waiting .*\n\nWaiting: 200 pods", ask("queue"))
    run()
    eventually(lambda: len(cluster.bound()) == 16)
    _, row, _, waiting, admitted = says(ask, "the cluster is full", "queue").splitlines()
    assert re.match(r"job/sweep +200 +Partial +0 .* 16 admitted; 184 waiting: the cluster", row)
    assert waiting.startswith("Waiting: 184 pods (184 cores, 184 GPUs). The oldest has waited")
    assert admitted == "Admitted: 16 pods (16 cores, 16 GPUs)."
    assert len(ask("queue", "-o", "json")["jobs"]) == 200

    waits, runs = ask("why", "job/sweep").split("\n\n")
    assert "already has 16 pods admitted: an Indexed Job is no gang" in waits
    assert "183 more pods of sweep wait for the same reason." in waits
    assert "15 more pods of sweep were admitted too." in runs
    assert "cost" not in runs


def test_a_gang_and_its_jobs_other_pods_share_a_row(cluster, run, ask):
    sized = {"caei.dev/gang": "g", "caei.dev/gang-size": "2"}
    cluster.create(node("a", gpu=2), job("runs", pod("", gpu=1, labels=sized), parallelism=6))
    eventually(lambda: len(cluster.gated()) == 6)
    assert re.search(r"\njob/runs +6 +Waiting .* 2 waiting: .*; 4 waiting: ", ask("queue"))
    run()
    eventually(lambda: len(cluster.bound()) == 2)
    _, row, *_ = ask("queue").splitlines()
    assert re.match(r"job/runs +6 +Partial .* 2 admitted; ", row)


def test_an_empty_queue_names_the_suspended_jobs(cluster, capsys):
    cluster.create(job("off", pod(""), suspend=True), job("none", pod(""), parallelism=0))
    cluster.create(job("theirs", pod(""), suspend=True), namespace=cluster.add_namespace())
    assert main(["queue", f"--kubeconfig={cluster.kubeconfig}", "-n", cluster.namespace]) == 0
    out, err = capsys.readouterr()
    assert out.startswith("No waiting or admitted jobs")
    assert "Suspended Jobs do not queue. Ask `caei why` about off." in err


def test_a_pod_past_a_limit_on_its_size_is_not_told_to_wait(cluster, run, ask):
    cluster.create(node("a"), pod("vast", labels={f"l{n}": "" for n in range(MAX_LABELS + 1)}))
    run()
    assert "jobs ahead of it have" not in says(ask, "Submit it again with fewer.", "why", "vast")


def test_the_pods_of_a_driver_get_one_row_whose_name_why_takes(cluster, ask):
    (driver,) = cluster.create(pod("spark", gates=()))
    owner = {"apiVersion": "v1", "kind": "Pod", "name": "spark", "uid": driver["metadata"]["uid"]}
    for name in ("e1", "e2"):
        executor = pod(name)
        executor["metadata"]["ownerReferences"] = [owner]
        cluster.create(executor)
    assert re.search(r"\npods-of/spark +2 ", ask("queue"))
    assert re.search("e1 waits.* 1 more pod of spark waits", ask("why", "pods-of/spark"))


def test_prices_show_where_a_job_cannot_pay_them(cluster, run, ask):
    cluster.create(node("a", 64, gpu=4), pod("large", gpu=4))
    cluster.create(*(pod(f"small-{n}", gpu=1) for n in range(4)))
    controller = run()
    assert "it cost 100% of what it can pay" in cluster.told("small-3", "Admitted")
    assert "COST" not in says(ask, "the cluster is full", "queue")

    # The prices are current only until the next round, so the test keeps them so.
    controller.kill()
    status = json.loads(
        cluster.call("GET", cluster.path("ConfigMap", "status"))["data"]["status.json"]
    )
    data = {"status.json": json.dumps(status | {"pricesAreCurrent": True})}
    cluster.patch("status", {"data": data}, "ConfigMap")
    assert re.search(r"(?s)COST.*A job can pay a COST of 1.*nvidia.com/gpu.*Waiting", ask("queue"))
    assert re.search(r"costs [\d.]+ times what it can pay. \d+% of that", ask("why", "large"))
