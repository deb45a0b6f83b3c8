"""Valid big-M values: bounds on how often a pair is used by any policy that costs at most `ceiling`."""

import math

import numpy as np

from safedp_opt._checks.ledger import Bound
from safedp_opt._markov import graph, loops
from safedp_opt._methods.driver import solve_convex
from safedp_opt._methods.search import Search
from safedp_opt._model.arrays import ratio
from safedp_opt._model.question import Measure
from safedp_opt._model.types import Floats
from safedp_opt._reductions.totals import TotalProblem
from safedp_opt._tolerances import SIGNIFICANT
from safedp_opt._tuning import AGREEMENT, ROUGH_GAP, SOLVE_ERROR

_PADDING = 1 + AGREEMENT


def most_steps(search: Search, ceiling: float) -> float:
    """Bound the total number of visits: Σx ≤ max Σ(1 − θR)x + θ·ceiling, for any θ ≥ 0.

    R is the cost. The maximum is finite if θR > 1 at every pair of an end component. If there is no end
    component, θ = 0 suffices.
    """
    problem, question = search.total_problem, search.question
    looping, _ = loops.end_components(problem.process, np.ones(problem.process.pairs, dtype=bool))
    theta = 0.0
    if looping.any():
        if problem.cost[looping].min() <= 0 or not math.isfinite(ceiling):
            return math.inf
        theta = 1.01 / problem.cost[looping].min()
    longest = search.side_search(
        question.minimising(Measure(theta * question.objective.amounts - 1)), ROUGH_GAP
    )
    return (-solve_convex(longest).ledger.checked_bound.value + (theta * ceiling if theta else 0)) * _PADDING


def most_visits(search: Search, ceiling: float, relaxed: Bound) -> Floats:
    """Bound the visits to each pair, over the proper deterministic policies that cost at most `ceiling`.

    A negative bound rules its pair out, and an infinite one means that no bound is known. `relaxed` is the
    bound of the LP relaxation.
    """
    problem, process = search.total_problem, search.total_problem.process
    bounds = np.minimum(_escape_bounds(problem), most_steps(search, ceiling))
    if math.isfinite(ceiling) and problem.cost.min() >= 0:
        bounds = np.minimum(bounds, ratio(ceiling, problem.cost))
    if math.isfinite(ceiling) and relaxed.dual is not None:
        # Each use of a pair adds its reduced cost to the LP's bound.
        scale = relaxed.dual.multipliers[0]
        multipliers = relaxed.dual.multipliers / scale
        potential = np.sum(relaxed.dual.parts, axis=0)[problem.states] / scale
        drift, size = process.drift(potential)
        noise = SIGNIFICANT * (
            multipliers @ problem.gross + size + process.leave * np.abs(potential)[process.owner]
        )
        slack = max(ceiling - relaxed.value, 0) + SOLVE_ERROR * abs(ceiling)
        bounds = np.minimum(bounds, ratio(slack, multipliers @ problem.amounts + drift - noise))
    bounds[process.leave == 0] = -1  # a deterministic policy that takes a pure self-loop never stops
    return np.where(bounds * _PADDING < problem.start[process.owner], -1, bounds * _PADDING)


def _escape_bounds(problem: TotalProblem) -> Floats:
    """Bound the visits to each pair by the probability of leaving its strongly connected component.

    From any state, a proper policy has a path out of the component that repeats no state. The probability of
    that path is at least the product, over the component's states, of their least likely transitions.
    """
    process = problem.process
    least = np.where(process.exit > 0, process.exit, np.inf)
    np.minimum.at(
        least, np.repeat(np.arange(process.pairs), np.diff(process.moves.indptr)), process.moves.data
    )
    with np.errstate(all="ignore"):
        per_state = np.minimum.reduceat(
            np.where(process.leave > 0, least / process.leave, 1), process.first[:-1]
        )
        label = graph.components(process)
        returns = np.exp(-np.bincount(label, np.log(per_state)))
        returns[np.bincount(label) == 1] = 1
        return returns[label][process.owner] / process.leave
