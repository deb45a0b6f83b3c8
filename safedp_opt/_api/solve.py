"""`solve` and `safest`."""

from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from typing import Any

from safedp_opt._api.explain import solution_of
from safedp_opt._api.from_observations import as_estimate, guaranteed_solution
from safedp_opt._api.intervals import robust_safest, robust_solution
from safedp_opt._api.requests import at_best_case, request_from
from safedp_opt._api.tails import tail_solution
from safedp_opt._checks.gap import Status
from safedp_opt._clock import Progress
from safedp_opt._methods.parametric.safest import at_risk_of, least_risk, safest_search
from safedp_opt._methods.routes import answer, choose_method, unrolled_for, validate_cold_start
from safedp_opt._methods.running import running
from safedp_opt._methods.search import Search
from safedp_opt._methods.settings import Settings, new_settings
from safedp_opt._model.asking import ask
from safedp_opt._model.assurance import assurance_of
from safedp_opt._model.grids import checked_resolution
from safedp_opt._model.mdp import MDP, believed, indexed
from safedp_opt._model.open_choices import refuse_open_choices
from safedp_opt._model.question import Question
from safedp_opt._model.request import LEAST_COST
from safedp_opt._reductions.posing import lay_out, pose_without_limits
from safedp_opt._results.solution import Solution
from safedp_opt._tolerances import DEFAULT_GAP


def solve(
    mdp: MDP,
    max_risk: float | str | None = None,
    *,
    minimize: Any = None,
    maximize: Any = None,
    subject_to: Any = None,
    horizon: int | None = None,
    may_run_forever: bool = False,
    resolution: float | str | None = None,
    property: str | PathLike[str] | None = None,
    property_name: str | None = None,
    discounted_risk: bool = False,
    relative: float | str | None = None,
    budgets: Mapping[str, float | str] | None = None,
    deterministic: bool = False,
    safe_from: Any = None,
    everywhere: bool = False,
    best_case: bool = False,
    confidence: float | str | None = None,
    seed: int | None = None,
    trust_estimate: bool = False,
    method: str = "auto",
    solver: str | None = None,
    solver_options: Mapping[str, Any] | None = None,
    time_limit: float | str | None = None,
    gap: float = DEFAULT_GAP,
    warm_start: bool = True,
    progress: Progress | None = None,
) -> Solution:
    """The best policy within the limits, checked on the model without the solver. By default, the cheapest.

    Args:
        max_risk: bound on the probability of a forbidden state, on average over the start.
        minimize, maximize: a measure, such as "fuel", "average(cost)" or `reach("target")`.
        subject_to: constraints, such as "cost <= 8.5" or `reach("stroke") <= 0.09`.
        horizon: the run ends after so many steps.
        may_run_forever: a policy need not stop, provided that every total in the question stops accruing.
        resolution: for the tail of a total, round each amount to a multiple of this. By default, amounts are
            counted exactly where they share a grid of fair size.
        property: a model checker's query, in place of the objective and the horizon: a text in PRISM's
            syntax, a .props file, or the name of a property in the model's JANI file.
        property_name: which of the file's properties to use.
        discounted_risk: on a discounted model, discount the risk too. By default it is a plain probability.
        relative: q, for relative safety: K ≤ qL at every state that the policy can visit.
        budgets: {resource: limit} on expected totals from the start.
        deterministic: allow only pure policies.
        safe_from: one or more states, at each of which the bound holds in place of the average.
        everywhere: the same, for all transient states.
        best_case: within intervals, let nature help, with one model for all measures. By default each
            measure is taken at its own worst case.
        confidence: from counts or a log, that with which the limits hold on the real system; 0.95 by default.
        seed: of the split and the replay of the observations; 0 by default.
        trust_estimate: treat the probabilities that counts or a log suggest as the true ones.
        method: auto, primal, dual, lagrangian or vi.
        solver: highs, gurobi, cplex, xpress, scip, or any other Pyomo solver. Naming one makes `auto` run it.
        solver_options: passed to the solver under its own names.
        time_limit: seconds after which the search ends with the best checked policy and bound.
        gap: the relative distance between cost and lower bound that counts as optimal.
        warm_start: start HiGHS from the basis of a good policy on large LPs.
        progress: called with the iteration, the lower bound and the best cost so far.
    """
    mdp = believed(mdp, trust_estimate)
    assurance = assurance_of(indexed(mdp), confidence, seed)
    request = request_from(
        mdp, minimize, maximize, subject_to, horizon, may_run_forever, property, property_name
    )
    request = at_best_case(mdp, request, best_case)
    unit = checked_resolution(resolution, request.tails)
    settings = new_settings(method, solver, solver_options, time_limit, gap, warm_start, progress)
    with running(settings.clock):
        asked = ask(
            mdp,
            request,
            max_risk=max_risk,
            discounted_risk=discounted_risk,
            relative=relative,
            budgets=budgets,
            deterministic=deterministic,
            safe_from=safe_from,
            everywhere=everywhere,
        )
        if asked.mdp.is_estimate and asked.has_limits:
            return guaranteed_solution(mdp, asked, assurance, settings)
        refuse_open_choices(asked)
        if asked.mdp.intervals is not None:
            return robust_solution(mdp, asked, settings)[0]
        if request.tails:
            best = tail_solution(mdp, asked, unit, settings)
        else:
            validate_cold_start(question := lay_out(asked, settings.clock.remaining), settings)
            best = solution_of(mdp, answer(question, settings))
        return as_estimate(best) if asked.mdp.is_estimate else best


