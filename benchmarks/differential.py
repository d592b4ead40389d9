"""20,000 random pods with placement rules, judged by kube-scheduler. Takes FIRST LAST seeds."""

import sys
from contextlib import closing

from benchmarks.common import real_cluster, report
from tests.support.cluster import Cluster
from tests.support.differential import Verdict, judge

_SEEDS_FOR_A_CONTROL_PLANE = 10

if __name__ == "__main__":
    first, last = map(int, sys.argv[1:] or (100, 179))
    verdict = Verdict()
    for start in range(first, last + 1, _SEEDS_FOR_A_CONTROL_PLANE):
        with real_cluster() as (plane, _):
            for seed in range(start, min(last + 1, start + _SEEDS_FOR_A_CONTROL_PLANE)):
                with closing(Cluster(plane.kubeconfig, plane.directory)) as cluster:
                    judge(cluster, seed, verdict, incomes=("job", "tenant")[seed % 2])
                print(seed, dict(verdict.counts), len(verdict.disagreements), file=sys.stderr)
    counts = dict(verdict.counts) | {"disagreements": len(verdict.disagreements)}
    report("Beside kube-scheduler", list(counts), [counts.values()])
    print(*verdict.disagreements, *(f"off plan: {each}" for each in verdict.off_plan), sep="\n")
