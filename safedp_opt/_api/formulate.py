"""`formulate`: a plain Pyomo model to read, extend, export and solve."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from safedp_opt._api.explain import solution_of
from safedp_opt._api.requests import finite, request_from
from safedp_opt._checks.policies import check_policy
from safedp_opt._files.atomic import atomic_path
from safedp_opt._markov.deadline import Inaccurate
from safedp_opt._methods.running import running
from safedp_opt._methods.settings import new_settings
from safedp_opt._model.assurance import with_known_probabilities
from safedp_opt._model.errors import ModelError, quoted, unknown
from safedp_opt._model.imports import pd
from safedp_opt._model.labels import position_of
from safedp_opt._model.mdp import MDP
from safedp_opt._model.memory import Memory
from safedp_opt._model.question import Kind, Question
from safedp_opt._model.types import Ints
from safedp_opt._reductions.posing import pose
from safedp_opt._results import tables
from safedp_opt._results.constraints import constraint_rows
from safedp_opt._results.solution import Account, Solution
from safedp_opt._results.variables import with_variables
from safedp_opt._tolerances import DEFAULT_GAP

if TYPE_CHECKING:
    from safedp_opt._methods.edited.edits import Edits
    from safedp_opt._methods.edited.export import Written
    from safedp_opt._methods.edited.held import EditableModel


class Formulation:
    """A question as a Pyomo model, in the attribute `model`.

    The model is indexed by integers, whose labels `states` and `pairs` give, or by the labels themselves. It
    leaves out the states that cannot be reached and the actions that no allowed policy can use.
    """

    def __init__(self, mdp: MDP, held: EditableModel) -> None:
        self.model = held.model
        self._mdp, self._held, self._problem = mdp, held, held.problem.unmixed
        self._pairs = self._problem.pair_map.indices
        self._memory = self._problem.question.memory or Memory.none(self._problem.mdp)

    @property
    def states(self) -> pd.DataFrame:
        """The label of each index of `model.states`."""
        mdp, states = self._problem.mdp, self._problem.states
        return with_variables(tables.state_index(mdp, states).to_frame(index=False), mdp, states)

    @property
    def pairs(self) -> pd.DataFrame:
        """The state and action of each index of `model.pairs`."""
        mdp = self._problem.mdp
        return with_variables(tables.pair_labels(mdp, self._pairs), mdp, mdp.pair_state[self._pairs])

    def visits(self, state: Hashable, action: Hashable | None = None) -> Any:
        """The expected visits to a state, or uses of one of its actions, as a Pyomo expression.

        It is summed over all values of the memory. With long-run averages, it is the share of the steps.
        """
        if not self._held.has_visits:
            raise ModelError(
                "the visits are variables of the primal. Use method='primal', or `potential` here."
            )
        mdp, index = self._memory.base, self._transient_index(state)
        own = np.arange(*np.searchsorted(mdp.pair_state, [index, index + 1])).tolist()
        if action is not None:
            names = [mdp.action(pair) for pair in own]
            if (position := position_of(action, names)) is None:
                raise unknown(f"action of state {quoted(state)}:", action, names)
            own = [own[position]]
        x, (pairs, offsets) = self._visit_variables
        terms = [x[k] for pair in own for k in pairs[offsets[pair] : offsets[pair + 1]].tolist()]
        return sum(terms[1:], terms[0]) if terms else 0 * x[0]

    @cached_property
    def _visit_variables(self) -> tuple[list[Any], tuple[Ints, Ints]]:
        """The variables x, and their positions grouped by the user's pair, with the offset of each group."""
        pair = self._memory.pair[self._held.lp.counted]
        order = np.argsort(pair, kind="stable")
        offsets = np.searchsorted(pair[order], np.arange(len(self._memory.base.cost) + 1))
        return list(self._held.members("x")), (order, offsets)

    def potential(self, state: Hashable) -> Any:
        """The dual's variable l for a state."""
        if self._held.has_visits:
            raise ModelError("the potential is a variable of the dual. Use method='dual', or `visits` here.")
        places = np.flatnonzero(self._memory.state[self._problem.states] == self._transient_index(state))
        if len(places) > 1:
            raise ModelError(
                f"{quoted(state)} has a variable for each memory. Use `model.l` with labels=True."
            )
        if not len(places):
            raise ModelError(
                f"no allowed policy reaches {quoted(state)}, so the model has no variable for it."
            )
        return self._held.parts.l[self._held.lp.states[places[0]]]

    def _transient_index(self, state: Hashable) -> int:
        mdp = self._memory.base
        if not mdp.is_running[index := mdp.index.index(state)]:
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
        """Solve the model as it now stands, with its limits, rows and objective as you have left them.

        Afterwards its variables hold the answer, and a Suffix named `dual` holds the duals.
        """
        from safedp_opt._methods.edited.solving import solve_edited_model

        settings = new_settings("auto", solver, solver_options, time_limit, gap)
        edits = self._edits()
        with running(settings.clock):
            solution = solution_of(self._mdp, solve_edited_model(self._held, edits, settings))
        is_edited = not edits.is_plain or any(
            getattr(edits.question, part) != getattr(edits.stated, part)
            for part in ("objective", "goal", "constraints", "relative")
        )
        edited = edits.question if is_edited and edits.is_plain else None
        solution = replace(solution, _is_edited=is_edited, _edited=edited)
        return _with_released_limits(solution, edits.stated)

    def write(self, path: str | os.PathLike[str]) -> tuple[str, ...]:
        """Write the model as it stands to an LP or MPS file. Returns notes on how to interpret the file."""
        return self._export(path).notes

    def _export(self, path: str | os.PathLike[str]) -> Written:
        from safedp_opt._methods.edited.export import export

        if Path(path).suffix not in (".lp", ".mps"):
            raise ModelError(f"{path}: cannot tell the format. Use the ending .lp or .mps.")
        edits = self._edits()
        with atomic_path(Path(path)) as temporary:
            return export(self._held, edits, temporary)

    def _edits(self) -> Edits:
        from safedp_opt._methods.edited.edits import read_edits

        if self.model is not self._held.model:
            raise ModelError(
                "`model` was replaced, even if by a clone. Edit it in place, or `formulate` again."
            )
        return read_edits(self._held)

    def __repr__(self) -> str:
        process = self._problem.process
        return f"Formulation({self._held.kind}, {process.size:,} states, {process.pairs:,} pairs)"


