"""`solve` and `safest`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from safedp_opt._analysis.clock import Progress
from safedp_opt._analysis.problem import reduce
from safedp_opt._certify.ledger import Ledger, Status
from safedp_opt._certify.solution import Solution
from safedp_opt._methods.routes import answer, choose_method, require_cold_applies
from safedp_opt._methods.run import DEFAULT_GAP, start_run
from safedp_opt._methods.safest import at_risk_of, safest_ledger
from safedp_opt._model.mdp import MDP
from safedp_opt._model.question import ask
from safedp_opt._verbs.explain import solution_of


def solve(
    mdp: MDP,
    max_risk: float | str | None = None,
    *,
    relative: float | str | None = None,
    budgets: Mapping[str, float | str] | None = None,
    deterministic: bool = False,
    safe_from: Any = None,
    everywhere: bool = False,
    method: str = "auto",
    solver: str = "highs",
    solver_options: Mapping[str, Any] | None = None,
    time_limit: float | str | None = None,
    gap: float = DEFAULT_GAP,
    warm_start: bool = True,
    progress: Progress | None = None,
) -> Solution:
    """The cheapest policy that stops and meets the bounds, checked on the model without the solver.

    Args:
        max_risk: bound on the probability of a forbidden state, on average over the start.
        relative: q, for relative safety: K ≤ qL at every state that the policy can visit.
        budgets: {resource: limit} on expected totals from the start.
        deterministic: allow only pure policies.
        safe_from: one or more states, at each of which the bound holds in place of the average.
        everywhere: the same, for all transient states.
        method: auto, primal, dual, lagrangian or vi.
        solver: highs, gurobi, cplex, xpress, scip, or any other Pyomo solver.
        solver_options: passed to the solver under its own names.
        time_limit: seconds after which the search ends with the best checked policy and bound.
        gap: the relative distance between cost and lower bound that counts as optimal.
        warm_start: start HiGHS from the basis of a good policy on large LPs.
        progress: called with the iteration, the lower bound and the best cost so far.
    """
    run = start_run(method, solver, solver_options, time_limit, gap, warm_start, progress)
    question = ask(
        mdp,
        max_risk=max_risk,
        relative=relative,
        budgets=budgets,
        deterministic=deterministic,
        safe_from=safe_from,
        everywhere=everywhere,
    )
    require_cold_applies(question, run)
    return solution_of(answer(reduce(mdp, question), run), run)


def safest(
    mdp: MDP,
    *,
    method: str = "auto",
    solver: str = "highs",
    solver_options: Mapping[str, Any] | None = None,
    time_limit: float | str | None = None,
    gap: float = DEFAULT_GAP,
    warm_start: bool = True,
    progress: Progress | None = None,
) -> Solution:
    """The least risk from the start, and the cheapest policy that has it. Arguments as in `solve`."""
    run = start_run(method, solver, solver_options, time_limit, gap, warm_start, progress)
    question = ask(mdp)
    require_cold_applies(question, run)
    run.method = choose_method(question, run)
    problem = reduce(mdp, question)
    first = safest_ledger(problem, run)
    if first.best is None:
        ledger = Ledger(problem, run.gap)
        ledger.remarks += first.remarks
        return solution_of(ledger, run)
    least = first.best.risk if first.status is Status.OPTIMAL else None
    problem = at_risk_of(mdp, first.best)
    ledger = Ledger(problem, run.gap) if least is None else answer(problem, run)
    if least is None or ledger.status is Status.INFEASIBLE:
        ledger = Ledger(problem, run.gap)
        ledger.withhold("floating point could not prove that no policy is safer or cheaper", *first.remarks)
    if not ledger.settled:
        ledger.offer_policy(first.best.weights)
    return solution_of(ledger, run, least)
