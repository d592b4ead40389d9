"""The resources that the controller watches, and the store of the cache that each one fills."""

from collections.abc import Callable
from functools import partial
from typing import Any

from caei.controller.config import Config
from caei.controller.reporting.metrics import Metrics
from caei.kube import names
from caei.kube.cache.cluster import ClusterCache
from caei.kube.client.api import Api
from caei.kube.client.resources import (
    BUDGETS,
    CONFIG_MAPS,
    JOBS,
    NAMESPACES,
    NODES,
    PODS,
    Object,
    Store,
)
from caei.kube.client.watch import Watch
from caei.kube.objects import schema
from caei.kube.objects.controls import PLAIN_OWNERS
from caei.kube.objects.devices.schema import DEVICE_KINDS
from caei.kube.objects.operators import ADAPTERS
from caei.kube.objects.placement.storage_schema import STORAGE_KINDS
from caei.kube.objects.pods import FINISHED, UNFINISHED
from caei.kube.objects.state import StateMap

_FOR_GANGS = "retrying a part of a gang"
_FOR_STATE = "the saved history, and the cluster's pause"


def watches(
    api: Api,
    cache: ClusterCache,
    state: Store[StateMap],
    metrics: Metrics,
    on_current: Callable[[], None],
    config: Config,
) -> list[Watch[Any]]:
    """Every watch. That of the live pods comes first."""
    watch: Callable[..., Watch[Any]] = partial(
        Watch,
        api,
        on_current=on_current,
        on_failure=lambda kind: metrics.watch_failures.labels(kind).inc(),
    )
    preemption, labels = config.preemption, (*names.GANG_KEYS, names.GANG_MEMBER)
    finished = {label: {"fieldSelector": FINISHED, "labelSelector": label} for label in labels}
    namespace, _, name = config.state_config_map.partition("/")
    one = {"fieldSelector": f"metadata.name={name}"}
    return [
        watch(PODS, schema.Pod, cache.pods, {"fieldSelector": UNFINISHED}),
        watch(NODES, schema.Node, cache.nodes),
        watch(NAMESPACES, Object, cache.namespaces),
        *(watch(PODS, schema.Pod, cache.finished_gang_pods(k), q) for k, q in finished.items()),
        watch(JOBS, schema.Job, cache.jobs, needed_for="" if preemption else _FOR_GANGS),
        *([watch(BUDGETS, schema.DisruptionBudget, cache.budgets)] if preemption else ()),
        *(
            watch(resource, fields, cache.storage[kind], needed_for=f"judging {what}")
            for kind, (resource, fields, what) in STORAGE_KINDS.items()
        ),
        *(
            watch(resource, fields, cache.devices[kind], needed_for=f"judging {what}")
            for kind, (resource, fields, what) in DEVICE_KINDS.items()
        ),
        *(
            watch(
                it.resource,
                it.fields,
                cache.gang_owners[it.resource],
                needed_for=f"the gangs of {source}",
                may_lag=True,
            )
            for source, adapter in ADAPTERS.items()
            for it in adapter.all_kinds
            if source not in config.ignore_gangs_of
        ),
        *(
            watch(
                it,
                Object,
                cache.owners[kind],
                needed_for=f"a {kind}'s user and holds",
                may_lag=True,
            )
            for it, kind in PLAIN_OWNERS.items()
        ),
        *(
            [watch(CONFIG_MAPS, StateMap, state, one, namespace=namespace, needed_for=_FOR_STATE)]
            if name
            else ()
        ),
    ]
