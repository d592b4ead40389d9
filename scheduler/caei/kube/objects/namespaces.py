"""Whose each namespace is, and what its admin has set on it."""

import re
from fractions import Fraction
from sys import intern

from msgspec import Struct

from caei.admission.model.scopes import WHOLE
from caei.admission.model.windows import Booking
from caei.kube import names
from caei.kube.client.resources import Metadata
from caei.kube.objects.amounts import Amounts, ScopedAmounts, read_amounts, rounded_amounts
from caei.kube.objects.keys import ignored_keys, is_on, setting
from caei.kube.objects.preemption import checkpoint_interval
from caei.kube.objects.times import NO_RUN_TIME, bookings_of, read_run_time

LIGHTEST, HEAVIEST = Fraction(1, 1000), 1000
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
    limit: Amounts = ()
    is_preemptible: bool = True
    checkpoint_interval: float | None = None
    complaints: tuple[tuple[str, str], ...] = ()  # each an Event's reason and message
    default_run_time: int | None = None
    max_run_time: int | None = None
    bookings: tuple[Booking, ...] = ()
    scoped_limits: ScopedAmounts = ()  # the parts of its limit that have a selector
    guarantee: ScopedAmounts = ()
    is_managed: bool = False
    is_paused: bool = False

    @property
    def limited_goods(self) -> set[str]:
        return {
            good for _, amounts in ((WHOLE, self.limit), *self.scoped_limits) for good, _ in amounts
        }


def namespace_record(meta: Metadata) -> Namespace:
    tenant = meta.labels.get(names.TENANT) or meta.annotations.get(names.TENANT, "").strip()
    complaints = [("KeyIgnored", fault)] if (fault := ignored_keys(meta, "namespace")) else []

    def check(value: object, reason: str, key: str, expected: str) -> None:
        if not value and (text := setting(meta, key)) is not None:
            complaints.append((reason, f"{key} is {text[:40]!r}, not {expected}"))

    weight = _weight(setting(meta, names.WEIGHT) or "")
    expected = "a number from 0.001 to 1000. It is ignored; the default weight is 1"
    check(weight, "InvalidWeight", names.WEIGHT, expected)
    limits = dict(read_amounts(setting(meta, names.LIMIT) or ""))
    expected = "amounts such as nvidia.com/gpu=5,cpu=64,memory=512Gi. It caps nothing"
    check(limits, "InvalidLimit", names.LIMIT, expected)
    guarantee = read_amounts(setting(meta, names.GUARANTEE) or "")
    expected = "amounts such as nvidia.com/gpu=32 or nvidia.com/gpu[pool=vision]=32. It is ignored"
    check(guarantee, "InvalidGuarantee", names.GUARANTEE, expected)
    for reason, key, found in (
        ("InvalidLimit", names.LIMIT, limits),
        ("InvalidGuarantee", names.GUARANTEE, guarantee),
    ):
        rounded = rounded_amounts(setting(meta, key) or "") if found else ()
        complaints += [(reason, f"{key} has {each}") for each in rounded]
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
        limits.get(WHOLE, ()),
        preemptible == "true",
        interval,
        tuple(complaints),
        default,
        most,
        bookings,
        scoped_limits=tuple(each for each in limits.items() if each[0] != WHOLE),
        guarantee=guarantee,
        is_managed=meta.labels.get(names.MANAGED) == "true",
        is_paused=is_on(setting(meta, names.PAUSED)),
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
    return weight if weight and LIGHTEST <= weight <= HEAVIEST else None
