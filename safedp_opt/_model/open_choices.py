"""Questions that are refused because they leave open a choice that changes the answer."""

import numpy as np

from safedp_opt._model import unpaid
from safedp_opt._model.asking import Asked, require_forbidden
from safedp_opt._model.builders.headings import role_of
from safedp_opt._model.costs import as_typed
from safedp_opt._model.errors import ModelError
from safedp_opt._model.indexed import Indexed
from safedp_opt._model.measures import Everywhere, Term
from safedp_opt._model.naming import listed_states
from safedp_opt._model.request import NOTHING, Request


def refuse_open_choices(asked: Asked) -> None:
    if asked.has_limits:
        require_start(asked.mdp)
    if any(term.criterion == "reach" and term.name == "forbidden" for term in asked.terms):
        require_forbidden(asked.mdp)
    refuse_ignored_amounts(asked)
    if asked.bounds_plain_risk_beside_discount:
        if asked.guarded.size:
            raise cannot_bound_plain_risk("--safe-from and --everywhere")
        if asked.relative is not None:
            raise cannot_bound_plain_risk("--max-risk together with --relative")


def require_start(mdp: Indexed) -> None:
    """A limit holds on average over the start, so the best policy depends on where that is."""
    if not mdp.start_given and np.count_nonzero(mdp.start) > 1:
        if mdp.origin.initial is None:
            everywhere = "--uniform-start (uniform_start=True) to start anywhere with equal chance"
        else:
            everywhere = "--start init to make the file's initial states equally likely"
        raise ModelError(
            "a limit counts from the start, which could be any of "
            f"{listed_states(mdp, np.flatnonzero(mdp.start))}. Name it with --start (start=), or pass "
            f"{everywhere}."
        )


def cannot_bound_plain_risk(what: str) -> ModelError:
    return ModelError(
        f"beside a discount, {what} cannot bound the plain probability of a forbidden state. "
        "Use solve with --max-risk alone; or pass --discounted-risk (discounted_risk=True) to bound the "
        "discounted risk, which can be far below that probability."
    )


def refuse_ignored_amounts(asked: Asked) -> None:
    """Refuse amounts at the end of a run that would change the best policy, but that the question omits."""
    mdp, request = asked.mdp, asked.request
    every_run_stops = mdp.discount == 1 and not (
        request.horizon or request.may_run_forever or request.has_averages
    )
    if mdp.unpaid.any() and not every_run_stops:
        states = listed_states(mdp, np.flatnonzero(mdp.unpaid))
        raise ModelError(
            f"the run stops on entering {states}, so the amounts given there are never paid. "
            f"Here it matters whether and when a run gets there. {unpaid.REMEDY}"
        )
    if mdp.terminal_cost.any():
        _refuse_ignored_terminal_costs(asked)


def _refuse_ignored_terminal_costs(asked: Asked) -> None:
    """Only the total `cost` includes them. A probability cannot, so that objective leaves nothing open."""
    mdp, request, objective, terms = asked.mdp, asked.request, asked.request.objective, asked.terms
    has_cost = any(
        _is_total_cost(term) or (term.name is Everywhere.ALL and "cost" in term.counted) for term in terms
    )
    counts_amounts = objective.criterion != "reach" and objective != NOTHING and not _is_total_cost(objective)
    if counts_amounts and (not has_cost or _is_cost_by_another_name(mdp, request)):
        raise ModelError(
            f"the objective {objective} ignores the terminal costs, which only the total 'cost' includes. "
            f"To count them, {_way_to_cost(mdp, request)}. To ignore them, leave them out; "
            "--terminal-cost STATE=0 cancels one that the file gives."
        )
    has_horizon = request.horizon is not None or any(term.within for term in terms)
    if has_cost and not has_horizon and not mdp.terminal_cost[~mdp.is_running].any():
        raise ModelError(
            f"no run ends in {listed_states(mdp, np.flatnonzero(mdp.terminal_cost))}, so no terminal cost is "
            "ever paid. Make the run stop there with --target or --forbidden, or give a --horizon. To ignore "
            "them, leave them out; --terminal-cost STATE=0 cancels one that the file gives."
        )


def _is_total_cost(term: Term) -> bool:
    return term.criterion in ("total", "cvar") and term.name == "cost"


def _is_cost_by_another_name(mdp: Indexed, request: Request) -> bool:
    """As when the cost is minus the reward that is maximised."""
    amounts = mdp.amounts.get(str(request.objective.name))
    if amounts is None or mdp.cost_fault or request.objective.criterion != "total":
        return False
    return np.array_equal(-mdp.cost if request.maximises else mdp.cost, amounts)


def _way_to_cost(mdp: Indexed, request: Request) -> str:
    objective, name = request.objective, str(request.objective.name)
    if objective.criterion != "total" or objective.text:
        return "minimise or limit 'cost'"
    asked = f"--maximize {as_typed(name)}" if request.maximises else f"--minimize {as_typed(name)}"
    if name in mdp.resources and request.maximises:
        return f"write --cost=-{as_typed(name)} (cost=) in place of {asked}"
    if _is_cost_by_another_name(mdp, request):
        return f"leave out {asked}, since the cost is minimised by default"
    if name in mdp.resources and role_of(name) != "reward":
        return f"write --cost={as_typed(name)} (cost=) in place of {asked}"
    return "minimise or limit 'cost'"
