"""From a question with the tail of a total to the LPs that answer it.

Where amounts must be rounded, the policy comes from the question with every amount rounded against it, so it
meets the limits with the true ones too. The bound comes from rounding the other way.
"""

import math
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property

import numpy as np

from safedp_opt._markov.counting import Counting, Product, TooLarge
from safedp_opt._markov.simulation import simulate
from safedp_opt._methods.routes import answer, choose_method, validate_cold_start
from safedp_opt._methods.settings import Settings
from safedp_opt._methods.tails.bracket import Bracket
from safedp_opt._methods.tails.by_layers import solve_by_layers, without_pairs
from safedp_opt._methods.tails.cvar import over_thresholds
from safedp_opt._model.asking import Asked
from safedp_opt._model.errors import ModelError
from safedp_opt._model.grids import Counters, Grids, counts_of, rounded_to_raise, rounding_words, with_top
from safedp_opt._model.increments import moves_of
from safedp_opt._model.limits import MOST_LAYERED_TRANSITIONS, MOST_PRODUCT_TRANSITIONS, MOST_STAGES
from safedp_opt._model.measures import Term
from safedp_opt._model.request import Request
from safedp_opt._reductions.layers import Layers, has_layers
from safedp_opt._reductions.posing import counting_of, lay_out
from safedp_opt._reductions.recall import rules_of
from safedp_opt._tuning import SECONDS_PER_SPENT_MOVE

_MOST_WRITTEN = 1_000_000  # transitions; without limits, one pass over the layers is quicker than more
_CVAR_EFFORT = 10  # its search takes about so many LPs of the full size
_STEPS_PER_EFFORT = 10  # of a horizon, which take about as long as a solve without one
_RUNS, _MOST_STEPS = 2000, 2000  # of the simulation that suggests where a CVaR's threshold lies
_ROOM = 1.25  # thresholds go so far past a known CVaR, since rounding may raise it


def solve_tails(asked: Asked, resolution: Fraction | None, settings: Settings) -> tuple[Bracket, Counters]:
    """The answer, and the counters with which its policy was found."""
    if asked.request.objective.criterion == "cvar":
        return _least_cvar(asked, resolution, settings)
    for term, _, limit in asked.request.requirements:
        if term.criterion == "cvar":  # its threshold lies below the limit
            asked = _with_cell(asked, 0.0, max(limit, 0.0))
    return _rounded(asked, resolution, settings)


def _least_cvar(asked: Asked, resolution: Fraction | None, settings: Settings) -> tuple[Bracket, Counters]:
    """The best threshold lies below the CVaR of any feasible policy.

    The first such policy is that of least mean, which the threshold 0 gives. A simulation estimates its CVaR.
    Should a policy that is found then have a CVaR past the thresholds, they are extended to that.
    """
    best, counters = _rounded(_with_cell(asked, 0.0, 0.0), resolution, settings)
    if not math.isfinite(best.upper):
        return best, counters
    question, term, policy = best.search.question, asked.request.objective, best.search.ledger.best
    assert policy is not None
    rules = rules_of(question, policy.probabilities)
    (sample,) = simulate(rules, question.run_length, [term], _RUNS, 0, _MOST_STEPS, False).measures
    first, highest = float(sample.min()), min(float(sample.mean()), best.upper)
    for _ in range(2):
        found, own = _rounded(_with_cell(asked, 0.0, _ROOM * highest), resolution, settings, first)
        holder, counters = (found, own) if found.upper <= best.upper else (best, counters)
        best = Bracket(holder.search, max(best.lower, found.lower), found.rules_out(holder.upper))
        if best.is_closed or best.upper <= _ROOM * highest or not settings.clock.remaining:
            break
        highest = best.upper
    best.search.ledger.remark(*found.search.ledger.remarks)
    return best, counters


def _with_cell(asked: Asked, low: float, high: float) -> Asked:
    """With the thresholds of its CVaR, if it has one, from `low` to `high`."""

    def convert(term: Term) -> Term:
        return term._replace(cell=(low, high)) if term.criterion == "cvar" else term

    return replace(asked, request=asked.request.with_terms(convert))


