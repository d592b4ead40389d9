"""A table of tenants: the weight, the guarantee and the limit of each."""

import dataclasses
import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from fractions import Fraction

from msgspec.structs import replace

from caei.admission.model.nodes import NodeSet
from caei.admission.model.scopes import WHOLE, Scope, Scoped
from caei.admission.model.usage import Bundle
from caei.errors import InputError
from caei.files import suggestion
from caei.kube.objects.amounts import read_amounts
from caei.kube.objects.namespaces import HEAVIEST, LIGHTEST
from caei.quantity import to_units
from caei.simulator.formats.tables import Row, Table, plain_keyword
from caei.simulator.workload import Workload, skipped_note
from caei.text import some_of

_TERMS = ("weight", "guarantee", "limit", "nodes")
_ALIASES = dict.fromkeys(("tenant", "team", "account", "namespace", "vc"), "name")
_ALIASES |= {"guaranteed": "guarantee", "quota": "guarantee"}
COLUMNS = ("name", *_TERMS, *_ALIASES)


def with_terms(table: Table, workload: Workload) -> Workload:
    """The workload under a table's terms. Each tenant is one namespace.

    `nodes` is how many nodes a tenant owns, and stands for its weight and its guarantee.
    """
    table.rename(_ALIASES)
    table.require(["name"])
    _check_columns(table)
    known = {plain_keyword(t): t for t in {each.job.tenant for each in workload.submissions}}
    node_set, good = NodeSet(workload.nodes), workload.main_good
    node_size = max(node.allocatable.get(good, 0) for node in workload.nodes)
    weights, guarantees, limits = dict[str, Fraction](), dict[str, Scoped](), dict[str, Scoped]()
    for row in table.rows("name", *_TERMS):
        name = row.keyword("name")
        if (name := known.get(plain_keyword(name), name)) in weights:
            raise row.error("name", f"{name!r} appears twice")
        if (nodes := row.whole("nodes", "0")) < 0:
            raise row.error("nodes", "is less than 0")
        weights[name] = row.quantity("weight", str(min(nodes, HEAVIEST) or 1))
        if not LIGHTEST <= weights[name] <= HEAVIEST:
            raise row.error("weight", "is not a number from 0.001 to 1000")
        owned = _amounts(row, "guarantee", node_set, good) or {WHOLE: {good: nodes * node_size}}
        if owned := {scope: +Counter(its) for scope, its in owned.items() if any(its.values())}:
            guarantees[name] = owned
        limits[name] = _amounts(row, "limit", node_set, good)
    jobs = [replace(s, job=replace(s.job, namespace=s.job.tenant)) for s in workload.submissions]
    notes = [*skipped_note(table.path, table.skipped), *_unmatched(table, weights, known.values())]
    notes += [f"{table.path}: only the caei policies heed its limits."] * any(limits.values())
    return dataclasses.replace(
        workload,
        submissions=jobs,
        weights=weights,
        guarantees=guarantees,
        limits={name: its[WHOLE] for name, its in limits.items() if WHOLE in its},
        scoped_limits={
            name: scoped
            for name, its in limits.items()
            if (scoped := {s: its[s] for s in its if s != WHOLE})
        },
        has_tenants=True,
        notes=[*workload.notes, *notes],
    )


def _check_columns(table: Table) -> None:
    for column in table.columns.keys() - {*COLUMNS}:
        if hint := suggestion(column, set(_TERMS[:3]) - table.columns.keys(), cutoff=0.75):
            raise InputError(f"{table.path}: the column {column!r} is not known{hint}")
    if table.columns.keys().isdisjoint(_TERMS):
        raise InputError(f"{table.path}: it has none of the columns {', '.join(_TERMS)}")


def _amounts(row: Row, column: str, node_set: NodeSet, good: str) -> Mapping[Scope, Bundle]:
    """As on a namespace. A bare number is of the good that the workload is measured in."""
    if "=" not in (text := row.text(column, "")):
        return {} if row.is_blank(column) else {WHOLE: {good: to_units(good, row.quantity(column))}}
    # Column names, and so the nodes' goods and label keys, are in lower case.
    text = re.sub(r"[\w./-]+(?=\s*[=[])", lambda match: match[0].lower(), text)
    if not (found := {scope: dict(amounts) for scope, amounts in read_amounts(text)}):
        raise row.error(column, f"{text[:40]!r} is not amounts such as nvidia.com/gpu=32")
    for scope, amounts in found.items():
        if not node_set.within(scope).any():
            raise row.error(column, f"no node has {scope.name}")
        for each in amounts.keys() - node_set.total.keys():
            raise row.error(column, f"no node has {each}{suggestion(each, node_set.total)}")
    return found


def _unmatched(table: Table, listed: Collection[str], known: Collection[str]) -> Iterator[str]:
    for names, what in (
        (set(listed) - set(known), "these tenants have no jobs"),
        (
            set(known) - set(listed),
            "these tenants are missing, so they have a weight of 1 and no guarantee",
        ),
    ):
        if names:
            yield f"{table.path}: {what}: {some_of(sorted(names))}."
