"""A release of the chart. There is no kubelet, so its pods run here as local processes."""

import base64
import json
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import yaml

from caei.kube.client.api import ApiError
from caei.kube.names import MANAGED
from tests.support.cluster import eventually, is_gated
from tests.support.control_plane import free_port
from tests.support.controller import CAEI, Controller
from tests.support.manifests import pod

ROOT = Path(__file__).parents[2]
CHART = ROOT / "charts/caei"


class Release:
    def __init__(self, cluster, helm):
        self.cluster, self._helm = cluster, helm
        self.namespace = cluster.add_namespace(
            "caei", {"pod-security.kubernetes.io/enforce": "restricted"}
        )
        self.managed = cluster.add_namespace(labels={MANAGED: "true"})
        self.webhook = None
        self._webhook_address = f"127.0.0.1:{free_port()}"
        self._processes, self._is_installed = [], False

    def helm(self, *words):
        flags = [f"--kubeconfig={self.cluster.kubeconfig}", f"--namespace={self.namespace}"]
        result = subprocess.run([self._helm, *words, *flags], capture_output=True, text=True)
        assert result.returncode == 0, result.stderr
        return result.stdout

    def install(self, chart=CHART, **values):
        """Or upgrade. Returns once pods are being gated."""
        # Nothing may run the chart's pods, even in a cluster that has real nodes.
        ours = {
            "gating": {"webhook": {"url": f"https://{self._webhook_address}/gate"}},
            "nodeSelector": {"caei.dev/test": "nowhere"},
        }
        files = []
        for number, content in enumerate([ours, values]):
            files.append(self.cluster.directory / f"values-{number}.json")
            files[-1].write_text(json.dumps(content))
        notes = self.helm("upgrade", "--install", "caei", chart, *(f"--values={f}" for f in files))
        self._is_installed = True
        if "by a webhook" in notes and self.webhook is None:
            self.webhook = self._start_webhook()
        eventually(self.is_gating)
        return notes

    def is_gating(self):
        try:
            return is_gated(self.cluster.try_pod(pod("probe", gates=()), self.managed))
        except ApiError:
            return None

    def get(self, kind, name="caei", api_version="v1"):
        return self.cluster.call("GET", self.cluster.path(kind, name, api_version, self.namespace))

    def pod_template(self, name="caei"):
        return self.get("Deployment", name, "apps/v1")["spec"]["template"]

    def start_controller(self):
        """With the rendered arguments and config, and the token of the chart's account."""
        spec = self.pod_template()["spec"]
        command, *flags = spec["containers"][0]["args"]
        mounted = self._mount(spec, self.get("ConfigMap")["data"], flags)
        assert command == "run"
        self._processes.append(Controller(self.cluster.directory, self.account(spec), *mounted))
        return self._processes[-1].wait_until_ready()

    def account(self, spec):
        return self.cluster.kubeconfig_for(
            self.cluster.token(spec["serviceAccountName"], self.namespace)
        )

    def run_job(self, job):
        spec = job["spec"]["template"]["spec"]
        command = [*CAEI, *spec["containers"][0]["args"], f"--kubeconfig={self.account(spec)}"]
        return subprocess.check_output(command, text=True)

    def uninstall(self):
        """Gives what the hook printed."""
        self._is_installed = False
        jobs = self.cluster.path("Job", "", "batch/v1", self.namespace)
        with ThreadPoolExecutor(1) as pool:
            done = pool.submit(self.helm, "uninstall", "caei", "--timeout=90s")
            (hook,) = eventually(lambda: self.cluster.call("GET", jobs)["items"])
            output = self.run_job(hook)
            names = eventually(
                lambda: [n for n in self.cluster.pods(self.namespace) if "release" in n]
            )
            self.cluster.finish(*names, namespace=self.namespace)
            done.result()
        return output

    def close(self):
        for process in self._processes:
            process.kill()
        if self._is_installed:
            self.helm("uninstall", "caei", "--no-hooks")
            eventually(lambda: self.is_gating() is False)

    def _start_webhook(self):
        spec = self.pod_template("caei-webhook")["spec"]
        secret = self.get("Secret", spec["volumes"][0]["secret"]["secretName"])["data"]
        files = {name: base64.b64decode(data).decode() for name, data in secret.items()}
        words = self._mount(spec, files, spec["containers"][0]["args"])
        self._processes.append(
            subprocess.Popen([*CAEI, *words, f"--address={self._webhook_address}"])
        )
        return self._processes[-1]

    def _mount(self, spec, files, words):
        directory = self.cluster.directory / spec["volumes"][0]["name"]
        directory.mkdir(exist_ok=True)
        for name, text in files.items():
            (directory / name).write_text(text)
        mount_path = spec["containers"][0]["volumeMounts"][0]["mountPath"]
        return [word.replace(mount_path, str(directory)) for word in words]


def manifests_in(path):
    return list(yaml.safe_load_all((ROOT / path).read_text()))
