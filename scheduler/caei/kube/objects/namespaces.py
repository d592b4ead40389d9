"""Whose each namespace is, and what its admin has set on it."""

import re
from fractions import Fraction
from sys import intern

from msgspec import Struct

from caei.admission.model.windows import Booking
from caei.kube import names
from caei.kube.client.resources import Metadata
from caei.kube.objects.amounts import read_amounts
from caei.kube.objects.keys import ignored_keys, setting
from caei.kube.objects.preemption import checkpoint_interval
from caei.kube.objects.times import NO_RUN_TIME, bookings_of, read_run_time

_LIGHTEST, _HEAVIEST = Fraction(1, 1000), 1000
_WEIGHT = re.compile(r"[0-9]{1,9}(\.[0-9]{0,9})?|\.[0-9]{1,9}")
_MAX_TENANT_LENGTH = 63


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
    default_run_time: int | None = None
    max_run_time: int | None = None
    bookings: tuple[Booking, ...] = ()


def namespace_record(meta: Metadata) -> Namespace:
    tenant = meta.labels.get(names.TENANT) or meta.annotations.get(names.TENANT, "").strip()
    complaints = [("KeyIgnored", fault)] if (fault := ignored_keys(meta, "namespace")) else []

    def check(value: object, reason: str, key: str, expected: str) -> None:
        if not value and (text := setting(meta, key)) is not None:
            complaints.append((reason, f"{key} is {text[:40]!r}, not {expected}"))

    weight = _weight(setting(meta, names.WEIGHT) or "")
    expected = "a number from 0.001 to 1000. It is ignored; the default weight is 1"
    check(weight, "InvalidWeight", names.WEIGHT, expected)
    limit = read_amounts(setting(meta, names.LIMIT) or "")
    expected = "amounts such as nvidia.com/gpu=5,cpu=64,memory=512Gi. It caps nothing"
    check(limit, "InvalidLimit", names.LIMIT, expected)
    text = setting(meta, names.PREEMPTIBLE)
    preemptible, expected = "true" if text is None else text.strip().lower(), "true or false"
    is_valid = preemptible in ("true", "false")
    check(is_valid, "InvalidPreemptible", names.PREEMPTIBLE, f"{expected}. It counts as false")
    interval = checkpoint_interval(setting(meta, names.CHECKPOINT_INTERVAL))
    expected = "a duration such as 30m. It is ignored"
    check(interval, "InvalidCheckpointInterval", names.CHECKPOINT_INTERVAL, expected)
    default, most, run_time_faults = _run_times(meta)
    bookings, booking_faults = bookings_of(meta)
    complaints += [("InvalidRunTime", fault) for fault in run_time_faults]
    complaints += [("InvalidBooking", fault) for fault in booking_faults]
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
        default,
        most,
        bookings,
    )


def weights_of(namespaces: dict[str, Namespace]) -> dict[str, Fraction]:
    """The weight of each tenant that has one: the greatest, where its namespaces disagree."""
    weights: dict[str, Fraction] = {}
    for each in namespaces.values():
        if each.weight is not None:
            weights[each.tenant] = max(each.weight, weights.get(each.tenant, each.weight))
    return weights


def _run_times(meta: Metadata) -> tuple[int | None, int | None, list[str]]:
    """The run time of a job that declares none, the maximum, and what is wrong with either."""
    texts = {key: setting(meta, key) for key in (names.DEFAULT_RUN_TIME, names.MAX_RUN_TIME)}
    found = [NO_RUN_TIME if text is None else read_run_time(k, text) for k, text in texts.items()]
    default, most = (each.seconds for each in found)
    faults = [each.fault for each in found if each.fault]
    if default and most and default > most:
        faults.append(
            f"{names.DEFAULT_RUN_TIME} is over {names.MAX_RUN_TIME}, which counts instead"
        )
    return min(filter(None, (default, most)), default=None), most, faults


def _weight(text: str) -> Fraction | None:
    weight = Fraction(text.strip()) if _WEIGHT.fullmatch(text.strip()) else None
    return weight if weight and _LIGHTEST <= weight <= _HEAVIEST else None
