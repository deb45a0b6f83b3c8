"""The result of `shield`, which bars the actions that would take an agent over a bound on the risk."""

from __future__ import annotations

import copy
import math
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np

from safedp_opt._checks.shield import Risks
from safedp_opt._model.errors import ModelError, listed, quoted, unknown
from safedp_opt._model.imports import pd
from safedp_opt._model.indexed import Indexed
from safedp_opt._model.labels import position_of
from safedp_opt._model.naming import quoted_pair, quoted_state
from safedp_opt._model.types import Ints
from safedp_opt._results import tables
from safedp_opt._tolerances import LIMIT_TOLERANCE

if TYPE_CHECKING:
    import gymnasium


class Shield:
    """Follows one run: call `allowed(state)` and `take(action)` in turn, and `reset()` before the next.

    It keeps a risk budget b, at first `max_risk`. With S the least risk from each state and S(u) that after
    an action u, u is allowed if S(u) ≤ b. On arriving at j, the budget becomes S(j) + b − S(u).
    """

    def __init__(self, mdp: Indexed, max_risk: float, risks: Risks) -> None:
        self.max_risk = max_risk
        self._mdp, self._risks = mdp, risks
        self._first = np.searchsorted(mdp.pair_state, np.arange(len(mdp.states) + 1))
        if mdp.start_given:
            starts = np.flatnonzero(mdp.start)
            self._slack_from(int(starts[risks.by_state[starts].argmax()]))
        self.reset()

    def reset(self) -> None:
        """Begin a new run, with the whole budget."""
        self._state: int | None = None
        self._taken: int | None = None
        self._slack = 0.0  # b − S(state), which arriving in a state leaves as it is

    def allowed(self, state: Hashable) -> list[Hashable]:
        """The actions that may be taken in the run's next state, safest first; none if runs stop there."""
        index = self._mdp.index.index(state)
        if self._taken is None:
            self._slack = self._slack_from(index)
        elif index not in self._successors(self._taken):
            self._require_added_end(self._taken, state, ("forbidden",))
            # The run has failed already, or a new one has begun unannounced.
            self._slack = max(0.0, min(self._slack, self.max_risk - float(self._risks.by_state[index])))
        self._state = index
        return [self._mdp.action(pair) for pair in self._open_pairs(index).tolist()]

    def take(self, action: Hashable) -> None:
        """Charge the budget for the action, in the state last given to `allowed`. A barred one is refused."""
        if (state := self._state) is None:
            raise ModelError(
                "the shield does not know the state. Call allowed(state) before each take(action)."
            )
        mdp, pairs = self._mdp, range(self._first[state], self._first[state + 1])
        if not pairs:
            raise ModelError(f"the run has stopped in {quoted_state(mdp, state)}. Call reset() for another.")
        if (position := position_of(action, actions := list(map(mdp.action, pairs)))) is None:
            raise ModelError(f"state {quoted_state(mdp, state)}: {unknown('action', action, actions)}")
        if (excess := float(self._risks.excess[pairs[position]])) > self._slack:
            raise ModelError(
                f"the shield bars {quoted(action)} in state {quoted_state(mdp, state)}: its risk of "
                f"{self._risks.by_state[state] + excess:.6g} is over the budget of {self.budget:.6g}. Take "
                f"one of {listed(list(map(mdp.action, self._open_pairs(state).tolist())))}."
            )
        if excess:
            self._slack = math.nextafter(self._slack - excess, 0)
        self._state, self._taken = None, pairs[position]

    def end(self, state: Hashable) -> None:
        """Say that the last action has ended the run in this state. Refused if the model rules that out."""
        if (pair := self._taken) is not None:
            successors, index = self._successors(pair), self._mdp.index.find(state)
            ends = successors[~self._mdp.is_running[successors]]
            if not ends.size or (index is not None and index not in ends):
                self._require_added_end(pair, state, ("forbidden", "done"))
        self.reset()

    @property
    def budget(self) -> float:
        """The risk that the run may still take, as of the last call of `allowed` or `take`."""
        if self._state is not None:
            return float(self._risks.by_state[self._state] + self._slack)
        if self._taken is None:
            return self.max_risk
        here = self._mdp.pair_state[self._taken]
        return float(self._risks.by_state[here] + self._risks.excess[self._taken] + self._slack)

    @property
    def risks(self) -> pd.DataFrame:
        """Columns: state, action, and least_risk: that of the action, and the safest ones after it."""
        mdp, (by_state, excess) = self._mdp, self._risks
        table = tables.pair_labels(mdp, np.arange(len(excess)))
        return table.assign(least_risk=np.minimum(by_state[mdp.pair_state] + excess, 1))

    def wrap(self, env: gymnasium.Env[Any, Any]) -> gymnasium.Env[Any, Any]:
        """The Gymnasium environment with a shield of its own, which replaces a barred action by the safest.

        The mask of allowed actions is `info["action_mask"]`, and also `action_masks()`.
        """
        from safedp_opt._results.shielded_env import ShieldedEnv

        return ShieldedEnv(env, self)

    def __repr__(self) -> str:
        return f"Shield(max_risk={self.max_risk:.8g}, budget={self.budget:.8g})"

    def __deepcopy__(self, memo: object) -> Shield:
        """A copy has a run of its own, and shares the arrays, which never change."""
        return copy.copy(self)

    def _slack_from(self, start: int) -> float:
        """The tolerance on a limit lets through an action whose risk is exactly the bound."""
        least = float(self._risks.by_state[start])
        if (slack := self.max_risk * (1 + LIMIT_TOLERANCE) - least) < 0:
            raise ModelError(
                f"no shield keeps the risk within {self.max_risk:.10g} from state "
                f"{quoted_state(self._mdp, start)}, where the least risk is {least:.10g}. Raise max_risk."
            )
        return slack

    def _open_pairs(self, state: int) -> Ints:
        excess = self._risks.excess[self._first[state] : self._first[state + 1]]
        order = np.argsort(excess, kind="stable")
        return np.asarray(self._first[state] + order[excess[order] <= self._slack])

    def _successors(self, pair: int) -> Ints:
        moves = self._mdp.transitions
        return moves.indices[moves.indptr[pair] : moves.indptr[pair + 1]]

    def _require_added_end(self, pair: int, state: Hashable, names: tuple[str, ...]) -> None:
        """`from_gymnasium` adds states for the endings that an observation does not show, such as a fall."""
        mdp, successors = self._mdp, self._successors(pair)
        if not set(mdp.labels(successors[~mdp.is_running[successors]])).intersection(names):
            raise ModelError(
                f"in the model, {quoted_pair(mdp, pair)} cannot "
                f"{'end the run in' if 'done' in names else 'lead to'} {quoted(state)}, so the guarantee is "
                "void. Call reset() between runs, and build the shield from the system's own model."
            )
