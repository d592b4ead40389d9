"""Running cvxpy programs that are compiled once and solved many times."""

import threading
import warnings
from typing import Any

import cvxpy as cp

from caei.errors import SolverError

_FEASIBLE = 2  # as HiGHS reports a solution
_lock = threading.Lock()


def padded_size(rows: int) -> int:
    """A size rounded up, so that a few compiled programs serve every market."""
    return max(8, 1 << (rows - 1).bit_length())


def run(problem: cp.Problem, solver: str, **parameters: Any) -> dict[str, Any] | None:
    """The values of the variables by name, or None if the program is infeasible."""
    with _lock, warnings.catch_warnings():
        # Callers check every answer, so cvxpy's doubts about accuracy add nothing.
        warnings.simplefilter("ignore")
        try:
            for name, value in parameters.items():
                problem.param_dict[name].value = value
            # A warm start would make one answer depend on the one before.
            problem.solve(solver=solver, warm_start=False)
        except (cp.SolverError, ValueError) as error:
            raise SolverError(f"{solver} failed: {error}") from error
        if problem.status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE):
            return None
        if problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            raise SolverError(f"{solver} ended as {problem.status}")
        return {name: variable.value for name, variable in problem.var_dict.items()}


def run_integer(problem: cp.Problem, seconds: float) -> tuple[dict[str, Any] | None, float]:
    """The best values found in time, if any, and a lower bound: infinite if there are none."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            problem.solve(solver=cp.HIGHS, time_limit=seconds, mip_rel_gap=0)
        except (cp.SolverError, ValueError) as error:
            raise SolverError(f"{cp.HIGHS} failed: {error}") from error
    if problem.status in (cp.INFEASIBLE, cp.settings.INFEASIBLE_OR_UNBOUNDED):
        return None, float("inf")
    facts = problem.solver_stats.extra_stats
    values = {name: variable.value for name, variable in problem.var_dict.items()}
    return values if facts.primal_solution_status == _FEASIBLE else None, facts.mip_dual_bound
