"""Show what each tenant holds beside its share, and what it has waiting."""

import argparse
import time
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from contextlib import suppress
from operator import itemgetter
from typing import TYPE_CHECKING

from caei.cli.options import add_cluster_flags, add_status_flag
from caei.cli.output import document, print_table
from caei.quantity import format_duration, in_wholes

if TYPE_CHECKING:
    from caei.admission.model.jobs import RunningJob
    from caei.admission.outlook.overview import TenantUsage
    from caei.kube.client.api import Api

_HEADERS = ("TENANT", "WEIGHT", "HOLDS", "SHARE", "FAIR SHARE", "WAITING", "WANTS", "LONGEST WAIT")

Limits = Mapping[str, Mapping[str, int]]  # by namespace
Exempt = Mapping[str, Mapping[str, int]]  # what a tenant holds that cannot be preempted, by cause


def configure(parser: argparse.ArgumentParser) -> None:
    add_cluster_flags(parser)
    parser.add_argument("-n", "--namespace", help="only the tenant of this namespace")
    parser.add_argument("-A", "--all-namespaces", action="store_true", help="the default")
    parser.add_argument("-o", "--output", choices=["json", "yaml"])
    add_status_flag(parser)


def execute(options: argparse.Namespace) -> int:
    from msgspec.structs import replace

    from caei.admission.outlook.overview import tenant_usage
    from caei.kube.client.api import Api
    from caei.kube.listing import listed_cache

    cache = listed_cache(api := Api(options.kubeconfig, options.context))
    view, now, exempt = cache.view(), time.time(), _exempt(cache.exempt_jobs())
    waiting = [*view.snapshot.jobs, *(job for job, _ in view.blocked)]
    tenants = tenant_usage(replace(view.snapshot, jobs=waiting))
    tenant_of = {each.name: each.tenant for each in view.namespaces}
    if options.namespace:
        tenants = [each for each in tenants if each.name == tenant_of.get(options.namespace)]
    limits = {
        each.name: {
            n: limit for n, limit in view.snapshot.limits.items() if tenant_of[n] == each.name
        }
        for each in tenants
    }
    if options.output:
        found = [_as_json(each, limits[each.name], exempt[each.name], now) for each in tenants]
        capacity = in_wholes(view.snapshot.node_set.total)
        print(document({"capacity": capacity, "tenants": found}, options.output))
    elif tenants:
        rows = [_as_row(each, limits[each.name], now) for each in tenants]
        print_table([*_HEADERS, "LIMIT" * any(limits.values())], rows)
        if _may_preempt(api, options.status_config_map):
            _print_exempt({each.name: exempt[each.name] for each in tenants})
    else:
        print("No jobs are admitted or waiting.")
    return 0


def _exempt(jobs: Iterable[tuple["RunningJob", str]]) -> Mapping[str, Exempt]:
    found = defaultdict[str, defaultdict[str, Counter[str]]](lambda: defaultdict(Counter))
    for job, cause in sorted(jobs, key=itemgetter(1)):
        for pod in job.pods:
            found[job.tenant][cause].update(pod.demand)
    return found


def _may_preempt(api: "Api", status_map: str) -> bool:
    """Whether the controller says that preemption is on."""
    from caei.kube.client.api import ApiError
    from caei.kube.objects.status import read_status

    with suppress(ApiError):
        return bool((status := read_status(api, status_map)) and status.preemption)
    return False


def _print_exempt(exempt: Mapping[str, Exempt]) -> None:
    from caei.admission.reasons import describe

    rows = [
        [name, describe(held), why] for name, its in exempt.items() for why, held in its.items()
    ]
    if rows:
        print()
        print_table(["TENANT", "EXEMPT FROM PREEMPTION", "BECAUSE"], rows)


def _as_row(tenant: "TenantUsage", limits: Limits, now: float) -> list[object]:
    from caei.admission.reasons import describe

    caps = (f"{name}: " * (name != tenant.name) + describe(each) for name, each in limits.items())
    return [
        tenant.name,
        f"{tenant.weight:g}",
        describe(tenant.holds),
        f"{tenant.share:.0%}",
        f"{tenant.fair_share:.0%}",
        tenant.waiting,
        describe(tenant.wants) if tenant.waiting else "-",
        "-" if tenant.oldest is None else format_duration(now - tenant.oldest),
        "; ".join(caps),
    ]


def _as_json(
    tenant: "TenantUsage", limits: Limits, exempt: Exempt, now: float
) -> dict[str, object]:
    return {
        "name": tenant.name,
        "weight": tenant.weight,
        "holds": in_wholes(tenant.holds),
        "share": tenant.share,
        "fairShare": tenant.fair_share,
        "waiting": tenant.waiting,
        "wants": in_wholes(tenant.wants),
        "longestWait": None if tenant.oldest is None else max(0, round(now - tenant.oldest)),
        "limits": {name: in_wholes(limit) for name, limit in limits.items()},
        "exempt": [{"because": why, "holds": in_wholes(held)} for why, held in exempt.items()],
    }
