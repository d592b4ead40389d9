"""Run times and windows on a real control plane, and a kubelet's part in enforcing deadlines."""

import json
import time
from datetime import datetime

from caei.cli import main
from caei.kube.names import RUN_TIME
from caei.quantity import format_time
from tests.support.manifests import pod


def lasting(name, run_time, gpu=1, grace=0, **fields):
    annotations = {RUN_TIME: run_time} if run_time else {}
    return pod(
        name, 0, gpu=gpu, annotations=annotations, terminationGracePeriodSeconds=grace, **fields
    )


def window(start, length="4h"):
    """One that begins in so many seconds."""
    return f"{format_time(time.time() + start)}/{length}"


def annotate(cluster, kind, name, annotations):
    cluster.patch(name, {"metadata": {"annotations": annotations}}, kind)


def deadlines(cluster):
    """Of the bound pods, by name."""
    pods = cluster.pods().items()
    return {n: p["spec"].get("activeDeadlineSeconds") for n, p in pods if "nodeName" in p["spec"]}


def end_overdue(cluster):
    """Fail the bound pods that are past their deadline, as a kubelet does. Returns their names."""
    ended = set()
    for name, each in cluster.pods().items():
        if "nodeName" in each["spec"] and (seconds := each["spec"].get("activeDeadlineSeconds")):
            [bound] = [c for c in each["status"]["conditions"] if c["type"] == "PodScheduled"]
            if (
                datetime.fromisoformat(bound["lastTransitionTime"]).timestamp() + seconds
                <= time.time()
            ):
                killed = {
                    "name": "main",
                    "state": {"terminated": {"exitCode": 143}},
                    "image": "pause",
                    "imageID": "",
                }
                status = {
                    "phase": "Failed",
                    "reason": "DeadlineExceeded",
                    "containerStatuses": [killed],
                }
                cluster.patch(f"{name}/status", {"status": status})
                ended.add(name)
    return ended


def asking(cluster, capsys, kubeconfig=None):
    """A function that runs a command in the test's namespace, and gives its text or its JSON."""

    def ask(*words):
        flags = [f"--kubeconfig={kubeconfig or cluster.kubeconfig}", "-n", cluster.namespace]
        capsys.readouterr()
        main([words[0], *flags, *words[1:], f"--status-config-map={cluster.namespace}/status"])
        out = capsys.readouterr().out
        return json.loads(out) if "json" in words else out

    return ask
