"""A held model as a file that any solver reads to the same optimum."""

import contextlib
import itertools
import math
import re
import statistics
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from safedp_opt._checks.scope import barred_pairs
from safedp_opt._methods.edited import portable
from safedp_opt._methods.edited.edits import Edits
from safedp_opt._methods.edited.held import Held, loop_may_pay, looping, tight_big_ms
from safedp_opt._model.errors import ModelError, quoted
from safedp_opt._model.types import Mask
from safedp_opt._tolerances import UNDERFLOW
from safedp_opt.formulations import stopping
from safedp_opt.formulations._long_run import LongRunData

_NEGATED = "MPS has no portable way to maximise, so the file minimises minus the objective."
_SCALED = "The objective is multiplied by 2^{:g}, since solvers prune a MILP by absolute amounts."
_NONLINEAR = (
    "The model is not linear, so glpsol and CBC cannot read it. CBC may drop such terms without a word."
)


class Written(NamedTuple):
    rows: int
    columns: int
    notes: tuple[str, ...]


def export(held: Held, edits: Edits, path: Path) -> Written:
    """What the file needs beyond the model is added only while it is written."""
    model, names, is_mps = held.model, _Names(held), path.suffix.lower() == ".mps"
    notes: list[str] = []
    is_pure = edits.is_plain and edits.question.is_convex
    if (
        edits.question.deterministic
        and held.kind != "selection"
        and (not is_pure or loop_may_pay(held.problem.with_question(edits.question)))
    ):
        raise ModelError(
            "this LP would give a policy that randomises, or none. For the MILP of a pure policy, use "
            "method='primal' and pass a limit to `formulate`; max_risk=1 will do."
        )
    if (part := held.nonlinear_part(degree=2)) is not None:
        raise ModelError(
            f"{quoted(part.name)} is neither linear nor quadratic, so no such file can state it."
        )
    with contextlib.ExitStack() as undo:
        _declare_own_variables(held, edits, undo)
        factor = _make_portable(held, edits, undo, names, notes)
        objective = next(model.component_data_objects(pyo.Objective, active=True))
        options: dict[str, Any] = {"labeler": names, **({"skip_objective_sense": True} if is_mps else {})}
        negated = is_mps and objective.sense == pyo.maximize
        if negated or factor > 1:
            name, sign, sense = names(objective), 1, objective.sense
            if factor > 1:
                name = f"scaled_{name}"
                notes.append(_SCALED.format(math.log2(factor)))
            if negated:
                name, sign, sense = f"minus_{name}", -1, pyo.minimize
                notes.append(_NEGATED)
            stated = held.attach(pyo.Objective(expr=sign * factor * objective.expr, sense=sense), undo)
            names.give(stated, name)
            portable.set_aside(objective, undo)
        model.write(str(path), io_options=options)
        rows = sum(1 for _ in model.component_data_objects(pyo.Constraint, active=True))
        columns = sum(id(part) not in names.replaced for part in model.component_data_objects(pyo.Var))
    if notes:
        comment = "* {}\n" if is_mps else "\\* {} *\\\n"
        path.write_bytes("".join(map(comment.format, notes)).encode() + path.read_bytes())
    return Written(rows, columns, tuple(notes))


def _declare_own_variables(held: Held, edits: Edits, undo: contextlib.ExitStack) -> None:
    """Pyomo's MPS writer looks for variables in active blocks only, though a row may use any."""
    declared = set(map(id, held.model.component_data_objects(pyo.Var, active=True)))
    if others := [variable for variable in edits.own_variables if id(variable) not in declared]:
        held.attach(pyo.Reference(others), undo)


def _make_portable(
    held: Held, edits: Edits, undo: contextlib.ExitStack, names: "_Names", notes: list[str]
) -> float:
    """Cure what a reader's tolerances spoil; note or refuse the rest. Returns the objective's factor."""
    question, size, guard_m = edits.question, None, 0.0
    useless = barred_pairs(question)[held.lp.model_pairs] & edits.is_plain & question.is_total
    if held.kind == "selection":
        ruled_out, size = _make_exact(held, edits, undo, names)
        useless |= ruled_out
        if question.per_state is not None and edits.is_plain:
            renamed, risky, guard_m = portable.tighten_guards(held, question.per_state.limit, undo)
            names.pass_on(renamed)
            useless |= risky
        elif "guard" in held.components:
            guard_m = 1 / (held.parts.max_risk.value or UNDERFLOW)
    is_linear = held.nonlinear_part() is None
    if is_linear and edits.is_plain and held.kind != "statewise" and question.is_total:
        penalties, size = portable.without_penalties(held, question, size)
        useless |= penalties
    _drop(held, useless, undo)
    if not is_linear:
        notes.append(_NONLINEAR)
    if not is_linear or (compiled := portable.compiled_or_none(held)) is None:
        return 1
    costs = np.abs(compiled.linear.cost if held.has_visits else held.problem.unmixed.cost)
    size = size or (float(statistics.median_low(costs[costs > 0])) if costs.any() else 1.0)
    doubts, is_milp = portable.doubts(held, compiled, size, guard_m), compiled.linear.integer.any()
    if not is_milp and any(measure.tail_error is not None for measure in question.measures):
        doubts.append("the discounted amounts fade to far below those tolerances")
    if doubts and is_milp:
        raise ModelError(
            f"solvers could miss this MILP's optimum at their default tolerances: {doubts[0]}. "
            "Use `solve`, which checks its answer."
        )
    if not is_milp and portable.lift(size) > 1 and costs.max(initial=0) * portable.DWARFING < 1:
        doubts.append("the costs are tiny")
    notes += [f"Check the answer, as default tolerances may miss the optimum: {doubt}." for doubt in doubts]
    names.pass_on(portable.scale_rows(held, compiled, undo))
    return portable.lift(size) if is_milp else 1


