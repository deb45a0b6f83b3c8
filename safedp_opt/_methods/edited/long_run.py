"""Solve a user's Pyomo model whose question has long-run averages."""

from dataclasses import replace

from safedp_opt._methods.driver import finish, solve_convex
from safedp_opt._methods.edited.edits import Edits
from safedp_opt._methods.edited.held import EditableModel
from safedp_opt._methods.edited.loading import assign, fill_suffix, in_users_sense, question_prices
from safedp_opt._methods.lp.direct import offer_reading
from safedp_opt._methods.search import Search, WarmStart
from safedp_opt._methods.settings import Settings
from safedp_opt._model.errors import ModelError
from safedp_opt._solvers.settings import Termination
from safedp_opt.formulations._long_run import EveryState

_METHODS = {"multichain": "primal", "gain_bias": "dual"}


def solve_long_run(held: EditableModel, edits: Edits, settings: Settings) -> Search:
    """Solve the model and check its policy.

    The variables keep the solver's solution, because y counts visits that the checked policy need not make.
    """
    assert isinstance(held.lp, EveryState)
    if not edits.is_plain:
        raise ModelError(
            "with long-run averages, an answer can be checked only if the edits are changed limits, or "
            "rows and an objective that are linear in the primal's x. Undo the others, or use `write`."
        )
    search = Search.of(edits.question, replace(settings, method=_METHODS[held.kind]))
    assign((variable, None) for variable, _ in held.ranges)
    if search.ledger.is_decided or not search.ledger.scope.states.size:
        fill_suffix(held, None)
        return solve_convex(search)
    outcome, warm = search.solve_formulation(held.model), WarmStart()
    fill_suffix(held, in_users_sense(outcome.duals, edits))
    if outcome.termination is not Termination.OPTIMAL:
        search.remark_on(outcome)
    if outcome.objective is not None:
        reading = held.lp.on_model(held.formulation.read(held.parts, held.lp, outcome.duals))
        if reading.prices is not None:
            reading = reading._replace(prices=question_prices(held, edits, reading.prices, outcome.duals))
        with search.attempt():
            warm = offer_reading(search, reading)
    return finish(search, warm)
