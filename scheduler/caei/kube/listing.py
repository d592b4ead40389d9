"""A cache from one list of each resource, for a command that looks once."""

import time
from contextlib import suppress
from typing import Any

from caei.kube.cache.cluster import ClusterCache
from caei.kube.client.api import Api, ApiError, decode
from caei.kube.client.lists import readable_objects
from caei.kube.client.resources import (
    BUDGETS,
    JOBS,
    NAMESPACES,
    NODES,
    PODS,
    Metadata,
    Object,
    Resource,
    Store,
)
from caei.kube.client.rights import serves
from caei.kube.names import MANAGED
from caei.kube.objects import schema
from caei.kube.objects.controls import PLAIN_OWNERS
from caei.kube.objects.devices.schema import DEVICE_KINDS
from caei.kube.objects.operators import OWNER_KINDS
from caei.kube.objects.preemption import KUEUE_GROUP
from caei.kube.objects.status import Status


def listed_cache(api: Api, status: Status, namespace: str | None = None) -> ClusterCache:
    """Nodes, namespaces and pods; and devices and owners, as far as the caller may read them.

    They are read with the settings in `status`. With a `namespace`, only what is in that one,
    and no nodes.
    """
    cache = ClusterCache(
        preemption=True,  # so that it knows what is exempt
        user_keys=status.user_keys,
        stops_all=status.preemption_scope == "all",
    )

    def load(resource: Resource, fields: Any, store: Store[Any]) -> None:
        items = list(readable_objects(api, resource.path(namespace), fields))
        for item in items:
            store.put(item)
        store.keep({getattr(item.metadata, store.key) for item in items})

    if namespace:
        cache.namespaces.put(_namespace(api, namespace))
    else:
        load(NAMESPACES, Object, cache.namespaces)
        load(NODES, schema.Node, cache.nodes)
    for each in (
        (JOBS, schema.Job, cache.jobs),
        (BUDGETS, schema.DisruptionBudget, cache.budgets),
        *((it, fields, cache.devices[kind]) for kind, (it, fields, _) in DEVICE_KINDS.items()),
        *((it.resource, it.fields, cache.gang_owners[it.resource]) for it in OWNER_KINDS.values()),
        *((resource, Object, cache.owners[kind]) for resource, kind in PLAIN_OWNERS.items()),
    ):
        with suppress(ApiError):
            load(*each)
    with suppress(ApiError):
        cache.set_kueue(serves(api, KUEUE_GROUP))
    cache.load_pods(readable_objects(api, PODS.path(namespace), schema.Pod))
    cache.set_time(time.time())
    return cache


def _namespace(api: Api, name: str) -> Object:
    """A namespace's record. One that cannot be read counts as managed, with nothing else set."""
    PODS.path(name)  # refuses what is no name
    with suppress(ApiError):
        return decode(api.request("GET", f"{NAMESPACES.path()}/{name}"), Object)
    return Object(Metadata(name, labels={MANAGED: "true"}))
