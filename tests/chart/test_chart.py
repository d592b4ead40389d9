import json
import subprocess

import pytest
import yaml

from caei.cli import main
from caei.controller.config import Config, load_config
from caei.kube.client.api import Api
from caei.kube.client.rights import Right, missing_rights
from tests.support.certificates import Certificate
from tests.support.cluster import eventually, name_of
from tests.support.helm import CHART, ROOT, manifests_in
from tests.support.manifests import TEST_LABEL, job, named, node, pod

EVERYTHING = [
    f"--set={key}.enabled=true" for key in ("serviceMonitor", "prometheusRule", "dashboard")
]


def test_install_admit_upgrade_and_uninstall(cluster, release, capsys):
    here = release.managed
    assert "kubectl label namespace" in release.install()
    controller = release.start_controller()
    cluster.create(node("a", cpu=1))
    cluster.create(job("plain", pod("", gates=()), parallelism=3, completions=3), namespace=here)
    (first,) = eventually(lambda: cluster.bound(here))
    cluster.told(first, "Admitted", here)
    user = cluster.account([{"apiGroups": [""], "resources": ["pods"], "verbs": ["list"]}], here)
    ask = ["queue", "-o", "json", f"--kubeconfig={cluster.kubeconfig_for(user, here)}"]
    eventually(
        lambda: main(ask) == 0 and json.loads(capsys.readouterr().out)["controller"]["running"]
    )
    assert controller.metric("caei_write_failures_total") == 0

    before = release.pod_template()["metadata"]["annotations"]
    release.install(config={"incomes": "tenant", "reserveAfter": "5m"})
    assert release.pod_template()["metadata"]["annotations"] != before
    successor = release.start_controller()
    assert controller.stop() == 0
    cluster.finish(first, namespace=here)
    eventually(lambda: successor.logged("admitted"))

    successor.stop()
    cluster.create(pod("other-gate", gates=("example.com/data",)), namespace=here)
    assert "Released 2 pods" in release.uninstall()
    assert not cluster.gated(here)
    assert cluster.pod("other-gate", here)["spec"]["schedulingGates"] == [
        {"name": "example.com/data"}
    ]
    assert release.is_gating() is False
    assert "caei" not in str([p["metadata"].get("finalizers") for p in cluster.pods(here).values()])
    for path in ("/apis/rbac.authorization.k8s.io/v1/clusterroles", "/api/v1/configmaps"):
        assert not cluster.call("GET", path, labelSelector="app.kubernetes.io/name=caei")["items"]


def test_it_installs_over_the_status_of_a_trial_run(cluster, release, run):
    place = f"{cluster.namespace}/status"
    trial = run(statusConfigMap=place)
    eventually(lambda: cluster.call("GET", cluster.path("ConfigMap"))["items"])
    trial.stop()
    release.install(config={"statusConfigMap": place})
    release.start_controller()
    assert eventually(
        lambda: '"running":true' in str(cluster.call("GET", cluster.path("ConfigMap")))
    )


def test_the_controller_has_no_more_rights_than_it_needs(release):
    release.install()
    api = Api(release.account(release.pod_template()["spec"]))
    rights = [Right(verb, "pods") for verb in ("create", "delete", "deletecollection")]
    rights += [Right("get", "secrets", namespace=release.namespace), Right("patch", "nodes")]
    rights += [
        Right("create", "pods/eviction"),
        Right("patch", "configmaps", namespace="kube-public"),
    ]
    assert missing_rights(api, rights) == rights


def test_every_pod_passes_the_restricted_level(cluster, release):
    rendered = release.helm("template", "caei", CHART, "--kube-version=1.30.0", *EVERYTHING)
    documents = list(filter(None, yaml.safe_load_all(rendered)))
    specs = [d["spec"]["template"]["spec"] for d in documents if d["kind"] in ("Deployment", "Job")]
    assert len(specs) == 3
    for spec in specs:
        spec.pop("serviceAccountName", None)
        cluster.try_pod(named("v1", "Pod", "probe", spec=spec), release.namespace)
    by_name = {(each["kind"], name_of(each)): each for each in documents}
    assert json.loads(by_name["ConfigMap", "caei-dashboard"]["data"]["caei.json"])["panels"]
    assert by_name["PrometheusRule", "caei"]["spec"]["groups"]
    selector = by_name["ServiceMonitor", "caei"]["spec"]["selector"]["matchLabels"]
    assert selector == by_name["Service", "caei"]["metadata"]["labels"]


