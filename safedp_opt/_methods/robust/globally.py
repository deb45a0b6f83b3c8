"""The robust program on a global solver. Its policy is checked. Its bound is for stationary policies."""

from typing import NamedTuple

import numpy as np

from safedp_opt._checks.worst_case import highest
from safedp_opt._markov.arena import Aim, Arena, Payoff
from safedp_opt._markov.deadline import Inaccurate
from safedp_opt._methods.settings import Settings
from safedp_opt._model.errors import ModelError
from safedp_opt._model.types import Floats
from safedp_opt._solvers.catalogue import TESTED_SOLVERS
from safedp_opt._solvers.settings import Outcome
from safedp_opt._tuning import SOLVE_ERROR

_TRUSTED_SPREAD = 1e4


class Program(NamedTuple):
    """What the solver found, unchecked, in the units of the minimised objective."""

    outcome: Outcome
    policy: Floats | None
    objective: float | None
    bound: float | None
    """None unless the model's numbers suit the solver's absolute tolerances."""
    remark: str


def check_global(settings: Settings) -> None:
    if (name := settings.solver.name) not in TESTED_SOLVERS or not TESTED_SOLVERS[name].bilinear:
        raise ModelError(
            f"within intervals the program is nonconvex, which {name} does not solve. Leave --solver out, or "
            "name scip, gurobi or xpress."
        )


def solve_program(arena: Arena, aims: list[Aim], limits: Floats, near: float, settings: Settings) -> Program:
    """Each measure is in units of its limit, and the objective in those of a value `near` the optimum."""
    from safedp_opt._solvers.solve import solve_nonlinear
    from safedp_opt.formulations import robust
    from safedp_opt.formulations._algebra import values_of

    payoffs = list(map(arena.payoff, aims))
    units = [abs(x) if 0 < abs(x) < np.inf else 1.0 for x in (near, *limits.tolist())]
    scaled = [
        p._replace(gains=p.gains / unit, initial=np.nan_to_num(p.initial, posinf=0) / unit)
        for p, unit in zip(payoffs, units, strict=True)
    ]
    model = robust.build(arena, scaled, (limits / units[1:]).tolist(), [_range(arena, p) for p in scaled])
    outcome = solve_nonlinear(model, settings.solver, settings.clock, settings.gap / 4)
    policy = None
    if outcome.objective is not None:
        shares = values_of(model.pi.values())
        policy = np.where(shares > SOLVE_ERROR, shares, 0.0)
    numbers = np.abs(
        np.concatenate([arena.intervals.lower, arena.intervals.upper, *(p.gains for p in scaled)])
    )
    is_trusted = bool((np.abs(np.log(numbers[numbers > 0])) <= np.log(_TRUSTED_SPREAD)).all())
    caveat = "" if is_trusted else ", and the model's numbers span too wide a range to trust its bound"
    objective, bound = (None if x is None else x * units[0] for x in (outcome.objective, outcome.bound))
    remark = f"the solver {settings.solver.name} stopped with {outcome.description}{caveat}"
    return Program(outcome, policy, objective, bound if is_trusted else None, remark)


def _range(arena: Arena, payoff: Payoff) -> tuple[float | None, float | None]:
    """What the measure can add from any transition on, under any policy and model. None if that has no bound.

    Without an upper one, a solver may gain by a probability that is below 0 within its tolerance.
    """
    ends: list[float | None] = []
    for sign in (-1, 1):
        gains, forever = (
            sign * payoff.gains,
            np.where(np.isinf(payoff.forever), -np.inf, sign * payoff.forever),
        )
        try:
            most = highest(arena.game(payoff._replace(gains=gains, forever=forever))).bounds.max(initial=0)
            ends.append(sign * float(most + gains.max(initial=0)))
        except Inaccurate:
            ends.append(None)
    return ends[0], ends[1]