def safest(
    mdp: MDP,
    *,
    discounted_risk: bool = False,
    best_case: bool = False,
    confidence: float | str | None = None,
    seed: int | None = None,
    trust_estimate: bool = False,
    method: str = "auto",
    solver: str | None = None,
    solver_options: Mapping[str, Any] | None = None,
    time_limit: float | str | None = None,
    gap: float = DEFAULT_GAP,
    warm_start: bool = True,
    progress: Progress | None = None,
) -> Solution:
    """The least risk from the start, and the cheapest policy that has it. Arguments as in `solve`.

    From counts or a log, it is the policy with the least bound that they are expected to support.
    """
    mdp = believed(mdp, trust_estimate)
    assurance = assurance_of(indexed(mdp), confidence, seed)
    settings = new_settings(method, solver, solver_options, time_limit, gap, warm_start, progress)
    if indexed(mdp).is_estimate:
        with running(settings.clock):
            asked = ask(mdp, max_risk=1, discounted_risk=discounted_risk)
            return guaranteed_solution(mdp, asked, assurance, settings, is_safest=True)
    if indexed(mdp).intervals is not None:
        asked = ask(
            mdp, at_best_case(mdp, LEAST_COST, best_case), max_risk=1, discounted_risk=discounted_risk
        )
        refuse_open_choices(replace(asked, shorthands=()))
        with running(settings.clock):
            return robust_safest(mdp, asked, settings)
    question = pose_without_limits(mdp, discounted_risk, settings.clock.remaining)
    validate_cold_start(question, settings)
    settings = replace(settings, method=choose_method(question, settings))
    if (question := unrolled_for(question, settings)).unrolling_timed_out:
        return solution_of(mdp, answer(question, settings))
    with running(settings.clock):
        return _safest(mdp, question, settings)


def _safest(mdp: MDP, question: Question, settings: Settings) -> Solution:
    """Optimise lexicographically: find the least risk, and then the least cost at that risk."""
    first = safest_search(question, settings)
    least, safest = least_risk(first), first.ledger.best
    question = question if safest is None else at_risk_of(question, safest)
    search = Search.of(question, settings) if least is None else answer(question, settings)
    if least is None or search.ledger.status is Status.INFEASIBLE:
        search = Search.of(question, settings)
        search.ledger.withhold("floating point could not prove that no policy is safer or cheaper")
        search.ledger.remark(*first.ledger.remarks)
    if safest is not None and not search.ledger.is_decided:
        search.ledger.offer_policy(safest.probabilities)
    search.record.used_solver |= first.record.used_solver
    search.record.fallbacks += first.record.fallbacks
    return solution_of(mdp, search, least)
