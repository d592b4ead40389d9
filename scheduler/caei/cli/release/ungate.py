"""Taking our gate off every pod, without a market."""

import re
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from msgspec.structs import replace

from caei.errors import CaeiError, InputError
from caei.kube import names
from caei.kube.client.api import Api, decode
from caei.kube.client.lists import list_objects
from caei.kube.client.resources import PODS, Object, Resource
from caei.kube.client.writes import PodChangedError, Writer
from caei.kube.objects import schema
from caei.kube.objects.pods import Pod, pod_record

_WRITERS = 8
_ATTEMPTS = 5


def is_installed(api: Api, place: str) -> bool:
    """Whether the Deployment NAMESPACE/NAME exists, and is not being deleted."""
    if not re.fullmatch("[a-z0-9-]+/[a-z0-9.-]+", place):
        raise InputError(f"{place!r} is not NAMESPACE/NAME")
    namespace, name = place.split("/")
    answer = api.get(f"{Resource('deployments', 'apps').path(namespace)}/{name}")
    return answer is not None and decode(answer, Object).metadata.deletion_timestamp is None


def gated_pods(api: Api, namespace: str | None) -> Iterator[Pod]:
    """The pods that have our gate, and are not being deleted."""
    pending = {"fieldSelector": "status.phase=Pending"}
    records = map(pod_record, list_objects(api, PODS.path(namespace), schema.Pod, pending))
    return (pod for pod in records if pod.is_gated and not pod.is_terminating)


def release(api: Api, namespace: str | None, quiet_seconds: float) -> tuple[int, dict[str, str]]:
    """Ungate until no gated pod has appeared for a while. Returns the count, and what failed."""
    writer = Writer(api, writes_per_second=1000)
    attempts: dict[str, int] = {}
    failures: dict[str, str] = {}
    released, quiet_since = 0, time.monotonic()

    def ungate(pod: Pod) -> bool:
        attempts[pod.uid] = attempts.get(pod.uid, 0) + 1
        try:
            if pod.nominated_to:
                with suppress(CaeiError):  # kube-scheduler overrules it in the end
                    pod = replace(pod, version=writer.nominate(pod, None))
            stale = [names.WAITING] * bool(pod.waiting) + [names.NODE] * pod.is_announced
            writer.ungate(pod, dict.fromkeys(stale))
        except CaeiError as error:
            failures[pod.uid] = f"{pod}: " + (
                "it keeps changing" if isinstance(error, PodChangedError) else str(error)
            )
            return False
        return True

    with ThreadPoolExecutor(_WRITERS) as pool:
        while True:
            remaining = list(gated_pods(api, namespace))
            if pods := [pod for pod in remaining if attempts.get(pod.uid, 0) < _ATTEMPTS]:
                released += sum(pool.map(ungate, pods))
                quiet_since = time.monotonic()
            elif time.monotonic() - quiet_since >= quiet_seconds:
                return released, {pod.uid: failures[pod.uid] for pod in remaining}
            time.sleep(0.3)
