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

_MAX_FAILURES = 20


def explore(seeds, seconds):
    """How much each promise judged, and the failures."""
    judged, failures, end = Counter(), [], time.monotonic() + seconds
    for seed in seeds:
        if time.monotonic() > end or len(failures) == _MAX_FAILURES:
            break
        faults = []  # those that a round worked around say more than the broken promise does
        try:
            for snapshot, policy, decision in rounds_of(seed):
                faults = decision.faults
                judged.update({p.__name__: p(snapshot, policy, decision) for p in PROMISES})
        except Exception as error:
            errors = [error, *(fault.error for fault in faults[:1])]
            lines = (line for each in errors for line in traceback.format_exception(each))
            failures.append(f"Seed {seed}:\n{''.join(lines)}")
        judged["seeds"] += 1
    return judged, failures


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--time", type=parse_duration, default=60.0, help="such as 10m")
    parser.add_argument("--seed", type=int, help="run only this one")
    parser.add_argument("--workers", type=int, default=os.cpu_count() or 1)
    options = parser.parse_args()
    first, workers = random.randrange(10**6, 10**12), options.workers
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