@pytest.mark.parametrize(
    "value",
    ["config.incoms=job", "config.interval=soon", "gating.mode=x", "replica=1", "nodeSelector.a=1"],
)
def test_the_schema_refuses_a_slip(tools, value):
    command = [tools("helm"), "template", CHART, "--kube-version=1.37.0", f"--set={value}"]
    assert "schema" in subprocess.run(command, capture_output=True, text=True).stderr


def template(tools, *values):
    command = [tools("helm"), "template", "caei", CHART, "--kube-version=1.37.0"]
    result = subprocess.run([*command, *(f"--set={v}" for v in values)], capture_output=True)
    objects = {(d["kind"], name_of(d)): d for d in yaml.safe_load_all(result.stdout) if d}
    return objects, result.stderr.decode()


def test_every_setting_that_may_have_a_fraction_takes_one_from_set(tools, tmp_path):
    fields = {n: f for n, f in Config.model_fields.items() if f.annotation is float}
    texts = dict.fromkeys(fields, "3.5")
    texts |= {"reserve_fraction": "0.1", "driver_fraction": ".5", "price_floor": "0.00001"}
    objects, _ = template(tools, *(f"config.{fields[n].alias}={v}" for n, v in texts.items()))
    (path := tmp_path / "config.yaml").write_text(objects["ConfigMap", "caei"]["data"][path.name])
    config = load_config(path)
    assert {n: getattr(config, n) for n in texts} == {n: float(v) for n, v in texts.items()}


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ("reserveFraction=1.5", "config.reserveFraction must be at most 1"),
        ("driverFraction=0.0", "config.driverFraction must be more than 0"),
        ("writesPerSecond=0.5", "config.writesPerSecond must be at least 1"),
        ("reserveFraction=10%", "schema"),
        ("reserveFraction=-0.1", "schema"),
        ("writers=1.5", "schema"),
    ],
)
def test_a_fraction_that_the_controller_would_refuse_is_not_installed(tools, value, message):
    assert message in template(tools, f"config.{value}")[1]


def test_each_alert_links_to_its_part_of_the_runbook(tools):
    url = "https://example.com/runbook"
    objects, _ = template(tools, "prometheusRule.enabled=true", f"prometheusRule.runbookUrl={url}")
    (group,) = objects["PrometheusRule", "caei"]["spec"]["groups"]
    (plain,) = yaml.safe_load((CHART / "files/alerts.yaml").read_text())["groups"]
    for rule in plain["rules"]:
        notes, part = rule["annotations"], rule["alert"].lower()
        assert notes["runbook"] == notes["runbook_url"] == f"docs/runbook.md#{part}"
        notes["runbook_url"] = f"{url}#{part}"
    assert group == plain


def test_every_example_runs_through(cluster, release):
    release.install(config={"incomes": "tenant"})
    release.start_controller()
    cluster.create(node("a", gpu=4), node("b", gpu=4))
    jobs = []
    for path in sorted(ROOT.glob("deploy/examples/*.yaml")):
        for each in manifests_in(path):
            if each["kind"] == "Namespace":
                meta = each["metadata"]
                namespace = cluster.add_namespace(
                    meta["name"], meta["labels"], meta.get("annotations")
                )
            else:
                del each["metadata"]["namespace"]
                each["spec"]["template"]["spec"]["nodeSelector"] = TEST_LABEL
                cluster.create(each, namespace=namespace)
                jobs.append((namespace, cluster.path("Job", name_of(each), "batch/v1", namespace)))

    def all_complete():
        for namespace, _ in jobs:
            running = {n: p for n, p in cluster.pods(namespace).items() if "nodeName" in p["spec"]}
            assert all("caei.dev/node" in p["metadata"]["annotations"] for p in running.values())
            cluster.finish(*running, namespace=namespace)
        return all("completionTime" in cluster.call("GET", path)["status"] for _, path in jobs)

    eventually(all_complete, 90)
    assert len(jobs) == 4