def _rounded(
    asked: Asked, resolution: Fraction | None, settings: Settings, first: float = math.inf
) -> tuple[Bracket, Counters]:
    """`first` is the threshold of a CVaR to try first."""
    grids = _grids(asked, settings)
    against = rounded_to_raise(grids.chosen(resolution), _signed(asked.request))
    is_exact = not rounding_words(against)
    if not asked.is_convex and (not is_exact or asked.request.cvar is not None):
        raise ModelError(
            "--deterministic is not combined with limits beside cvar(...), or beside amounts that must be "
            "rounded. Leave it out."
        )

    def solve(counters: Counters, share_of_time: float) -> Bracket:
        clock = settings.clock.within(share_of_time * settings.clock.remaining)
        counted = replace(asked, request=replace(asked.request, counters=counters))
        return _OnGrid(counted, replace(settings, clock=clock)).solve(first)

    try:
        if is_exact:
            return solve(against, 1), against
        safe, hopeful = (
            solve(against, 2 / 3),
            solve(tuple(c._replace(rounding=-c.rounding) for c in against), 1),
        )
    except TooLarge:
        raise replace(grids, most=MOST_PRODUCT_TRANSITIONS).too_large(against) from None
    safe.search.ledger.remark(*hopeful.search.ledger.remarks)
    return Bracket(safe.search, hopeful.lower, hopeful.rules_out(safe.upper)), against


def _signed(request: Request) -> list[tuple[Term, int]]:
    """Each measure with 1 if it should be low, and with −1 if it should be high. An equation has both."""
    signs = {"<=": (1,), ">=": (-1,), "==": (1, -1)}
    limited = [(term, sign) for term, sense, _ in request.requirements for sign in signs[sense]]
    return [(request.objective, -1 if request.maximises else 1), *limited]


def _grids(asked: Asked, settings: Settings) -> Grids:
    mdp, request = asked.mdp, asked.request
    most: float = MOST_LAYERED_TRANSITIONS if _may_use_layers(asked, settings) else MOST_PRODUCT_TRANSITIONS
    if (steps := request.horizon or max(term.within or 1 for term in request.terms)) > 1:
        most = min(most, MOST_STAGES * len(moves_of(mdp).pairs) / (steps * len(mdp.states)))
    effort = max(steps / _STEPS_PER_EFFORT, 1) * (1 if request.cvar is None else _CVAR_EFFORT)
    return Grids(mdp, request.tails, most, effort)


def _may_use_layers(asked: Asked, settings: Settings) -> bool:
    return choose_method(asked, settings) in ("auto", "lagrangian") and has_layers(asked)


@dataclass(frozen=True, eq=False)
class _OnGrid:
    """A question whose counters are chosen. The LPs for the thresholds of a CVaR share one product."""

    asked: Asked
    settings: Settings

    def solve(self, first: float) -> Bracket:
        if (term := self.asked.request.cvar) is None:
            return self._one_lp(self.asked, self.settings)
        counter = with_top(next(c for c in self.asked.request.counters if c.name == term.name), [term])
        thresholds = counter.totals(counts_of(self.asked.mdp, counter))
        beyond = float(counter.totals(counter.top + 1)) if term == self.asked.request.objective else None
        quiet = replace(self.settings, clock=self.settings.clock.silent())
        place = int(np.searchsorted(thresholds[:-1], first))
        return over_thresholds(
            lambda *cell: self._one_lp(_with_cell(self.asked, *cell), quiet), thresholds, place, beyond, quiet
        )

    @cached_property
    def _counting(self) -> Counting:
        return counting_of(self.asked)

    @cached_property
    def _product(self) -> Product | None:
        """None if it is to be priced by layers, or there is no time to write it out."""
        clock, is_layered = self.settings.clock, _may_use_layers(self.asked, self.settings)
        most = _MOST_WRITTEN if is_layered and not self.asked.has_constraints else MOST_PRODUCT_TRANSITIONS
        in_time = (clock.remaining + clock.grace) / SECONDS_PER_SPENT_MOVE
        try:
            return self._counting.whole(int(min(most, in_time)))
        except TooLarge:
            if most <= in_time and not is_layered:
                raise
        return None

    def _one_lp(self, asked: Asked, settings: Settings) -> Bracket:
        if self._product is not None:
            validate_cold_start(question := lay_out(asked, settings.clock.remaining, self._product), settings)
            return Bracket.of(answer(question, settings))
        if _may_use_layers(asked, settings):
            return solve_by_layers(Layers(asked, counting_of(asked)), settings)
        search = without_pairs(asked, self._counting, settings)
        search.ledger.remark("the time limit is too short to write out the totals")
        return Bracket(search, -math.inf, is_closed=False)
