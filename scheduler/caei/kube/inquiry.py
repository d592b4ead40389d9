"""What a user can learn of their jobs from their own namespace and the status ConfigMap."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import msgspec

from caei.admission.model import Job, Reason, Shape, Wait
from caei.kube import names, wire
from caei.kube.api import Api, ApiError
from caei.kube.ledger import Ledger
from caei.kube.records import Pod, pod_record
from caei.kube.status import Status, digest, read_status
from caei.kube.watch import list_pods
from caei.quantity import format_amount, units_per_whole


@dataclass(frozen=True)
class Standing:
    """Where one job stands."""

    pods: Sequence[Pod]
    is_admitted: bool
    reason: str
    message: str
    costs: Mapping[str, float] | None  # by good, at current prices; None if there are no prices
    paid: float | None = None

    @property
    def cost(self) -> float | None:
        if self.is_admitted or self.costs is None:
            return self.paid
        return sum(self.costs.values())

    @property
    def name(self) -> str:
        first = self.pods[0]
        return first.gang.name if first.gang and len(self.pods) > 1 else first.name


class Inquiry:
    def __init__(self, api: Api, namespace: str | None, status_map: str) -> None:
        self.status: Status | None = None
        self.status_error = ""
        try:
            self.status = read_status(api, status_map)
        except ApiError as error:
            if error.status != 403:
                raise
            self.status_error = f"you may not read the ConfigMap {status_map}"
        self.pods = list(list_pods(api, namespace, {}))

    def standings(self) -> list[Standing]:
        """Waiting jobs and then admitted ones, each oldest first."""
        ledger = Ledger()
        finished = ledger.finished_gang_pods("finished")
        admitted: dict[object, list[tuple[Pod, wire.Pod]]] = {}
        for each in self.pods:
            ledger.pods.put(each)
            if (pod := pod_record(each)) is None:
                finished.put(each)
            elif pod.admitted_to:
                gang = pod.gang and (
                    pod.namespace,
                    pod.gang.name,
                    pod.gang.started_with or pod.gang.owner,
                )
                admitted.setdefault(gang or pod.uid, []).append((pod, each))
        view = ledger.view()
        jobs: list[tuple[Job, Wait | None]] = [(job, None) for job in view.snapshot.jobs]
        found = [self._waiting(ledger.pods_of(job.key), wait) for job, wait in [*jobs, *view.held]]
        found += [self._admitted(members) for members in admitted.values()]
        return sorted(found, key=lambda s: (s.is_admitted, s.pods[0].created, s.pods[0].arrival))

    def _waiting(self, pods: Sequence[Pod], wait: Wait | None) -> Standing:
        costs, note = self._costs(pods), pods[0].note
        if wait is not None:
            return Standing(pods, False, wait.reason, wait.message, costs)
        if note and note.reason:
            lack = self._lack(pods) if note.reason == Reason.RESERVED else ""
            return Standing(pods, False, note.reason, f"{lack}; {note.message}".lstrip("; "), costs)
        if self.status is None:
            return Standing(pods, False, "waiting", "it has not been admitted yet", costs)
        is_dear = self.status.incomes == "job" and sum((costs or {}).values()) > 1 + 1e-9
        reason = Reason.PRICED_OUT if is_dear else Reason.NO_ROOM
        return Standing(pods, False, reason, self._lack(pods), costs)

    def _admitted(self, members: list[tuple[Pod, wire.Pod]]) -> Standing:
        pods = [pod for pod, _ in members]
        try:
            paid = msgspec.json.decode(
                members[0][1].metadata.annotations.get(names.COST, ""), type=float
            )
        except msgspec.DecodeError:
            paid = None
        if obstacle := next(filter(None, (pod.obstacle for pod in pods)), ""):
            return Standing(pods, True, "unschedulable", obstacle, self._costs(pods), paid)
        nodes = sorted({pod.bound_to or pod.admitted_to for pod in pods})
        where = nodes[0] if len(nodes) == 1 else f"{len(nodes)} nodes"
        return Standing(pods, True, "admitted", f"admitted to {where}", self._costs(pods), paid)

    def _costs(self, pods: Sequence[Pod]) -> dict[str, float] | None:
        if self.status is None:
            return None
        costs: dict[str, float] = {}
        for shape, count in Counter(pod.shape for pod in pods).items():
            rule = digest(shape.constraints)
            pools = [pool.prices for pool in self.status.pools.values() if rule in pool.members]
            for good, amount in shape.demand.items():
                price = sum(prices.get(good, 0) for prices in (self.status.prices, *pools))
                whole = min(amount, 10**30) / units_per_whole(good)
                costs[good] = costs.get(good, 0) + count * price * whole
        return costs

    def _lack(self, pods: Sequence[Pod]) -> str:
        shapes: dict[Shape, None] = dict.fromkeys(pod.shape for pod in pods)
        for shape in shapes if self.status else ():
            assert self.status is not None
            most = self.status.most_free.get(digest(shape.constraints), {})
            short = [(g, n) for g, n in shape.demand.items() if n > most.get(g, n)]
            if short:
                amounts = (format_amount(good, n, "free ") for good, n in short[::-1])
                return f"no node has {' or '.join(amounts)}"
        if len(pods) > 1:
            return f"there is no room for all its {len(pods)} pods at once"
        return "no node that is open to it has room for all that it needs"
