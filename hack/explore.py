"""Check the round's promises on fresh seeds for some time. A failure names its seed."""

import argparse
import os
import random
import sys
import time
import traceback
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

from caei.quantity import parse_duration
from tests.support.life import rounds_of
from tests.support.promises import PROMISES

_MAX_FAILURES = 5


def explore(seeds, seconds):
    """How much each promise judged, and the failures."""
    judged, failures, end = Counter(), [], time.monotonic() + seconds
    for seed in seeds:
        if time.monotonic() > end or len(failures) == _MAX_FAILURES:
            break
        try:
            for each in rounds_of(seed):
                judged.update({promise.__name__: promise(*each) for promise in PROMISES})
        except Exception:
            faults = "".join(
                line for f in each[2].faults[:1] for line in traceback.format_exception(f.error)
            )
            failures.append(f"Seed {seed}:\n{traceback.format_exc()}{faults}")
        judged["seeds"] += 1
    return judged, failures


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--time", type=parse_duration, default=60.0, help="such as 10m")
    parser.add_argument("--seed", type=int, help="run only this one")
    options = parser.parse_args()
    first, workers = random.randrange(10**6, 10**12), os.cpu_count() or 1
    shares = [range(first + n, 2**62, workers) for n in range(workers)]
    shares = shares if options.seed is None else [[options.seed]]
    with ProcessPoolExecutor(len(shares)) as pool:
        results = list(pool.map(explore, shares, [options.time] * len(shares)))
    failures = [failure for _, its in results for failure in its]
    print(*failures, sep="\n")
    for name, count in sum((judged for judged, _ in results), Counter()).items():
        print(f"{name}: {count:,}")
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
