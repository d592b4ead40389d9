"""How each tenant stands, for the public status: under digests that only its own users can make."""

from collections import defaultdict
from collections.abc import Container, Mapping
from itertools import islice

import numpy as np

from caei.admission.model.guarantees import Guarantee
from caei.admission.model.history import History
from caei.admission.model.snapshot import Policy, Snapshot
from caei.admission.model.usage import Bundle
from caei.admission.queue.table import JobTable
from caei.admission.shares import Shares
from caei.kube.cache.view import CacheView
from caei.kube.objects.guarantees import as_shown
from caei.kube.objects.status import Guaranteed, Standing, digest_of

_MAX_NAMESPACES, _MAX_GUARANTEES = 1200, 1200  # in all, so that the status fits its ConfigMap


def standings(
    view: CacheView,
    policy: Policy,
    history: History,
    in_use: Mapping[Guarantee, Bundle],
    owed: Container[str],
) -> tuple[Standing, ...]:
    """Of the tenants that wait first, and then of those that hold, own or have used anything."""
    snapshot, jobs = view.snapshot, JobTable.of(view.snapshot.jobs)
    shares, counts = Shares.of(snapshot, policy), np.bincount(jobs.column("tenant")).tolist()
    waiting = dict(zip(jobs.catalog.tenants.values, counts, strict=False))
    guarantees = defaultdict[str, list[Guaranteed]](list)
    for its, used in islice(in_use.items(), _MAX_GUARANTEES):
        guarantees[its.tenant].append(as_shown(its, used, snapshot.node_set))

    def is_active(tenant: str) -> bool:
        return bool(waiting.get(tenant)) or tenant in snapshot.usage.by_tenant

    def has_standing(tenant: str) -> bool:
        return is_active(tenant) or tenant in guarantees or (tenant,) in history.use

    members, paused = defaultdict[str, list[str]](list), defaultdict[str, list[str]](list)
    namespaces = [each for each in view.namespaces if each.is_paused or has_standing(each.tenant)]
    namespaces.sort(key=lambda each: not waiting.get(each.tenant))
    job_in = _a_job_in_each_namespace(view)
    for each in namespaces[:_MAX_NAMESPACES]:
        digests = [digest_of(uid) for uid in (each.uid, job_in.get(each.name)) if uid]
        members[each.tenant] += digests
        paused[each.tenant] += digests * each.is_paused
    found = (
        Standing(
            tuple(sorted(digests)),
            shares.weight(tenant),
            _rounded(shares.size(shares.held(tenant))),
            _rounded(shares.fair_share(tenant)) if is_active(tenant) else 0.0,
            _rounded(history.use.get((tenant,), 0.0)),
            _rounded(float(history.discounts.get(tenant, 1))) if shares.has_lines else 1.0,
            waiting.get(tenant, 0),
            tuple(guarantees[tenant]),
            tenant in owed,
            tuple(sorted(paused[tenant])),
        )
        for tenant, digests in members.items()
    )
    return tuple(sorted(found, key=lambda each: each.members))  # not by name, which would tell


def _a_job_in_each_namespace(view: CacheView) -> dict[str, str]:
    """The UID of a pod or of its owner, for the users who may not read their own namespace."""
    found, jobs = _running(view.snapshot), JobTable.of(view.snapshot.jobs)
    oldest = jobs.take(np.unique(jobs.column("namespace"), return_index=True)[1])
    waiting = (*(each.job for each in view.blocked), *oldest)
    return found | {job.namespace: view.first_pod(job.key) for job in waiting}


def _running(snapshot: Snapshot) -> dict[str, str]:
    jobs = (job for its in snapshot.usage.running.values() for job in its.values())
    keys = {job.namespace: job.key for job in jobs if not job.key.endswith(("/", "*"))}
    return {namespace: key.rpartition("/")[2] for namespace, key in keys.items()}


def _rounded(part: float) -> float:
    return float(f"{part:.3g}")
