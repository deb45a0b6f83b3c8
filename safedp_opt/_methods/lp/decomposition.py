"""The Lagrangian method: Newton's method on the prices where that suits, and then column generation."""

from safedp_opt._methods.lp.column_generation import ColumnGeneration
from safedp_opt._methods.search import Search, WarmStart
from safedp_opt._pricers.interface import StationaryPricer


def decompose(search: Search, warm: WarmStart | None = None) -> ColumnGeneration:
    """Offer the ledger an answer. An interrupted search still offers its best policy and bound."""
    columns, prices = warm or WarmStart()
    generation = ColumnGeneration(search, pricer := search.pricer, columns)

    # Under one limit the master is as fast. A solver that the user has named must get the master to solve.
    wants_master = search.settings.named_solver is not None and search.record.method == "lagrangian"
    may_use_newton = len(pricer.problem.limits) > 1 and not wants_master
    if may_use_newton and isinstance(pricer, StationaryPricer) and (lineariser := pricer.lineariser()):
        from safedp_opt._methods.lp.newton import Newton

        with generation.keeping_progress():
            Newton(search, lineariser, generation.latest, generation.add_best_response).run(prices)
        if search.ledger.is_decided:
            return generation
    generation.run(prices)
    return generation
