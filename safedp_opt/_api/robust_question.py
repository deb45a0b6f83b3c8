"""A question on an interval model: what it may ask, and its arena."""

from dataclasses import replace

from safedp_opt._checks.robust_ledger import Limit, RobustLedger
from safedp_opt._markov.arena import Aim
from safedp_opt._methods.robust.globally import Program, check_global
from safedp_opt._methods.robust.solving import RobustSearch
from safedp_opt._methods.settings import Settings
from safedp_opt._model.asking import Asked
from safedp_opt._model.assurance import check_has_worst_case, not_within_intervals
from safedp_opt._model.limits import MOST_PRODUCT_TRANSITIONS
from safedp_opt._model.measures import Term
from safedp_opt._model.percentages import with_own_units
from safedp_opt._model.question import Goal
from safedp_opt._model.request import LEAST_COST, NOTHING, Request
from safedp_opt._reductions.arenas import arena_for, counted_steps
from safedp_opt._tuning import SECONDS_PER_INTERVAL


def check_fits_intervals(asked: Asked, settings: Settings) -> None:
    check_has_worst_case(asked.request)
    options = {
        "--relative": asked.relative is not None,
        "--safe-from or --everywhere": asked.guarded.size > 0,
        "--deterministic": asked.deterministic,
        f"--method {settings.method}": settings.method != "auto",
        "--solver beside --best-case": settings.named_solver is not None and asked.request.best_case,
        "--cold": not settings.warm_start,
    }
    for option in (name for name, is_given in options.items() if is_given):
        raise not_within_intervals(option)
    if settings.named_solver is not None:
        check_global(settings)


class Posed:
    """A question on an interval model, with its shorthands as requirements."""

    def __init__(self, asked: Asked, settings: Settings) -> None:
        check_fits_intervals(asked, settings)
        own = with_own_units(asked.mdp, asked.request)
        own = own if asked.shorthands else own.within_horizon()
        self.asked, self.settings, self.own = asked, settings, own
        self.request = replace(
            own, requirements=(*own.requirements, *(each.requirement for each in asked.shorthands))
        )
        moves = counted_steps(self.request) * asked.mdp.transitions.nnz
        self.has_time = (
            moves > MOST_PRODUCT_TRANSITIONS or SECONDS_PER_INTERVAL * moves <= settings.clock.remaining
        )
        """Nothing can interrupt the writing out of the steps. A model past the limit is refused instead."""
        self.arena = arena_for(asked.mdp, self.request if self.has_time else LEAST_COST)
        self.risk = Term("reach", "forbidden", discounted=asked.discounted_risk)
        self.program: Program | None = None
        self.has_viable_pair = self.arena.is_running

    def solve(self) -> RobustLedger:
        objective = Aim(self.request.objective, -1 if self.request.maximises else 1)
        limits = list(map(Limit.of, self.request.requirements))
        if not self.has_time:
            (ledger := RobustLedger(objective, limits, self.settings.gap)).remark(
                "the time limit is too short to write out the steps"
            )
            return ledger
        search = RobustSearch(self.arena, self.request, objective, limits, self.settings).run()
        self.program, self.has_viable_pair = search.program, search.has_viable_pair
        return search.ledger

    def best_for(self, aim: Aim) -> RobustLedger:
        search = RobustSearch(self.arena, self.request, aim, [], replace(self.settings, named_solver=None))
        return search.run().ledger


def goal_of(request: Request) -> Goal:
    term = request.objective
    return Goal(
        str(term),
        -1 if request.maximises else 1,
        is_absent=term == NOTHING,
        is_probability=term.criterion == "reach",
    )
