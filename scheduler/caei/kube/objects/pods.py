"""Pods as small records that share their repeated values."""

import math
from collections.abc import Container, Mapping, Sequence
from datetime import datetime
from functools import lru_cache
from itertools import islice
from sys import intern

import msgspec
from msgspec import Struct
from msgspec.structs import replace

from caei.admission.model.constraints import ANY_TAINT, Constraints, Requirement, Term
from caei.admission.model.gang_topology import GangTopology
from caei.admission.model.jobs import Shape
from caei.admission.model.pod_rules import NO_RULES, PodRules
from caei.admission.model.waits import Wait
from caei.kube import names
from caei.kube.client.resources import Metadata, Named, version_number
from caei.kube.objects import schema
from caei.kube.objects.admitted import (
    Admitted,
    Identity,
    JobChoices,
    Kept,
    as_admitted,
    identity_of,
    read_admitted,
)
from caei.kube.objects.annotations import WaitingAnnotation, read_waiting
from caei.kube.objects.controls import NO_CONTROLS, Controls, controls_of
from caei.kube.objects.devices.pods import NO_CLAIMS, PodDevices, devices_of
from caei.kube.objects.gangs import Demand, Gang, gang_of, topology_of
from caei.kube.objects.health import UNREPORTED, Health, health_of
from caei.kube.objects.keys import ignored_keys, setting
from caei.kube.objects.operators.adapter import Membership
from caei.kube.objects.operators.schedulers import (
    POD_BY_POD,
    Binding,
    binding_of,
    without_last_gate,
)
from caei.kube.objects.placement.declared import (
    NOTHING_DECLARED,
    Declared,
    declared_by,
)
from caei.kube.objects.placement.sizes import (
    MAX_LABELS,
    MAX_RESOURCES,
    MAX_TOLERATIONS,
    past_a_limit,
    size_of_constraints,
)
from caei.kube.objects.preemption import checkpoint_interval
from caei.kube.objects.requests import effective_request
from caei.kube.objects.selectors import Selector
from caei.kube.objects.sharing import shared
from caei.kube.objects.times import NO_RUN_TIME, RunTime, run_time_of
from caei.kube.objects.topology import topology_faults
from caei.quantity import is_device

UNFINISHED = "status.phase!=Succeeded,status.phase!=Failed"
FINISHED = "status.phase!=Pending,status.phase!=Running,status.phase!=Unknown"
SCALE_UP_MESSAGE = "caei: its job is whole, and waits for more nodes"
_FEW_REQUIREMENTS = 64

Labels = tuple[tuple[str, str], ...]


class Drivers(Struct, frozen=True):
    """Which pods start other pods, and the part of the cluster that they may hold."""

    selectors: tuple[Selector, ...]
    share: float

    def share_for(self, labels: Mapping[str, str]) -> float:
        """The share of a pod with these labels: 1 unless it is a driver."""
        for selector in self.selectors:
            if all(each.matches(labels) for each in selector):
                return self.share
        return 1.0


NO_DRIVERS = Drivers((), 1.0)


