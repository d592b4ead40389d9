"""Random pods with placement rules or devices, judged by kube-scheduler. Takes FIRST LAST seeds."""

import sys
from collections import defaultdict
from contextlib import closing

from benchmarks.common import real_cluster, report
from tests.support.cluster import Cluster
from tests.support.devices import DeviceScenario
from tests.support.differential import Verdict, judge
from tests.support.scenario import Scenario

_SEEDS_FOR_A_CONTROL_PLANE = 10
_FIRST_WITH_DEVICES = 180

if __name__ == "__main__":
    first, last = map(int, sys.argv[1:] or (100, 189))
    verdicts = defaultdict(Verdict)
    for start in range(first, last + 1, _SEEDS_FOR_A_CONTROL_PLANE):
        with real_cluster() as (plane, _):
            for seed in range(start, min(last + 1, start + _SEEDS_FOR_A_CONTROL_PLANE)):
                kind = Scenario if seed < _FIRST_WITH_DEVICES else DeviceScenario
                verdict, incomes = verdicts[kind.__name__], ("job", "tenant")[seed % 2]
                with closing(Cluster(plane.kubeconfig, plane.directory)) as cluster:
                    judge(cluster, seed, verdict, kind=kind, incomes=incomes)
                print(seed, dict(verdict.counts), verdict.disagreements, file=sys.stderr)
    for name, verdict in verdicts.items():
        counts = dict(verdict.counts) | {"disagreements": len(verdict.disagreements)}
        report(name, list(counts), [counts.values()])
        print(*verdict.disagreements, *(f"off plan: {each}" for each in verdict.off_plan), sep="\n")
