"""Whom a waiting job may stop, and how much work it may destroy."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import cache, cached_property

import numpy as np

from caei.admission.ledger import Ledger
from caei.admission.model.constraints import Constraints
from caei.admission.model.guarantees import Guarantee
from caei.admission.model.holds import Cause
from caei.admission.model.jobs import Job, RunningJob, Shape, total_charge, total_demand
from caei.admission.model.preemption import (
    BONUS_SECONDS,
    WAIT_PART,
    Ground,
    Preemption,
    Victim,
    ends_in_time,
    leaving,
)
from caei.admission.model.usage import Bundle, add_usage
from caei.admission.model.waits import Miss
from caei.admission.preemption.borrowers import Shields
from caei.admission.preemption.candidates import Candidates
from caei.admission.pricing.scarcity import unit_prices
from caei.market.numeric.arrays import Bools

_ROUNDING = 1 - 1e-9


class Rights:
    """Decides which running jobs a waiting job may stop, and within which budget.

    It compares what the tenants will hold once every preemption under way has finished, so that the
    same room is not taken twice.
    """

    def __init__(self, ledger: Ledger) -> None:
        self._snapshot = snapshot = ledger.snapshot
        self._shares, self._by_namespace = ledger.shares.copy(), dict(ledger.by_namespace)
        self._disruptions = dict(snapshot.disruptions)
        self._prices = unit_prices(snapshot.scarcity, snapshot.node_set)
        self._stopped: list[RunningJob] = []  # and not yet marked in `_were_stopped`
        self._were_stopped: Bools | bool = False
        self._expected: dict[str, list[Shape]] = {}
        self.objection: Miss | None = None  # the last to a set of victims, to explain a miss
        self._rivals = cache(self._rivals_of)
        self._shields = Shields(ledger.holdings, snapshot.node_set)
        for job in ledger.holding(Cause.RESERVATION):  # it may be long before they hold anything
            self._shares.charge(ledger.queue.jobs[job], -1)
        for job in ledger.holding(Cause.PREEMPTION):
            waiting = ledger.queue.jobs[job]
            add_usage(self._by_namespace, waiting.namespace, waiting.charge)
        for running in leaving(snapshot):
            self.count_end(running)
        for each in ledger.preemptions:
            self.count_clearance(each)

    @cached_property
    def candidates(self) -> Candidates:
        snapshot, prices = self._snapshot, self._prices
        basis = snapshot.now, prices, snapshot.node_set, snapshot.usage.running
        return snapshot.memory.cache.get(Candidates, basis, lambda: Candidates(snapshot, prices))

    def count(self, job: Job | RunningJob, sign: int) -> None:
        self._shares.charge(job, sign)
        add_usage(self._by_namespace, job.namespace, total_charge(job.pods), sign)

    def count_end(self, job: RunningJob) -> None:
        self.count(job, -1)
        self._shields.count_end(job)
        if job.gone_by is None:  # or it is no candidate anyway
            self._stopped.append(job)

    def count_clearance(self, preemption: Preemption) -> None:
        for job in preemption.cleared:
            self.count_end(job)
        for budget in (budget for each in preemption.victims for budget in each.job.budgets):
            self._disruptions[budget] -= 1

    def expect_start(self, job: Job) -> None:
        """Note a job that will probably start without victims, on room that is coming free.

        It counts against its tenant's right to stop others. It does not expose the tenant to being
        stopped, since the job may yet be outbid.
        """
        self._expected.setdefault(job.tenant, []).extend(job.pods)

    def share_with(self, job: Job) -> float:
        """The share that a job's tenant will have once the job runs, divided by its weight."""
        return self._shares.share(job.tenant, self._gained(job)) if self._shares.has_lines else 0.0

    def offers(self, job: Job, nodes: Bools) -> Iterator[tuple[float, Bools]]:
        """Pairs of a budget of lost work, and a mask of the candidates that it may stop.

        The larger budget comes first. It has the bonus, which a job gets if its tenant stays within
        its fair share, or if it stops only lower priorities of its own account.
        """
        rows, shares, size = self.candidates, self._shares, self._size(job.demand)
        least = size * WAIT_PART * max(0.0, self._snapshot.now - job.waits_since)
        most = least + size * BONUS_SECONDS
        left = self._still_running() & self.unshielded(job)
        account, lower = shares.account(job.tenant), rows.priority < job.priority
        own = rows.of_tenants(lambda tenant: shares.account(tenant) == account)
        if not shares.has_lines:
            yield most, left & own & lower
            return
        junior = (rows.created > job.created) & (rows.size < size * _ROUNDING)
        richer = self._richer(job, ~own & nodes[rows.node])
        anyone = np.where(own, lower | junior & (rows.priority == job.priority), richer)
        share = self.share_with(job) * shares.weight(job.tenant)
        if share * _ROUNDING <= shares.fair_share(job.tenant):
            yield most, left & anyone
        else:
            yield most, left & own & lower
            yield least, left & anyone

    def unshielded(self, job: Job) -> Bools:
        """Mark the candidates that no guarantee plainly shields from a job."""
        return ~self._shields.rows(self.candidates, job.tenant, None)

    def lack_of_right(self, job: Job, nodes: Bools) -> Miss:
        """Why a job is offered too few of the candidates on its nodes."""
        rows = self.candidates
        if not self._shares.has_lines:
            return Miss.PRIORITY
        others = rows.of_tenants(lambda tenant: tenant != job.tenant)
        return Miss.SHARE if (others & nodes[rows.node]).any() else Miss.OWN_TENANT

    def offer_within_namespace(self, job: Job) -> tuple[float, Bools]:
        """The budget of a job at its namespace's limit, and a mask of lower priorities there."""
        rows, waited = self.candidates, max(0.0, self._snapshot.now - job.waits_since)
        own = rows.of_tenants(lambda tenant: tenant == job.tenant)
        own &= (rows.priority < job.priority) & self._still_running()
        own[own] = [rows.job(row).namespace == job.namespace for row in own.nonzero()[0].tolist()]
        return self._size(job.demand) * (WAIT_PART * waited + BONUS_SECONDS), own

    def excess(self, job: Job) -> Counter[str]:
        """By how much a job's start would put its namespace over its limit."""
        return self._snapshot.excess(job, self._by_namespace)

    def allow_together(self, job: Job, victims: Sequence[RunningJob]) -> bool:
        """Whether the last victim may be stopped, given that the other victims are."""
        disrupted = Counter(budget for each in victims for budget in each.budgets)
        if any(count > self._disruptions.get(each, 0) for each, count in disrupted.items()):
            self.objection = Miss.DISRUPTION_BUDGET
            return False
        return self._leaves_its_share(job, victims)

    def going_with(self, job: Job, row: int) -> list[int]:
        """The rows that must all be stopped to stop this one, itself last; empty if it cannot be.

        A Job that gives back single pods loses them in the Job controller's order, not in ours.
        """
        if not (ahead := self.candidates.ahead_of(row, job)):
            return [] if ahead is None else [row]
        is_running = self._still_running()
        return [*(each for each in ahead if is_running[each]), row]

    def _leaves_its_share(self, job: Job, victims: Sequence[RunningJob]) -> bool:
        last = victims[-1]
        if last.tenant != job.tenant and self._shields.shields(victims, None):
            self.objection = Miss.GUARANTEE
            return False
        if self._shares.account(last.tenant) == self._shares.account(job.tenant):
            return True
        its = [each for each in victims if each.tenant == last.tenant]
        lost = [pod for each in its for pod in each.pods]
        keeps_more = self._keeps_more(job, last.tenant, lost, set(map(self._main_good, its)))
        if not keeps_more:
            self.objection = Miss.SHARE
        return keeps_more

    def waits_for(self, running: RunningJob) -> bool:
        """Whether a running job ends so soon that the winner waits for it, and does not stop it."""
        return ends_in_time(running, self._snapshot.now)

    def victim(self, job: Job, running: RunningJob) -> Victim:
        size = self._size(total_demand(running.pods))
        return Victim(
            running, self._ground(job, running), size * running.unsaved(self._snapshot.now)
        )

    def _ground(self, job: Job, running: RunningJob) -> Ground:
        if self._shares.account(running.tenant) != self._shares.account(job.tenant):
            return Ground.SHARE
        return Ground.PRIORITY if running.priority < job.priority else Ground.SENIORITY

    def _still_running(self) -> Bools:
        """Mark the candidates that this round has not stopped."""
        self._were_stopped = found = self.candidates.of(self._stopped) | self._were_stopped
        self._stopped = []
        return ~found

    def _richer(self, job: Job, chosen: Bools) -> Bools:
        """Mark the chosen candidates whose tenants hold at least what the job's tenant will."""
        rows = self.candidates
        cells = rows.tenant * len(rows.goods) + rows.main_good
        is_richer = np.bincount(cells[chosen], minlength=len(rows.tenants) * len(rows.goods)) > 0
        for cell in np.flatnonzero(is_richer).tolist():
            tenant, good = divmod(cell, len(rows.goods))
            is_richer[cell] = self._keeps_more(job, rows.tenants[tenant], [], [rows.goods[good]])
        return np.asarray(is_richer[cells])

    def _keeps_more(self, job: Job, tenant: str, lost: list[Shape], goods: Iterable[str]) -> bool:
        """Whether a tenant, after losing some pods, has at least what the job's tenant will have.

        Shares are divided by weight, and compared twice: in the whole cluster, and for each of
        `goods` among the pods that could run on the job's nodes. If the job's tenant has used more
        lately, the other tenant must keep more, or the market would hand it the room straight back.
        """
        share, gained, discount = self._shares.share, self._gained(job), self._shares.discount
        margin = max(1.0, discount(tenant) / discount(job.tenant)) * _ROUNDING
        if share(tenant, lost, -1) < share(job.tenant, gained) * margin:
            return False
        among = self._rivals(frozenset(pod.constraints for pod in job.pods))
        return all(
            share(tenant, lost, -1, among, good)
            >= share(job.tenant, gained, +1, among, good) * margin
            for good in goods
        )

    def _rivals_of(self, own: frozenset[Constraints]) -> set[Constraints] | None:
        """The node constraints that share an eligible node with `own`; None if all of them do."""
        eligible, every = self._snapshot.node_set.eligible, self._shares.constraints
        nodes = np.flatnonzero(np.any([*map(eligible, own)], axis=0))
        rivals = {each for each in every if eligible(each)[nodes].any()}
        return None if len(rivals) == len(every) else rivals | own

    def _gained(self, job: Job) -> list[Shape]:
        return [*job.pods, *self._expected.get(job.tenant, ())]

    def _main_good(self, job: RunningJob) -> str:
        demand = total_demand(job.pods)
        return max(self._prices, key=lambda good: self._prices[good] * demand.get(good, 0))

    def _size(self, demand: Bundle) -> float:
        return sum(self._prices.get(good, 0) * amount for good, amount in demand.items())


