"""Monte Carlo simulation of a policy, as a check that shares no linear algebra with its evaluation."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from safedp_opt._model.increments import by_outcome, increments
from safedp_opt._model.indexed import Indexed
from safedp_opt._model.measures import Everywhere, Term
from safedp_opt._model.request import COST, set_named
from safedp_opt._model.rules import Rules
from safedp_opt._model.types import Floats, Ints, Mask
from safedp_opt._tolerances import SIGNIFICANT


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


class _Tally:
    """One measure in each episode. `totals` are the episodes' totals so far, which the caller keeps up."""

    def __init__(
        self, mdp: Indexed, term: Term, start: Ints, totals: dict[str, Floats], max_steps: int
    ) -> None:
        self.term, self.discount, self.totals, self.max_steps = term, mdp.discount, totals, max_steps
        self.ends = np.zeros(len(mdp.states), bool) if term.until is None else set_named(mdp, term.until)
        self.is_open, self.figure = ~self.ends[start], np.zeros(len(start))
        if term.criterion == "reach":
            self.members = set_named(mdp, term.name)
            self.figure += self.members[start] * self._are_within(slice(None))
        elif term.criterion != "cvar":
            self.amounts = by_outcome(mdp, term.name)

    def _are_within(self, episodes: Ints | slice) -> Any:
        """A sum that differs from a threshold only by rounding is equal to it."""
        within: Any = True
        for name, comparison, amount in self.term.thresholds:
            lead, noise = self.totals[name][episodes] - amount, SIGNIFICANT * abs(amount)
            is_past = lead > noise if comparison in ("<=", ">") else lead >= -noise
            within &= is_past == (">" in comparison)
        return within

    def count(self, step: int, running: Ints, outcome: Ints, after: Ints) -> None:
        term, most = self.term, self.max_steps
        counts = self.is_open[running] & (step < (term.within or most))
        self.is_open[running] &= ~self.ends[after]
        if term.criterion == "reach":
            hits = counts * self.members[after] * self._are_within(running)
            self.figure[running] = np.maximum(self.figure[running], hits)
        elif term.criterion != "cvar":
            late = (step >= most // 2) / (most - most // 2)
            weight = self.discount**step if term.criterion == "total" else late
            self.figure[running] += counts * self.amounts[outcome] * weight

    def at_end(self) -> Floats:
        """For a CVaR, t + (X − t)⁺ / α at the sample's value at risk t, whose mean is the sample's CVaR."""
        term = self.term
        if term.criterion == "cvar":
            totals = self.totals[str(term.name)]
            at_risk = np.quantile(totals, 1 - term.share, method="inverted_cdf")
            return np.asarray(at_risk + np.maximum(totals - at_risk, 0) / term.share)
        figure = 1.0 * self._are_within(slice(None)) if term.name is Everywhere.ALL else self.figure
        return np.asarray(1 - figure if term.missed else figure)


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
    mdp, rng, (moves, offsets) = rules.mdp, np.random.default_rng(seed), rules.outcomes
    by_action, by_successor = (np.append(0, np.cumsum(x)) for x in (rules.probability, moves.probabilities))
    state = rng.choice(len(mdp.states), episodes, p=mdp.start)
    seen, phase, spent = (
        rules.entered(state),
        np.zeros(episodes, dtype=bool),
        np.zeros(episodes, dtype=np.int64),
    )
    cost, weight, steps = np.zeros(episodes), np.ones(episodes), np.zeros(episodes)
    costs = np.zeros(len(moves.pairs)) if mdp.cost_fault else by_outcome(mdp, "cost")
    totals: dict[str, Floats] = {name: np.zeros(episodes) for term in terms for name in term.counted}
    tallies = [_Tally(mdp, term, state, totals, max_steps) for term in terms]
    running = np.flatnonzero(mdp.is_running[state])
    all_discounted = all(term.criterion == "total" for term in terms) and (
        discounted_risk or mdp.is_running.all()
    )
    for step in range(min(max_steps, horizon or max_steps)):
        factor = mdp.discount**step
        if not running.size or (all_discounted and factor < np.finfo(float).eps / 16):
            running = running[:0]
            break
        keys = rules.key(step, state[running], seen[running], phase[running], spent[running])
        row = _draw(
            by_action, np.searchsorted(rules.keys, keys), np.searchsorted(rules.keys, keys, "right"), rng
        )
        outcome = _draw(by_successor, offsets[rules.pair[row]], offsets[rules.pair[row] + 1], rng)
        state[running] = after = moves.successors[outcome]
        cost[running] += factor * costs[outcome]
        for name, total in totals.items():
            total[running] += increments(mdp, name).steps[outcome]
        for tally in tallies:
            tally.count(step, running, outcome, after)
        weight[running], steps[running] = factor if discounted_risk else 1, step + 1
        spent[running] = rules.spent_after(spent[running], outcome)
        seen[running] |= rules.entered(after, spent[running])
        phase[running] = rules.next_phase[row]
        running = running[mdp.is_running[after]]
    finished = np.ones(episodes, dtype=bool)
    finished[running] = horizon is not None and horizon <= max_steps
    cost += finished * mdp.discount**steps * mdp.terminal_cost[state]
    for name, total in totals.items():
        total += finished * increments(mdp, name).ends[state]
    figures = [cost if tally.term == COST else tally.at_end() for tally in tallies]
    return Episodes(cost, weight * mdp.is_forbidden[state], weight * mdp.is_target[state], finished, figures)