class Pod(Struct, frozen=True, gc=False):
    """What the controller keeps of a pod."""

    uid: str
    namespace: str
    name: str
    version: str
    shape: Shape  # the cache adds what follows from `declared`, and from other pods' selectors
    labels: Labels = ()
    declared: Declared = NOTHING_DECLARED
    blocker: Wait | None = None  # from the cache: why no node can take it yet
    created: float = 0.0
    arrival: int = 0  # timestamps have whole seconds; the version at first sight orders within one
    priority: int = 0
    gates: tuple[str, ...] = ()
    gang: Gang | None = None
    waiting: WaitingAnnotation | None = None
    bound_to: str = ""
    nominated_to: str = ""
    admitted_to: str = ""
    is_announced: bool = False  # gated, yet it has the annotation that names its node
    started: float | None = None  # when an admitted pod was bound
    outcome: str = ""  # Succeeded or Failed, once it has finished
    is_permanent: bool = False  # a service, or a driver that waits for other pods
    has_annotations: bool = False
    obstacle: str = ""  # why an ungated pod may never be bound
    job: str = ""  # NAMESPACE/UID of the Job that controls it
    may_preempt: bool = True
    grace: int = 0
    deleted_by: float | None = None  # when its grace period ends
    checkpoint_interval: float | None = None
    topology: GangTopology | None = None
    binding: Binding = POD_BY_POD
    devices: PodDevices = NO_CLAIMS
    asking_since: float | None = None  # while it is gated, and asks the autoscaler for a node
    ignored_keys: str = ""  # while it is gated: what its owner is to be told
    identity: Identity | None = None  # while it is gated
    first_labels: Labels = ()  # those that it was admitted with
    bought: Demand | None = None  # its charge at its admission, if that recorded it
    job_choices: JobChoices | None = None  # at its admission
    run_time: RunTime = NO_RUN_TIME  # while it is gated: what its own keys declare
    is_service: bool = False
    deadline: int | None = None  # its `activeDeadlineSeconds`
    ends_by: float = math.inf  # once it is bound: when that and its grace period are over
    gang_ends: float = math.inf  # as its admission recorded it
    controls: Controls = NO_CONTROLS  # its own; the cache adds its owners'
    kept: tuple[Kept, ...] = ()  # as its admission recorded it
    parent: str = ""  # like `job`, for a controller of any kind
    health: Health = UNREPORTED  # once it is admitted and bound

    def __str__(self) -> str:
        return f"{self.namespace}/{self.name}"

    @property
    def requested(self) -> Mapping[str, int]:
        """What its containers ask for, without the devices that it claims."""
        return self.shape.demand if self.devices.requested is None else dict(self.devices.requested)

    @property
    def charge(self) -> Demand:
        """The most that it takes of each resource, its devices included, as of its admission."""
        if self.bought is not None:
            return self.bought
        amounts = sorted(self.shape.charge.items())
        return tuple(each for each in amounts if not each[0].startswith(names.BUNDLE_PREFIX))

    @property
    def membership(self) -> Membership:
        """Its place in a gang that an owner declares, which it must have."""
        assert self.gang is not None
        assert self.gang.membership is not None
        return self.gang.membership

    @property
    def is_terminating(self) -> bool:
        return self.deleted_by is not None

    @property
    def is_gated(self) -> bool:
        return names.GATE in self.gates


