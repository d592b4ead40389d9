"""What a round and its reports read of the cache."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

from caei.admission.model.jobs import Shape
from caei.admission.model.snapshot import Snapshot
from caei.kube.cache.gangs.grouping import PodGroup
from caei.kube.cache.pending import BlockedJob
from caei.kube.objects.annotations import WaitingAnnotation
from caei.kube.objects.namespaces import Namespace
from caei.kube.objects.pods import Pod


@dataclass(frozen=True)
class CacheView:
    """The cache at one moment: a round's snapshot, and what is reported beside it."""

    snapshot: Snapshot
    blocked: list[BlockedJob]
    groups: Mapping[str, PodGroup]  # by key: the waiting jobs of gangs
    assumed: frozenset[str]  # the keys of the jobs that are being admitted
    running: Counter[Shape]  # the admitted pods that hold room
    annotations: Mapping[str, WaitingAnnotation]  # by UID, of pending pods
    unschedulable: int
    stuck: list[Pod]
    namespaces: list[Namespace]

    def first_pod(self, key: str) -> str:
        """The UID of a waiting job's first pod."""
        return self.groups[key].pods[0].uid if key in self.groups else key

    @property
    def has_tenants(self) -> bool:
        """Whether an admin has given any namespace a weight or a tenant."""
        return any(each.is_set_as_tenant for each in self.namespaces)
