"""From a checked answer to the variables and the duals of a held model."""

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
from safedp_opt._methods.edited.held import Held
from safedp_opt._model.question import Constraint, Kind, Question
from safedp_opt._model.types import Floats
from safedp_opt.formulations._algebra import Duals, Prices, Primal


def figures(held: Held, policy: CheckedPolicy) -> Primal:
    problem, mdp = held.problem.unmixed, held.problem.mdp
    risk = np.zeros(len(mdp.states)) if policy.by_state is None else policy.by_state
    if "s" in held.components:
        with contextlib.suppress(Inaccurate):
            risk = PolicyChain(mdp, policy.probabilities).risk
    flow = policy.visits[mdp.pair_state] * policy.probabilities
    return Primal(problem.origin @ policy.probabilities, problem.origin @ flow, risk[problem.states])


def assign(values: Iterable[tuple[Any, float | None]]) -> None:
    for variable, value in values:
        if not variable.fixed:
            variable.set_value(value, skip_validation=True)


def dual_solution(held: Held, question: Question, prices: Floats) -> Prices | None:
    """The potential and the relative prices that belong to the prices of a question's limits."""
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
    slack, excess = (
        multipliers @ pure.amounts + pure.process.drift(potential)[0],
        pure.origin @ question.excess,
    )
    above = excess > 0
    relative = np.zeros(pure.process.size)
    np.maximum.at(relative, pure.process.owner[above], -slack[above] / excess[above])
    price_of = {(c.kind, c.key): price for c, price in zip(question.start_constraints, prices, strict=True)}
    limits = [price_of.get((limit.constraint.kind, limit.constraint.key), 0) for limit in held.lp.limits]
    return Prices(potential, np.array(limits, dtype=float), relative[held.lp.stated.lp.violating_states])


def row_duals(held: Held, edits: Edits, policy: Primal, solution: Prices, prices: Floats) -> Duals:
    """In Pyomo's sign: the change in the user's objective per unit of each right-hand side."""
    duals = dict(held.formulation.duals(held.parts, held.lp, policy, solution))
    duals |= dict.fromkeys(edits.added.values(), 0.0)
    for c, price in zip(edits.question.start_constraints, prices.tolist(), strict=True):
        if c.kind is Kind.ADDED and c.key in edits.added:
            duals[edits.added[c.key]] += price if c.negated else -price
    return in_users_sense(duals, edits) or {}


def in_users_sense(duals: Duals | None, edits: Edits) -> Duals | None:
    """From those for minimising."""
    return duals and {row: edits.question.goal.sign * dual + 0.0 for row, dual in duals.items()}


def question_prices(held: Held, edits: Edits, built: Floats, duals: Duals | None) -> Floats:
    """For each constraint of the edited question, from the prices of the built limits and the rows' duals."""
    price_of = {
        (row.constraint.kind, row.constraint.key): p for row, p in zip(held.lp.limits, built, strict=True)
    }

    def price(c: Constraint) -> float:
        if c.kind is not Kind.ADDED:
            return float(price_of[c.kind, c.key])
        return (duals or {}).get(edits.added.get(c.key), 0.0) * (1 if c.negated else -1)

    return np.array([price(c) for c in edits.question.start_constraints], dtype=float)


def fill_suffix(held: Held, duals: Duals | None) -> None:
    """As in Pyomo, only a Suffix that the user has declared. It never keeps an earlier solve's values."""
    suffix = held.model.component("dual")
    if suffix is not None and suffix.ctype is pyo.Suffix and suffix.import_enabled():
        suffix.clear()
        if duals is not None:
            for row in held.model.component_data_objects(pyo.Constraint, active=True):
                suffix[row] = duals.get(row, 0.0) + 0.0
