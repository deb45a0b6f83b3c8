"""Load a checked answer into the variables and the duals of the user's Pyomo model."""

import contextlib
from collections.abc import Iterable
from typing import Any

import numpy as np
import pyomo.environ as pyo

from safedp_opt._checks.policies import CheckedPolicy
from safedp_opt._clock import Clock
from safedp_opt._dp.columns import Column
from safedp_opt._dp.policy_iteration import PolicyIteration
from safedp_opt._markov.deadline import Inaccurate
from safedp_opt._markov.evaluation import PolicyChain
from safedp_opt._methods.edited.edits import Edits
from safedp_opt._methods.edited.held import EditableModel
from safedp_opt._model.question import Constraint, Kind, Question
from safedp_opt._model.types import Floats
from safedp_opt.formulations._algebra import Duals, Prices, Primal


def primal_solution(held: EditableModel, policy: CheckedPolicy) -> Primal:
    """Return the policy's probabilities, occupation measure and risks, in the Pyomo model's indexing."""
    problem, mdp = held.problem.unmixed, held.problem.mdp
    risk = np.zeros(len(mdp.states)) if policy.by_state is None else policy.by_state
    if "s" in held.components:
        with contextlib.suppress(Inaccurate):
            risk = PolicyChain(mdp, policy.probabilities).risk
    flow = policy.visits[mdp.pair_state] * policy.probabilities
    return Primal(problem.pair_map @ policy.probabilities, problem.pair_map @ flow, risk[problem.states])


def assign(values: Iterable[tuple[Any, float | None]]) -> None:
    """Set each variable that is not fixed."""
    for variable, value in values:
        if not variable.fixed:
            variable.set_value(value, skip_validation=True)


def dual_solution(held: EditableModel, question: Question, prices: Floats) -> Prices | None:
    """Complete the constraints' `prices` to a dual solution, or return None if that fails.

    The potential is the optimal value function of the Lagrangian MDP, found by policy iteration. Each state's
    price on the relative bound is the least that makes its reduced costs nonnegative.
    """
    problem, multipliers = held.problem.with_question(question), np.append(1, prices)
    iteration = PolicyIteration(
        problem.process, problem.amounts, problem.start, Clock(), problem.criterion.layers
    )
    try:
        with np.errstate(all="ignore"):
            column = iteration.optimum(multipliers, iteration.evaluate(problem.stopping_policy))
    except Inaccurate:
        return None
    if not isinstance(column, Column):
        return None
    potential, pure = multipliers @ column.values, problem.unmixed
    slack = multipliers @ pure.amounts + pure.process.drift(potential)[0]
    excess = pure.pair_map @ question.excess
    above = excess > 0
    relative = np.zeros(pure.process.size)
    np.maximum.at(relative, pure.process.owner[above], -slack[above] / excess[above])
    price_of = {(c.kind, c.key): price for c, price in zip(question.start_constraints, prices, strict=True)}
    limits = [price_of.get((limit.constraint.kind, limit.constraint.key), 0) for limit in held.lp.limits]
    return Prices(potential, np.array(limits, dtype=float), relative[held.lp.stated.lp.violating_states])


def row_duals(held: EditableModel, edits: Edits, policy: Primal, solution: Prices, prices: Floats) -> Duals:
    """Return each row's dual in Pyomo's convention: d(the user's objective) / d(right-hand side)."""
    duals = dict(held.formulation.duals(held.parts, held.lp, policy, solution))
    duals |= dict.fromkeys(edits.added.values(), 0.0)
    for c, price in zip(edits.question.start_constraints, prices.tolist(), strict=True):
        if c.kind is Kind.ADDED and c.key in edits.added:
            duals[edits.added[c.key]] += price if c.negated else -price
    return in_users_sense(duals, edits) or {}


def in_users_sense(duals: Duals | None, edits: Edits) -> Duals | None:
    """Convert the duals of a minimisation to the sense of the user's objective."""
    return duals and {row: edits.question.goal.sign * dual + 0.0 for row, dual in duals.items()}


def question_prices(held: EditableModel, edits: Edits, built: Floats, duals: Duals | None) -> Floats:
    """Return a price for each constraint of the edited question.

    A built limit takes its price from `built`, and an added row takes it from `duals`.
    """
    price_of = {
        (row.constraint.kind, row.constraint.key): p for row, p in zip(held.lp.limits, built, strict=True)
    }

    def price(c: Constraint) -> float:
        if c.kind is not Kind.ADDED:
            return float(price_of[c.kind, c.key])
        return (duals or {}).get(edits.added.get(c.key), 0.0) * (1 if c.negated else -1)

    return np.array([price(c) for c in edits.question.start_constraints], dtype=float)


def fill_suffix(held: EditableModel, duals: Duals | None) -> None:
    """Replace the contents of the model's `dual` Suffix, if the user has declared one, as Pyomo does."""
    suffix = held.model.component("dual")
    if suffix is not None and suffix.ctype is pyo.Suffix and suffix.import_enabled():
        suffix.clear()
        if duals is not None:
            for row in held.model.component_data_objects(pyo.Constraint, active=True):
                suffix[row] = duals.get(row, 0.0) + 0.0
