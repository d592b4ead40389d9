"""Cake: a CAEI by halving, the best one for contiguous demands, and cake as divisible goods."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from itertools import accumulate, chain, pairwise

from caei.market.models.discrete import Runs, ration
from caei.market.models.problems import Bundle, Cake, Divisible, Interval, Piece, Stretch
from caei.market.numeric.arrays import whole_numbers

Allocation = dict[str, list[Interval]]
_FREE, _INCOME = Fraction(0), Fraction(1)


class Cells:
    """The cake cut at every end of a demand, and at any further points."""

    def __init__(self, cake: Cake, more: Iterable[Fraction] = ()) -> None:
        ends = [end for piece in cake.demands.values() for interval in piece for end in interval]
        points = [*ends, cake.start, cake.end, *more]
        steps, _ = whole_numbers(points)  # whole numbers sort and hash many times faster
        at = dict(zip(steps, points, strict=True))
        number = {step: index for index, step in enumerate(sorted(at))}
        self.cuts = [at[step] for step in number]
        numbers = (number[step] for step in steps)
        self.runs: dict[str, Runs] = {
            agent: [(next(numbers), next(numbers)) for _ in piece]
            for agent, piece in cake.demands.items()
        }

    def __len__(self) -> int:
        return len(self.cuts) - 1


def by_halving(cake: Cake) -> tuple[list[Stretch], Allocation]:
    """A CAEI by Algorithm 2. With every cell halved nobody wants a single piece, so it succeeds."""
    cells, agents = Cells(cake), list(cake.demands)
    cuts = [*chain(*((a, (a + b) / 2) for a, b in pairwise(cells.cuts))), cake.end]
    demands = [[(2 * start, 2 * stop) for start, stop in runs] for runs in cells.runs.values()]
    pieces = 2 * len(cells)
    takers = ration([1] * pieces, demands)

    spent = {agent for (agent,) in takers.values()}
    solvent = [agent for agent in range(len(agents)) if agent not in spent]
    dear_before = [0, *accumulate(piece in takers for piece in range(pieces))]
    owners = [takers.get(piece, solvent)[-1] for piece in range(pieces)]
    for agent in solvent:
        if all(dear_before[start] == dear_before[stop] for start, stop in demands[agent]):
            for start, stop in demands[agent]:
                owners[start:stop] = [agent] * (stop - start)
    crumb = Fraction(1, 1 + pieces)
    prices = [_INCOME if piece in takers else crumb for piece in range(pieces)]
    return _curve(cuts, prices), _pieces(
        cake, zip(pairwise(cuts), (agents[o] for o in owners), strict=True)
    )


def is_contiguous(cake: Cake) -> bool:
    return all(len(piece) <= 1 for piece in cake.demands.values())


def by_earliest_finish(cake: Cake) -> tuple[list[Stretch], Allocation]:
    """The most agents served, where each wants one interval.

    The k-th winner pays k steps for its first cell and the rest of its income for its last, so
    an interval that spans two winners costs too much. Any other loser overlaps a gap, and spends
    its own income on a cell there: with a winner's tip, or its twin's income, that shuts it out.
    """
    cells = Cells(cake)
    spans = {agent: runs[0] for agent, runs in cells.runs.items() if runs}
    winners = _schedule(spans)
    prices = [_FREE] * len(cells)
    owners: dict[int, list[str]] = defaultdict(list)
    for k, agent in enumerate(winners, start=1):
        start, stop = spans.pop(agent)
        prices[start] = Fraction(k, len(winners) + 1)
        prices[stop - 1] += 1 - prices[start]
        owners |= {cell: [agent] for cell in range(start, stop)}
    gaps = [cell for cell in range(len(cells)) if cell not in owners] + [len(cells)]
    for agent, (start, stop) in spans.items():
        if (cell := gaps[bisect_left(gaps, start)]) < stop:
            owners[cell].append(agent)
            prices[cell] = Fraction(len(owners[cell]))

    anyone = [next(iter(cake.demands))]
    slices: list[tuple[Interval, str]] = []
    for cell, (left, right) in enumerate(pairwise(cells.cuts)):
        sharers = owners.get(cell, anyone)
        inner = [left + (right - left) * n / len(sharers) for n in range(1, len(sharers))]
        slices += zip(pairwise([left, *inner, right]), sharers, strict=True)
    return _curve(cells.cuts, prices), _pieces(cake, slices)


def _schedule(spans: Mapping[str, tuple[int, int]]) -> list[str]:
    """Earliest finish, latest start on ties. Serving around twins would make both affordable."""
    order = sorted(spans, key=lambda agent: (spans[agent][1], -spans[agent][0]))
    winners, free_from = [], 0
    for position, agent in enumerate(order):
        start, stop = spans[agent]
        if position + 1 < len(order) and spans[order[position + 1]] == (start, stop):
            free_from = max(free_from, start + 1)
        elif start >= free_from:
            winners.append(agent)
            free_from = stop
    return winners


class AsGoods:
    """A cake as divisible goods. Cells that nothing tells apart are one good, of supply 1."""

    def __init__(
        self, cake: Cake, curve: Sequence[Stretch] = (), pieces: Mapping[str, Piece] | None = None
    ) -> None:
        held = pieces or {}
        more = [end for each in chain(curve, *held.values()) for end in each[:2]]
        self._cake, cells = cake, Cells(cake, more)
        self._cuts = cells.cuts
        wanters: list[list[str]] = [[] for _ in range(len(cells))]
        for agent, runs in cells.runs.items():
            for cell in chain(*(range(*run) for run in runs)):
                wanters[cell].append(agent)
        owner = {cell: agent for agent, piece in held.items() for cell in self._within(piece)}
        density = {
            cell: stretch.price / (stretch.end - stretch.start)
            for stretch in curve
            for cell in self._within([stretch[:2]])
        }
        names: dict[object, str] = {}
        self._cells: dict[str, list[Interval]] = defaultdict(list)
        demands: dict[str, dict[str, int]] = {agent: {} for agent in cake.demands}
        self.allocation: dict[str, dict[str, Fraction]] = {agent: {} for agent in cake.demands}
        self.prices: dict[str, Fraction] = defaultdict(Fraction)
        for cell, (left, right) in enumerate(pairwise(cells.cuts)):
            look = tuple(wanters[cell]), owner.get(cell), density.get(cell)
            good = names.setdefault(look, f"cake from {float(left):g} ({len(names)})")
            self._cells[good].append((left, right))
            self.prices[good] += density.get(cell, 0) * (right - left)
            for agent in wanters[cell]:
                demands[agent][good] = 1
            if cell in owner:
                self.allocation[owner[cell]][good] = _INCOME
        self.problem = Divisible(dict.fromkeys(self._cells, 1), demands)

    def curve(self, prices: Bundle) -> list[Stretch]:
        return sorted(
            Stretch(left, right, prices[good] * (right - left) / length)
            for good, cells in self._cells.items()
            for length in [sum(right - left for left, right in cells)]
            for left, right in cells
        )

    def pieces(self, allocation: Mapping[str, Bundle]) -> Allocation:
        """A share of a good is that share of each of its cells."""
        slices = []
        given = dict.fromkeys(self._cells, _FREE)
        for agent, bundle in allocation.items():
            for good, share in bundle.items():
                for left, right in self._cells[good]:
                    start = left + given[good] * (right - left)
                    slices.append(((start, start + share * (right - left)), agent))
                given[good] += share
        return _pieces(self._cake, sorted(slices))

    def _within(self, piece: Piece) -> Iterable[int]:
        return chain(
            *(range(bisect_left(self._cuts, a), bisect_left(self._cuts, b)) for a, b in piece)
        )


def _curve(cuts: Sequence[Fraction], prices: Sequence[Fraction]) -> list[Stretch]:
    curve: list[Stretch] = []
    for (start, end), price in zip(pairwise(cuts), prices, strict=True):
        if curve and not price and not curve[-1].price:
            start = curve.pop().start
        curve.append(Stretch(start, end, price))
    return curve


def _pieces(cake: Cake, slices: Iterable[tuple[Interval, str]]) -> Allocation:
    """From slices that cover the cake from left to right, with an owner's neighbours joined."""
    allocation: Allocation = {agent: [] for agent in cake.demands}
    previous = None
    for (start, end), agent in slices:
        allocation[agent].append((allocation[agent].pop()[0] if agent == previous else start, end))
        previous = agent
    return allocation
