"""The fields of DRA objects that caei reads, under the API's own names."""

from typing import Any

from caei.admission.model.constraints import Taint, Toleration
from caei.kube.client.resources import Fields, Object, Resource
from caei.kube.objects.schema import NodeSelector


class Amount(Fields, frozen=True):
    value: str | int = 0


class Attribute(Fields, frozen=True, rename={"number": "int", "flag": "bool"}):
    number: int | None = None
    flag: bool | None = None
    string: str | None = None
    version: str | None = None


class Counters(Fields, frozen=True):
    """A set of counters, or what a device takes from one."""

    name: str = ""
    counter_set: str = ""
    counters: dict[str, Amount] = {}
    compatibility_groups: tuple[str, ...] = ()


class Device(Fields, frozen=True):
    name: str = ""
    attributes: dict[str, Attribute] = {}
    capacity: dict[str, Amount] = {}
    consumes_counters: tuple[Counters, ...] = ()
    taints: tuple[Taint, ...] = ()
    node_name: str = ""
    allow_multiple_allocations: bool = False
    binding_conditions: tuple[str, ...] = ()


class Pool(Fields, frozen=True):
    name: str = ""
    generation: int = 0
    resource_slice_count: int = 1


class SliceSpec(Fields, frozen=True):
    driver: str = ""
    pool: Pool = Pool()
    node_name: str = ""
    devices: tuple[Device, ...] = ()
    shared_counters: tuple[Counters, ...] = ()


class ResourceSlice(Object, frozen=True):
    spec: SliceSpec = SliceSpec()


class Cel(Fields, frozen=True):
    expression: str = ""


class Selector(Fields, frozen=True):
    cel: Cel = Cel()


class ClassSpec(Fields, frozen=True):
    selectors: tuple[Selector, ...] = ()
    extended_resource_name: str = ""


class DeviceClass(Object, frozen=True):
    spec: ClassSpec = ClassSpec()


class Subrequest(Fields, frozen=True):
    name: str = ""
    device_class_name: str = ""
    selectors: tuple[Selector, ...] = ()
    allocation_mode: str = "ExactCount"
    count: int = 1
    admin_access: bool = False
    tolerations: tuple[Toleration, ...] = ()
    capacity: Any = None
    derived_attributes: Any = None


class Request(Fields, frozen=True):
    name: str = ""
    exactly: Subrequest | None = None
    first_available: tuple[Subrequest, ...] = ()


class Constraint(Fields, frozen=True):
    requests: tuple[str, ...] = ()
    match_attribute: str = ""
    distinct_attribute: str = ""


class Result(Fields, frozen=True):
    request: str = ""
    driver: str = ""
    pool: str = ""
    device: str = ""
    admin_access: bool = False


class ClaimDevices(Fields, frozen=True):
    """Those that a claim asks for, or those that it has."""

    requests: tuple[Request, ...] = ()
    constraints: tuple[Constraint, ...] = ()
    results: tuple[Result, ...] = ()


class ClaimSpec(Fields, frozen=True):
    devices: ClaimDevices = ClaimDevices()


class Allocation(ClaimSpec, frozen=True):
    node_selector: NodeSelector | None = None


class ClaimStatus(Fields, frozen=True):
    allocation: Allocation | None = None


class ResourceClaim(Object, frozen=True):
    spec: ClaimSpec = ClaimSpec()
    status: ClaimStatus = ClaimStatus()


class TaintSelector(Fields, frozen=True):
    driver: str = ""
    pool: str = ""
    device: str = ""


class TaintRuleSpec(Fields, frozen=True):
    device_selector: TaintSelector | None = None  # None for no device
    taint: Taint = Taint("")


class DeviceTaintRule(Object, frozen=True):
    spec: TaintRuleSpec = TaintRuleSpec()


_GROUP = "resource.k8s.io"
# By kind: the resource, its fields, and what cannot be judged without it.
DEVICE_KINDS: dict[str, tuple[Resource, type[Object], str]] = {
    "ResourceSlice": (Resource("resourceslices", _GROUP), ResourceSlice, "devices"),
    "ResourceClaim": (Resource("resourceclaims", _GROUP), ResourceClaim, "devices"),
    "DeviceClass": (Resource("deviceclasses", _GROUP), DeviceClass, "devices"),
    "DeviceTaintRule": (
        Resource("devicetaintrules", _GROUP),
        DeviceTaintRule,
        "device taint rules",
    ),
}
