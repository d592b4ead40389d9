"""Whose each namespace is, and the weight of each tenant."""

import re
from fractions import Fraction
from sys import intern

from msgspec import Struct

from caei.kube import names
from caei.kube.client.resources import Metadata

_LIGHTEST, _HEAVIEST = Fraction(1, 1000), 1000
_WEIGHT = re.compile(r"[0-9]{1,9}(\.[0-9]{0,9})?|\.[0-9]{1,9}")


class Namespace(Struct, frozen=True):
    """A namespace's tenant, labels and weight, or what is wrong with the weight."""

    name: str
    uid: str
    tenant: str
    labels: tuple[tuple[str, str], ...] = ()
    weight: Fraction | None = None
    complaint: str = ""


def namespace_record(metadata: Metadata) -> Namespace:
    tenant = intern(metadata.labels.get(names.TENANT) or metadata.name)
    known = metadata.name, metadata.uid, tenant, tuple(metadata.labels.items())
    text = metadata.annotations.get(names.WEIGHT)
    if text is None:
        return Namespace(*known)
    if _WEIGHT.fullmatch(text.strip()) and _LIGHTEST <= Fraction(text.strip()) <= _HEAVIEST:
        return Namespace(*known, Fraction(text.strip()))
    complaint = (
        f"{names.WEIGHT} is {text[:40]!r}, not a number from 0.001 to 1000. "
        "It is ignored; the default weight is 1"
    )
    return Namespace(*known, complaint=complaint)


def weights_of(namespaces: dict[str, Namespace]) -> dict[str, Fraction]:
    """The weight of each tenant that has one: the greatest, where its namespaces disagree."""
    weights: dict[str, Fraction] = {}
    for each in namespaces.values():
        if each.weight is not None:
            weights[each.tenant] = max(each.weight, weights.get(each.tenant, each.weight))
    return weights