def pod_record(
    pod: schema.Pod,
    drivers: Drivers = NO_DRIVERS,
    arrival: int | None = None,
    ignored: Container[str] = (),
    user_keys: Sequence[str] = (),
) -> Pod:
    """A pod's record. `arrival` is that of an earlier record; `ignored` are gang adapters."""
    pod = without_last_gate(pod)
    live, record = pod, read_admitted(pod)
    pod = as_admitted(pod, record) if record else pod
    meta, spec, labels = pod.metadata, pod.spec, _labels_of(live.metadata)
    gates = _shared_gates(spec.scheduling_gates)
    admitted_to = "" if gates else intern(meta.annotations.get(names.NODE, ""))
    is_ours, version = bool(gates or admitted_to), meta.resource_version
    share = drivers.share_for(meta.labels) if is_ours else 1.0
    request = effective_request(pod)
    past_limit = past_a_limit(pod, len(request))
    constraints = _constraints(pod, share, past_limit) if is_ours else None
    declared = declared_by(pod, None if past_limit else constraints, past_limit)
    waiting = meta.annotations.get(names.WAITING)
    owner, gang = meta.owner, gang_of(pod, ignored)
    is_controlled = owner.controller and live.metadata.owner.uid == owner.uid  # and not let go of
    parent = intern(f"{meta.namespace}/{owner.uid}") if is_controlled else ""
    created = _shared_time(meta.creation_timestamp) if meta.creation_timestamp else 0.0
    deadline = spec.active_deadline_seconds and max(1, min(spec.active_deadline_seconds, 2**31))
    grace = min(spec.termination_grace_period_seconds, 2**31)
    controls = controls_of(live.metadata, user_keys)
    if record and record.user:
        controls = shared(replace(controls, user=record.user))
    return Pod(
        uid=meta.uid,
        namespace=intern(meta.namespace),
        name=meta.name,
        version=version,
        shape=shared_shape(_cut_short(request), _lighter(constraints, spec.node_name)),
        labels=labels,
        declared=declared,
        created=created,
        arrival=arrival or version_number(version),
        priority=spec.priority,
        gates=gates,
        gang=gang,
        waiting=None if waiting is None else read_waiting(waiting),
        bound_to=intern(spec.node_name),
        nominated_to=intern(pod.status.nominated_node_name),
        admitted_to=admitted_to,
        is_announced=names.GATE in gates and names.NODE in meta.annotations,
        started=_bound_at(pod) or created if admitted_to and spec.node_name else None,
        outcome=pod.status.phase if pod.status.phase in ("Succeeded", "Failed") else "",
        is_permanent=share < 1
        or bool(record and record.driver)
        or owner.kind in names.SERVICE_OWNERS,
        has_annotations=bool(meta.annotations),
        obstacle="" if gates or spec.node_name else _obstacle(pod),
        job=parent if (owner.api_version, owner.kind) == ("batch/v1", "Job") else "",
        may_preempt=spec.preemption_policy != "Never",
        grace=grace,
        deleted_by=meta.deletion_timestamp.timestamp() if meta.deletion_timestamp else None,
        checkpoint_interval=checkpoint_interval(setting(meta, names.CHECKPOINT_INTERVAL)),
        topology=topology_of(meta, gang),
        binding=binding_of(live),
        devices=devices_of(pod),
        asking_since=_asking_since(pod) if gates else None,
        ignored_keys=ignored_keys(meta, "pod", topology_faults(meta, bool(gang))) if gates else "",
        identity=identity_of(meta) if gates else None,
        first_labels=_labels_of(meta) if record and meta.labels != live.metadata.labels else labels,
        bought=shared(tuple(sorted(record.charge.items()))) if record else None,
        job_choices=shared(record.job) if record else None,
        run_time=run_time_of(meta) if gates else NO_RUN_TIME,
        is_service=owner.kind in names.SERVICE_OWNERS,
        deadline=deadline or None,
        ends_by=_gone_by(pod, deadline + grace) if deadline and spec.node_name else math.inf,
        gang_ends=(record and record.gang_ends) or math.inf,
        controls=controls,
        kept=record.kept if record else (),
        parent=parent,
        health=health_of(pod.status) if admitted_to and spec.node_name else UNREPORTED,
    )


def admitted_as(
    pod: Pod,
    job: JobChoices | None,
    user: str,
    gang_ends: float = math.inf,
    kept: tuple[Kept, ...] = (),
) -> str:
    """What a gated pod's admission records."""
    assert pod.identity is not None
    annotations, tolerations = dict(pod.identity.annotations), pod.shape.constraints.tolerations
    owner, charge = pod.identity.owner, dict(pod.charge)
    record = Admitted(
        dict(pod.labels),
        annotations,
        owner,
        len(tolerations),
        pod.shape.constraints.is_driver,
        charge,
        job,
        gang_ends if pod.gang and gang_ends < math.inf else None,
        user,
        kept,
    )
    return msgspec.json.encode(record).decode()


