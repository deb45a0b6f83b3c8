"""A policy that is played step by step, by the user's own program."""

from collections.abc import Hashable, Mapping

import numpy as np

from safedp_opt._model.counters import EXACT, Counter, advanced
from safedp_opt._model.errors import ModelError, quoted
from safedp_opt._model.increments import increments
from safedp_opt._model.meant import as_meant, is_whole
from safedp_opt._model.naming import quoted_pair, quoted_state
from safedp_opt._model.numbers import parse_number
from safedp_opt._model.request import amounts_named
from safedp_opt._model.rules import Rules


class Player:
    """Plays one run of a policy, and keeps its memory."""

    def __init__(self, rules: Rules, horizon: int | None, rng: np.random.Generator | int | None) -> None:
        self._rules, self._horizon, self._rng = rules, horizon, np.random.default_rng(rng)
        self.reset()

    def reset(self) -> None:
        """Begin a new run."""
        self._step, self._seen, self._phase, self._spent = 0, 0, False, 0
        self._pair: int | None = None

    def act(self, state: Hashable, amounts: Mapping[str, float] | None = None) -> Hashable:
        """Draw the action for the run's next state.

        A policy that remembers a total adds each step's amount itself. Where the state does not show that
        amount, give `amounts`: {name: what the step into `state` added}.
        """
        rules, mdp = self._rules, self._rules.mdp
        if not mdp.is_running[index := mdp.index.index(state)]:
            raise ModelError(
                f"the process has stopped in {quoted_state(mdp, index)}, so the policy has no action there."
            )
        if self._step == self._horizon:
            raise ModelError(
                f"the run has reached its horizon of {self._horizon:,} steps. Call `reset` for another."
            )
        if amounts is not None and not isinstance(amounts, Mapping):
            raise ModelError("`amounts` must give each amount by name, as in {'cost': 2.5}.")
        spent = self._spent
        if self._pair is not None and rules.counters:
            units = [self._added(counter, self._pair, index, amounts or {}) for counter in rules.counters]
            spent = int(advanced(rules.counters, spent, units))
        seen = self._seen | int(rules.entered(index, spent))
        key = rules.key(self._step, index, seen, self._phase, spent)
        low, high = np.searchsorted(rules.keys, [key, key + 1])
        if low == high:
            raise ModelError(
                f"the policy never meets {rules.situation(int(key))}. Give `act` every state of a run in "
                "turn, from the start, and call `reset` between runs."
            )
        row = low + self._rng.choice(high - low, p=(shares := rules.probability[low:high]) / shares.sum())
        self._step, self._seen, self._phase = self._step + 1, seen, bool(rules.next_phase[row])
        self._spent, self._pair = spent, int(rules.pair[row])
        return mdp.action(self._pair)

    def _added(self, counter: Counter, pair: int, state: int, amounts: Mapping[str, float]) -> float:
        """The units that the step by `pair` into `state` has added."""
        mdp, name = self._rules.mdp, counter.name
        told = [
            key
            for key in amounts
            if key == name or amounts_named(mdp, key) is mdp.amounts.get(name, mdp.cost)
        ]
        if told:
            amount = float(as_meant(parse_number(amounts[told[0]], f"the amount of {quoted(name)}")))
            if amount < 0 or (
                counter.rounding == EXACT and not is_whole(np.array(amount / float(counter.unit)))
            ):
                raise ModelError(
                    f"no step adds {amount:.15g} of {quoted(name)}. The model's amounts are multiples of "
                    f"{float(counter.unit):.15g}, from 0 on."
                )
            return float(counter.units(amount))
        moves, offsets = self._rules.outcomes
        outcomes = slice(offsets[pair], offsets[pair + 1])
        units, fits = (
            counter.units(increments(mdp, name).steps[outcomes]),
            moves.successors[outcomes] == state,
        )
        if np.ptp(possible := units[fits] if fits.any() else units):
            raise ModelError(
                f"after {quoted_pair(mdp, pair)}, the next state does not show how much {quoted(name)} the "
                f"step added. Say so, as in act(state, {{{name!r}: {counter.totals(possible[0]):.10g}}})."
            )
        return float(possible[0])
