"""The namespaces, and what follows from one for its pods."""

from collections.abc import Mapping
from fractions import Fraction

from caei.kube.objects.namespaces import Namespace, weights_of


class Namespaces(dict[str, Namespace]):
    """By name. One that has not been seen is its own tenant, with nothing set."""

    def tenant_of(self, name: str) -> str:
        return self[name].tenant if name in self else name

    def labels_of(self, name: str) -> Mapping[str, str]:
        return dict(self[name].labels) if name in self else {}

    def limits_devices(self, name: str) -> bool:
        return name in self and any("/" in good for good, _ in self[name].limit)

    def weights(self) -> dict[str, Fraction]:
        """Of the tenants that have one."""
        return weights_of(self)
