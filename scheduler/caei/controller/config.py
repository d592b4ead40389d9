"""The configuration file. The reference in the docs is generated from these descriptions."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError
from pydantic.alias_generators import to_camel

from caei.admission.model.levels import HOSTNAME, LABEL, Levels
from caei.admission.model.snapshot import Policy
from caei.documents import parse_documents
from caei.errors import InputError
from caei.files import place_of, read_text, suggestion
from caei.kube.names import STATE_MAP, STATUS_MAP
from caei.kube.objects.operators import Source
from caei.kube.objects.pods import Drivers
from caei.kube.objects.selectors import parse_selector
from caei.quantity import parse_duration

_MAX_BYTES, _MAX_PROBLEMS = 2**20, 20
_PLACE = r"^([a-z0-9-]+/[a-z0-9.-]+)?$"


def _seconds(value: object) -> object:
    return parse_duration(value) if isinstance(value, str) else value


def _selector(text: str) -> str:
    parse_selector(text)
    return text


def _levels(labels: list[str]) -> list[str]:
    for label in labels:
        if not LABEL.fullmatch(label):
            raise ValueError(f"{label[:60]!r} is not the name of one node label")
        if labels.count(label) > 1:
            raise ValueError(f"{label} is listed twice")
    if HOSTNAME in labels[:-1]:
        raise ValueError(f"the widest level comes first, so {HOSTNAME} can only be the last")
    return labels


Seconds = Annotated[float, BeforeValidator(_seconds)]


class Config(BaseModel):
    """The controller's settings."""

    model_config = ConfigDict(
        alias_generator=to_camel, extra="forbid", frozen=True, strict=True, allow_inf_nan=False
    )

    incomes: Literal["auto", "job", "tenant"] = Field(
        default="auto",
        description="Who gets an income. With `tenant`, queuing more jobs buys nothing. `auto` is "
        "`tenant` while any namespace has a weight or a tenant label, or `usageHalfLife` is set; "
        "and otherwise `job`.",
    )
    interval: Seconds = Field(
        default=5.0,
        ge=0.01,
        le=3600,
        description="How often caei looks whether a timer has run out. A new pod or freed room "
        "starts a round at once.",
    )
    price_floor: float = Field(
        default=Policy().price_floor,
        ge=0,
        le=0.1,
        description="The least part of all prices that each resource carries. Say two jobs want "
        "the same GPUs. Above 0, the one with fewer cores and less memory goes first. At 0, the "
        "older one does.",
    )
    reserve_after: Seconds = Field(
        default=Policy().reserve_after,
        ge=0,
        description="The least wait before a job gets a head start, or nodes kept for it. It waits "
        "longer for nodes whose jobs are old, since those would sit idle for long.",
    )
    reserve_within: Seconds = Field(
        default=Policy().reserve_within,
        ge=0,
        description="The longest that a drain is guessed to take, however old the jobs. Lower it, "
        "and large jobs get nodes sooner among long ones. At 0 their age makes no difference.",
    )
    reserve_fraction: float = Field(
        default=Policy().reserve_fraction,
        ge=0,
        le=1,
        description="The part of the nodes that may be kept. The first job in line gets its "
        "nodes even past that.",
    )
    overdue_after: Seconds = Field(
        default=Policy().overdue_after,
        ge=0,
        description="With job incomes, a job that has waited this long goes ahead of the market "
        "of its priority.",
    )
    drain_ahead: Seconds = Field(
        default=Policy().drain_ahead,
        ge=0,
        description="How long before maintenance or a booking a job with no run time is kept off "
        "that room.",
    )
    usage_half_life: Seconds = Field(
        default=0.0,
        ge=0,
        description="With tenant incomes, who has used less lately goes first. Past use counts "
        "half as much after this long, such as `7d`. At 0 there is no history.",
    )
    user_keys: list[str] = Field(
        default=[],
        description="Labels or annotations in which a portal names the user. They count instead "
        "of `caei.dev/user`.",
    )
    gpu_model_labels: list[str] = Field(
        default=[
            "nvidia.com/gpu.product",
            "amd.com/gpu.product-name",
            "cloud.google.com/gke-accelerator",
            "karpenter.k8s.aws/instance-gpu-name",
        ],
        description="The node labels that name a GPU model, for the bill. The first found counts.",
    )
    preemption: bool = Field(
        default=Policy().preemption,
        description="Whether a waiting job may stop running Jobs, within a budget of lost work.",
    )
    preemption_scope: Literal["jobs", "all"] = Field(
        default="jobs",
        description="With `jobs`, preemption stops only whole Jobs. With `all`, it also stops the "
        "jobs of JobSet, Kubeflow and KubeRay, and takes some pods from a Job of independent ones.",
    )
    ready_timeout: Seconds = Field(
        default=1800.0,
        ge=0,
        description="How long an admitted gang may take to become ready. Then it gets an Event, "
        "and with `preemption` it queues again. At 0 there is no limit.",
    )
    scale_up: bool = Field(
        default=False,
        description="Whether whole jobs that lack only nodes ask the autoscaler for them.",
    )
    scale_up_pods: int = Field(
        default=200,
        ge=1,
        description="No further job asks for nodes while this many pods do. Tenants share them by "
        "weight.",
    )
    scale_up_timeout: Seconds = Field(
        default=900.0,
        ge=1,
        description="How long a job asks. Then it pauses for as long, and twice as long each time.",
    )
    protect_held_nodes: bool = Field(
        default=False,
        description="Whether to mark the nodes whose room is held for a job, so that the "
        "autoscaler does not remove them while they are empty.",
    )
    topology_levels: Annotated[list[str], AfterValidator(_levels)] = Field(
        default=[],
        max_length=16,
        description="The node labels of the topology's levels, the widest first. If empty, caei "
        "finds the usual labels by itself.",
    )
    ignore_gangs_of: list[Source] = Field(
        default=[],
        description="The operators whose gangs caei is not to read. Their pods queue one by one.",
    )
    max_queue: int = Field(
        default=Policy().max_queue,
        ge=1,
        description="The most jobs in one round. The rest, from the longest tenants' lines, wait.",
    )
    driver_selectors: list[Annotated[str, AfterValidator(_selector)]] = Field(
        default=["spark-role=driver"],
        description="Label selectors for pods that start other pods and wait for them.",
    )
    driver_fraction: float = Field(
        default=0.25,
        gt=0,
        le=1,
        description="The part of the nodes that they can use, of those nodes' resources, and of "
        "a namespace's limit, that such pods may hold.",
    )
    status_config_map: str = Field(
        default=STATUS_MAP,
        pattern=_PLACE,
        description="Where prices go for `caei queue`, as NAMESPACE/NAME; empty for nowhere.",
    )
    status_pool_names: bool = Field(
        default=True,
        description="Whether that ConfigMap names a pool by its selector, which all users can "
        "then read. Otherwise pools are numbered.",
    )
    state_config_map: str = Field(
        default=STATE_MAP,
        pattern=_PLACE,
        description="Where the history of use is saved and the cluster's pause is read, as "
        "NAMESPACE/NAME; empty for nowhere. The chart's default is in its own namespace.",
    )
    lease: str = Field(
        default="",
        pattern=_PLACE,
        description="The Lease that elects a leader, as NAMESPACE/NAME; empty for no election.",
    )
    lease_duration: Seconds = Field(
        default=15.0,
        ge=3,
        le=3600,
        description="How long a standby waits for a silent leader. A leader that cannot renew "
        "stops writing after two thirds of it.",
    )
    nominate: bool = Field(
        default=True, description="Whether to suggest the planned node to kube-scheduler."
    )
    unschedulable_timeout: Seconds = Field(
        default=120.0,
        ge=0,
        description="How long an admitted pod that cannot be bound keeps its room, and counts "
        "against its tenant.",
    )
    max_stuck_pods: int = Field(
        default=20,
        ge=1,
        description="A namespace with this many pods past `unschedulableTimeout` gets no more "
        "admitted.",
    )
    writers: int = Field(
        default=8, ge=1, le=256, description="How many admissions are written at once."
    )
    writes_per_second: float = Field(
        default=1000.0,
        ge=1,
        description="The limit on writes. Admitting a pod takes two, or three in a gang, and an "
        "Event takes one.",
    )
    log_format: Literal["auto", "json", "text"] = Field(
        default="auto", description="`auto` is `text` on a terminal and `json` elsewhere."
    )
    log_level: Literal["debug", "info", "warning", "error"] = Field(
        default="info", description="`debug` adds a line for each round."
    )

    def policy(self, has_tenants: bool) -> Policy:
        """What a round reads, in a cluster that has weights or tenant labels, or none."""
        settings = {name: getattr(self, name) for name in Policy.__struct_fields__}
        if self.incomes == "auto":
            settings["incomes"] = "tenant" if has_tenants or self.usage_half_life else "job"
        return Policy(**settings)

    @property
    def levels(self) -> Levels:
        return Levels(tuple(self.topology_levels))

    @property
    def drivers(self) -> Drivers:
        return Drivers(tuple(map(parse_selector, self.driver_selectors)), self.driver_fraction)


def load_config(path: Path | None) -> Config:
    """The settings in a file, or the defaults if there is none."""
    if path is None:
        return Config()
    documents = parse_documents(read_text(path, _MAX_BYTES), path) or [{}]
    if len(documents) > 1 or not isinstance(documents[0], dict):
        raise InputError(f"{path}: expected one YAML mapping of settings, such as `interval: 5s`")
    try:
        return Config.model_validate(documents[0])
    except ValidationError as error:
        known = [to_camel(name) for name in Config.model_fields]
        problems = [
            f"unknown key {place_of(each['loc'])!r}{suggestion(str(each['loc'][-1]), known)}"
            if each["type"] == "extra_forbidden"
            else f"{place_of(each['loc'])}: {each['msg'].removeprefix('Value error, ')}"
            for each in error.errors()[:_MAX_PROBLEMS]
        ]
        more = "; and more" * (error.error_count() > _MAX_PROBLEMS)
        raise InputError(f"{path}: {'; '.join(problems)}{more}") from error
