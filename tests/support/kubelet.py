"""A stand-in for the kubelets of all nodes: it starts bound pods, and ends terminating ones."""

import ipaddress
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from datetime import UTC, datetime

from caei.kube.client.api import STRATEGIC_PATCH, ApiError

_TERMINATED = 143  # the exit code after SIGTERM


@contextmanager
def kubelet(cluster, is_broken=lambda pod: False, lingers=lambda pod: False):
    """A pod stays Pending while `is_broken(pod)`, and terminating while `lingers(pod)`."""
    closed, addresses = threading.Event(), ipaddress.ip_network("198.18.0.0/15").hosts()

    def tend(pod):
        if "deletionTimestamp" in pod["metadata"]:
            if not lingers(pod):
                _terminate(cluster, pod)
        elif pod["status"]["phase"] == "Pending":
            if not is_broken(pod):
                _start(cluster, pod, str(next(addresses)))
            elif "containerStatuses" not in pod["status"]:
                _report(cluster, pod, "Pending", {"waiting": {"reason": "ImagePullBackOff"}})

    def run():
        while not closed.wait(0.1):
            with _overtaken():
                bound = cluster.call("GET", "/api/v1/pods", fieldSelector="spec.nodeName!=")
                for pod in bound["items"]:
                    with _overtaken():
                        tend(pod)

    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(run)
        try:
            yield
        finally:
            closed.set()
            running.result()  # raises whatever stopped the thread


def exit_with(cluster, pod, code=0):
    """End a pod, as when all of its containers exit with this code."""
    now = _now()
    state = {
        "exitCode": code,
        "reason": "Error" if code else "Completed",
        "startedAt": pod["status"].get("startTime", now),
        "finishedAt": now,
    }
    _report(cluster, pod, "Failed" if code else "Succeeded", {"terminated": state})


def _start(cluster, pod, address):
    running, done = {"running": {"startedAt": _now()}}, {"terminated": {"exitCode": 0}}
    initial = [
        _status_of(each, running if each.get("restartPolicy") == "Always" else done)
        for each in pod["spec"].get("initContainers", [])
    ]
    addresses = {"podIP": address, "podIPs": [{"ip": address}]}
    _report(cluster, pod, "Running", running, initContainerStatuses=initial, **addresses)


def _terminate(cluster, pod):
    if pod["status"]["phase"] in ("Pending", "Running"):
        exit_with(cluster, pod, _TERMINATED)
    if pod["metadata"]["deletionGracePeriodSeconds"]:  # otherwise only a finalizer keeps it
        options = {"gracePeriodSeconds": 0, "preconditions": {"uid": pod["metadata"]["uid"]}}
        cluster.call("DELETE", _path_of(cluster, pod), options)


def _report(cluster, pod, phase, state, **fields):
    now, ready = _now(), str(phase == "Running")
    status = {
        "phase": phase,
        "startTime": pod["status"].get("startTime", now),
        "conditions": [
            {"type": kind, "status": ready, "lastTransitionTime": now}
            for kind in ("ContainersReady", "Ready")
        ],
        "containerStatuses": [_status_of(each, state) for each in pod["spec"]["containers"]],
        **fields,
    }
    # A test may end a pod at any time, and the pod must not start again after that.
    has_ended = phase in ("Succeeded", "Failed")
    guard = "uid" if has_ended else "resourceVersion"
    patch = {"metadata": {guard: pod["metadata"][guard]}, "status": status}
    path = f"{_path_of(cluster, pod)}/status"
    cluster.api.request("PATCH", path, patch, content_type=STRATEGIC_PATCH, timeout=120)


def _status_of(container, state):
    is_running = "running" in state
    return {
        "name": container["name"],
        "image": container["image"],
        "imageID": "",
        "ready": is_running,
        "started": is_running,
        "restartCount": 0,
        "state": state,
    }


@contextmanager
def _overtaken():
    """Leave for the next pass a pod that has gone or changed, or an API server that is away."""
    try:
        yield
    except ApiError as error:
        is_replaced = error.status == 422 and "metadata.uid" in str(error)
        if not (error.status in (404, 409) or is_replaced or error.is_transient):
            raise


def _path_of(cluster, pod):
    return cluster.path("Pod", pod["metadata"]["name"], namespace=pod["metadata"]["namespace"])


def _now():
    return datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
