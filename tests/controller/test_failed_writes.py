import pytest

from tests.support.cluster import eventually
from tests.support.manifests import named, node, pod
from tests.support.proxy import once

POLICIES = "admissionregistration.k8s.io/v1"


@pytest.mark.parametrize("fault", [409, 429, 500, "lose"])
def test_a_failed_ungate_is_retried_and_counted_once(cluster, run, proxy, fault):
    cluster.create(node("a"), pod("flaky"))
    once(proxy, lambda request: request.ungates(), lambda: fault)
    controller = run(kubeconfig=proxy.kubeconfig)
    eventually(lambda: cluster.bound() == {"flaky"})
    cluster.told("flaky", "Admitted")
    assert controller.reaches("caei_admissions_total", 1)


def test_a_pod_that_a_policy_refuses_is_reported_and_holds_nothing(cluster, run):
    rule = {"apiGroups": [""], "apiVersions": ["v1"], "operations": ["UPDATE"]}
    spec = {
        "matchConstraints": {"resourceRules": [{**rule, "resources": ["pods"]}]},
        "validations": [{"expression": "object.metadata.name != 'refused'", "message": "frozen"}],
    }
    binding = {"policyName": "freeze", "validationActions": ["Deny"]}
    cluster.create(
        named(POLICIES, "ValidatingAdmissionPolicy", "freeze", spec=spec),
        named(POLICIES, "ValidatingAdmissionPolicyBinding", "freeze", spec=binding),
        node("a", cpu=1),
        pod("refused"),
    )

    eventually(lambda: cluster.refusal(cluster.patch, "refused", {"metadata": {"labels": {}}}))
    controller = run()
    assert "frozen" in cluster.told("refused", "WriteFailed")
    cluster.create(pod("other"))
    eventually(lambda: cluster.bound() == {"other"})
    assert "nominatedNodeName" not in cluster.pod("refused")["status"]
    assert eventually(lambda: controller.metric("caei_write_failures_total", write="admission"))


def test_a_pod_deleted_mid_admission_leaks_no_room(cluster, run, proxy):
    cluster.create(node("a", cpu=1), pod("doomed"), pod("next"))
    once(proxy, lambda request: request.ungates("doomed"), lambda: cluster.delete("doomed"))
    run(kubeconfig=proxy.kubeconfig)
    assert eventually(lambda: cluster.bound() == {"next"})


def test_a_pod_recreated_mid_admission_is_judged_anew(cluster, run, proxy):
    def replace():
        cluster.delete("reborn")
        cluster.create(pod("reborn", cpu=100))

    cluster.create(node("a", cpu=1), pod("reborn"), pod("next"))
    once(proxy, lambda request: request.ungates("reborn"), replace)
    run(kubeconfig=proxy.kubeconfig)
    eventually(lambda: cluster.bound() == {"next"})
    cluster.told("reborn", "TooLarge")
    assert cluster.gated() == {"reborn"}


def test_a_pod_changed_mid_admission_is_judged_anew(cluster, run, proxy):
    def confine():
        cluster.patch("fickle", {"spec": {"nodeSelector": {"zone": "none"}}})

    cluster.create(node("a"), pod("fickle"))
    once(proxy, lambda request: request.ungates(), confine)
    run(kubeconfig=proxy.kubeconfig)
    cluster.told("fickle", "NoEligibleNode")
    eventually(lambda: "nominatedNodeName" not in cluster.pod("fickle")["status"])
    assert cluster.gated() == {"fickle"}


def test_admission_goes_on_when_events_cannot_be_written(cluster, run, proxy):
    proxy.rule = lambda request: 403 if request.path.endswith("/events") else None
    cluster.create(node("a"), pod("one"), pod("two"))
    controller = run(kubeconfig=proxy.kubeconfig)
    eventually(lambda: cluster.bound() == {"one", "two"})
    assert eventually(lambda: controller.metric("caei_write_failures_total", write="event"))


def test_a_proxys_own_page_is_a_failure_and_the_room_comes_back(cluster, run, proxy):
    def after_the_nomination(request):
        if "/pods/first" in request.path:
            seen.append(request)
            return "html" if len(seen) > 1 else None
        return None

    seen, proxy.rule = [], after_the_nomination
    cluster.create(node("a", cpu=1), pod("first"))
    controller = run(kubeconfig=proxy.kubeconfig)
    assert "not the API server's" in cluster.told("first", "WriteFailed")
    cluster.create(pod("second"))
    eventually(lambda: "second" not in cluster.gated())
    assert eventually(lambda: controller.metric("caei_write_failures_total", write="admission"))
    proxy.rule = lambda _: None
    cluster.delete("second")
    assert eventually(lambda: cluster.bound() == {"first"})


@pytest.mark.parametrize("fault", ["html", 403])
def test_a_failed_event_and_a_failed_annotation_are_tried_again(cluster, run, proxy, fault):
    proxy.rule = lambda r: fault if "/pods/huge" in r.path or r.path.endswith("/events") else None
    cluster.create(node("a"), pod("huge", 100))
    controller = run(kubeconfig=proxy.kubeconfig)
    for write in ("event", "note"):
        eventually(lambda w=write: controller.metric("caei_write_failures_total", write=w))
    proxy.rule = lambda _: None
    cluster.told("huge", "TooLarge")
    assert eventually(lambda: "annotations" in cluster.pod("huge")["metadata"])
