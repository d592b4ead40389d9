"""Whose each namespace is, and the weight of each tenant."""

import re
from fractions import Fraction
from sys import intern

from msgspec import Struct

from caei.kube import names
from caei.kube.client.resources import Metadata
from caei.kube.objects.preemption import checkpoint_interval

_LIGHTEST, _HEAVIEST = Fraction(1, 1000), 1000
_WEIGHT = re.compile(r"[0-9]{1,9}(\.[0-9]{0,9})?|\.[0-9]{1,9}")


class Namespace(Struct, frozen=True):
    """A namespace's tenant, labels and settings, and what is wrong with those."""

    name: str
    uid: str
    tenant: str
    labels: tuple[tuple[str, str], ...] = ()
    weight: Fraction | None = None
    is_preemptible: bool = True
    checkpoint_interval: float | None = None
    complaints: tuple[tuple[str, str], ...] = ()  # each an Event's reason and message


def namespace_record(metadata: Metadata) -> Namespace:
    tenant = intern(metadata.labels.get(names.TENANT) or metadata.name)
    texts, complaints = metadata.annotations, []

    def complain(reason: str, key: str, expected: str) -> None:
        complaints.append((reason, f"{key} is {texts[key][:40]!r}, not {expected}"))

    weight = _weight(texts.get(names.WEIGHT, ""))
    if weight is None and names.WEIGHT in texts:
        expected = "a number from 0.001 to 1000. It is ignored; the default weight is 1"
        complain("InvalidWeight", names.WEIGHT, expected)
    preemptible = texts.get(names.PREEMPTIBLE, "true").strip().lower()
    if preemptible not in ("true", "false"):
        complain("InvalidPreemptible", names.PREEMPTIBLE, "true or false. It counts as false")
    interval = checkpoint_interval(texts.get(names.CHECKPOINT_INTERVAL))
    if interval is None and names.CHECKPOINT_INTERVAL in texts:
        expected = "a duration such as 30m. It is ignored"
        complain("InvalidCheckpointInterval", names.CHECKPOINT_INTERVAL, expected)
    known = metadata.name, metadata.uid, tenant, tuple(metadata.labels.items())
    return Namespace(*known, weight, preemptible == "true", interval, tuple(complaints))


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
