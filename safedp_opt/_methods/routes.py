"""Which method answers which question."""

from dataclasses import replace

from safedp_opt._methods.lp.convex import price_zero_limits, solve_convex
from safedp_opt._methods.search import Search
from safedp_opt._methods.settings import Settings
from safedp_opt._model.errors import ModelError
from safedp_opt._model.question import Question
from safedp_opt.formulations import LINEAR


def choose_method(question: Question, settings: Settings) -> str:
    """The route, by name. Raises if the settings do not fit the question."""
    if question.is_convex:
        if settings.method != "auto":
            return settings.method
        return "primal" if settings.names_solver or not settings.warm_start else "lagrangian"
    if settings.method not in ("auto", "primal"):
        option = "--deterministic" if question.deterministic else "a risk bound at several states"
        raise ModelError(
            f"--method {settings.method} rests on LP duality, which does not hold with {option}. "
            "Use --method auto or primal."
        )
    return "milp" if question.deterministic else "nonconvex"


def require_cold_applies(question: Question, settings: Settings) -> None:
    if not settings.warm_start and choose_method(question, settings) not in LINEAR:
        raise ModelError(
            "a cold start applies only to the LPs of --method primal and dual. Leave --cold out."
        )


def answer(question: Question, settings: Settings) -> Search:
    """Run the method to its end."""
    settings = replace(settings, method=choose_method(question, settings))
    if settings.method not in ("lagrangian", "vi") or len(question.constraints) > 1:
        settings = settings.with_pyomo()
    search = Search.of(question, settings)
    if question.is_convex:
        price_zero_limits(solve_convex(search))
    if settings.method == "nonconvex":
        from safedp_opt._methods.multistate.nonconvex import solve_nonconvex

        solve_nonconvex(search)
    elif settings.method == "milp" or (
        question.deterministic and not search.ledger.settled and search.clock.remaining
    ):
        from safedp_opt._methods.milp.selection import select_pure

        select_pure(search)
    return search
