"""Show what each tenant, namespace and user holds beside its share, and what it has waiting."""

import argparse
import sys
import time
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

from caei.cli.options import add_cluster_flags, add_status_flag
from caei.cli.output import document, print_table
from caei.quantity import format_amount, format_duration, format_time, format_units, in_wholes

if TYPE_CHECKING:
    from caei.cli.usage.reading import Reading
    from caei.cli.usage.tree import Holder, Tenant
    from caei.kube.objects.status import Guaranteed

_HEADERS = (
    *("TENANT", "WEIGHT", "HOLDS", "SHARE", "FAIR SHARE", "RECENT USE"),
    *("WAITING", "WANTS", "LONGEST WAIT", "GUARANTEE", "LIMIT"),
)
_LEGEND = (
    "SHARE is the largest part that a tenant holds of any one resource of the cluster.\n"
    "FAIR SHARE is its WEIGHT divided by the weights of all tenants that hold or wait."
)

Row = dict[str, object]  # by header. A column that no row has is left out.


def configure(parser: argparse.ArgumentParser) -> None:
    add_cluster_flags(parser)
    parser.add_argument("-n", "--namespace", help="only the tenant of this namespace")
    parser.add_argument("-A", "--all-namespaces", action="store_true", help="the default")
    parser.add_argument("-o", "--output", choices=["json", "yaml"])
    add_status_flag(parser)


def execute(options: argparse.Namespace) -> int:
    from caei.cli.usage.reading import read
    from caei.kube.client.api import Api

    api = Api(options.kubeconfig, options.context)
    reading, now = read(api, options.namespace, options.status_config_map), time.time()
    if reading.only:
        note = "so HOLDS and WANTS count only its pods. The shares count its whole tenant."
        print(f"You may list only the namespace {reading.only}, {note}", file=sys.stderr)
    if options.output:
        tenants = [_tenant_as_json(each, now) for each in reading.tenants]
        found = {"capacity": in_wholes(reading.capacity), "tenants": tenants}
        print(document(found | {"historySince": reading.status.history_since}, options.output))
    elif reading.tenants:
        _print(reading, now)
    else:
        print("No jobs are admitted or waiting.")
    return 0


def _print(reading: "Reading", now: float) -> None:
    from caei.admission.reasons import describe

    rows = [row for tenant in reading.tenants for row in _rows(tenant, now)]
    headers = [header for header in _HEADERS if any(row.get(header, "") != "" for row in rows)]
    print_table(headers, ([row.get(header, "") for header in headers] for row in rows))
    print(f"\n{_LEGEND}")
    exempt = [
        [each.name, describe(held), why]
        for each in reading.tenants
        for why, held in each.exempt.items()
    ]
    if exempt and reading.status.preemption:
        print()
        print_table(["TENANT", "EXEMPT FROM PREEMPTION", "BECAUSE"], exempt)
    if since := reading.status.history_since:
        print(f"\nRecent use has been counted since {format_time(since)}.")


def _rows(tenant: "Tenant", now: float) -> Iterator[Row]:
    """A tenant, and below it the namespaces and the users that add something."""
    from caei.admission.reasons import describe

    limits = (
        f"{name}: " * (name != tenant.name)
        + describe(most)
        + f" on {scope.name}" * bool(scope.name)
        for name, its in tenant.limits.items()
        for scope, most in its.items()
    )
    yield _row(tenant, tenant.name, now) | {
        "WEIGHT": f"{tenant.weight:g}",
        "FAIR SHARE": f"{tenant.fair_share:.0%}" if tenant.fair_share else "-",
        "GUARANTEE": "; ".join(_in_words(*each) for each in tenant.guarantees),
        "LIMIT": "; ".join(limits),
    }
    has_namespaces = list(tenant.parts) != [tenant.name]
    for namespace in _largest_first(tenant.parts):
        if has_namespaces:
            yield _row(namespace, f"  {namespace.name}", now)
        for user in _largest_first(namespace.parts) if any(namespace.parts) else ():
            yield _row(user, "  " * (1 + has_namespaces) + f"user {user.name or 'unknown'}", now)


def _row(holder: "Holder", name: str, now: float) -> Row:
    from caei.admission.reasons import describe

    return {
        "TENANT": name,
        "HOLDS": describe(holder.holds),
        "SHARE": f"{holder.share:.0%}",
        "RECENT USE": "" if holder.recent_use is None else f"{holder.recent_use:.0%}",
        "WAITING": holder.waiting,
        "WANTS": describe(holder.wants) if holder.waiting else "-",
        "LONGEST WAIT": "-" if holder.oldest is None else format_duration(now - holder.oldest),
    }


def _in_words(selector: str, guarantee: "Guaranteed") -> str:
    """Such as `uses 8 of 32 GPUs on pool=vision`."""
    amounts = (
        f"{format_units(good, guarantee.used.get(good, 0))} of {format_amount(good, amount)}"
        + f" (scaled from {format_units(good, guarantee.declared[good])})"
        * (amount < guarantee.declared[good])
        for good, amount in guarantee.amounts.items()
    )
    where = selector or ("" if guarantee.nodes is None else f"{guarantee.nodes} selected nodes")
    return f"uses {', '.join(amounts)}" + f" on {where}" * bool(where)


def _largest_first(parts: Mapping[str, "Holder"]) -> Sequence["Holder"]:
    return sorted(parts.values(), key=lambda each: (-each.share, each.name))


def _tenant_as_json(tenant: "Tenant", now: float) -> dict[str, object]:
    limits = [
        (name, scope, most) for name, its in tenant.limits.items() for scope, most in its.items()
    ]
    return _as_json(tenant, now) | {
        "weight": tenant.weight,
        "fairShare": tenant.fair_share,
        "limits": {name: in_wholes(most) for name, scope, most in limits if not scope.name},
        "selectedLimits": [
            {"namespace": name, "selector": scope.name, "amounts": in_wholes(most)}
            for name, scope, most in limits
            if scope.name
        ],
        "guarantees": [
            {"selector": selector or None, "nodes": each.nodes}
            | {key: in_wholes(getattr(each, key)) for key in ("amounts", "declared", "used")}
            for selector, each in tenant.guarantees
        ],
        "exempt": [
            {"because": why, "holds": in_wholes(held)} for why, held in tenant.exempt.items()
        ],
        "namespaces": [
            _as_json(each, now) | {"users": [_as_json(u, now) for u in _largest_first(each.parts)]}
            for each in _largest_first(tenant.parts)
        ],
    }


def _as_json(holder: "Holder", now: float) -> dict[str, object]:
    return {
        "name": holder.name,
        "holds": in_wholes(holder.holds),
        "share": holder.share,
        "recentUse": holder.recent_use,
        "waiting": holder.waiting,
        "wants": in_wholes(holder.wants),
        "longestWait": None if holder.oldest is None else max(0, round(now - holder.oldest)),
    }
