"""Posting the prices, the pace of the lines and a heartbeat to the status ConfigMap."""

import threading
import time
from collections import Counter
from collections.abc import Iterator, Mapping
from itertools import islice
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from caei.admission.model.estimate import Line
from caei.admission.model.guarantees import Guarantee
from caei.admission.model.history import History
from caei.admission.model.jobs import Shape
from caei.admission.model.memory import Cache
from caei.admission.model.snapshot import Policy, Snapshot
from caei.admission.model.usage import Bundle
from caei.admission.outlook.pace import Pace
from caei.admission.outlook.published import PublishedPrices
from caei.admission.outlook.room import free_room, room_for
from caei.admission.placement.closed_nodes import ClosedNodes
from caei.admission.pricing.scarcity import unit_prices
from caei.admission.queue.kinds import MAX_GOODS
from caei.admission.queue.table import JobTable
from caei.controller.config import Config
from caei.controller.reporting.metrics import Metrics
from caei.controller.reporting.retries import FailureLog
from caei.controller.reporting.standings import standings
from caei.kube.cache.view import CacheView
from caei.kube.client.writes import Writer
from caei.kube.objects.status import (
    HEARTBEAT_SECONDS,
    Pool,
    Room,
    Slot,
    Status,
    digest,
    digest_of,
    shape_digest,
)
from caei.market.numeric.arrays import distinct, occurrence

_GAP_SECONDS = 1.0
_MAX_RULES, _MAX_SHAPES, _MAX_LINES, _MAX_NAMESPACES = 100, 200, 128, 64
_MAX_SLOTS, _MAX_MISSES = 256, 1000
_STANDINGS_PER_SECOND = 200  # a large status is posted less often, to spare etcd


class News(NamedTuple):
    """What a round leaves to be posted."""

    snapshot: Snapshot  # with the reservations after it
    policy: Policy
    published: PublishedPrices
    pace: Pace
    view: CacheView
    guarantees: Mapping[Guarantee, Bundle]  # with what is used of each
    owners_waiting: frozenset[str]


class StatusWriter:
    """Writes the status. It does so only after `beat`, so stalled rounds make it fall silent."""

    def __init__(self, writer: Writer, config: Config, metrics: Metrics) -> None:
        self._writer, self._config, self._failures = writer, config, FailureLog("status", metrics)
        self._news: News | None = None
        self._shown: News | None = None
        self._status, self._history = Status(), History()
        self._starts: Mapping[str, float] = {}
        self._cache = Cache()  # the rounds' own is not for this thread
        self._posted_at = 0.0
        self._beat = threading.Event()
        self._lock = threading.Lock()

    def show(self, news: News) -> None:
        """Note what the next post is to say."""
        self._news = news

    def show_history(self, history: History) -> None:
        """Note the history. It always changes, so it waits for news or a heartbeat."""
        self._history = history

    def show_starts(self, starts: Mapping[str, float]) -> None:
        """Note a forecast. It follows a round, so it counts as a beat."""
        if starts != self._starts:
            self._starts = starts
            self.beat()

    def beat(self) -> None:
        """Note that the rounds are alive."""
        if self._config.status_config_map:
            self._beat.set()

    def close(self) -> None:
        """Say that no controller is running. A successor says otherwise."""
        with self._lock:
            if self._status.interval and self._status.running:
                self._post(replace(self._status, running=False))
            self._status = replace(self._status, running=False)

    def step(self) -> float:
        """Wait for a beat, and post if there is news or a heartbeat is due. Returns a pause."""
        self._beat.wait()
        self._beat.clear()
        began, news, self._news = time.monotonic(), self._news, None
        status = replace(self._status_of(news) if news else self._status, starts=self._starts)
        is_due, self._shown = began - self._posted_at >= HEARTBEAT_SECONDS, news or self._shown
        if (last := self._shown) and (news or is_due):
            found = standings(
                last.view, last.policy, self._history, last.guarantees, last.owners_waiting
            )
            status = replace(status, standings=found, history_since=self._history.since or None)
        pause = max(_GAP_SECONDS, 20 * (time.monotonic() - began))
        pause = max(pause, len(status.standings) / _STANDINGS_PER_SECOND)
        with self._lock:
            if self._status.running and (is_due or status != self._status):
                self._post(status)
        return pause

    def _post(self, status: Status) -> None:
        def write() -> None:
            data = replace(status, time=time.time()).data
            self._writer.config_map(self._config.status_config_map, data)
            self._posted_at = time.monotonic()

        self._status, self._posted_at = status, 0.0  # due again at the next beat, if this fails
        self._failures.attempt(write)

    def _status_of(self, news: News) -> Status:
        memory = replace(news.snapshot.memory, cache=self._cache)
        snapshot, published = replace(news.snapshot, memory=memory), news.published
        shapes = JobTable.of(snapshot.jobs).shape_counts()

        def prices(pool: str) -> dict[str, float]:
            return {good: price for (good, its), price in published.prices.items() if its == pool}

        return Status(
            interval=self._config.interval,
            incomes=news.policy.incomes,
            reserve_after=self._config.reserve_after,
            prices=prices(""),
            pools={
                name if self._config.status_pool_names else f"pool-{number}": Pool(
                    prices(name), tuple(sorted(map(digest, members))[:_MAX_RULES])
                )
                for number, (name, members) in enumerate(published.pools.items(), 1)
                if any(prices(name).values())
            },
            priced_at=published.time if any(published.prices.values()) else 0.0,
            most_free=_most_free(snapshot, shapes),
            prices_are_current=published.are_current,
            overdue_after=self._config.overdue_after,
            unit_prices=unit_prices(snapshot.scarcity, snapshot.node_set),
            room=_room(snapshot, news.policy, shapes),
            lines=tuple(islice(_lines(news), _MAX_LINES)),
            preemption=self._config.preemption,
            calendar=_calendar(news),
            capacity=dict(islice(snapshot.node_set.total.items(), MAX_GOODS)),
            paused=snapshot.is_paused,
            usage_half_life=self._config.usage_half_life,
            state_config_map=self._config.state_config_map,
            user_keys=tuple(self._config.user_keys),
            preemption_scope=self._config.preemption_scope,
            no_victims=_no_victims(news),
            closed_nodes=_closed_nodes(snapshot, shapes),
        )


