"""Whose each namespace is, and what its admin has set on it."""

import re
from fractions import Fraction
from sys import intern

from msgspec import Struct

from caei.errors import InputError
from caei.kube import names
from caei.kube.client.resources import Metadata
from caei.kube.objects.keys import ignored_keys, setting
from caei.kube.objects.preemption import checkpoint_interval
from caei.quantity import is_bytes, parse_quantity, units_per_whole

_LIGHTEST, _HEAVIEST = Fraction(1, 1000), 1000
_WEIGHT = re.compile(r"[0-9]{1,9}(\.[0-9]{0,9})?|\.[0-9]{1,9}")
_CAP = re.compile(
    r"\s*(?:requests\.)?(cpu|memory|pods|ephemeral-storage|hugepages-\w+|[\w.-]+/[\w.-]+)"
    r"\s*=\s*(\.?[0-9]\S*)\s*",
    re.ASCII,
)
_MAX_LIMIT_LENGTH, _MAX_TENANT_LENGTH = 1000, 63


class Namespace(Struct, frozen=True):
    """A namespace's tenant, labels and settings, and what is wrong with those."""

    name: str
    uid: str
    tenant: str
    is_set_as_tenant: bool = False  # by a tenant label or a weight
    labels: tuple[tuple[str, str], ...] = ()
    weight: Fraction | None = None
    limit: tuple[tuple[str, int], ...] = ()
    is_preemptible: bool = True
    checkpoint_interval: float | None = None
    complaints: tuple[tuple[str, str], ...] = ()  # each an Event's reason and message


def namespace_record(meta: Metadata) -> Namespace:
    tenant = meta.labels.get(names.TENANT) or meta.annotations.get(names.TENANT, "").strip()
    complaints = [("KeyIgnored", fault)] if (fault := ignored_keys(meta, "namespace")) else []

    def check(value: object, reason: str, key: str, expected: str) -> None:
        if not value and (text := setting(meta, key)) is not None:
            complaints.append((reason, f"{key} is {text[:40]!r}, not {expected}"))

    weight = _weight(setting(meta, names.WEIGHT) or "")
    expected = "a number from 0.001 to 1000. It is ignored; the default weight is 1"
    check(weight, "InvalidWeight", names.WEIGHT, expected)
    limit = _limit(setting(meta, names.LIMIT) or "")
    expected = "amounts such as nvidia.com/gpu=5,cpu=64,memory=512Gi. It caps nothing"
    check(limit, "InvalidLimit", names.LIMIT, expected)
    text = setting(meta, names.PREEMPTIBLE)
    preemptible, expected = "true" if text is None else text.strip().lower(), "true or false"
    is_valid = preemptible in ("true", "false")
    check(is_valid, "InvalidPreemptible", names.PREEMPTIBLE, f"{expected}. It counts as false")
    interval = checkpoint_interval(setting(meta, names.CHECKPOINT_INTERVAL))
    expected = "a duration such as 30m. It is ignored"
    check(interval, "InvalidCheckpointInterval", names.CHECKPOINT_INTERVAL, expected)
    return Namespace(
        meta.name,
        meta.uid,
        intern(tenant[:_MAX_TENANT_LENGTH] or meta.name),
        bool(tenant or weight) and not meta.deletion_timestamp,
        tuple(meta.labels.items()),
        weight,
        limit,
        preemptible == "true",
        interval,
        tuple(complaints),
    )


def weights_of(namespaces: dict[str, Namespace]) -> dict[str, Fraction]:
    """The weight of each tenant that has one: the greatest, where its namespaces disagree."""
    weights: dict[str, Fraction] = {}
    for each in namespaces.values():
        if each.weight is not None:
            weights[each.tenant] = max(each.weight, weights.get(each.tenant, each.weight))
    return weights


def _weight(text: str) -> Fraction | None:
    weight = Fraction(text.strip()) if _WEIGHT.fullmatch(text.strip()) else None
    return weight if weight and _LIGHTEST <= weight <= _HEAVIEST else None


def _limit(text: str) -> tuple[tuple[str, int], ...]:
    """Each good's cap in kube-scheduler's units; none at all if any is wrong.

    >>> _limit("nvidia.com/gpu=5, cpu=0.5"), _limit("gpu=5"), _limit("memory=64")
    ((('nvidia.com/gpu', 5), ('cpu', 500)), (), ())
    """
    limit: dict[str, int] = {}
    for item in text.strip().rstrip(",").split(",") if len(text) <= _MAX_LIMIT_LENGTH else ():
        if not (match := _CAP.fullmatch(item)) or (good := match[1]) in limit:
            return ()
        try:
            limit[good] = int(parse_quantity(match[2]) * units_per_whole(good))
        except InputError:
            return ()
        if is_bytes(good) and 0 < limit[good] < 2**20:  # its unit was forgotten
            return ()
    return tuple(limit.items())
