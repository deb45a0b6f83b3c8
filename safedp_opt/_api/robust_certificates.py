"""The content of a certificate for an answer on an interval model."""

import contextlib
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from safedp_opt._certificates import verifier, worst_case
from safedp_opt._certificates.bounds import BoundTask, best_proof
from safedp_opt._certificates.making import FORMAT, NoCertificate, claim_of, round_outwards, target_of
from safedp_opt._certificates.policy import choices_of
from safedp_opt._certificates.statement import Names
from safedp_opt._checks.gap import Status
from safedp_opt._markov.deadline import Inaccurate
from safedp_opt._methods.routes import answer
from safedp_opt._methods.settings import Settings
from safedp_opt._model.mdp import indexed, with_probabilities
from safedp_opt._reductions.posing import lay_out
from safedp_opt._results.solution import Solution
from safedp_opt._results.worst_cases import Hardest


def robust_content(
    solution: Solution, model: verifier.Model, asked: dict[str, Any], names: Names
) -> dict[str, Any]:
    """An optimum whose gap does not close in exact arithmetic is claimed only as feasible."""
    q, head = verifier.Question(model, asked), {"format": FORMAT, "question": asked}
    if solution._checked is None:
        if (proof := _proof(solution, q, asked, names, q.limits, None)) is None:
            raise NoCertificate("no single model within the intervals was found that rules out every policy")
        return head | {"claim": {"status": "infeasible", "objective": None, "bound": None}} | proof[0]
    try:
        policy = worst_case.policy_evidence(q, choices_of(q, solution._complete_rules, names))
    except Inaccurate as error:
        raise NoCertificate(str(error)) from None
    achieved = verifier.check_policy(q, policy)
    if solution._question.goal.is_absent:
        return head | {"claim": {"status": "feasible", "objective": None, "bound": None}, "policy": policy}
    upper = round_outwards(achieved.values[0], +1)
    is_optimal = solution.status is Status.OPTIMAL and bool(solution.bound_is_checked)
    target = target_of(q, upper, solution._gap, None if is_optimal else solution.bound)
    parts, bound = _proof(solution, q, asked, names, verifier.widened_limits(q, achieved), target) or (
        {},
        None,
    )
    return head | {"claim": claim_of(q, upper, bound, solution._gap, is_optimal), "policy": policy} | parts


def _proof(
    solution: Solution,
    q: verifier.Question,
    asked: dict[str, Any],
    names: Names,
    limits: verifier.UpperBounds,
    target: Fraction | None,
) -> tuple[dict[str, Any], Fraction | float] | None:
    """Nature's model with its duals, and the bound that they prove. With no `target`, it is infinite."""
    hardest = solution._hardest
    assert hardest is not None
    if q.horizon is not None and not q.has_mixed_discounts:
        parts = worst_case.by_induction(q, hardest.multipliers.tolist())
        weight, value, _ = verifier.check_duals(
            verifier.Question(q.model, asked, parts["nature"]), limits, parts
        )
        is_proof = weight == 0 < value if target is None else weight > 0
        return (parts, value / weight if weight else np.inf) if is_proof else None
    nature = _exact_model(q.model, hardest, names)
    fixed = replace(hardest.asked, mdp=indexed(with_probabilities(solution.mdp, hardest.chances)))
    search = answer(lay_out(fixed), Settings(gap=solution._gap / 4))
    ledger = search.ledger
    task = BoundTask(
        search.question, names, solution._gap, ledger.refutation or ledger.checked_bound.dual, target
    )
    with contextlib.suppress(verifier.Refuted):
        if (proof := best_proof(verifier.Question(q.model, asked, nature), limits, task)) is not None:
            return {"nature": nature} | proof.parts, proof.bound
    return None


def _exact_model(
    model: verifier.Model, hardest: Hardest, names: Names
) -> dict[str, dict[str, dict[str, str]]]:
    base, nature = hardest.asked.mdp, dict[str, dict[str, dict[str, str]]]()
    ends, chances = base.transitions.indptr.tolist(), hardest.chances.tolist()
    successors = [names.states[j] for j in base.transitions.indices.tolist()]
    for k, (i, action) in enumerate(zip(base.pair_state.tolist(), names.actions, strict=True)):
        row, state = slice(ends[k], ends[k + 1]), names.states[i]
        intervals = model.intervals(model.running[state][action]["next"])
        nature.setdefault(state, {})[action] = worst_case.exact_distribution(
            intervals, dict(zip(successors[row], chances[row], strict=True))
        )
    return nature
