"""Which method answers which question."""

from dataclasses import replace

from safedp_opt._checks.gap import Status
from safedp_opt._methods.alone import solve_alone
from safedp_opt._methods.driver import price_zero_limits, solve_convex
from safedp_opt._methods.milp.long_run import solve_deterministic_average
from safedp_opt._methods.search import Search
from safedp_opt._methods.settings import Settings
from safedp_opt._methods.trivial import offer_probability_one_bound
from safedp_opt._model.asking import Asked
from safedp_opt._model.errors import ModelError
from safedp_opt._model.question import Question
from safedp_opt._reductions.forget import stationary_guesses
from safedp_opt._reductions.posing import unrolled
from safedp_opt.formulations import LINEAR

_WITHOUT_PYOMO = ("auto", "lagrangian", "vi")
_ANY_ESCAPE = 0.5  # a gap; only the sign of the optimum matters


def choose_method(question: Question | Asked, settings: Settings) -> str:
    """The route, by name. Raises if the settings do not fit the question."""
    if question.is_convex:
        if settings.method != "auto":
            return settings.method
        return "primal" if settings.named_solver or not settings.warm_start else "auto"
    if settings.method not in ("auto", "primal"):
        option = "--deterministic" if question.deterministic else "a risk bound at several states"
        raise ModelError(
            f"--method {settings.method} rests on LP duality, which does not hold with {option}. "
            "Use --method auto or primal."
        )
    return "milp" if question.deterministic else "nonconvex"


def validate_cold_start(question: Question, settings: Settings) -> None:
    if not settings.warm_start and choose_method(question, settings) not in LINEAR:
        raise ModelError(
            "a cold start applies only to the LPs of --method primal and dual. Leave --cold out."
        )


def answer(question: Question, settings: Settings) -> Search:
    """Answer the question by its route, with every fallback. The result may be on the unrolled model."""
    search, is_ready = _open(question, settings)
    if not is_ready:
        return search
    question, method = search.question, search.settings.method

    if question.is_convex:
        search = solve_convex(search)
        offer_probability_one_bound(search.ledger)
        price_zero_limits(search)
    # A pure policy is optimal among all policies unless a cycle has a negative cost, which leaves this open.
    is_open = not search.ledger.is_decided and search.clock.remaining and not search.question.counts_steps
    if method == "nonconvex":
        from safedp_opt._methods.multistate.nonconvex import solve_nonconvex

        solve_nonconvex(search)
    elif method == "milp" or (question.deterministic and is_open):
        if search.question.is_total:
            from safedp_opt._methods.milp.selection import solve_deterministic

            solve_deterministic(search)
        else:
            solve_deterministic_average(search)

    if settings.named_solver is not None and not question.is_convex:
        _run_named_solver(search)
    if search.clock.remaining:
        _drop_needless_memory(search)
    return search


def answer_alone(question: Question, settings: Settings) -> Search:
    """Answer the question by one method, with no other to take over. This is a row of `compare`."""
    search, is_ready = _open(question, settings)
    if not is_ready:
        return search
    if search.question.is_convex:
        offer_probability_one_bound(solve_alone(search).ledger)
        if search.settings.method == "lagrangian":
            price_zero_limits(search)
    elif search.settings.method == "nonconvex":
        from safedp_opt._methods.multistate.nonconvex import solve_nonconvex

        solve_nonconvex(search)
    elif search.question.is_total:
        from safedp_opt._methods.milp.selection import select_by_milp

        select_by_milp(search)
    else:
        solve_deterministic_average(search)
    return search


def unrolled_for(question: Question, settings: Settings) -> Question:
    """A Pyomo model needs a variable for each step."""
    return question if settings.method in _WITHOUT_PYOMO else unrolled(question, settings.clock.remaining)


def _open(question: Question, settings: Settings) -> tuple[Search, bool]:
    """Return the search for the question's route, and False if it has ended before any method could start."""
    settings = replace(settings, method=choose_method(question, settings))
    if (infinite := search_if_possibly_infinite(question, settings)) is not None:
        return infinite, False
    if question.escape is not None:
        question = replace(question, escape=None)
    needs_pyomo, question = settings.method not in _WITHOUT_PYOMO, unrolled_for(question, settings)
    if question.unrolling_timed_out:
        search = Search.of(question, settings)
        search.ledger.remark("the time limit is too short to write out the steps")
        return search, False
    branches_without_solver = (
        settings.method == "milp" and not question.is_total and not settings.named_solver
    )
    if needs_pyomo and not branches_without_solver:
        settings = settings.with_pyomo()
    return Search.of(question, settings), True


def search_if_possibly_infinite(question: Question, settings: Settings) -> Search | None:
    """A search that ends `unbounded` or `unknown`, unless no policy within the limits escapes."""
    if question.escape is None:
        return None
    search, side = (
        Search.of(question, settings),
        Search.of(question.escape, settings.for_side_question(gap=_ANY_ESCAPE)),
    )
    search.ledger.adopt_escape(side.ledger)
    if not search.ledger.is_decided and not search.ledger.rules_out_escape(side.ledger):
        search.ledger.adopt_escape((side := solve_convex(side)).ledger)
    if search.ledger.rules_out_escape(side.ledger):
        return None
    search.ledger.remark(*side.ledger.remarks, "it was not settled whether the objective can be infinite")
    return search


def _drop_needless_memory(search: Search) -> None:
    """Ties, and the steps at which a discount has faded, leave choices that differ for no reason."""
    question, ledger = search.question, search.ledger
    if (
        question.memory is None
        or ledger.status not in (Status.OPTIMAL, Status.FEASIBLE)
        or ledger.best is None
    ):
        return
    for simpler in stationary_guesses(question, ledger.best):
        if ledger.prefer(simpler.lifted):
            search.record.stationary = simpler.stationary
            return


def _run_named_solver(search: Search) -> None:
    """Where the relaxation settled the question with no solver, the named one solves that LP."""
    if not search.record.used_solver and search.clock.remaining and search.ledger.scope.states.size:
        relaxation = Search.of(search.question.relaxed(), replace(search.settings, method="primal"))
        search.adopt(solve_convex(relaxation))
        search.record.used_solver = relaxation.record.used_solver
