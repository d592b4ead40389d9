"""Asking the API server what it serves, and what these credentials may do."""

from collections.abc import Iterable
from typing import NamedTuple

import msgspec

from caei.kube.client.api import Api


class Right(NamedTuple):
    """One verb on one resource, as RBAC grants it."""

    verb: str
    resource: str
    group: str = ""
    namespace: str = ""
    name: str = ""

    def __str__(self) -> str:
        return f"{self.verb} {self.resource}" + (f" in {self.namespace}" if self.namespace else "")


def missing_rights(api: Api, rights: Iterable[Right]) -> list[Right]:
    """Those of the rights that these credentials lack, so that one message can list them all."""
    return [right for right in rights if not _allowed(api, right)]


def serves(api: Api, group: str) -> bool:
    """Whether the cluster has an API group. Anybody may ask that."""
    return bool(api.get(f"/apis/{group}"))


def _allowed(api: Api, right: Right) -> bool:
    resource, _, subresource = right.resource.partition("/")
    attributes = right._asdict() | {"resource": resource, "subresource": subresource}
    answer = api.request(
        "POST",
        "/apis/authorization.k8s.io/v1/selfsubjectaccessreviews",
        {"spec": {"resourceAttributes": attributes}},
    )
    return bool(msgspec.json.decode(answer)["status"]["allowed"])
