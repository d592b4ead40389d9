"""A round at scale when a fifth of the jobs carry placement rules, beside one where none does."""

from benchmarks.common import report
from benchmarks.round_at_scale import measure

CASES = {
    "no rules": {},
    "200 sets of rules": {"rules": "shape"},
    "each job selects its own pods": {"rules": "job"},
    "the same, in gangs of 4": {"rules": "gang"},
}

if __name__ == "__main__":
    measure("job", {"scale": 0.01})  # warms the solvers
    rows = []
    for incomes in ("job", "tenant"):
        results = {name: measure(incomes, case) for name, case in CASES.items()}
        plain = float(results["no rules"][-1])
        rows += [(name, incomes, *r, f"{float(r[-1]) / plain:.2f}") for name, r in results.items()]
    headers = ["Case", "Incomes", "Running", "Filling (s)", "After 100 end (ms)", "Over no rules"]
    report("One round", headers, rows)
