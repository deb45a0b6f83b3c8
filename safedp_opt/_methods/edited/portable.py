"""Protect an exported model against solvers' default tolerances, and list the risks that remain.

glpsol and CBC satisfy a row to an absolute 1e-7, glpsol's integrality tolerance is 1e-5, and CBC prunes a
node that is within 1e-5 of the incumbent.
"""

import contextlib
import math
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.errors import InfeasibleConstraintException

from safedp_opt._checks.gap import Status
from safedp_opt._methods.edited.held import EditableModel
from safedp_opt._methods.edited.lazy import solve_with_lazy_constraints
from safedp_opt._methods.routes import answer
from safedp_opt._methods.settings import Settings
from safedp_opt._model.errors import quoted
from safedp_opt._model.question import Question
from safedp_opt._model.types import Floats, Mask
from safedp_opt._reductions.totals import TotalProblem
from safedp_opt._solvers.linear import Compiled, big_ms, compile_model
from safedp_opt._tolerances import SIGNIFICANT, UNDERFLOW
from safedp_opt._tuning import SMALL_ROW

LARGE_RATIO = 1e4
"""If a coefficient is this many times its row's total, a solver's error in one variable affects the answer.
"""
LARGEST_SAFE_M = 1e3
"""With this big-M, a binary at glpsol's integrality tolerance admits a hundredth of a visit."""
_SWEEPS = 200

Replacements = list[tuple[Any, Any]]
"""Pairs of a temporary component and the original that it replaces, whose name it takes in the file."""


def scale_factor(size: float) -> float:
    """Return the power of two that brings a small size close to one, or 1 if the size is not small."""
    return 2.0 ** -round(math.log2(size)) if UNDERFLOW < size < SMALL_ROW else 1.0


def find_penalty_pairs(
    held: EditableModel, question: Question, size: float | None
) -> tuple[Mask, float | None]:
    """Mark the pairs that have huge coefficients and that a proven optimal policy does not use.

    `size` is the absolute objective of an incumbent, if one is known. The second result is a new estimate of
    it: the optimum's total of absolute costs. A well-scaled model is not solved, and keeps its `size`.
    """
    origin = held.lp.model_pairs
    costs, is_huge = np.abs(question.objective.amounts[origin]), np.zeros(len(origin), dtype=bool)
    for c in question.constraints:
        is_huge |= (np.abs(c.measure.amounts[origin]) > LARGE_RATIO * abs(c.limit)) & (c.limit != 0)
    smallest_cost = float(costs.min(where=costs > 0, initial=math.inf))
    scale = size or smallest_cost
    if not (is_huge.any() or costs.max() > LARGE_RATIO * scale or scale < SMALL_ROW):
        return is_huge, size
    settings = Settings().with_limited_work()
    ledger = solve_with_lazy_constraints(question, lambda part: answer(part, settings)).ledger
    if (best := ledger.best) is None:
        return np.zeros_like(is_huge), size
    is_huge |= costs > LARGE_RATIO * (best.gross or smallest_cost)
    flow = (best.visits[question.mdp.pair_state] * best.probabilities)[origin]
    proven = ledger.status is Status.OPTIMAL and ledger.bound.is_checked
    return is_huge & (flow == 0) & proven, best.gross or smallest_cost


def tighten_guards(
    held: EditableModel, limit: float, undo: contextlib.ExitStack
) -> tuple[Replacements, Mask, float]:
    """Restate the `guard` rows with the smallest big-Ms, and scale each risk s by its upper bound.

    Returns the replacements, the pairs that are too risky to choose, and the largest big-M divided by the
    limit.
    """
    problem, block = held.problem.unmixed, held.attach(pyo.Block(concrete=True), undo)
    process, risks, z = problem.process, list(held.members("s")), list(held.members("z"))
    leave, most = np.maximum(process.leave, UNDERFLOW), _risk_upper_bounds(problem, limit)
    least = limit or float(problem.risk.min(where=problem.risk > 0, initial=1))
    units = np.array([scale_factor(risk or least) for risk in most.tolist()])
    step, ahead = problem.risk / leave, process.moves @ most / leave
    barred = step > most[process.owner] * (1 + SIGNIFICANT)
    block.s = pyo.Var(range(process.size), bounds=lambda _, i: (0, float(most[i] * units[i])))
    block.guard = pyo.ConstraintList()
    renamed, big_m = list(zip(block.s.values(), risks, strict=True)), (step + ahead) * units[process.owner]
    for k, row in enumerate(held.members("guard")):
        i, span = process.owner[k], slice(*process.moves.indptr[k : k + 2])
        onward = zip(process.moves.indices[span].tolist(), process.moves.data[span].tolist(), strict=True)
        later = sum(
            float(chance / leave[k] * units[i] / units[j]) * block.s[j] for j, chance in onward if most[j]
        )
        stated = block.s[i] - later >= float(step[k] * units[i]) - float(big_m[k]) * (1 - z[k])
        renamed.append((block.guard.add(z[k] <= 0 if barred[k] else stated), row))
        deactivate(row, undo)
    return renamed, barred, float(((step + ahead) / least).max(where=~barred, initial=0))


