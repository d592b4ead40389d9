"""A Lease, read and written with optimistic concurrency."""

from datetime import UTC, datetime
from typing import NamedTuple

import msgspec

from caei.kube.api import MERGE_PATCH, Api, ApiError

# The last pod version that a departing leader wrote: its successor must have seen that far.
_HANDOVER = "caei.dev/handover-version"
_TIMEOUT_SECONDS = 3.0


class Claim(NamedTuple):
    version: str = ""  # empty if there is no Lease yet
    holder: str = ""
    seconds: float = 0.0
    handover: int = 0


class Lease:
    def __init__(self, api: Api, place: str) -> None:
        self.namespace, _, self.name = place.partition("/")
        self._api = api
        self._collection = f"/apis/coordination.k8s.io/v1/namespaces/{self.namespace}/leases"

    def read(self) -> Claim:
        try:
            return self._request("GET", f"{self._collection}/{self.name}")
        except ApiError as error:
            if error.status != 404:
                raise
            return Claim()

    def write(self, claim: Claim) -> Claim:
        """Fails with a 409 if the Lease is no longer at `claim.version`."""
        metadata = {"name": self.name, "annotations": {_HANDOVER: str(claim.handover)}}
        spec = {
            "holderIdentity": claim.holder,
            "leaseDurationSeconds": round(claim.seconds),
            "renewTime": datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ"),
        }
        if not claim.version:
            return self._request("POST", self._collection, {"metadata": metadata, "spec": spec})
        patch = {"metadata": metadata | {"resourceVersion": claim.version}, "spec": spec}
        return self._request("PATCH", f"{self._collection}/{self.name}", patch)

    def _request(self, method: str, path: str, body: object = None) -> Claim:
        kind = MERGE_PATCH if method == "PATCH" else "application/json"
        answer = self._api.request(method, path, body, content_type=kind, timeout=_TIMEOUT_SECONDS)
        lease = msgspec.json.decode(answer)
        spec, handover = lease["spec"], lease["metadata"].get("annotations", {}).get(_HANDOVER, "")
        return Claim(
            lease["metadata"]["resourceVersion"],
            spec.get("holderIdentity") or "",
            spec.get("leaseDurationSeconds") or 0,
            int(handover) if handover.isdecimal() else 0,
        )
