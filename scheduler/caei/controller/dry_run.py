"""What a dry run says in place of its writes."""

from collections.abc import Mapping, Sequence
from itertools import product

import structlog
from msgspec.structs import replace

from caei.admission.decision import Decision
from caei.admission.model.snapshot import Policy, Snapshot
from caei.admission.outlook.overview import overview
from caei.admission.reasons import describe
from caei.controller.reporting.preemptions import terms_of
from caei.kube.cache.cluster import ClusterCache

log = structlog.get_logger()


class DryRun:
    """Logs each thing when it is new."""

    def __init__(self, cache: ClusterCache) -> None:
        self._cache = cache
        self._logged: set[str] = set()
        self._said: dict[str, Sequence[Mapping[str, object]]] = {}
        self._round: tuple[Snapshot, Policy, Decision] | None = None

    def record(self, snapshot: Snapshot, policy: Policy, decision: Decision) -> None:
        """Log whom a round would admit, in order, and whom it would stop."""
        self._round = snapshot, policy, decision
        for order, admission in enumerate(decision.admissions, 1):
            if admission.job.key not in self._logged:
                pods = self._cache.pods_of(admission.job.key)
                for pod, node in zip(pods, admission.nodes, strict=False):
                    log.info(
                        "would admit", pod=str(pod), node=node, cost=admission.cost, order=order
                    )
        for each in (each for each in decision.preemptions if each.job.key not in self._logged):
            for winner, victim in product(self._cache.pods_of(each.job.key)[:1], each.victims):
                for job in self._cache.owners_of(victim.job.key):
                    terms = terms_of(each, victim)
                    log.info("would preempt", job=str(job), winner=str(winner), terms=terms)
        self._logged = {each.job.key for each in decision.admissions}
        self._logged |= {each.job.key for each in decision.preemptions}

    def sum_up(self, scarcity: Mapping[str, float]) -> None:
        """Log what is scarce, who is over a share and who is next, as of the last round."""
        if self._round is None:
            return
        snapshot, policy, decision = self._round
        seen = overview(replace(snapshot, scarcity=scarcity), policy, decision)
        goods = [
            {"resource": good, "scarcity": f"{part:.0%}", "in_use": f"{seen.utilisation[good]:.0%}"}
            for good, part in seen.scarcity.items()
            if part >= 0.005
        ]
        self._say("scarce", goods)
        tenants = [
            {
                "tenant": each.name,
                "holds": describe(each.holds),
                "share": f"{each.share:.0%}",
                "fair_share": f"{each.fair_share:.0%}",
            }
            for each in seen.tenants
            if each.is_over_share
        ]
        self._say("over its share", tenants)
        line = [
            {"place": place, "pod": str(pod), "tenant": job.tenant, "wants": describe(job.demand)}
            for place, job in enumerate(seen.next_in_line, 1)
            for pod in self._cache.pods_of(job.key)[:1]
        ]
        self._say("next in line", line)
        counts = {
            "would_start": len(seen.starting),
            "would_wait": {r.value: n for r, n in seen.waiting.items()},
        }
        self._say("summary", [{"incomes": policy.incomes, "over_share": len(tenants), **counts}])

    def _say(self, event: str, lines: Sequence[Mapping[str, object]]) -> None:
        if self._said.get(event) != lines:
            self._said[event] = lines
            for fields in lines:
                log.info(event, **fields)
