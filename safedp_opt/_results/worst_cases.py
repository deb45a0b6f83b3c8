"""The worst cases of a policy on an interval model, as a part of a `Solution` or an `Evaluation`."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from safedp_opt._checks.robust_ledger import Trial
from safedp_opt._markov import loops
from safedp_opt._markov.arena import Aim
from safedp_opt._markov.deadline import Inaccurate
from safedp_opt._markov.green import Green
from safedp_opt._markov.playing import Play
from safedp_opt._model.asking import Asked
from safedp_opt._model.builders.headings import role_of
from safedp_opt._model.errors import ModelError
from safedp_opt._model.imports import pd
from safedp_opt._model.mdp import MDP, with_probabilities
from safedp_opt._model.measures import Term, term_of
from safedp_opt._model.request import COST, NOTHING, Request
from safedp_opt._model.rules import Rules
from safedp_opt._model.types import Floats, Ints
from safedp_opt._reductions.arenas import arena_of
from safedp_opt._results import tables
from safedp_opt._tolerances import SIGNIFICANT


class Shifts(NamedTuple):
    """The stored transitions that nature changes, by falling size of their effect on one measure."""

    entries: Ints
    worst: Floats
    effects: Floats


class Hardest(NamedTuple):
    """The model behind a bound on an interval model, or behind a proof that no policy meets the limits."""

    asked: Asked
    chances: Floats
    """By stored transition. Where nature's choice depends on a memory, it is her first."""
    steps: int
    """Beside a discount, those that the dual counts."""
    multipliers: Floats
    """Of the objective, and then of each limit."""


@dataclass(frozen=True, eq=False)
class WorstCases:
    trial: Trial
    rules: Rules
    request: Request
    """With the risk bound and the budgets among its requirements."""
    risk: Term

    def aim(self, term: Term) -> Aim:
        """The side that the question fears. Otherwise only the target and a reward are bad when low."""
        sides = [(r.term, r.sense == ">=") for r in self.request.requirements]
        default = term == Term("reach", "target") or (
            term.criterion == "total" and role_of(term.name) == "reward"
        )
        sides = [(self.request.objective, self.request.maximises), *sides, (term, default)]
        return Aim(term, -1 if next(wants_high for own, wants_high in sides if own == term) else 1)

    @property
    def main_term(self) -> Term:
        """The first limited measure, or else the objective."""
        terms = [*self.request.terms[1:], self.request.objective]
        return next(filter(self.exists, terms), self.risk)

    def exists(self, term: Term) -> bool:
        return term != NOTHING and not (term == COST and self.rules.mdp.cost_fault)

    @cached_property
    def _own(self) -> Trial:
        """The policy on its own arena, since the question's may remember what the policy does not."""
        is_plain = self.request.best_case or self.trial.rules is not None or not self.trial.arena.is_product
        return self.trial if is_plain else Trial(*arena_of(self.rules, self.request))

    def value(self, term: Term, sign: int | None = None) -> float | None:
        """None if in some model the measure does not exist."""
        if not self.exists(term):
            return None
        aim = self.aim(term) if sign is None else Aim(term, sign)
        with contextlib.suppress(Inaccurate):
            value = tables.finite(aim.sign * self.trial.worst(aim).value + 0.0)
            return min(max(value, 0.0), 1.0) if value is not None and term.criterion == "reach" else value
        return None

    def nominal(self, term: Term, play: Play) -> float | None:
        if not self.exists(term):
            return None
        with contextlib.suppress(Inaccurate):
            return play.value(term)
        return None

    def by_state(self, term: Term) -> Floats:
        """NaN with memory or a horizon, and where the measure does not exist."""
        values, trial, aim = np.full(len(self.rules.mdp.states), np.nan), self._own, self.aim(term)
        if not trial.arena.is_product and self.exists(term):
            with contextlib.suppress(Inaccurate):
                own = aim.sign * (trial.worst(aim).values + trial.arena.payoff(aim).initial) + 0.0
                is_known = trial.arena.is_running | ~self.rules.mdp.is_running
                values = np.where(np.isfinite(own) & is_known, own, np.nan)
        return values

    def chances(self, term: Term) -> Floats:
        """By stored transition. Pairs that the policy does not use keep their nominal probabilities."""
        trial, base = self._own, self.rules.mdp
        if trial.arena.is_product or term.within:
            raise ModelError(
                "with a horizon or a policy's memory, nature's choice depends on the step or that memory, "
                "so no single model is the worst. See critical_transitions."
            )
        if not np.isfinite((worst := trial.worst(self.aim(term))).value):
            raise ModelError(
                f"in some model {term} does not exist, since the run or its total may never end."
            )
        arena, chances = trial.arena, base.transitions.data.copy()
        used = (trial.policy > 0)[arena.intervals.row]
        chances[
            np.repeat(
                np.isin(np.arange(len(base.cost)), arena.memory.pair[trial.policy > 0]),
                np.diff(base.transitions.indptr),
            )
        ] = 0
        chances[arena.entry[used]] = worst.chances[used]
        return chances

    def shifts(self, term: Term) -> Shifts:
        """The performance difference lemma: worst − nominal = Σ x(k)·(p*(j) − p(j))·(score(j) − mean score).

        x is the nominal occupation measure, and the scores come from the worst-case values.
        """
        arena, aim = self.trial.arena, self.aim(term)
        worst = self.trial.worst(aim)
        game = arena.game(arena.payoff(aim)).under(self.trial.policy)
        game = game.select(np.isfinite(worst.values)[game.owner])
        assert game.shares is not None
        nominal, row = arena.nominal[game.entries], game.intervals.row
        chain = game.chain(game.shares[row] * nominal)
        passing, visits = np.flatnonzero(loops.closed_classes(chain) < 0), np.zeros(game.size)
        visits[passing] = Green(chain.restrict(passing)[0]).visits(arena.start[passing])
        uses, scores = (
            (visits[game.owner] * game.shares)[row],
            game.scores(np.nan_to_num(worst.values, posinf=0))[0],
        )
        chances = worst.chances[game.entries]
        effects = (
            aim.sign * uses * (chances - nominal) * (scores - game.intervals.sums(nominal * scores)[row])
        )
        weight, mean, effect = (
            np.bincount(arena.entry[game.entries], x) for x in (uses, uses * chances, effects)
        )
        order = np.argsort(-np.abs(effect), kind="stable")
        order = order[np.abs(effect[order]) > SIGNIFICANT * abs(worst.value)]
        return Shifts(order, mean[order] / weight[order], effect[order].astype(float))

    def to_dict(self, play: Play) -> dict[str, Any]:
        terms = {"objective": self.request.objective, "cost": COST, "risk": self.risk}
        nominal = {name: self.nominal(term, play) for name, term in terms.items()}
        nominal |= {"risk": None} if self.rules.mdp.hides_risk else {}
        return {"case": "best" if self.request.best_case else "worst", "nominal": nominal}


