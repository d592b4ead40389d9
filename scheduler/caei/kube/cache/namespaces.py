"""The namespaces, and what follows from them for their pods and for a round."""

from collections import Counter
from collections.abc import Callable, Mapping
from fractions import Fraction
from typing import Any

from msgspec.structs import replace

from caei.admission.model.scopes import Scope
from caei.kube.objects.amounts import Amounts
from caei.kube.objects.namespaces import Namespace, weights_of
from caei.quantity import is_device

InGoods = Callable[[Amounts], dict[str, int]]  # gives device classes the names of their goods


class Namespaces(dict[str, Namespace]):
    """By name. One that has not been seen is its own tenant, with nothing set."""

    def tenant_of(self, name: str) -> str:
        return self[name].tenant if name in self else name

    def labels_of(self, name: str) -> Mapping[str, str]:
        return dict(self[name].labels) if name in self else {}

    def is_managed(self, name: str) -> bool:
        return name in self and self[name].is_managed

    def limits_devices(self, name: str) -> bool:
        return name in self and any(map(is_device, self[name].limited_goods))

    def weights(self) -> dict[str, Fraction]:
        """Of the tenants that have one."""
        return weights_of(self)

    def terms(self, in_goods: InGoods) -> dict[str, Any]:
        """The fields of a snapshot that admins set on namespaces."""
        return {
            "weights": self.weights(),
            "limits": {name: in_goods(each.limit) for name, each in self.items() if each.limit},
            "scoped_limits": {
                name: {scope: in_goods(amounts) for scope, amounts in each.scoped_limits}
                for name, each in self.items()
                if each.scoped_limits
            },
            "guarantees": self._guarantees(in_goods),
            "bookings": [
                replace(booking, amounts=tuple(in_goods(booking.amounts).items()))
                for each in self.values()
                for booking in each.bookings
            ],
            "paused": [name for name, each in self.items() if each.is_paused],
        }

    def _guarantees(self, in_goods: InGoods) -> dict[str, dict[Scope, dict[str, int]]]:
        """By tenant. As with weights, the greatest counts where its namespaces disagree."""
        found: dict[str, dict[Scope, dict[str, int]]] = {}
        for each in self.values():
            for scope, amounts in each.guarantee:
                if wanted := {good: n for good, n in in_goods(amounts).items() if n}:
                    its = found.setdefault(each.tenant, {})
                    its[scope] = Counter(its[scope]) | Counter(wanted) if scope in its else wanted
        return found
