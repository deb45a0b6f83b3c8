"""The best case, in which nature helps with one model for all measures. It is an LP over corners.

Column generation solves it. The ordinary engine chooses among the corners found so far, and its prices λ give
the next ones. For any λ ≥ 0, the least priced total over all policies and models, less λ·limits, is a bound.
"""

import numpy as np

from safedp_opt._checks.duals import dual_objective, priced
from safedp_opt._checks.robust_ledger import Limit, RobustLedger, Trial, from_start
from safedp_opt._checks.worst_case import highest
from safedp_opt._markov.arena import Arena, Payoff
from safedp_opt._methods.robust.alone import uniform
from safedp_opt._methods.robust.ordinary import Ordinary
from safedp_opt._methods.settings import Settings
from safedp_opt._model.errors import ModelError
from safedp_opt._model.types import Floats
from safedp_opt._tolerances import ROUNDING

_MOST_CORNERS = 40


def solve_best_case(
    arena: Arena, barrier: Payoff, limits: list[Limit], ledger: RobustLedger, settings: Settings
) -> None:
    aims, most = (
        [ledger.objective, *(limit.aim for limit in limits)],
        np.array([limit.most for limit in limits]),
    )
    payoffs = list(map(arena.payoff, aims))
    if len({payoff.discount for payoff in payoffs}) > 1:
        raise ModelError(
            "--best-case does not take a plain probability beside discounted totals. Give a --horizon, or "
            "bound the discounted risk with --discounted-risk."
        )
    corners = [_corner(arena, barrier, payoffs, most, unit, ledger) for unit in np.eye(len(aims))]
    while not ledger.is_decided and len(corners) <= _MOST_CORNERS:
        settings.clock.check()
        pairs = np.arange(len(arena.owner)).repeat(len(corners))
        copies, entries = arena.select(pairs), arena.intervals.entries_of(pairs)
        chances = np.array(corners)[copies.intervals.row % len(corners), entries]
        own = [payoff._replace(gains=payoff.gains[entries]) for payoff in (*payoffs, barrier)]
        ordinary = Ordinary(copies, chances, own[:-1], most, own[-1], settings)
        if ordinary.ledger.best is not None:
            shares = ordinary.policy(uniform(copies))
            policy = np.bincount(pairs, shares).astype(float)
            weights = np.divide(
                shares, policy[pairs], out=np.full(len(pairs), 1 / len(corners)), where=policy[pairs] > 0
            )
            ledger.offer(
                Trial(
                    arena.fixed(np.bincount(entries, weights[copies.intervals.row] * chances).astype(float)),
                    policy,
                )
            )
        settings.clock.report(len(corners), ledger.lower, ledger.upper)
        if ledger.is_decided or (multipliers := ordinary.multipliers) is None:
            return
        corner = _corner(arena, barrier, payoffs, most, multipliers, ledger)
        if any(np.array_equal(corner, known) for known in corners):
            return
        corners.append(corner)


def _corner(
    arena: Arena,
    barrier: Payoff,
    payoffs: list[Payoff],
    most: Floats,
    multipliers: Floats,
    ledger: RobustLedger,
) -> Floats:
    """The model that helps most at these prices. Its bound goes to the ledger."""
    parts = {}
    for name in ("gains", "initial", "forever"):
        total, gross = priced(
            multipliers, (np.nan_to_num(getattr(payoff, name), posinf=0) for payoff in payoffs)
        )
        parts[name] = ROUNDING * gross - total - getattr(barrier, name)
    helpful = Payoff(discount=payoffs[0].discount, is_open=arena.is_running, **parts)
    found = highest(arena.game(helpful))
    least = -from_start(arena, helpful, found)[1]
    value = float(dual_objective(least, multipliers[1:], most, np.abs(most)))
    if multipliers[0] > 0 or value > 0:
        ledger.accept(value / multipliers[0] if multipliers[0] > 0 else np.inf)
    return found.chances