def _no_victims(news: News) -> dict[str, str]:
    """Why preemption failed, for some jobs. Namespaces take turns, so none crowds others out."""
    if not (causes := news.snapshot.memory.no_victims):
        return {}
    jobs = JobTable.of(news.snapshot.jobs)
    missed = jobs.take(np.flatnonzero(jobs.has(causes)))
    turns = np.argsort(occurrence(distinct(missed.column("namespace"))[1]), kind="stable")
    keys = (job.key for job in missed.take(turns[:_MAX_MISSES]))
    return {digest_of(news.view.first_pod(key)): causes[key].value for key in keys}


def _closed_nodes(snapshot: Snapshot, counts: Mapping[Shape, int]) -> dict[str, Mapping[str, int]]:
    """For the commonest shapes of waiting pods, the closed nodes that they could otherwise use."""
    closed = ClosedNodes.of(snapshot.node_set, snapshot.memory.cache)
    return {
        shape_digest(shape): dict(Counter(node.closure for node in nodes))
        for shape, _ in Counter(counts).most_common(_MAX_SHAPES)
        if (nodes := closed.suiting(shape))
    }


def _lines(news: News) -> Iterator[Line]:
    """Each with the first and the last pod of each namespace in it. UIDs cannot be guessed."""
    for line, jobs in news.pace.lines():
        namespace_of = jobs.column("namespace")
        firsts = np.unique(namespace_of, return_index=True)[1]
        lasts = len(jobs) - 1 - np.unique(namespace_of[::-1], return_index=True)[1]
        keys = (job.key for job in jobs.take(np.union1d(firsts, lasts)[: 2 * _MAX_NAMESPACES]))
        yield replace(line, members=tuple(digest_of(news.view.first_pod(key)) for key in keys))


def _calendar(news: News) -> tuple[Slot, ...]:
    """The first windows that are not over."""
    snapshot, uids = news.snapshot, {each.name: each.uid for each in news.view.namespaces}
    windows = Counter(w for node in snapshot.node_set.topology.nodes for w in node.maintenance)
    slots = [Slot(w.start, w.end, count) for w, count in windows.items() if w.end > snapshot.now]
    for each in snapshot.memory.bookings:
        booking, nodes = each.booking, len(each.hold.nodes) if each.hold else 0
        booker, window = digest_of(uids.get(booking.namespace)), booking.window
        slots.append(
            Slot(window.start, window.end, nodes, booker, dict(booking.amounts), each.complaint)
        )
    return tuple(sorted(slots, key=lambda slot: (slot.start, slot.end, slot.booker))[:_MAX_SLOTS])


def _room(snapshot: Snapshot, policy: Policy, counts: Mapping[Shape, int]) -> dict[str, Room]:
    """For the commonest shapes, if room is all that could keep them out."""
    shapes = [shape for shape, _ in Counter(counts).most_common(_MAX_SHAPES)]
    ruled = {shape_digest(s) for s in shapes if s.pod_rules.filters or s.constraints.is_driver}
    shapes = [shape for shape in shapes if shape_digest(shape) not in ruled]
    found = zip(map(shape_digest, shapes), room_for(snapshot, policy, shapes), strict=True)
    return {key: Room(pods, most, tuple(until)) for key, (pods, most, until) in found}


def _most_free(snapshot: Snapshot, shapes: Mapping[Shape, int]) -> Mapping[str, Mapping[str, int]]:
    """For the commonest constraints of waiting pods, the most of each good on an eligible node."""
    node_set, rules = snapshot.node_set, Counter(shape.constraints for shape in shapes)
    free = dict(zip(node_set.total, free_room(snapshot), strict=True))
    goods = sorted({good for shape in shapes for good in shape.demand if good in free})[:MAX_GOODS]
    return {
        digest(rule): {g: int(free[g][node_set.eligible(rule)].max(initial=0)) for g in goods}
        for rule, _ in rules.most_common(_MAX_RULES)
    }
