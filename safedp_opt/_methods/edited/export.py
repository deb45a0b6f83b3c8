"""Write a user's Pyomo model to an LP or MPS file, from which any solver should find the same optimum."""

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
from safedp_opt._methods.edited.held import (
    EditableModel,
    has_negative_amount_in_loop,
    pairs_in_end_components,
    tight_big_ms,
)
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


def export(held: EditableModel, edits: Edits, path: Path) -> Written:
    """Write the file. Every change that it needs is made to the model temporarily, and undone afterwards."""
    model, names, is_mps = held.model, _Names(held), path.suffix.lower() == ".mps"
    notes: list[str] = []
    is_plain_lp = edits.is_plain and edits.question.is_convex
    if (
        edits.question.deterministic
        and held.kind != "selection"
        and (not is_plain_lp or has_negative_amount_in_loop(held.problem.with_question(edits.question)))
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
        options: dict[str, Any] = {"labeler": names}
        if is_mps:
            options["skip_objective_sense"] = True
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
            names.set_name(stated, name)
            portable.deactivate(objective, undo)
        model.write(str(path), io_options=options)
        rows = sum(1 for _ in model.component_data_objects(pyo.Constraint, active=True))
        columns = sum(id(part) not in names.replaced for part in model.component_data_objects(pyo.Var))
    if notes:
        comment = "* {}\n" if is_mps else "\\* {} *\\\n"
        path.write_bytes("".join(map(comment.format, notes)).encode() + path.read_bytes())
    return Written(rows, columns, tuple(notes))


def _declare_own_variables(held: EditableModel, edits: Edits, undo: contextlib.ExitStack) -> None:
    """Attach references to variables in inactive blocks, which the MPS writer would miss."""
    declared = set(map(id, held.model.component_data_objects(pyo.Var, active=True)))
    if others := [variable for variable in edits.own_variables if id(variable) not in declared]:
        held.attach(pyo.Reference(others), undo)


def _make_portable(
    held: EditableModel, edits: Edits, undo: contextlib.ExitStack, names: "_Names", notes: list[str]
) -> float:
    """Adapt the model to solvers' default tolerances, and return the factor by which to scale the objective.

    A numerical risk that remains is added to `notes` for an LP, and raises a `ModelError` for a MILP.
    """
    question, size, guard_m = edits.question, None, 0.0
    droppable = barred_pairs(question)[held.lp.model_pairs]
    if not (edits.is_plain and question.is_total):
        droppable[:] = False
    if held.kind == "selection":
        ruled_out, size = _tighten_milp(held, edits, undo, names)
        droppable |= ruled_out
        if question.per_state is not None and edits.is_plain:
            renamed, risky, guard_m = portable.tighten_guards(held, question.per_state.limit, undo)
            names.transfer(renamed)
            droppable |= risky
        elif "guard" in held.components:
            guard_m = 1 / (held.parts.max_risk.value or UNDERFLOW)
    is_linear = held.nonlinear_part() is None
    if is_linear and edits.is_plain and held.kind != "statewise" and question.is_total:
        penalties, size = portable.find_penalty_pairs(held, question, size)
        droppable |= penalties
    _drop_pairs(held, droppable, undo)
    if not is_linear:
        notes.append(_NONLINEAR)
    if not is_linear or (compiled := portable.compiled_or_none(held)) is None:
        return 1
    costs = np.abs(compiled.linear.cost if held.has_visits else held.problem.unmixed.cost)
    if not size:
        size = float(statistics.median_low(costs[costs > 0])) if costs.any() else 1.0
    doubts, is_milp = portable.doubts(held, compiled, size, guard_m), compiled.linear.integer.any()
    if not is_milp and any(measure.tail_error is not None for measure in question.measures):
        doubts.append("the discounted amounts fade to far below those tolerances")
    if doubts and is_milp:
        raise ModelError(
            f"solvers could miss this MILP's optimum at their default tolerances: {doubts[0]}. "
            "Use `solve`, which checks its answer."
        )
    if not is_milp and portable.scale_factor(size) > 1 and costs.max(initial=0) * portable.LARGE_RATIO < 1:
        doubts.append("the costs are tiny")
    notes += [f"Check the answer, as default tolerances may miss the optimum: {doubt}." for doubt in doubts]
    names.transfer(portable.scale_rows(held, compiled, undo))
    return portable.scale_factor(size) if is_milp else 1


def _tighten_milp(
    held: EditableModel, edits: Edits, undo: contextlib.ExitStack, names: "_Names"
) -> tuple[Mask, float | None]:
    """Give the MILP the smallest known big-Ms, and rows that exclude endless loops where those matter.

    Returns the pairs that are ruled out, and the absolute objective of an incumbent if one is known.
    """
    problem, question = held.problem.with_question(edits.question), edits.question
    droppable, ceiling = np.zeros(problem.process.pairs, dtype=bool), math.inf
    if edits.is_plain:
        bounds, ceiling = tight_big_ms(problem, question)
        undo.callback(held.set_big_ms, held.big_ms)
        held.set_big_ms(bounds)
        droppable = bounds < 0
    elif "cost_ceiling" in held.components:
        raise ModelError(
            "this MILP's big-Ms hold only for policies that cost at most "
            f"{held.parts.cost_ceiling.value:.8g}, which its edits may rule out. "
            "Use `solve`, or keep to linear constraints on the visits."
        )
    loops_matter = not edits.is_plain or question.guarded.size or has_negative_amount_in_loop(problem)
    if loops_matter and "stopping" not in held.components and pairs_in_end_components(problem).any():
        names.name_block(held.attach(stopping.build(problem.process, list(held.members("z"))), undo))
    return droppable, abs(ceiling) if math.isfinite(ceiling) else None


def _drop_pairs(held: EditableModel, pairs: Mask, undo: contextlib.ExitStack) -> None:
    """Remove these pairs, so that no tiny risk or huge penalty is exposed to a solver's tolerances."""
    for part in itertools.compress(held.members("x", "bellman"), pairs.tolist()):
        if part.ctype is pyo.Constraint:
            portable.deactivate(part, undo)
        elif not part.fixed and not part.lb:
            undo.callback(part.set_value, part.value, True)
            undo.callback(part.unfix)
            part.fix(0)


def _sanitised(text: object, length: int = 48) -> str:
    return re.sub("[^A-Za-z0-9]+", "_", str(text))[:length]


class _Names:
    """The labeler for Pyomo's writers. A name joins an index, which keeps it unique, to a sanitised label."""

    def __init__(self, held: EditableModel) -> None:
        problem, mdp = held.problem.unmixed, held.problem.mdp
        states = mdp.labels(problem.states)
        owners = zip(problem.process.owner.tolist(), problem.pair_map.indices.tolist(), strict=True)
        labels: dict[str, list[tuple[int, object]]] = {
            "states": list(enumerate(states)),
            "pairs": list(enumerate(f"{_sanitised(states[i], 24)}_{mdp.action(pair)}" for i, pair in owners)),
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
                self.name_block(part)
            elif not part.is_indexed():
                self.set_name(part, stem)
            elif (texts := by_set.get(id(part.index_set()))) is not None:
                for member, (position, text) in zip(held.members(stem), texts, strict=True):
                    self.set_name(member, f"{stem}_{position}_{_sanitised(text)}")

    def set_name(self, component: Any, name: str) -> None:
        self._given[id(component)] = name

    def transfer(self, renamed: portable.Replacements) -> None:
        """Give each temporary component the name of the one that it replaces."""
        for new, old in renamed:
            self.set_name(new, name := self(old))
            self.replaced.add(id(old))
            self.set_name(old, f"unused_{name}")  # the MPS writer names every variable

    def name_block(self, block: Any) -> None:
        for member in block.component_data_objects((pyo.Var, pyo.Constraint)):
            self.set_name(member, _sanitised(member.local_name).rstrip("_"))

    def __call__(self, component: Any) -> str:
        return self._given.get(id(component)) or f"user_{next(self._numbers)}_{_sanitised(component.name)}"