def _make_exact(
    held: Held, edits: Edits, undo: contextlib.ExitStack, names: "_Names"
) -> tuple[Mask, float | None]:
    """Give the MILP the least big-Ms, and rows against loops if they matter.

    Returns the pairs ruled out, and the size of a good policy's objective if one is known.
    """
    problem, question = held.problem.with_question(edits.question), edits.question
    useless, ceiling = np.zeros(problem.process.pairs, dtype=bool), math.inf
    if edits.is_plain:
        bounds, ceiling = tight_big_ms(problem, question)
        undo.callback(held.set_big_ms, held.big_ms)
        held.set_big_ms(bounds)
        useless = bounds < 0
    elif "cost_ceiling" in held.components:
        raise ModelError(
            "this MILP's big-Ms hold only for policies that cost at most "
            f"{held.parts.cost_ceiling.value:.8g}, which its edits may rule out. "
            "Use `solve`, or keep to linear constraints on the visits."
        )
    matters = not edits.is_plain or question.guarded.size or loop_may_pay(problem)
    if matters and "stopping" not in held.components and looping(problem).any():
        names.give_block(held.attach(stopping.build(problem.process, list(held.members("z"))), undo))
    return useless, abs(ceiling) if math.isfinite(ceiling) else None


def _drop(held: Held, pairs: Mask, undo: contextlib.ExitStack) -> None:
    """Leave these out, so that neither a tiny risk nor a huge penalty is left to a solver's tolerances."""
    for part in itertools.compress(held.members("x", "bellman"), pairs.tolist()):
        if part.ctype is pyo.Constraint:
            portable.set_aside(part, undo)
        elif not part.fixed and not part.lb:
            undo.callback(part.set_value, part.value, True)
            undo.callback(part.unfix)
            part.fix(0)


def _safe(text: object, length: int = 48) -> str:
    return re.sub("[^A-Za-z0-9]+", "_", str(text))[:length]


class _Names:
    """Names made of the position and a safe part of the label. The position keeps them apart."""

    def __init__(self, held: Held) -> None:
        problem, mdp = held.problem.unmixed, held.problem.mdp
        states = mdp.labels(problem.states)
        owners = zip(problem.process.owner.tolist(), problem.origin.indices.tolist(), strict=True)
        labels: dict[str, list[tuple[int, object]]] = {
            "states": list(enumerate(states)),
            "pairs": list(enumerate(f"{_safe(states[i], 24)}_{mdp.action(pair)}" for i, pair in owners)),
            "violating_states": [(i, states[i]) for i in held.lp.stated.lp.violating_states.tolist()],
            "budgets": list(enumerate(limit.constraint.name for limit in held.lp.budget.values())),
        }
        if isinstance(held.lp, LongRunData) and held.lp.twins is not None:
            labels["quiet"] = [labels["pairs"][k] for k in held.lp.twins.tolist()]
            labels["lasting"] = [
                labels["states"][i] for i in np.unique(problem.process.owner[held.lp.twins]).tolist()
            ]
        by_set = {id(held.components[name]): text for name, text in labels.items() if name in held.components}
        self._given: dict[int, str] = {}
        self.replaced: set[int] = set()
        self._numbers = itertools.count()
        for stem, part in held.components.items():
            if part.ctype is pyo.Block:
                self.give_block(part)
            elif not part.is_indexed():
                self.give(part, stem)
            elif (texts := by_set.get(id(part.index_set()))) is not None:
                for member, (position, text) in zip(held.members(stem), texts, strict=True):
                    self.give(member, f"{stem}_{position}_{_safe(text)}")

    def give(self, component: Any, name: str) -> None:
        self._given[id(component)] = name

    def pass_on(self, renamed: portable.Renamed) -> None:
        for new, old in renamed:
            self.give(new, name := self(old))
            self.replaced.add(id(old))
            self.give(old, f"unused_{name}")  # the MPS writer names every variable

    def give_block(self, block: Any) -> None:
        for member in block.component_data_objects((pyo.Var, pyo.Constraint)):
            self.give(member, _safe(member.local_name).rstrip("_"))

    def __call__(self, component: Any) -> str:
        return self._given.get(id(component)) or f"user_{next(self._numbers)}_{_safe(component.name)}"