class WithinIntervals:
    """A result that may be for an interval model."""

    mdp: MDP
    _worst: WorstCases | None

    def _cases(self, measure: Any) -> tuple[WorstCases, Term]:
        if self._worst is None:
            raise ModelError(
                "there is no worst case: that takes a policy, on a model with intervals or a margin."
            )
        term = self._worst.main_term if measure is None else term_of(measure)
        if term.counted or term.criterion == "average":
            raise ModelError(f"within intervals, {term} has no worst case here. Name a total or reach(...).")
        return self._worst, term

    def worst_model(self, measure: Any = None) -> MDP:
        """The ordinary model within the intervals on which the policy does worst by this measure.

        By default that is the first limited one, or else the objective. With `best_case` it is the one model.
        """
        cases, term = self._cases(measure)
        return with_probabilities(self.mdp, cases.chances(term))

    def critical_transitions(self, measure: Any = None) -> pd.DataFrame:
        """The transitions that matter most. Columns: state, action, next_state, nominal, worst, effect.

        The effects add up to the measure's worst case less its nominal value.
        """
        cases, term = self._cases(measure)
        if cases.request.best_case:
            raise ModelError("critical transitions belong to the worst case. Leave out best_case.")
        base, (entries, worst, effects) = cases.rules.mdp, cases.shifts(term)
        table = tables.pair_labels(base, np.searchsorted(base.transitions.indptr, entries, side="right") - 1)
        successors = tables.state_index(base, base.transitions.indices[entries])
        return table.assign(
            next_state=successors, nominal=base.transitions.data[entries], worst=worst, effect=effects
        )
