"""A cache from one list of each resource, for a command that looks once."""

import time
from contextlib import suppress
from typing import Any

from caei.kube.cache.cluster import ClusterCache
from caei.kube.client.api import Api, ApiError
from caei.kube.client.lists import readable_objects
from caei.kube.client.resources import (
    BUDGETS,
    JOBS,
    NAMESPACES,
    NODES,
    PODS,
    Object,
    Resource,
    Store,
)
from caei.kube.client.rights import serves
from caei.kube.objects import schema
from caei.kube.objects.devices.schema import DEVICE_KINDS
from caei.kube.objects.operators import OWNER_KINDS
from caei.kube.objects.preemption import KUEUE_GROUP


def listed_cache(api: Api) -> ClusterCache:
    """Nodes, namespaces and pods; and devices and owners, as far as the caller may read them."""
    cache = ClusterCache(preemption=True)  # so that it knows what is exempt

    def load(resource: Resource, fields: Any, store: Store[Any]) -> None:
        items = list(readable_objects(api, resource.path(), fields))
        for item in items:
            store.put(item)
        store.keep({getattr(item.metadata, store.key) for item in items})

    load(NAMESPACES, Object, cache.namespaces)
    load(NODES, schema.Node, cache.nodes)
    for each in (
        (JOBS, schema.Job, cache.jobs),
        (BUDGETS, schema.DisruptionBudget, cache.budgets),
        *((it, fields, cache.devices[kind]) for kind, (it, fields, _) in DEVICE_KINDS.items()),
        *((it, fields, cache.gang_owners[it]) for _, it, fields, _ in OWNER_KINDS.values()),
    ):
        with suppress(ApiError):
            load(*each)
    with suppress(ApiError):
        cache.set_kueue(serves(api, KUEUE_GROUP))
    cache.load_pods(readable_objects(api, PODS.path(), schema.Pod))
    cache.set_time(time.time())
    return cache