class _OwnersRights(Rights):
    """The rights of a job that takes back booked or guaranteed room. It has no budget."""

    def lack_of_right(self, job: Job, nodes: Bools) -> Miss:
        return Miss.EXEMPT

    def waits_for(self, running: RunningJob) -> bool:
        """Whether a running job will end within its grace period, so that a stop gains nothing."""
        is_ending = running.ends_by <= self._snapshot.now + running.grace
        return is_ending and super().waits_for(running)


class BookedRights(_OwnersRights):
    """The rights of a job within a booking: it may stop other namespaces' jobs on those nodes."""

    def __init__(self, ledger: Ledger) -> None:
        super().__init__(ledger)
        self._room = ledger.room

    def offers(self, job: Job, nodes: Bools) -> Iterator[tuple[float, Bools]]:
        rows = self.candidates
        found = self._room.booked_nodes(job.namespace)[rows.node] & self._still_running()
        found[found] = [rows.job(r).namespace != job.namespace for r in found.nonzero()[0].tolist()]
        yield math.inf, found

    def unshielded(self, job: Job) -> Bools:
        return np.ones(len(self.candidates.node), dtype=bool)  # a booking outranks a guarantee

    def _leaves_its_share(self, job: Job, victims: Sequence[RunningJob]) -> bool:
        return True

    def _ground(self, job: Job, running: RunningJob) -> Ground:
        return Ground.BOOKING


