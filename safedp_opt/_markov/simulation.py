"""Monte Carlo simulation of a policy, as a check that shares no linear algebra with its evaluation."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from safedp_opt._model.errors import ModelError
from safedp_opt._model.measures import Term
from safedp_opt._model.naming import quoted_state
from safedp_opt._model.request import COST, amounts_named, set_named
from safedp_opt._model.rules import Rules
from safedp_opt._model.types import Floats, Ints, Mask


class Episodes(NamedTuple):
    """Results per episode. Totals are discounted if the model is; risk and success only on request."""

    cost: Floats
    risk: Floats
    success: Floats
    finished: Mask
    measures: list[Floats]


def _draw(cumulative: Floats, low: Ints, high: Ints, rng: np.random.Generator) -> Ints:
    """For each range low:high, an index with probability proportional to its step in `cumulative`."""
    point = cumulative[low] + rng.random(len(low)) * (cumulative[high] - cumulative[low])
    return np.clip(np.searchsorted(cumulative, point, side="right") - 1, low, high - 1)


def simulate(
    rules: Rules,
    horizon: int | None,
    terms: Sequence[Term],
    episodes: int,
    seed: int,
    max_steps: int,
    discounted_risk: bool,
) -> Episodes:
    """Simulate all episodes in lockstep. An average is taken over the second half of `max_steps`."""
    mdp, rng = rules.mdp, np.random.default_rng(seed)
    by_action, by_successor = (np.append(0, np.cumsum(x)) for x in (rules.probability, mdp.transitions.data))
    columns = [
        set_named(mdp, t.name) if t.criterion == "reach" else amounts_named(mdp, t.name) for t in terms
    ]
    state = rng.choice(len(mdp.states), episodes, p=mdp.start)
    seen, phase = rules.bits[state], np.zeros(episodes, dtype=bool)
    cost, weight, steps = np.zeros(episodes), np.ones(episodes), np.zeros(episodes)
    figures = [
        column[state] * 1.0 if t.criterion == "reach" else 0 * cost
        for t, column in zip(terms, columns, strict=True)
    ]
    ends = [np.zeros(len(mdp.states), bool) if t.until is None else set_named(mdp, t.until) for t in terms]
    undecided = [~members[state] for members in ends]
    running = np.flatnonzero(mdp.is_running[state])
    all_discounted = all(term.criterion == "total" for term in terms) and (
        discounted_risk or mdp.is_running.all()
    )
    for step in range(min(max_steps, horizon or max_steps)):
        factor = mdp.discount**step
        if not running.size or (all_discounted and factor < np.finfo(float).eps / 16):
            running = running[:0]
            break
        keys = rules.key(step, state[running], seen[running], phase[running])
        row = _draw(
            by_action, np.searchsorted(rules.keys, keys), np.searchsorted(rules.keys, keys, "right"), rng
        )
        pair, offsets = rules.pair[row], mdp.transitions.indptr
        state[running] = after = mdp.transitions.indices[
            _draw(by_successor, offsets[pair], offsets[pair + 1], rng)
        ]
        cost[running] += factor * mdp.cost[pair]
        for term, column, figure, end, is_open in zip(terms, columns, figures, ends, undecided, strict=True):
            counts = is_open[running] & (step < (term.within or max_steps))
            is_open[running] &= ~end[after]
            if term.criterion == "reach":
                figure[running] = np.maximum(figure[running], counts * column[after])
            else:
                late = (step >= max_steps // 2) / (max_steps - max_steps // 2)
                figure[running] += counts * column[pair] * (factor if term.criterion == "total" else late)
        weight[running], steps[running] = factor if discounted_risk else 1, step + 1
        seen[running], phase[running] = seen[running] | rules.bits[after], rules.next_phase[row]
        running = running[mdp.is_running[after]]
    finished = np.ones(episodes, dtype=bool)
    finished[running] = horizon is not None and horizon <= max_steps
    cost += finished * mdp.discount**steps * mdp.terminal_cost[state]
    figures = [cost if t == COST else 1 - x if t.missed else x for t, x in zip(terms, figures, strict=True)]
    return Episodes(cost, weight * mdp.is_forbidden[state], weight * mdp.is_target[state], finished, figures)


class Player:
    """Plays one run of a policy, and keeps its memory."""

    def __init__(self, rules: Rules, horizon: int | None, rng: np.random.Generator | int | None) -> None:
        self._rules, self._horizon, self._rng = rules, horizon, np.random.default_rng(rng)
        self.reset()

    def reset(self) -> None:
        """Begin a new run."""
        self._step, self._seen, self._phase = 0, 0, False

    def act(self, state: Hashable) -> Hashable:
        """Draw the action for the run's next state."""
        rules, mdp = self._rules, self._rules.mdp
        if not mdp.is_running[index := mdp.index.index(state)]:
            raise ModelError(
                f"the process has stopped in {quoted_state(mdp, index)}, so the policy has no action there."
            )
        if self._step == self._horizon:
            raise ModelError(
                f"the run has reached its horizon of {self._horizon:,} steps. Call `reset` for another."
            )
        key = rules.key(self._step, index, seen := self._seen | int(rules.bits[index]), self._phase)
        low, high = np.searchsorted(rules.keys, [key, key + 1])
        if low == high:
            raise ModelError(
                f"the policy never meets {rules.situation(int(key))}. Give `act` every state of a "
                f"run in turn, "
                "from the start, and call `reset` between runs."
            )
        row = low + self._rng.choice(high - low, p=(shares := rules.probability[low:high]) / shares.sum())
        self._step, self._seen, self._phase = self._step + 1, seen, bool(rules.next_phase[row])
        return mdp.action(int(rules.pair[row]))