def as_if_managed(pod: schema.Pod) -> schema.Pod:
    """A pod as caei would have it: gated if it has no node, or admitted if it is batch work."""
    meta, spec, gate = pod.metadata, pod.spec, Named(names.GATE)
    is_placed = spec.node_name or names.NODE in meta.annotations
    if not is_placed and gate not in spec.scheduling_gates:
        spec = replace(spec, scheduling_gates=(*spec.scheduling_gates, gate))
    if spec.node_name and meta.owner.kind not in names.SERVICE_OWNERS:
        meta = replace(meta, annotations={names.NODE: spec.node_name, **meta.annotations})
    return replace(pod, metadata=meta, spec=spec)


def _constraints(pod: schema.Pod, driver_share: float, past_limit: Wait | None) -> Constraints:
    if past_limit:  # so it waits
        return Constraints((), None, pod.spec.tolerations[:MAX_TOLERATIONS], driver_share)
    return pod.spec.constraints(driver_share)


def _lighter(constraints: Constraints | None, node: str) -> Constraints | None:
    """A bound pod's constraints, with long ones replaced by the name of its node.

    Every round reads them, so long ones would cost time for as long as the pod runs.
    """
    if constraints and node and size_of_constraints(constraints) > _FEW_REQUIREMENTS:
        here = Term(match_fields=(Requirement("metadata.name", "In", (node,)),))
        return Constraints((), (here,), ANY_TAINT, constraints.driver_share)
    return constraints


def _cut_short(request: Mapping[str, int]) -> Demand:
    if len(request) <= MAX_RESOURCES:
        return tuple(request.items())
    return tuple(sorted(request.items(), key=lambda each: is_device(each[0]))[:MAX_RESOURCES])


def _labels_of(meta: Metadata) -> Labels:
    return _shared_labels(tuple(islice(meta.labels.items(), MAX_LABELS)))


@lru_cache(maxsize=1024)
def _shared_labels(labels: Labels) -> Labels:
    return tuple(map(shared, labels))


_shared_time = lru_cache(maxsize=1024)(datetime.timestamp)


@lru_cache(maxsize=64)
def _shared_gates(gates: tuple[Named, ...]) -> tuple[str, ...]:
    return tuple(gate.name for gate in gates)


@lru_cache(maxsize=16384)
def shared_shape(
    demand: Demand,
    constraints: Constraints | None,
    pod_rules: PodRules = NO_RULES,
    may_take: Demand = (),
) -> Shape:
    """One object for equal shapes."""
    amounts = {intern(good): amount for good, amount in demand}
    return Shape(amounts, shared(constraints or Constraints()), pod_rules, dict(may_take))


def _bound_at(pod: schema.Pod) -> float | None:
    for each in pod.status.conditions:
        if each.type == "PodScheduled" and each.last_transition_time:
            return each.last_transition_time.timestamp()
    return None


def _gone_by(pod: schema.Pod, seconds: int) -> float:
    """When a pod should be gone, by its run time or its deletion, whichever is sooner."""
    meta, status = pod.metadata, pod.status
    deleted_by = meta.deletion_timestamp.timestamp() if meta.deletion_timestamp else math.inf
    seen = status.start_time.timestamp() if status.start_time else _bound_at(pod)
    created = meta.creation_timestamp.timestamp() if meta.creation_timestamp else 0.0
    return min((seen or created) + seconds, deleted_by)


def _asking_since(pod: schema.Pod) -> float | None:
    for each in pod.status.conditions:
        if each.message == SCALE_UP_MESSAGE:
            return each.last_transition_time.timestamp() if each.last_transition_time else 0.0
    return None


def _obstacle(pod: schema.Pod) -> str:
    for each in (each for each in pod.status.conditions if each.message != SCALE_UP_MESSAGE):
        if each.type == "PodScheduled" and each.reason in ("Unschedulable", "SchedulerError"):
            return each.message or each.reason
    # kube-scheduler says when it gives up. Another scheduler may not even exist.
    if pod.spec.scheduler_name != "default-scheduler":
        return f"the scheduler {pod.spec.scheduler_name!r} has not bound it"
    return ""
