"""What a file needs to withstand its reader's default tolerances, and the doubts that remain.

glpsol and CBC meet a row to an absolute 1e-7, glpsol takes 1e-5 for a whole number, and CBC prunes by 1e-5.
"""

import contextlib
import math
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.errors import InfeasibleConstraintException

from safedp_opt._checks.gap import Status
from safedp_opt._methods.edited.held import Held
from safedp_opt._methods.edited.lazy import lazily
from safedp_opt._methods.routes import answer
from safedp_opt._methods.settings import Settings
from safedp_opt._model.errors import quoted
from safedp_opt._model.question import Question
from safedp_opt._model.types import Floats, Mask
from safedp_opt._reductions.presolve import TotalProblem
from safedp_opt._solvers.linear import Compiled, big_ms, compile_model
from safedp_opt._tolerances import SIGNIFICANT, UNDERFLOW
from safedp_opt._tuning import SMALL_ROW

DWARFING = 1e4
"""An amount this many times its total makes a reader's error in one variable count."""
LEAKY_M = 1e3
"""Times glpsol's integrality tolerance, a hundredth of a visit."""
_SWEEPS = 200

Renamed = list[tuple[Any, Any]]
"""Temporary components, each with the one whose name it takes."""


def lift(size: float) -> float:
    """The power of two that brings a small size close to one."""
    return 2.0 ** -round(math.log2(size)) if UNDERFLOW < size < SMALL_ROW else 1.0


def without_penalties(held: Held, question: Question, size: float | None) -> tuple[Mask, float | None]:
    """The pairs whose amounts dwarf the totals and that a proven optimum does without; and its gross size.

    `size` is that of a good policy's objective, if one is known. Nothing is solved for an ordinary model.
    """
    origin = held.lp.model_pairs
    costs, dwarfing = np.abs(question.objective.amounts[origin]), np.zeros(len(origin), dtype=bool)
    for c in question.constraints:
        dwarfing |= (np.abs(c.measure.amounts[origin]) > DWARFING * abs(c.limit)) & (c.limit != 0)
    finest = float(costs.min(where=costs > 0, initial=math.inf))
    if not (dwarfing.any() or costs.max() > DWARFING * (size or finest) or (size or finest) < SMALL_ROW):
        return dwarfing, size
    settings = Settings().with_limited_work()
    ledger = lazily(question, lambda part: answer(part, settings)).ledger
    if (best := ledger.best) is None:
        return np.zeros_like(dwarfing), size
    dwarfing |= costs > DWARFING * (best.gross or finest)
    flow = (best.visits[question.mdp.pair_state] * best.probabilities)[origin]
    proven = ledger.status is Status.OPTIMAL and ledger.bound.is_checked
    return dwarfing & (flow == 0) & proven, best.gross or finest


def tighten_guards(held: Held, limit: float, undo: contextlib.ExitStack) -> tuple[Renamed, Mask, float]:
    """State `guard` with the least big-Ms, and each s in units of its greatest value.

    Returns also the pairs that are too risky to choose, and the largest big-M as a multiple of the limit.
    """
    problem, block = held.problem.unmixed, held.attach(pyo.Block(concrete=True), undo)
    process, risks, z = problem.process, list(held.members("s")), list(held.members("z"))
    leave, most = np.maximum(process.leave, UNDERFLOW), _most_risk(problem, limit)
    least = limit or float(problem.risk.min(where=problem.risk > 0, initial=1))
    units = np.array([lift(risk or least) for risk in most.tolist()])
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
        set_aside(row, undo)
    return renamed, barred, float(((step + ahead) / least).max(where=~barred, initial=0))


def _most_risk(problem: TotalProblem, limit: float) -> Floats:
    """By state, for the policies that meet the limit at each guarded one. Every sweep is a valid bound."""
    process, most = problem.process, np.ones(problem.process.size)
    most[problem.guarded] = limit
    for _ in range(_SWEEPS):
        by_pair = (problem.risk + process.moves @ most) / np.maximum(process.leave, UNDERFLOW)
        most = np.minimum(most, np.maximum.reduceat(by_pair, process.first[:-1]))
    return most


def set_aside(part: Any, undo: contextlib.ExitStack) -> None:
    if part.active:
        part.deactivate()
        undo.callback(part.activate)


def compiled_or_none(held: Held) -> Compiled | None:
    """None where the fixed variables alone break a row, which every reader sees."""
    with contextlib.suppress(InfeasibleConstraintException):
        return compile_model(held.model)
    return None


def _row_sizes(compiled: Compiled) -> tuple[Floats, Floats]:
    """Of each row: its largest entry, and its side or zero."""
    linear = compiled.linear
    sides = np.abs(np.nan_to_num([linear.row_lower, linear.row_upper], posinf=0, neginf=0)).max(axis=0)
    largest, entries = np.zeros(len(sides)), linear.matrix.tocoo()
    np.maximum.at(largest, entries.coords[0], np.abs(entries.data))
    return largest, sides


def _limits(held: Held, compiled: Compiled) -> list[tuple[Any, float, float]]:
    """The rows that limit something, with their sizes. The others are well scaled as they are built."""
    others = set(map(id, held.members("flow", "link", "choice", "bellman", "balance", "gain")))
    rows = zip(compiled.constraints, *(sizes.tolist() for sizes in _row_sizes(compiled)), strict=True)
    return [(row, largest, side) for row, largest, side in rows if id(row) not in others]


def scale_rows(held: Held, compiled: Compiled, undo: contextlib.ExitStack) -> Renamed:
    copies, renamed = held.attach(pyo.ConstraintList(), undo), []
    for row, largest, side in _limits(held, compiled):
        if (factor := lift(side or largest)) > 1 and row.active:
            lower, upper = (None if x is None else factor * x for x in (row.lb, row.ub))
            body = factor * row.body
            renamed.append((copies.add(body == upper if lower == upper else (lower, body, upper)), row))
            set_aside(row, undo)
    return renamed


def doubts(held: Held, compiled: Compiled, size: float, guard_m: float) -> list[str]:
    """Why a reader may miss an optimum of about this gross `size`."""
    linear, found = compiled.linear, []
    if (big_m := max(big_ms(linear).max(initial=0), guard_m)) > LEAKY_M:
        found.append(f"a big-M of {big_m:.3g} leaks through a binary that a solver takes for whole")
    # In the dual, the costs are the sides and the limits are in the objective.
    costs = np.abs(linear.cost) if held.has_visits else _row_sizes(compiled)[1]
    if (cost := costs.max(initial=0)) > DWARFING * size:
        found.append(f"a cost of {cost:.3g} dwarfs an optimum of about {size:.3g}")
    rows = _limits(held, compiled) if held.has_visits else []
    steep = [
        (row, a / b) for row, a, b in rows if b and a > DWARFING * b and row.parent_block() is held.model
    ]
    if steep:
        found.append(f"{quoted(steep[0][0].name)} has a coefficient {steep[0][1]:.3g} times its limit")
    limits = [] if held.has_visits else [row.right_hand_side(held.parts) for row in held.lp.limits]
    if any(0 < abs(pyo.value(limit)) * DWARFING < 1 for limit in limits):
        found.append("the price of a tiny limit is lost in the objective")
    return found