class GuaranteedRights(_OwnersRights):
    """The rights of a job within a guarantee: it may stop the jobs that have borrowed the room."""

    def __init__(self, ledger: Ledger) -> None:
        self._claimed: dict[str, Guarantee] = {}  # by job key
        super().__init__(ledger)
        self._holdings = ledger.holdings.copy()
        for winner in (ledger.holders[job] for job in ledger.holding(Cause.PREEMPTION)):
            self._holdings.count_start(winner, ledger.room.holds_of(winner.key)[0].nodes)

    def claim(self, job: Job, guarantee: Guarantee) -> bool:
        """Whether a job is still within its guarantee, counting this round's earlier winners."""
        self._claimed[job.key] = guarantee
        held = Counter(self._holdings.of(guarantee)) + Counter(job.demand)
        return guarantee.has_room_for({good: held[good] for good in job.demand})

    def count_clearance(self, preemption: Preemption) -> None:
        super().count_clearance(preemption)
        if preemption.job.key in self._claimed:
            self._holdings.count_start(preemption.job, preemption.nodes)

    def offers(self, job: Job, nodes: Bools) -> Iterator[tuple[float, Bools]]:
        rows, claimed = self.candidates, self._claimed[job.key]
        others = ~rows.of_tenants(lambda tenant: tenant == job.tenant)
        others &= self._snapshot.node_set.within(claimed.scope)[rows.node] & self._still_running()
        yield math.inf, others & self.unshielded(job)

    def unshielded(self, job: Job) -> Bools:
        return ~self._shields.rows(self.candidates, job.tenant, self._claimed[job.key])

    def _leaves_its_share(self, job: Job, victims: Sequence[RunningJob]) -> bool:
        if is_shielded := self._shields.shields(victims, self._claimed[job.key]):
            self.objection = Miss.GUARANTEE
        return not is_shielded

    def _ground(self, job: Job, running: RunningJob) -> Ground:
        return Ground.GUARANTEE
