"""`formulate`: a plain Pyomo model to read, extend, export and solve."""

from __future__ import annotations

import itertools
import os
import re
from collections.abc import Hashable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from safedp_opt._api.explain import solution_of
from safedp_opt._files.atomic import atomic_path
from safedp_opt._methods.search import Search
from safedp_opt._methods.settings import start_clock
from safedp_opt._model.asking import ask
from safedp_opt._model.errors import ModelError, quoted, unknown
from safedp_opt._model.imports import pd
from safedp_opt._model.mdp import MDP
from safedp_opt._reductions.presolve import Problem
from safedp_opt._results import tables
from safedp_opt._results.solution import Solution
from safedp_opt._tolerances import DEFAULT_GAP

_BY_PAIR = ("x", "z", "pi", "a", "bellman", "link", "guard", "ahead")
_BY_STATE = (
    "l",
    "s",
    "y",
    "flow",
    "choice",
    "total",
    "price",
    "relative",
    "relative_price",
    "relative_choice",
)


class Formulation:
    """`model` is indexed by integers; `states` and `pairs` give their labels.

    It leaves out the states that cannot be reached and the actions that no allowed policy can use.
    """

    def __init__(self, mdp: MDP, problem: Problem, model: Any) -> None:
        from safedp_opt._methods.edited.edits import Blueprint

        self.model = model
        self._mdp, self._problem = mdp, problem
        self._blueprint = Blueprint(model)
        self._pairs = problem.pure.origin.indices
        self._position = np.full(len(problem.mdp.states), -1)
        self._position[problem.states] = np.arange(len(problem.states))

    @property
    def states(self) -> pd.DataFrame:
        """The label of each index of `model.states`."""
        return tables.state_index(self._problem.mdp, self._problem.states).to_frame(index=False)

    @property
    def pairs(self) -> pd.DataFrame:
        """The state and action of each index of `model.pairs`."""
        return tables.pair_labels(self._problem.mdp, self._pairs)

    def visits(self, state: Hashable, action: Hashable | None = None) -> Any:
        """The expected visits to a state, or uses of one of its actions, as a Pyomo expression."""
        from safedp_opt.formulations._algebra import dot

        if not hasattr(self.model, "x"):
            raise ModelError(
                "the visits are variables of the primal. Use method='primal', or `potential` here."
            )
        mdp, index = self._problem.mdp, self._transient(state)
        own = np.arange(*np.searchsorted(mdp.pair_state, [index, index + 1])).tolist()
        if action is not None:
            names = [mdp.action(pair) for pair in own]
            own = [pair for pair, name in zip(own, names, strict=True) if action in (name, str(name))][:1]
            if not own:
                raise unknown(f"action of state {quoted(state)}:", action, names)
        first, place = self._problem.pure.process.first, self._position[index]
        kept = range(first[place], first[place + 1]) if place >= 0 else ()
        terms = [self.model.x[k] for k in kept if self._pairs[k] in own]
        return sum(terms[1:], terms[0]) if terms else dot(np.zeros(1), self.model.x)

    def potential(self, state: Hashable) -> Any:
        """The dual's variable l for a state."""
        if not hasattr(self.model, "l"):
            raise ModelError("the potential is a variable of the dual. Use method='dual', or `visits` here.")
        if (place := self._position[self._transient(state)]) < 0:
            raise ModelError(
                f"no allowed policy reaches {quoted(state)}, so the model has no variable for it."
            )
        return self.model.l[int(place)]

    def _transient(self, state: Hashable) -> int:
        mdp = self._problem.mdp
        if not mdp.is_transient[index := mdp.index.index(state)]:
            raise ModelError(
                f"the process stops in {quoted(state)}, so it has no variables. Name another state."
            )
        return index

    def solve(
        self,
        solver: str = "highs",
        *,
        solver_options: Mapping[str, Any] | None = None,
        time_limit: float | None = None,
        gap: float = DEFAULT_GAP,
    ) -> Solution:
        """Solve the model as it now stands. The policy is checked against added constraints too."""
        from safedp_opt._methods.edited.solving import solve_extended
        from safedp_opt._methods.lp.direct import solve_statewise

        settings = start_clock("auto", solver, solver_options, time_limit, gap)
        extension = self._blueprint.extension(self._problem)
        if self.model.name == "statewise" and not (extension.limits or extension.others):
            return solution_of(
                self._mdp, solve_statewise(Search.of(self._problem.question, settings), self.model)
            )
        return solution_of(self._mdp, solve_extended(self._problem, self.model, extension, settings))

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write an LP or MPS file, with names made of the index and a safe part of the label."""
        if Path(path).suffix not in (".lp", ".mps"):
            raise ModelError(f"{path}: cannot tell the format. Use the ending .lp or .mps.")
        if hasattr(self.model, "cost_ceiling") and any(self._blueprint.extension(self._problem)):
            raise ModelError(
                f"this MILP's big-Ms hold only for policies that cost at most "
                f"{self.model.cost_ceiling.value:.8g}, which an added constraint may rule out. "
                "Use `solve`, or state the constraint as a budget."
            )
        with atomic_path(Path(path)) as temporary:
            self.model.write(str(temporary), io_options={"labeler": partial(self._label, itertools.count())})

    def _label(self, numbers: Iterator[int], component: Any) -> str:
        problem, mdp = self._problem, self._problem.mdp
        stem, index = component.parent_component().getname(fully_qualified=True), component.index()
        if not self._blueprint.has_built(component):
            return f"user_{next(numbers)}_{_safe(component.name)}"
        if index is None:
            return str(stem)
        if stem in _BY_STATE or (stem == "guard" and self.model.name == "bilinear"):
            text = str(mdp.states[problem.states[index]])
        elif stem in _BY_PAIR:
            pair = self._pairs[index]
            text = f"{_safe(str(mdp.states[mdp.pair_state[pair]]), 24)}_{mdp.action(pair)}"
        else:
            text = problem.question.budgets[index].name
        return f"{stem}_{index}_{_safe(text)}"

    def __repr__(self) -> str:
        process = self._problem.pure.process
        return f"Formulation({self.model.name}, {process.size:,} states, {process.pairs:,} pairs)"


def _safe(text: str, length: int = 48) -> str:
    return re.sub("[^A-Za-z0-9]+", "_", text)[:length]


def formulate(
    mdp: MDP,
    max_risk: float | str | None = None,
    *,
    relative: float | str | None = None,
    budgets: Mapping[str, float | str] | None = None,
    deterministic: bool = False,
    safe_from: Any = None,
    everywhere: bool = False,
    method: str = "primal",
) -> Formulation:
    """The Pyomo model of a question. `method` is primal, dual or statewise; the rest is as in `solve`."""
    from safedp_opt._methods.edited.building import model_for

    question = ask(
        mdp,
        max_risk=max_risk,
        relative=relative,
        budgets=budgets,
        deterministic=deterministic,
        safe_from=safe_from,
        everywhere=everywhere,
    )
    return Formulation(mdp, *model_for(question, method))
