"""What a user can learn of their jobs from their own namespace and the status ConfigMap."""

import time
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

import msgspec

from caei.admission.model.jobs import Job, Shape
from caei.admission.model.waits import Reason, Wait
from caei.kube import names
from caei.kube.cache.cluster import ClusterCache
from caei.kube.cache.gangs.grouping import gang_key
from caei.kube.client.api import Api, ApiError
from caei.kube.client.resources import JOBS, PODS, Object, Resource
from caei.kube.client.watch import list_objects
from caei.kube.objects import schema
from caei.kube.objects.gangs import gang_of
from caei.kube.objects.operators import ADAPTERS
from caei.kube.objects.pods import Pod, pod_record
from caei.kube.objects.status import Status, digest, read_status
from caei.quantity import format_amount, units_per_whole


@dataclass(frozen=True)
class JobStatus:
    """Whether one job waits, why, and what it costs."""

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
        if not first.gang or len(self.pods) == 1:
            return first.name
        return (first.gang.membership or first.gang).name


class JobReader:
    """Reads a namespace's pods and the published status, with the user's own rights."""

    def __init__(self, api: Api, namespace: str | None, status_map: str) -> None:
        self.status: Status | None = None
        self.status_error = ""
        try:
            self.status = read_status(api, status_map)
        except ApiError as error:
            if error.status != 403:
                raise
            self.status_error = f"you may not read the ConfigMap {status_map}"
        self.pods = list(list_objects(api, PODS.path(namespace), schema.Pod))
        self._owners: list[schema.Job] = []
        self._declared: list[tuple[Resource, Object]] = []
        gangs = list(filter(None, map(gang_of, self.pods)))
        if gangs:
            with suppress(ApiError):  # they only tell when a gang needs fewer pods than its size
                self._owners = list(list_objects(api, JOBS.path(namespace), schema.Job))
        for source in {
            each.membership.source for each in gangs if each.membership
        } & ADAPTERS.keys():
            for _, resource, fields, _ in ADAPTERS[source].kinds:
                with suppress(ApiError, msgspec.ValidationError):
                    found = list_objects(api, resource.path(namespace), fields)
                    self._declared += ((resource, each) for each in found)

    def jobs(self) -> list[JobStatus]:
        """Waiting jobs and then admitted ones, each oldest first."""
        cache = ClusterCache()
        cache.load_pods(self.pods)
        for owner in self._owners:
            cache.jobs.put(owner)
        for resource, declared in self._declared:
            cache.gang_owners[resource].put(declared)
        cache.set_time(time.time())
        admitted: dict[str, list[tuple[Pod, schema.Pod]]] = {}
        for each in self.pods:
            if (pod := pod_record(each)).admitted_to and not pod.outcome:
                gang = pod.gang and gang_key(pod.namespace, pod.gang.name, pod.gang.owners)
                admitted.setdefault(gang or pod.uid, []).append((pod, each))
        view = cache.view()
        jobs: list[tuple[Job, Wait | None]] = [(job, None) for job in view.snapshot.jobs]
        found = [
            self._waiting(cache.pods_of(job.key), wait) for job, wait in [*jobs, *view.blocked]
        ]
        found += [self._admitted(members) for members in admitted.values()]
        return sorted(found, key=lambda s: (s.is_admitted, s.pods[0].created, s.pods[0].arrival))

    def _waiting(self, pods: Sequence[Pod], wait: Wait | None) -> JobStatus:
        costs, annotation = self._costs(pods), pods[0].waiting
        if wait is not None:
            return JobStatus(pods, False, wait.reason, wait.message, costs)
        if annotation and annotation.reason:
            lack = self._lack(pods) if annotation.reason == Reason.RESERVED else ""
            return JobStatus(
                pods, False, annotation.reason, f"{lack}; {annotation.message}".lstrip("; "), costs
            )
        if self.status is None:
            return JobStatus(pods, False, "waiting", "it has not been admitted yet", costs)
        is_dear = self.status.incomes == "job" and sum((costs or {}).values()) > 1 + 1e-9
        reason = Reason.PRICED_OUT if is_dear else Reason.NO_ROOM
        return JobStatus(pods, False, reason, self._lack(pods), costs)

    def _admitted(self, members: list[tuple[Pod, schema.Pod]]) -> JobStatus:
        pods = [pod for pod, _ in members]
        try:
            paid = msgspec.json.decode(
                members[0][1].metadata.annotations.get(names.COST, ""), type=float
            )
        except msgspec.DecodeError:
            paid = None
        if obstacle := next(filter(None, (pod.obstacle for pod in pods)), ""):
            return JobStatus(pods, True, "unschedulable", obstacle, self._costs(pods), paid)
        nodes = sorted({pod.bound_to or pod.admitted_to for pod in pods})
        where = nodes[0] if len(nodes) == 1 else f"{len(nodes)} nodes"
        return JobStatus(pods, True, "admitted", f"admitted to {where}", self._costs(pods), paid)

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
        """What a job lacks, in words, judged from the published free room."""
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