def _with_released_limits(solution: Solution, stated: Question) -> Solution:
    """Say whether the policy meets each limit that the edits have stopped the model from enforcing."""
    enforced, policy = solution._question, solution._checked
    kept = {(c.kind, c.key) for c in enforced.constraints}
    released = [replace(stated, constraints=(c,), relative=None) for c in stated.constraints]
    released = [
        single for single in released if (single.constraints[0].kind, single.constraints[0].key) not in kept
    ]
    if stated.relative is not None and enforced.relative is None:
        released.append(replace(stated, constraints=()))
    rows, sentences = [], []
    for single in released if policy else ():
        checked = None
        with contextlib.suppress(Inaccurate):
            checked = check_policy(single, policy.probabilities) if policy else None
        verdict = "could not be checked" if checked is None else "holds" if checked.holds else "does NOT hold"
        what, figures = "The relative bound", ""
        for c, row in zip(single.constraints, constraint_rows(single, checked, None), strict=True):
            what = "model.max_risk" if c.kind is Kind.RISK else f"model.limit[{c.parameter!r}]"
            figures = f": {row.value:.8g} against {row.limit:.8g}" if checked else ""
            rows.append(row._replace(constraint=what))
        sentences.append(f"{what} is not enforced by the edited model, and {verdict}{figures}.")
    message = " ".join([solution.message, *sentences])
    explain = partial(Account, message, solution.least_risk)
    return replace(solution, _explain=explain, _constraints=(*solution._constraints, *rows))


def formulate(
    mdp: MDP,
    max_risk: float | str | None = None,
    *,
    minimize: Any = None,
    maximize: Any = None,
    subject_to: Any = None,
    horizon: int | None = None,
    may_run_forever: bool = False,
    property: str | PathLike[str] | None = None,
    property_name: str | None = None,
    discounted_risk: bool = False,
    relative: float | str | None = None,
    budgets: Mapping[str, float | str] | None = None,
    deterministic: bool = False,
    safe_from: Any = None,
    everywhere: bool = False,
    trust_estimate: bool = False,
    method: str = "primal",
    labels: bool = False,
) -> Formulation:
    """The Pyomo model of a question. `method` is primal, dual or statewise; the rest is as in `solve`.

    With `labels`, it is indexed by the names of states, actions and resources: `model.x["s", "fast"]`.
    """
    from safedp_opt._methods.edited.held import hold

    mdp = with_known_probabilities(mdp, trust_estimate, "the optimum of an LP")
    question = pose(
        mdp,
        request_from(mdp, minimize, maximize, subject_to, horizon, may_run_forever, property, property_name),
        max_risk=max_risk,
        discounted_risk=discounted_risk,
        relative=relative,
        budgets=budgets,
        deterministic=deterministic,
        safe_from=safe_from,
        everywhere=everywhere,
    )
    return Formulation(mdp, hold(finite(question), method, bool(labels)))
