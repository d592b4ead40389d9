"""The annotations that keep an autoscaler from removing a node, and which of them are ours."""

from collections.abc import Mapping
from typing import NamedTuple

from caei.kube.client.resources import Metadata
from caei.kube.names import PROTECTED, PROTECTION_KEYS


class Protection(NamedTuple):
    """What one version of a node has of the autoscalers' keys, and of our list of them."""

    version: str
    annotations: Mapping[str, str]

    @classmethod
    def of(cls, meta: Metadata) -> "Protection":
        keys = (key for key in (PROTECTED, *PROTECTION_KEYS) if key in meta.annotations)
        return cls(meta.resource_version, {key: meta.annotations[key] for key in keys})

    @property
    def is_ours(self) -> bool:
        return PROTECTED in self.annotations

    def changes(self, is_held: bool) -> dict[str, str | None]:
        """The annotations to write; None removes one. A key that an admin set or changed stays."""
        present = self.annotations
        listed = present.get(PROTECTED, "").split(",")
        ours = [
            key
            for key in PROTECTION_KEYS
            if key not in present or (key in listed and present[key] == "true")
        ]
        wanted: dict[str, str | None] = dict.fromkeys(ours, "true" if is_held else None)
        wanted[PROTECTED] = ",".join(ours) if is_held and ours else None
        return {key: value for key, value in wanted.items() if present.get(key) != value}
