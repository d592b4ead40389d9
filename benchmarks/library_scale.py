"""The library on 10,000 and 100,000 agents: from plain data to a verified outcome."""

import gc
import random

from benchmarks.common import report, timed
from caei.market import Cake, Discrete, Divisible, solve


def divisible(agents):
    rng = random.Random(0)
    goods = ("cpu", "memory", "gpu")
    types = [{good: rng.randint(1, 64) for good in goods} for _ in range(1000)]
    demands = {f"a{n}": rng.choice(types) for n in range(agents)}
    return lambda: Divisible(dict.fromkeys(goods, 10 * agents), demands)


def intervals(agents):
    rng = random.Random(0)
    starts = [rng.randrange(10 * agents) for _ in range(agents)]
    demands = {f"a{n}": [[s, s + rng.randint(1, 100)]] for n, s in enumerate(starts)}
    return lambda: Cake(demands, [0, 10 * agents + 100])


def discrete(agents):
    rng = random.Random(0)
    items = [f"i{n}" for n in range(agents // 10)]
    demands = {f"a{n}": rng.sample(items, rng.randint(2, 4)) for n in range(agents)}
    return lambda: Discrete(dict.fromkeys(items, 25), demands)


def row(make, method):
    small, large = make(10_000), make(100_000)
    _, before = timed(lambda: solve(small(), method), repeats=1)
    outcome, after = timed(lambda: solve(large(), method), repeats=1)
    times = f"{before:.2f}", f"{after:.2f}", f"{after / before:.1f}"
    return make.__name__, method, outcome.welfare, outcome.optimal, *times


if __name__ == "__main__":
    gc.disable()  # as `caei solve` does
    cases = [(make, m) for make in (divisible, intervals) for m in ("any", "max-welfare")]
    headers = ["Model", "Method", "Served", "Proved", "10,000 (s)", "100,000 (s)", "Growth"]
    report("Library", headers, [row(*case) for case in [*cases, (discrete, "any")]])
