"""What tenants, their namespaces and their users hold and wait for."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from operator import itemgetter

from msgspec.structs import replace

from caei.admission.model.jobs import Job, RunningJob
from caei.admission.model.scopes import WHOLE, Scope, Scoped
from caei.admission.model.usage import Bundle, Member, dominant_share
from caei.admission.outlook.overview import guarantees_in_use, tenant_usage
from caei.kube.cache.cluster import ClusterCache
from caei.kube.objects.guarantees import as_shown
from caei.kube.objects.status import Guaranteed, Standing, Status

Exempt = Mapping[str, Bundle]  # what a tenant holds that cannot be preempted, by cause
_LEAST_USE = 0.01  # an idle tenant with less recent use is left out


@dataclass
class Holder:
    """A tenant, a namespace or a user."""

    name: str
    holds: Bundle = field(default_factory=dict)
    share: float = 0.0
    recent_use: float | None = None
    waiting: int = 0
    wants: Counter[str] = field(default_factory=Counter)
    oldest: float | None = None  # when its oldest waiting job was created
    parts: dict[str, "Holder"] = field(default_factory=dict)


@dataclass
class Tenant(Holder):
    """A tenant, with its terms. Its parts are its namespaces."""

    weight: float = 1.0
    fair_share: float = 0.0  # 0 while it neither holds nor waits
    guarantees: list[tuple[str, Guaranteed]] = field(default_factory=list)  # each with its selector
    limits: dict[str, Scoped] = field(default_factory=dict)  # by namespace
    exempt: Exempt = field(default_factory=dict)


def tenants_of(
    cache: ClusterCache, capacity: Bundle | None, use: Mapping[Member, float] | None
) -> dict[str, Tenant]:
    """The furthest over its share first. `capacity` stands in for nodes that cannot be listed."""
    view = cache.view()
    waiting = [*view.snapshot.jobs, *(job for job, _ in view.blocked)]
    snapshot, exempt = replace(view.snapshot, jobs=waiting), _exempt(cache.exempt_jobs())
    tenants = {
        each.name: Tenant(each.name, each.holds, each.share, fair_share=each.fair_share)
        for each in tenant_usage(snapshot)
    }
    idle = [member[0] for member, part in (use or {}).items() if part >= _LEAST_USE]
    for name in (*sorted(snapshot.guarantees), *sorted(idle)):
        tenants.setdefault(name, Tenant(name))

    def holder(member: Member) -> Holder:
        found: Holder = tenants[member[0]]
        for name in member[1:]:
            found = found.parts.setdefault(name, Holder(name))
        return found

    for member, held in sorted(snapshot.usage.by_member.items()):
        if member[1]:  # or else it is what gangs lack
            its = holder(member)
            its.holds, its.share = held, dominant_share(held, capacity or snapshot.node_set.total)
    for job in waiting:
        for depth in (1, 2, 3) if job.namespace else (1,):
            _count(holder((job.tenant, job.namespace, job.user)[:depth]), job)
    for each, used in guarantees_in_use(snapshot).items() if capacity is None else ():
        shown = as_shown(each, used, snapshot.node_set)
        tenants[each.tenant].guarantees.append((each.scope.name, shown))
    for namespace in (each for each in view.namespaces if each.tenant in tenants):
        limits: dict[Scope, Bundle] = dict(snapshot.scoped_limits.get(namespace.name, {}))
        if namespace.limit:
            limits = {WHOLE: snapshot.limits[namespace.name]} | limits
        tenants[namespace.tenant].limits |= {namespace.name: limits} if limits else {}
    for name, tenant in tenants.items():
        tenant.weight, tenant.exempt = float(snapshot.weight(name)), exempt[name]
        if use is not None:
            _add_use(tenant, (name,), use)
    return tenants


def apply_standing(tenant: Tenant, standing: Standing, status: Status) -> None:
    """Take from the public status what only the whole cluster could tell."""
    tenant.weight, tenant.share = standing.weight, standing.share
    tenant.fair_share = standing.fair_share
    tenant.recent_use = standing.recent_use if status.history_since else None
    tenant.guarantees = [("", each) for each in standing.guarantees]


def _count(holder: Holder, job: Job) -> None:
    holder.waiting += 1
    holder.wants.update(job.demand)
    holder.oldest = job.created if holder.oldest is None else min(holder.oldest, job.created)


def _add_use(holder: Holder, member: Member, use: Mapping[Member, float]) -> None:
    holder.recent_use = use.get(member, 0.0)
    for name, part in holder.parts.items():
        _add_use(part, (*member, name), use)


def _exempt(jobs: Iterable[tuple[RunningJob, str]]) -> Mapping[str, Exempt]:
    found = defaultdict[str, defaultdict[str, Counter[str]]](lambda: defaultdict(Counter))
    for job, cause in sorted(jobs, key=itemgetter(1)):
        for pod in job.pods:
            found[job.tenant][cause].update(pod.demand)
    return found
