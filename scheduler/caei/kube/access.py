"""Asking up front for every right that is needed, so that one message lists what is missing."""

from collections.abc import Iterable
from typing import NamedTuple

import msgspec

from caei.kube.api import Api


class Right(NamedTuple):
    verb: str
    resource: str
    group: str = ""
    namespace: str = ""
    name: str = ""

    def __str__(self) -> str:
        return f"{self.verb} {self.resource}" + (f" in {self.namespace}" if self.namespace else "")


def missing_rights(api: Api, rights: Iterable[Right]) -> list[Right]:
    return [right for right in rights if not _allowed(api, right)]


def _allowed(api: Api, right: Right) -> bool:
    resource, _, subresource = right.resource.partition("/")
    attributes = right._asdict() | {"resource": resource, "subresource": subresource}
    answer = api.request(
        "POST",
        "/apis/authorization.k8s.io/v1/selfsubjectaccessreviews",
        {"spec": {"resourceAttributes": attributes}},
    )
    return bool(msgspec.json.decode(answer)["status"]["allowed"])
