"""Watching a namespace's limit at every instant: after each event of the pods' watch."""

import threading
from collections import Counter

from caei.kube.client.resources import PODS, Store
from caei.kube.client.watch import Watch
from caei.kube.objects import schema
from caei.kube.objects.pods import UNFINISHED
from caei.quantity import parse_quantity
from caei.simulator.workload import GPU
from caei.supervisor import Supervisor


class Peaks:
    """The most that each namespace's ungated pods have asked for at once. A claim is one GPU."""

    def __init__(self, api):
        self.of, self._pods, self._stop = Counter(), {}, threading.Event()
        store = Store("uid", self._put, self._drop, self._keep)
        self._watch = Watch(api, PODS, schema.Pod, store, {"fieldSelector": UNFINISHED})
        Supervisor().start("peaks", self._watch.step, self._stop)

    def close(self):
        self._stop.set()

    def _put(self, pod):
        meta, spec = pod.metadata, pod.spec
        self._drop(meta.uid)
        if not (spec.scheduling_gates or (meta.deletion_timestamp and not spec.node_name)):
            asked = Counter({(meta.namespace, GPU): len(spec.resource_claims)})
            for good, amount in (spec.containers[0].resources.requests or {}).items():
                asked[meta.namespace, good] += parse_quantity(amount)
            self._pods[meta.uid] = asked
            if self._watch.is_current:  # a list shows new pods before it drops the old
                self.of |= sum(self._pods.values(), Counter())

    def _drop(self, uid):
        self._pods.pop(uid, None)

    def _keep(self, uids):
        self._pods = {uid: asked for uid, asked in self._pods.items() if uid in uids}