def test_the_example_policy_limits_high_priorities(cluster, release):
    high = named("scheduling.k8s.io/v1", "PriorityClass", "high", value=9)
    urgent = cluster.add_namespace(
        labels={"caei.dev/managed": "true", "example.com/urgent": "true"}
    )
    cluster.create(high, *manifests_in("deploy/limit-priority.yaml"))
    pushy = pod("pushy", priorityClassName="high")
    eventually(
        lambda: "may not use a high" in cluster.refusal(cluster.try_pod, pushy, release.managed)
    )
    assert cluster.try_pod(pushy, urgent)
    assert cluster.try_pod(pod("plain"), release.managed)


def test_release_can_keep_to_one_namespace(cluster, capsys):
    other = cluster.add_namespace()
    cluster.create(pod("mine"))
    cluster.create(pod("theirs"), namespace=other)
    command = ["release", f"--kubeconfig={cluster.kubeconfig}", "-n", cluster.namespace]
    assert main([*command, "--dry-run"]) == 0
    assert cluster.gated() == {"mine"}
    assert main(command) == 0
    assert (cluster.gated(), cluster.gated(other)) == (set(), {"theirs"})
    assert "Released 1 pod." in capsys.readouterr().out


def rendered(tools, *values):
    command = [tools("helm"), "template", "caei", CHART, "-n", "ns", "--kube-version=1.30.0"]
    text = subprocess.check_output([*command, *(f"--set=gating.webhook.{v}" for v in values)])
    return {(d["kind"], name_of(d)): d for d in yaml.safe_load_all(text) if d}


def test_with_cert_manager_every_rendering_is_the_same_and_hangs_together(tools):
    objects = rendered(tools, "certManager=true", "port=10250")
    assert objects == rendered(tools, "certManager=true", "port=10250")
    assert rendered(tools) != rendered(tools)
    notes = objects["MutatingWebhookConfiguration", "caei-webhook"]["metadata"]["annotations"]
    assert notes["admissions.enforcer/disabled"] == "true"
    leaf = objects["Certificate", notes["cert-manager.io/inject-ca-from"].removeprefix("ns/")][
        "spec"
    ]
    ca = objects["Certificate", "caei-webhook-ca"]["spec"]
    assert objects["Issuer", leaf["issuerRef"]["name"]]["spec"] == {
        "ca": {"secretName": ca["secretName"]}
    }
    assert objects["Issuer", ca["issuerRef"]["name"]]["spec"] == {"selfSigned": {}}
    assert leaf["dnsNames"] == ["caei-webhook.ns.svc"]
    spec = objects["Deployment", "caei-webhook"]["spec"]["template"]["spec"]
    assert spec["volumes"][0]["secret"]["secretName"] == leaf["secretName"]
    assert spec["containers"][0]["ports"][0]["containerPort"] == 10250
    assert "--address=:10250" in spec["containers"][0]["args"]


def test_the_webhook_gates_with_an_existing_secret(cluster, release):
    ca = Certificate("ca", is_ca=True)
    own = Certificate("webhook", ca)
    files = {"tls.crt": own.pem, "tls.key": own.key_pem}
    cluster.create(named("v1", "Secret", "own", stringData=files), namespace=release.namespace)
    webhook = {"existingSecret": "own", "caBundle": ca.pem}
    assert "by a webhook" in release.install(gating={"mode": "webhook", "webhook": webhook})
    assert "404" in cluster.refusal(release.get, "Secret", "caei-webhook")


def test_the_uninstall_job_does_nothing_while_caei_is_installed(cluster, release):
    release.install()
    cluster.create(pod("waits"))
    hooks = yaml.safe_load_all(release.helm("get", "hooks", "caei"))
    *_, hook = cluster.create(*sorted(hooks, key=lambda each: each["kind"] == "Job"))
    assert "Released nothing" in release.run_job(hook)
    assert cluster.gated() == {"waits"}
