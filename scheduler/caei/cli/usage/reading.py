"""Reading the tenants with the caller's rights: all of them, or only the caller's own."""

import time
from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple

from caei.admission.model.usage import Bundle, Member
from caei.cli.jobs.reader import JobReader
from caei.cli.usage.tree import Tenant, apply_standing, tenants_of
from caei.errors import CaeiError
from caei.kube.client.api import Api, ApiError, decode
from caei.kube.client.resources import CONFIG_MAPS
from caei.kube.listing import listed_cache
from caei.kube.objects.state import StateMap
from caei.kube.objects.status import Status, digest_of, read_status


class Reading(NamedTuple):
    """The tenants, and what is to be said beside them."""

    tenants: list[Tenant]
    capacity: Bundle
    status: Status
    only: str | None = None  # the one namespace that could be listed


def read(api: Api, namespace: str | None, status_map: str) -> Reading:
    """Of all tenants, or of one namespace's."""
    status = Status()
    with suppress(ApiError):
        status = read_status(api, status_map) or status
    try:
        cache = listed_cache(api, status)
    except ApiError as error:
        if error.status != 403:
            raise
        return _of_one_namespace(api, namespace or api.namespace, status, status_map)
    view, use = cache.view(), _recent_use(api, status)
    tenants = tenants_of(cache, None, use)
    by_member = {member: each for each in status.standings for member in each.members}
    for each in view.namespaces if use is None and status.history_since else ():
        if each.tenant in tenants and (standing := by_member.get(digest_of(each.uid))):
            tenants[each.tenant].recent_use = standing.recent_use
    chosen = [
        each
        for each in tenants.values()
        if not namespace or each.name == cache.tenant_of(namespace)
    ]
    return Reading(chosen, view.snapshot.node_set.total, status)


def _of_one_namespace(api: Api, namespace: str, status: Status, status_map: str) -> Reading:
    cache = listed_cache(api, status, namespace)
    tenants, name = tenants_of(cache, status.capacity, None), cache.tenant_of(namespace)
    if found := JobReader(api, namespace, status_map).standings.get(namespace):
        apply_standing(tenants.setdefault(name, Tenant(name)), found[0], status)
    elif name in tenants:  # nothing is known of the others
        tenants[name].share = sum(each.share for each in tenants[name].parts.values())
        tenants[name].fair_share = 0.0
    return Reading(list(tenants.values()), status.capacity, status, namespace)


def _recent_use(api: Api, status: Status) -> Mapping[Member, float] | None:
    """As last saved; None if there is no history, or the caller may not read it."""
    namespace, _, name = status.state_config_map.partition("/")
    with suppress(CaeiError):
        if status.usage_half_life and name:
            state = decode(api.request("GET", f"{CONFIG_MAPS.path(namespace)}/{name}"), StateMap)
            if history := state.history():
                kept = history.kept(time.time(), status.usage_half_life)
                return {member: part * kept for member, part in history.use.items()}
    return None
