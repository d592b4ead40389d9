"""Our decisions on a random scenario, judged by the real kube-scheduler."""

import json
import time
from collections import Counter, defaultdict
from contextlib import closing
from dataclasses import dataclass, field

from caei.kube.names import WAITING
from tests.support import placement
from tests.support.cluster import is_gated, name_of
from tests.support.controller import Controller
from tests.support.placement import HOST, ZONE
from tests.support.scenario import LOCAL_DRIVER, TEAM, Scenario

_QUIET_SECONDS = 2.5  # longer than kube-scheduler's first backoff, and its look at new volumes


@dataclass
class Verdict:
    counts: Counter = field(default_factory=Counter)
    features: Counter = field(default_factory=Counter)  # of the pods admitted, and of those left
    reasons: Counter = field(default_factory=Counter)
    disagreements: list = field(default_factory=list)
    off_plan: list = field(default_factory=list)


class _Trial:
    def __init__(self, cluster, seed, size, kind):
        self.cluster = cluster
        self.namespaces = [cluster.add_namespace(labels={TEAM: team}) for team in "01"]
        self.scenario = kind(seed, self.namespaces, size)
        self._provisioned = set()

    def listed(self, kind):
        paths = (self.cluster.path(kind, namespace=each) for each in self.namespaces)
        return [item for path in paths for item in self.cluster.call("GET", path)["items"]]

    def pods(self):
        """The scenario's, after playing the CSI drivers: a claim with a node gets its volume."""
        for claim in self.listed("PersistentVolumeClaim"):
            meta, spec = claim["metadata"], claim["spec"]
            node = meta.get("annotations", {}).get("volume.kubernetes.io/selected-node")
            if node and meta["uid"] not in self._provisioned:
                self._provisioned.add(meta["uid"])
                labels = self.cluster.call("GET", f"/api/v1/nodes/{node}")["metadata"]["labels"]
                is_local = spec["storageClassName"].endswith("lvm")
                self.cluster.create(
                    placement.volume(
                        f"pvc-{meta['uid']}",
                        (HOST, node) if is_local else (ZONE, labels[ZONE]),
                        spec["storageClassName"],
                        size=5,
                        driver=LOCAL_DRIVER if is_local else placement.DRIVER,
                        claimRef={key: meta[key] for key in ("namespace", "name", "uid")},
                    )
                )
        return {name_of(p): p for p in self.listed("Pod") if name_of(p) in self.scenario.features}

    def settled(self, is_done, quiet=_QUIET_SECONDS, seconds=60):
        """The pods, once each is done and nothing has changed for a while, or time is up."""
        deadline, before = time.monotonic() + seconds, None
        while True:
            pods, now = self.pods(), time.monotonic()
            state = {name: (is_gated(pod), _node_of(pod)) for name, pod in pods.items()}
            if state != before:
                before, since = state, now
            if now > deadline or (now >= since + quiet and all(map(is_done, pods.values()))):
                return pods
            time.sleep(0.2)

    def bound_by_hand(self, pods, quiet):
        """Ungate some pods, and give the names of those that are bound. Then delete them."""
        places = {name_of(pod): pod["metadata"]["namespace"] for pod in pods}
        for name, namespace in places.items():
            self.cluster.patch(name, {"spec": {"schedulingGates": []}}, namespace=namespace)

        def is_judged(pod):
            return name_of(pod) not in places or _node_of(pod) or _refusal(pod)

        after = self.settled(is_judged, 0)
        if any(_node_of(after[name]) for name in places):  # that may let the others in
            after = self.settled(is_judged, quiet)
        assert all(map(is_judged, after.values()))
        for name in sorted(places, key=lambda name: bool(_node_of(after[name]))):
            self.cluster.delete(name, namespace=places[name])
        return {name: _node_of(after[name]) for name in places if _node_of(after[name])}


def judge(cluster, seed, verdict, size=250, kind=Scenario, **config):
    """Run one scenario, and add its outcome to the verdict."""
    trial = _Trial(cluster, seed, size, kind)
    features = trial.scenario.features
    cluster.create(*trial.scenario.setting, threads=4)
    for namespace in trial.namespaces:
        cluster.await_claims(namespace)
    # Half wait when the controller starts, and half arrive while it admits.
    cluster.create(*trial.scenario.pods[: size // 2], threads=4)
    config |= {"interval": 0.2, "statusConfigMap": ""}
    with closing(Controller(cluster.directory, cluster.kubeconfig, **config)) as controller:
        controller.wait_until_ready()
        cluster.create(*trial.scenario.pods[size // 2 :], threads=4)
        before = None
        while before != (admitted := controller.logged("admitted")):
            before = admitted
            controller.settle()  # on a busy machine, a round may outlast the quiet
            pods = trial.settled(lambda pod: is_gated(pod) or _node_of(pod))
        assert controller.metric("caei_fallbacks_total") == 0, controller.output[-3000:]
        assert '"level": "error"' not in controller.output, controller.output[-3000:]
    plan = {line["pod"].partition("/")[2]: line["node"] for line in controller.logged("admitted")}

    def disagree(name, what):
        verdict.disagreements.append(f"seed {seed}, {name} ({', '.join(features[name])}): {what}")

    jobs = defaultdict(list)
    for name, pod in pods.items():
        verdict.counts["pods"] += 1
        verdict.features.update((each, not is_gated(pod)) for each in features[name])
        jobs[pod["metadata"].get("labels", {}).get("caei.dev/gang", "")].append(pod)
        if is_gated(pod):
            verdict.reasons[
                json.loads(pod["metadata"].get("annotations", {}).get(WAITING, "{}")).get("reason")
            ] += 1
            continue
        verdict.counts.update(admitted=1, on_plan=_node_of(pod) == plan[name])
        if not _node_of(pod):
            disagree(name, f"admitted to {plan[name]}, but {_refusal(pod)}")
            cluster.delete(name, namespace=pod["metadata"]["namespace"])
        elif _node_of(pod) != plan[name]:
            verdict.off_plan.append(f"seed {seed}, {name} ({', '.join(features[name])})")

    for name, node in trial.bound_by_hand(list(filter(is_gated, jobs.pop("", []))), 0).items():
        disagree(name, f"left waiting, but bound to {node} by hand")
    for members in jobs.values():
        if waiting := list(filter(is_gated, members)):
            verdict.counts["gangs left"] += 1
            if len(waiting) < len(members):
                disagree(name_of(waiting[0]), "its gang started in part")
            elif len(nodes := trial.bound_by_hand(waiting, _QUIET_SECONDS)) == len(members):
                disagree(name_of(waiting[0]), f"its gang was left waiting, but bound to {nodes}")


def _node_of(pod):
    return pod["spec"].get("nodeName")


def _refusal(pod):
    conditions = pod["status"].get("conditions", ())
    return next((c["message"] for c in conditions if c.get("reason") == "Unschedulable"), "")
