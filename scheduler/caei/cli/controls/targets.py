"""The objects that names on a command line stand for, and changing their keys."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import NamedTuple
from urllib.parse import quote

from caei.cli.jobs.lookup import kind_named, pods_named
from caei.cli.jobs.reader import JobReader
from caei.errors import CaeiError, InputError
from caei.kube.client.api import MERGE_PATCH, Api, ApiError, decode
from caei.kube.client.lists import readable_objects
from caei.kube.client.resources import PODS, Metadata, Object, Resource
from caei.kube.objects.controls import CONTROLLED_OWNERS

_KINDS = {PODS: "pod"} | {resource: kind.lower() for resource, kind in CONTROLLED_OWNERS.items()}
_REPLICA_SETS = Resource("replicasets", "apps")


class Target(NamedTuple):
    """An object as it was read."""

    resource: Resource
    meta: Metadata

    def __str__(self) -> str:
        return f"{_KINDS.get(self.resource, self.resource.plural[:-1])}/{self.meta.name}"

    def set(self, api: Api, keys: Mapping[str, str | None]) -> None:
        """Set annotations; None removes one. A label of the same key goes, or it would linger."""
        labels = {key: None for key in keys if key in self.meta.labels}
        metadata = {"uid": self.meta.uid, "annotations": dict(keys), "labels": labels}
        path = f"{self.resource.path(self.meta.namespace or None)}/{self.meta.name}"
        api.request("PATCH", path, {"metadata": metadata}, content_type=MERGE_PATCH)


def fetch(api: Api, resource: Resource, namespace: str | None, name: str) -> Target | None:
    """None if there is no such object."""
    answer = api.get(f"{resource.path(namespace)}/{quote(name, safe='')}")
    return None if answer is None else Target(resource, decode(answer, Object).metadata)


def replica_sets(api: Api, target: Target) -> Iterator[Target]:
    """A Deployment's. They have copies of its annotations, which a rollback would bring back."""
    if target.resource.plural == "deployments":
        with suppress(ApiError):
            for each in readable_objects(api, _REPLICA_SETS.path(target.meta.namespace), Object):
                if each.metadata.owner.uid == target.meta.uid:
                    yield Target(_REPLICA_SETS, each.metadata)


def targets_named(api: Api, namespace: str, text: str, status_map: str) -> list[Target]:
    """The pod or the owner of that name. A gang's name stands for its waiting pods."""
    prefix, _, name = text.rpartition("/")
    if not name.strip("."):
        raise InputError(f"expected NAME or KIND/NAME, such as job/train, not {text!r}")
    if target := next(_objects(api, namespace, kind_named(prefix), name), None):
        return [target]
    reader = JobReader(api, namespace, status_map)
    pods = [pod for pod in pods_named(reader, namespace, text) if pod.is_gated]
    if not pods:
        raise CaeiError(f"no pod of {text!r} is waiting")
    return [Target(PODS, reader.objects[pod.uid].metadata) for pod in pods]


def _objects(api: Api, namespace: str, kind: str, name: str) -> Iterator[Target]:
    for resource in (each for each, its in _KINDS.items() if kind in ("", its)):
        try:
            if found := fetch(api, resource, namespace, name):
                yield found
        except ApiError as error:
            if kind or error.status != 403:  # a user may not read most kinds
                raise
