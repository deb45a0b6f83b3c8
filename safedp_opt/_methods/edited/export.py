"""A held model as a file that any solver reads to the same optimum."""

import contextlib
import itertools
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.common.modeling import unique_component_name

from safedp_opt._checks.scope import barred_pairs
from safedp_opt._methods.edited.edits import Edits
from safedp_opt._methods.edited.held import Held, loop_may_pay, looping, tight_big_ms
from safedp_opt._model.errors import ModelError
from safedp_opt._model.types import Mask
from safedp_opt.formulations import stopping

_NEGATED = "MPS has no portable way to maximise, so the file minimises minus the objective."
_LEAKY_M = 100  # times glpsol's integrality tolerance of 1e-5, a thousandth of a visit


class Written(NamedTuple):
    rows: int
    columns: int
    notes: tuple[str, ...]


def export(held: Held, edits: Edits, path: Path) -> Written:
    """What the file needs beyond the model is added only while it is written."""
    model, names, notes, is_mps = held.model, _Names(held), [], path.suffix.lower() == ".mps"
    is_pure = edits.is_plain and edits.question.is_convex
    if (
        edits.question.deterministic
        and held.kind != "selection"
        and (not is_pure or loop_may_pay(held.problem.asking(edits.question)))
    ):
        raise ModelError(
            "this LP would give a policy that randomises, or none. For the MILP of a pure policy, use "
            "method='primal' and pass a limit to `formulate`; max_risk=1 will do."
        )
    with contextlib.ExitStack() as undo:
        useless = barred_pairs(edits.question)[held.lp.problem.origin.indices] & edits.is_plain
        if held.kind == "selection":
            useless |= _make_exact(held, edits, undo, names)
            if (largest := max(held.big_ms)) > _LEAKY_M:
                notes.append(f"The largest big-M is {largest:.3g}: set the integrality tolerance to 1e-9.")
        _drop(held, useless, undo)
        objective = next(model.component_data_objects(pyo.Objective, active=True))
        options: dict[str, Any] = {"labeler": names}
        if is_mps:
            options["skip_objective_sense"] = True
            if objective.sense == pyo.maximize:
                minus = _attach(model, pyo.Objective(expr=-objective.expr), undo)
                names.give(minus, f"minus_{names(objective)}")
                objective.deactivate()
                undo.callback(objective.activate)
                notes.append(_NEGATED)
        model.write(str(path), io_options=options)
        size = sum(1 for _ in model.component_data_objects(pyo.Constraint, active=True)), model.nvariables()
    if notes:
        comment = "* {}\n" if is_mps else "\\* {} *\\\n"
        path.write_bytes("".join(map(comment.format, notes)).encode() + path.read_bytes())
    return Written(*size, tuple(notes))


def _attach(model: Any, component: Any, undo: contextlib.ExitStack) -> Any:
    model.add_component(unique_component_name(model, "exported"), component)
    undo.callback(model.del_component, component)
    return component


def _make_exact(held: Held, edits: Edits, undo: contextlib.ExitStack, names: "_Names") -> Mask:
    """Give the MILP the least big-Ms, and rows against loops if they matter. Returns the pairs ruled out."""
    problem, question = held.problem.asking(edits.question), edits.question
    useless = np.zeros(problem.process.pairs, dtype=bool)
    if edits.is_plain:
        bounds, _ = tight_big_ms(problem, question)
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
        names.give_block(_attach(held.model, stopping.build(problem.process, list(held.members("z"))), undo))
    return useless


def _drop(held: Held, pairs: Mask, undo: contextlib.ExitStack) -> None:
    """Leave these out, so that neither a tiny risk nor a huge penalty is left to a solver's tolerances."""
    for part in itertools.compress(held.members("x", "bellman"), pairs.tolist()):
        if part.ctype is pyo.Constraint:
            part.deactivate()
            undo.callback(part.activate)
        elif not part.fixed and not part.lb:
            undo.callback(part.set_value, part.value, True)
            undo.callback(part.unfix)
            part.fix(0)


def _safe(text: object, length: int = 48) -> str:
    return re.sub("[^A-Za-z0-9]+", "_", str(text))[:length]


class _Names:
    """Names made of the position and a safe part of the label. The position keeps them apart."""

    def __init__(self, held: Held) -> None:
        problem, mdp = held.lp.problem, held.problem.mdp
        states = mdp.labels(problem.states)
        owners = zip(problem.process.owner.tolist(), problem.origin.indices.tolist(), strict=True)
        labels: dict[str, list[tuple[int, object]]] = {
            "states": list(enumerate(states)),
            "pairs": list(enumerate(f"{_safe(states[i], 24)}_{mdp.action(pair)}" for i, pair in owners)),
            "tempted": [(i, states[i]) for i in problem.tempted.tolist()],
            "budgets": list(enumerate(limit.constraint.name for limit in held.lp.budget.values())),
        }
        by_set = {id(held.components[name]): text for name, text in labels.items() if name in held.components}
        self._given: dict[int, str] = {}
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

    def give_block(self, block: Any) -> None:
        for member in block.component_data_objects((pyo.Var, pyo.Constraint)):
            self.give(member, _safe(member.local_name).rstrip("_"))

    def __call__(self, component: Any) -> str:
        return self._given.get(id(component)) or f"user_{next(self._numbers)}_{_safe(component.name)}"
