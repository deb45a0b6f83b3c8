"""The largest margin round the nominal probabilities within which a policy still meets its limits."""

import math
from dataclasses import replace

from safedp_opt._checks.robust_ledger import Limit, RobustLedger, Trial
from safedp_opt._markov.arena import Aim
from safedp_opt._model.builders.ends import widened
from safedp_opt._model.errors import ModelError
from safedp_opt._model.intervals import Intervals
from safedp_opt._model.numbers import rounded_away
from safedp_opt._model.request import NOTHING, Request
from safedp_opt._model.rules import Rules
from safedp_opt._reductions.arenas import arena_of
from safedp_opt._tolerances import DEFAULT_GAP, SIGNIFICANT
from safedp_opt._tuning import MARGIN_ACCURACY


def largest_margin(rules: Rules, request: Request, is_relative: bool) -> float | None:
    """Bisection on a logarithmic scale. The result has been checked, and None means that even 0 fails."""
    if not request.requirements:
        raise ModelError("the largest margin needs a limit to survive. Add --max-risk or --subject-to.")
    arena, policy = arena_of(rules, request)
    chances, limits = arena.nominal, list(map(Limit.of, request.requirements))

    def survives(margin: float) -> bool:
        ends = widened(chances, *((None, margin) if is_relative else (margin, None)))
        trial = Trial(
            replace(arena, intervals=Intervals(arena.intervals.offsets, ends.lower, ends.upper)), policy
        )
        return RobustLedger(Aim(NOTHING), limits, DEFAULT_GAP).offer(trial)

    least = float(chances.min(initial=1))
    low, high = (SIGNIFICANT, 1 / least) if is_relative else (SIGNIFICANT * least, 1.0)
    if survives(high):
        return high  # every interval is then from 0 to 1
    if not survives(low):
        return 0.0 if survives(0.0) else None
    while high > low * (1 + MARGIN_ACCURACY):
        middle = math.sqrt(low) * math.sqrt(high)
        low, high = (middle, high) if survives(middle) else (low, middle)
    return (
        float(rounded_away(high, False))
        if survives(float(rounded_away(high, False)))
        else float(rounded_away(low, False))
    )
