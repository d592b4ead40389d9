"""A Lease, read and written with optimistic concurrency."""

from datetime import UTC, datetime
from typing import Any, NamedTuple

from caei.kube.client.api import MERGE_PATCH, Api, ApiError, decode
from caei.kube.client.resources import LEASES

# The last pod version that a departing leader wrote: its successor must have seen that far.
_HANDOVER = "caei.dev/handover-version"
_TIMEOUT_SECONDS = 3.0


class LeaseRecord(NamedTuple):
    """What a Lease says."""

    version: str = ""  # empty if there is no Lease yet
    holder: str = ""
    seconds: float = 0.0
    handover: int = 0


class Lease:
    """One Lease, named as NAMESPACE/NAME."""

    def __init__(self, api: Api, place: str) -> None:
        self.namespace, _, self.name = place.partition("/")
        self._api = api
        self._collection = LEASES.path(self.namespace)

    def read(self) -> LeaseRecord:
        try:
            return self._request("GET", f"{self._collection}/{self.name}")
        except ApiError as error:
            if error.status != 404:
                raise
            return LeaseRecord()

    def write(self, record: LeaseRecord) -> LeaseRecord:
        """Store a record. Fails with a 409 if the Lease is no longer at `record.version`."""
        metadata = {"name": self.name, "annotations": {_HANDOVER: str(record.handover)}}
        spec = {
            "holderIdentity": record.holder,
            "leaseDurationSeconds": round(record.seconds),
            "renewTime": datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ"),
        }
        if not record.version:
            return self._request("POST", self._collection, {"metadata": metadata, "spec": spec})
        patch = {"metadata": metadata | {"resourceVersion": record.version}, "spec": spec}
        return self._request("PATCH", f"{self._collection}/{self.name}", patch)

    def _request(self, method: str, path: str, body: object = None) -> LeaseRecord:
        kind = MERGE_PATCH if method == "PATCH" else "application/json"
        answer = self._api.request(method, path, body, content_type=kind, timeout=_TIMEOUT_SECONDS)
        lease = decode(answer, dict[str, Any])
        spec, handover = lease["spec"], lease["metadata"].get("annotations", {}).get(_HANDOVER, "")
        return LeaseRecord(
            lease["metadata"]["resourceVersion"],
            spec.get("holderIdentity") or "",
            spec.get("leaseDurationSeconds") or 0,
            int(handover) if handover.isdecimal() else 0,
        )
