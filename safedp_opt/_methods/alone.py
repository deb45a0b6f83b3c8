"""One method alone, as in a row of `compare`: its answer may be corrected, but no other may replace it."""

import numpy as np

from safedp_opt._checks.gap import Status
from safedp_opt._checks.ledger import Ledger
from safedp_opt._markov.process import mask_of
from safedp_opt._methods.driver import plan, run, solve_convex
from safedp_opt._methods.lp.solution import CORRECTION
from safedp_opt._methods.search import Search
from safedp_opt._model.types import Floats, Mask
from safedp_opt._solvers.linear import Linear
from safedp_opt._solvers.settings import Termination
from safedp_opt._tuning import AGREEMENT, NEAR

_NO_OPTIMUM = (Status.INFEASIBLE, Status.UNBOUNDED)
_VERDICTS = {
    (False, Termination.INFEASIBLE): (Status.INFEASIBLE,),
    (False, Termination.UNBOUNDED): (Status.UNBOUNDED,),
    (False, Termination.INFEASIBLE_OR_UNBOUNDED): _NO_OPTIMUM,
    (True, Termination.INFEASIBLE): _NO_OPTIMUM,
    (True, Termination.UNBOUNDED): (Status.INFEASIBLE,),
    (True, Termination.INFEASIBLE_OR_UNBOUNDED): _NO_OPTIMUM,
}
"""The statuses that agree with a solver's termination, by whether it solved the dual."""


def solve_alone(search: Search) -> Search:
    """Run the first step of the plan. If a solver's answer is then still unproven, try to confirm it."""
    run(search, plan(search.ledger.scope, search.settings.method)[:1])
    if not search.ledger.is_decided and (outcome := search.record.outcome) is not None:
        if verdict(search):
            confirm(search, _side_solve(search))
        elif outcome.termination is Termination.OPTIMAL and outcome.objective is not None:
            _confirm_optimum(search, outcome.objective)
    return search


def verdict(search: Search) -> tuple[Status, ...]:
    """The statuses that agree with the solver, if it says that there is no optimum."""
    outcome = search.record.outcome
    return _VERDICTS.get((search.record.method == "dual", outcome.termination), ()) if outcome else ()


def confirm(search: Search, proof: Ledger) -> None:
    """Take over a proof of the solver's `verdict`, and of nothing else."""
    if proof.status not in verdict(search):
        search.ledger.remark("that could not be confirmed on the model")
    elif proof.ray is not None and proof.best is not None:
        search.ledger.offer_ray(proof.best.probabilities, proof.ray)
    else:
        search.ledger.adopt(proof)


def _side_solve(search: Search, allowed: Mask | None = None) -> Ledger:
    return solve_convex(Search.of(search.question, search.settings.for_side_question(), allowed)).ledger


def _confirm_optimum(search: Search, objective: float) -> None:
    """Look for a policy on the face of the solver's solution. It counts only with the solver's objective."""
    ledger, (flow, values, prices) = search.ledger, search.record.reading
    if flow is None and not search.question.is_total:
        ledger.remark("the policy is in the duals, and the solver returned none")
        return
    search.record.fallbacks.append(CORRECTION)
    if ledger.best is None or not ledger.best.holds_strictly:
        face = _side_solve(search, _face(search, flow, values, prices))
        if face.best is not None and abs(face.upper - objective) <= AGREEMENT * face.best.gross:
            ledger.offer_policy(face.best.probabilities)
    if ledger.best is not None and prices is None:  # a solver that gives no duals has no bound to correct
        ledger.adopt(_side_solve(search))
    if not ledger.is_decided:
        ledger.remark("no correction within the solver's tolerances makes its solution a checked optimum")


def _face(search: Search, flow: Floats | None, values: Floats | None, prices: Floats | None) -> Mask:
    """Mark the model's pairs that the LP's solution does not rule out.

    It rules out a variable that is zero, whose reduced cost is not, and whose state has a flow that the
    solver's tolerances cannot hide.
    """
    stated, owner = search.problem.stated_lp, search.question.mdp.pair_state
    is_ruled_out = np.ones(len(stated.pairs), dtype=bool)
    if flow is not None:
        visits = np.bincount(owner[stated.pairs], flow)[owner[stated.pairs]]
        is_ruled_out &= (flow <= 0) & (visits > NEAR)
    if values is not None and prices is not None:
        linear, duals = Linear.of(stated.lp), np.append(values, -np.maximum(prices, 0))
        matrix = linear.matrix[: len(duals)]
        is_ruled_out &= linear.cost - duals @ matrix > AGREEMENT * (
            np.abs(linear.cost) + np.abs(duals) @ abs(matrix)
        )
    return ~mask_of(stated.pairs[is_ruled_out], len(owner))
