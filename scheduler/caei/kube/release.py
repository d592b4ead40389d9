"""Taking our gate off every pod, without a market."""

import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from caei.errors import CaeiError
from caei.kube.api import Api
from caei.kube.records import Pod, pod_record
from caei.kube.watch import list_pods
from caei.kube.writes import PodChangedError, Writer

_WRITERS = 8
_ATTEMPTS = 5


def gated_pods(api: Api, namespace: str | None) -> Iterator[Pod]:
    records = map(pod_record, list_pods(api, namespace, {"fieldSelector": "status.phase=Pending"}))
    return (pod for pod in records if pod and pod.is_gated and not pod.is_ending)


def release(api: Api, namespace: str | None, quiet_seconds: float) -> tuple[int, dict[str, str]]:
    """Go on until no gated pod has appeared for a while. Gives the count, and what failed."""
    writer = Writer(api, writes_per_second=1000)
    attempts: dict[str, int] = {}
    failures: dict[str, str] = {}
    released, quiet_since = 0, time.monotonic()

    def ungate(pod: Pod) -> bool:
        attempts[pod.uid] = attempts.get(pod.uid, 0) + 1
        try:
            if pod.nominated_to:
                with suppress(CaeiError):  # kube-scheduler overrules it in the end
                    pod = writer.nominate(pod, None)
            writer.ungate(pod, {})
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
