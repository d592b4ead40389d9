"""Slices, classes and claims as small records."""

from collections import Counter
from collections.abc import Iterator, Sequence
from fractions import Fraction
from sys import intern

from msgspec import Struct

from caei.admission.model.constraints import Taint, Term, Toleration
from caei.kube.objects.devices import schema
from caei.kube.objects.devices.values import Properties, Value, quantity, version
from caei.kube.objects.requests import thousandths
from caei.kube.objects.sharing import shared

PoolId = tuple[str, str]  # its driver and its name
Counters = tuple[tuple[tuple[str, str], int], ...]  # amounts, by set and name
ALL = 0  # as a count
CLASS_PREFIX = "deviceclass.resource.kubernetes.io/"  # with its name, any class's extended resource
MAX_DEVICES = 32  # of one claim: the API's limit


class Device(Struct, frozen=True, gc=False):
    """A device of a ResourceSlice."""

    name: str
    node: str  # empty if several can reach it
    properties: Properties
    taints: tuple[Taint, ...]
    counters: Counters
    is_exclusive: bool  # one claim gets all of it, and at once


class Slice(Struct, frozen=True):
    """A ResourceSlice."""

    pool: PoolId
    generation: int
    slices: int  # in the pool
    devices: tuple[Device, ...]
    counters: Counters


class DeviceClass(Struct, frozen=True):
    """A DeviceClass."""

    selectors: tuple[str, ...]
    extended_resource: str
    created: float


class Match(Struct, frozen=True):
    """A constraint between the devices of one claim."""

    number: int  # within the claim
    attribute: str
    is_distinct: bool


class Subrequest(Struct, frozen=True, cache_hash=True):
    """One way to meet a request."""

    class_name: str
    count: int = 1
    selectors: tuple[str, ...] = ()
    tolerations: tuple[Toleration, ...] = ()
    matches: tuple[Match, ...] = ()
    extended_resource: str = ""  # if the pod asks for that, which a device plug-in may serve


Requests = tuple[tuple[Subrequest, ...], ...]  # of one claim; each has its subrequests in order


class Claim(Struct, frozen=True, gc=False):
    """A ResourceClaim."""

    requests: Requests
    unjudged: str  # what it uses that caei does not model
    is_deleted: bool
    devices: tuple[tuple[PoolId, str], ...] | None = None  # once allocated
    by_class: tuple[tuple[str, int], ...] = ()  # how many of those, by the class that it asked for
    nodes: tuple[Term, ...] | None = None  # that can reach them


def slice_record(each: schema.ResourceSlice) -> Slice:
    spec = each.spec
    pool, devices = (intern(spec.driver), spec.pool.name), (_device(d, spec) for d in spec.devices)
    counts = spec.pool.generation, spec.pool.resource_slice_count
    return Slice(pool, *counts, tuple(devices), _counters(spec.shared_counters))


def class_record(each: schema.DeviceClass) -> DeviceClass:
    created = each.metadata.creation_timestamp
    selectors = tuple(selector.cel.expression for selector in each.spec.selectors)
    return DeviceClass(
        selectors, each.spec.extended_resource_name, created.timestamp() if created else 0.0
    )


def claim_record(claim: schema.ResourceClaim) -> Claim:
    spec, allocation = claim.spec.devices, claim.status.allocation
    named = [dict(_subrequests(each)) for each in spec.requests]
    requests = tuple(
        tuple(_subrequest(*each, spec.constraints) for each in r.items()) for r in named
    )
    by_name = {name: each for request in named for name, each in request.items()}
    unjudged = next(filter(None, map(_unjudged, by_name.values())), "")
    unjudged = unjudged if all(requests) else "a claim has a request of an unknown form"
    # Admin access takes a device from nobody.
    requests = tuple(
        its
        for its, r in zip(requests, named, strict=True)
        if its and not any(s.admin_access for s in r.values())
    )
    known = shared(requests), unjudged, claim.metadata.deletion_timestamp is not None
    if allocation is None:
        return Claim(*known)
    results = [each for each in allocation.devices.results if not each.admin_access]
    devices = tuple(((intern(each.driver), each.pool), intern(each.device)) for each in results)
    by_class = Counter(
        by_name[r.request].device_class_name for r in results if r.request in by_name
    )
    nodes = allocation.node_selector.node_selector_terms if allocation.node_selector else None
    return Claim(*known, devices, shared(tuple(by_class.items())), shared(nodes))


def _device(device: schema.Device, spec: schema.SliceSpec) -> Device:
    def qualified(name: str) -> str:
        return intern(name if "/" in name else f"{spec.driver}/{name}")

    values = ((qualified(name), _value(each)) for name, each in sorted(device.attributes.items()))
    amounts = (
        (qualified(name), thousandths(each.value)) for name, each in sorted(device.capacity.items())
    )
    properties = Properties(
        intern(spec.driver),
        tuple(shared((name, value)) for name, value in values if value is not None),
        shared(tuple((name, quantity(Fraction(amount, 1000))) for name, amount in amounts)),
        device.allow_multiple_allocations,
    )
    has_groups = any(each.compatibility_groups for each in device.consumes_counters)
    return Device(
        intern(device.name),
        intern(spec.node_name or device.node_name),
        shared(properties),
        device.taints,
        shared(_counters(device.consumes_counters)),
        not (device.allow_multiple_allocations or device.binding_conditions or has_groups),
    )


def _value(attribute: schema.Attribute) -> Value | None:
    semver = attribute.version and version(attribute.version)
    values = attribute.number, attribute.flag, attribute.string, semver
    return next((each for each in values if each is not None), None)


def _counters(sets: Sequence[schema.Counters]) -> Counters:
    return tuple(
        ((each.name or each.counter_set, name), thousandths(amount.value))
        for each in sets
        for name, amount in sorted(each.counters.items())
    )


def _subrequests(request: schema.Request) -> Iterator[tuple[str, schema.Subrequest]]:
    """Each with the name that constraints and results know it by."""
    if request.exactly:
        yield request.name, request.exactly
    yield from ((f"{request.name}/{each.name}", each) for each in request.first_available)


def _subrequest(
    name: str, each: schema.Subrequest, constraints: Sequence[schema.Constraint]
) -> Subrequest:
    matches = (
        Match(number, c.match_attribute or c.distinct_attribute, not c.match_attribute)
        for number, c in enumerate(constraints)
        if not c.requests or name in c.requests or name.partition("/")[0] in c.requests
    )
    count = ALL if each.allocation_mode == "All" else each.count
    selectors = tuple(selector.cel.expression for selector in each.selectors)
    return Subrequest(each.device_class_name, count, selectors, each.tolerations, tuple(matches))


def _unjudged(each: schema.Subrequest) -> str:
    causes = {
        "a claim asks for admin access": each.admin_access,
        "a claim asks for a part of a device's capacity": each.capacity,
        "a claim has derived attributes": each.derived_attributes,
        "a claim has an unknown allocation mode": each.allocation_mode not in ("ExactCount", "All"),
        f"a claim asks for more than {MAX_DEVICES} devices": each.count > MAX_DEVICES,
    }
    return next((cause for cause, holds in causes.items() if holds), "")
