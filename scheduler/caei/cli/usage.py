"""Show what each tenant holds beside its share, and what it has waiting."""

import argparse
import time
from collections.abc import Mapping
from typing import TYPE_CHECKING

from caei.cli.options import add_cluster_flags
from caei.cli.output import document, print_table
from caei.quantity import format_duration, units_per_whole

if TYPE_CHECKING:
    from caei.admission.outlook.overview import TenantUsage

_HEADERS = ("TENANT", "WEIGHT", "HOLDS", "SHARE", "FAIR SHARE", "WAITING", "WANTS", "LONGEST WAIT")

Limits = Mapping[str, Mapping[str, int]]  # by namespace


def configure(parser: argparse.ArgumentParser) -> None:
    add_cluster_flags(parser)
    parser.add_argument("-n", "--namespace", help="only the tenant of this namespace")
    parser.add_argument("-A", "--all-namespaces", action="store_true", help="the default")
    parser.add_argument("-o", "--output", choices=["json", "yaml"])


def execute(options: argparse.Namespace) -> int:
    from msgspec.structs import replace

    from caei.admission.outlook.overview import tenant_usage
    from caei.kube.client.api import Api
    from caei.kube.listing import listed_cache

    view, now = listed_cache(Api(options.kubeconfig, options.context)).view(), time.time()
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
        found = [_as_json(each, limits[each.name], now) for each in tenants]
        capacity = _wholes(view.snapshot.node_set.total)
        print(document({"capacity": capacity, "tenants": found}, options.output))
    elif tenants:
        rows = [_as_row(each, limits[each.name], now) for each in tenants]
        print_table([*_HEADERS, "LIMIT" * any(limits.values())], rows)
    else:
        print("No jobs are admitted or waiting.")
    return 0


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


def _as_json(tenant: "TenantUsage", limits: Limits, now: float) -> dict[str, object]:
    return {
        "name": tenant.name,
        "weight": tenant.weight,
        "holds": _wholes(tenant.holds),
        "share": tenant.share,
        "fairShare": tenant.fair_share,
        "waiting": tenant.waiting,
        "wants": _wholes(tenant.wants),
        "longestWait": None if tenant.oldest is None else max(0, round(now - tenant.oldest)),
        "limits": {name: _wholes(limit) for name, limit in limits.items()},
    }


def _wholes(bundle: Mapping[str, int]) -> dict[str, float]:
    return {good: n / units_per_whole(good) if good == "cpu" else n for good, n in bundle.items()}