def _risk_upper_bounds(problem: TotalProblem, limit: float) -> Floats:
    """Bound the risk from each state, over the policies that meet the limit at every guarded state.

    This is value iteration for the maximal risk, from above, so the result is valid after any number of
    sweeps.
    """
    process, most = problem.process, np.ones(problem.process.size)
    most[problem.guarded] = limit
    for _ in range(_SWEEPS):
        by_pair = (problem.risk + process.moves @ most) / np.maximum(process.leave, UNDERFLOW)
        most = np.minimum(most, np.maximum.reduceat(by_pair, process.first[:-1]))
    return most


def deactivate(part: Any, undo: contextlib.ExitStack) -> None:
    """Deactivate a row or an objective until `undo` closes."""
    if part.active:
        part.deactivate()
        undo.callback(part.activate)


def compiled_or_none(held: EditableModel) -> Compiled | None:
    """Compile the model, or return None if its fixed variables violate a row, which any solver detects."""
    with contextlib.suppress(InfeasibleConstraintException):
        return compile_model(held.model)
    return None


def _row_sizes(compiled: Compiled) -> tuple[Floats, Floats]:
    """Return each row's largest absolute coefficient, and its largest finite absolute bound (or zero)."""
    linear = compiled.linear
    sides = np.abs(np.nan_to_num([linear.row_lower, linear.row_upper], posinf=0, neginf=0)).max(axis=0)
    largest, entries = np.zeros(len(sides)), linear.matrix.tocoo()
    np.maximum.at(largest, entries.coords[0], np.abs(entries.data))
    return largest, sides


def _limit_rows(held: EditableModel, compiled: Compiled) -> list[tuple[Any, float, float]]:
    """Return the rows that state limits, with their `_row_sizes`. The other rows are built well scaled."""
    others = set(map(id, held.members("flow", "link", "choice", "bellman", "balance", "gain")))
    rows = zip(compiled.constraints, *(sizes.tolist() for sizes in _row_sizes(compiled)), strict=True)
    return [(row, largest, side) for row, largest, side in rows if id(row) not in others]


def scale_rows(held: EditableModel, compiled: Compiled, undo: contextlib.ExitStack) -> Replacements:
    """Replace each limit row that has a small right-hand side by a scaled copy, until `undo` closes."""
    copies, renamed = held.attach(pyo.ConstraintList(), undo), []
    for row, largest, side in _limit_rows(held, compiled):
        if (factor := scale_factor(side or largest)) > 1 and row.active:
            lower, upper = (None if x is None else factor * x for x in (row.lb, row.ub))
            body = factor * row.body
            renamed.append((copies.add(body == upper if lower == upper else (lower, body, upper)), row))
            deactivate(row, undo)
    return renamed


def doubts(held: EditableModel, compiled: Compiled, size: float, guard_m: float) -> list[str]:
    """Return the reasons why a solver may miss the optimum, whose absolute costs total about `size`."""
    linear, found = compiled.linear, []
    if (big_m := max(big_ms(linear).max(initial=0), guard_m)) > LARGEST_SAFE_M:
        found.append(f"a big-M of {big_m:.3g} leaks through a binary that a solver takes for whole")
    # In the dual LP, the costs are the right-hand sides and the limits are in the objective.
    costs = np.abs(linear.cost) if held.has_visits else _row_sizes(compiled)[1]
    if (cost := costs.max(initial=0)) > LARGE_RATIO * size:
        found.append(f"a cost of {cost:.3g} dwarfs an optimum of about {size:.3g}")
    rows = _limit_rows(held, compiled) if held.has_visits else []
    badly_scaled = [
        (row, a / b) for row, a, b in rows if b and a > LARGE_RATIO * b and row.parent_block() is held.model
    ]
    if badly_scaled:
        found.append(
            f"{quoted(badly_scaled[0][0].name)} has a coefficient {badly_scaled[0][1]:.3g} times its limit"
        )
    limits = [] if held.has_visits else [row.right_hand_side(held.parts) for row in held.lp.limits]
    if any(0 < abs(pyo.value(limit)) * LARGE_RATIO < 1 for limit in limits):
        found.append("the price of a tiny limit is lost in the objective")
    return found
