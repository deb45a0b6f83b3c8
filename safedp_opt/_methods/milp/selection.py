"""Find the best deterministic policy: an LP bound, an incumbent, then a MILP whose solutions are checked."""

import math
from typing import Any

import numpy as np

from safedp_opt._checks.gap import closes
from safedp_opt._checks.ledger import Bound
from safedp_opt._dp.columns import made_proper
from safedp_opt._markov import graph, loops
from safedp_opt._methods.alone import confirm, verdict
from safedp_opt._methods.driver import solve_convex
from safedp_opt._methods.milp.branching import branch_and_bound
from safedp_opt._methods.milp.incumbents import find_incumbent
from safedp_opt._methods.multistate.guarded import Guard
from safedp_opt._methods.search import Search
from safedp_opt._methods.trivial import decide_trivially
from safedp_opt._methods.visit_bounds import most_visits
from safedp_opt._model.types import Ints
from safedp_opt._reductions.totals import TotalProblem
from safedp_opt._solvers.settings import Termination
from safedp_opt.formulations import selection
from safedp_opt.formulations._algebra import values_of
from safedp_opt.formulations._data import Data

LARGEST_M = 1e6
"""With a larger big-M, a binary at the integrality tolerance admits more flow than the gap allows."""
SMALLEST_M = 0.01
_FEW_POLICIES = 4096  # with at most this many deterministic policies, the solver's bound is never relied on
_MOST_CUTS = 50


def solve_deterministic(search: Search) -> None:
    """Run the heuristics, then the MILP, then branch and bound, until one of them decides the question."""
    search.record.method = "milp"
    relaxed, guard = prepare(search)
    if search.ledger.is_decided or not search.total_problem.process.size:
        return
    if not search.clock.counts_work:
        with search.attempt():
            model, valid = _build_milp(search, relaxed, guard, with_start=True)
            _cut_and_solve(search, model, trust_bound=valid and not _is_small(search.total_problem))
    if not search.ledger.is_decided:
        branch_and_bound(search)


def select_by_milp(search: Search) -> None:
    """Solve the MILP and offer only the solver's policies.

    A side search supplies the big-Ms, and proves the solver's claim of optimality or infeasibility.
    """
    search.record.method, ledger = "milp", search.ledger
    if decide_trivially(search):
        return
    side, small = search.side_search(search.question), _is_small(search.total_problem)
    with search.attempt():
        model, valid = _build_milp(side, *prepare(side), with_start=search.settings.warm_start)
        _cut_and_solve(search, model, trust_bound=valid and not small)
    if ledger.is_decided or (outcome := search.record.outcome) is None:
        return
    claims_optimum = outcome.termination is Termination.OPTIMAL and ledger.best is not None
    if not side.ledger.is_decided and (claims_optimum or verdict(search)):
        branch_and_bound(side)
    if claims_optimum:
        ledger.adopt(side.ledger)
    else:
        search.remark_on(outcome)
        if verdict(search):
            confirm(search, side.ledger)


def _is_small(problem: TotalProblem) -> bool:
    return bool(np.log2(np.diff(problem.process.first)).sum() <= math.log2(_FEW_POLICIES))


def prepare(search: Search) -> tuple[Bound, Guard | None]:
    """Offer the bounds and incumbents that need no MILP. Returns the LP's bound, and the guard if any."""
    ledger, guard = search.ledger, None
    if not decide_trivially(search):
        with search.attempt():
            guard = Guard.of(search)
    if ledger.is_decided or not search.total_problem.process.size:
        return Bound(), guard
    relaxation = solve_convex(search.side_search(search.question.relaxed(), ledger.gap / 2))
    search.adopt(relaxation)
    if not ledger.is_decided:
        with search.attempt():
            find_incumbent(search, relaxation, guard)
            if guard is not None and not ledger.is_decided:
                guard.raise_bound_by_start()
    return relaxation.ledger.checked_bound, guard


def _build_milp(search: Search, relaxed: Bound, guard: Guard | None, with_start: bool) -> tuple[Any, bool]:
    """Return the MILP, and whether its big-Ms are certain to admit the best policy.

    If `with_start` is set, the incumbent becomes the solver's warm start.
    """
    problem, best = search.total_problem, search.ledger.best
    bounds = most_visits(search, search.ledger.upper, relaxed)
    search.check_time_for_model(problem.stopping_policy, rows_per_pair=2)
    model = selection.build(
        Data(problem.stated_lp), bounds.clip(SMALLEST_M, LARGEST_M), guard.floor if guard else None
    )
    for pair in np.flatnonzero(bounds < 0).tolist():
        model.z[pair].setub(0)
        model.x[pair].fix(0)  # so that its cost, which may be a huge penalty, never reaches the solver
    if best is not None and with_start:
        for z, share in zip(
            model.z.values(), problem.largest_multiples(best.probabilities).tolist(), strict=True
        ):
            z.set_value(round(share))
    return model, bool(bounds.max() <= LARGEST_M)


def _cut_and_solve(search: Search, model: Any, trust_bound: bool) -> None:
    """Solve the MILP, and while its policy is not as good as claimed, add no-good cuts and solve again."""
    ledger, problem = search.ledger, search.total_problem
    for _ in range(_MOST_CUTS if trust_bound else 3):
        search.clock.check()
        search.clock.report(len(model.cuts), ledger.bound.value, ledger.upper)
        outcome = search.solve_formulation(model)
        if outcome.objective is not None:
            policy = problem.process.argmin(-values_of(model.z.values()))
            nowhere = np.zeros(problem.process.pairs, dtype=bool)
            search.offer_pure(made_proper(problem.process, policy, nowhere, problem.stopping_policy))
        if trust_bound and outcome.well_scaled and outcome.bound is not None:
            # The cuts and the big-Ms leave out only policies that are no cheaper than the incumbent.
            ledger.offer_solver_bound(min(outcome.bound, ledger.upper) if len(model.cuts) else outcome.bound)
        if ledger.is_decided or outcome.objective is None or outcome.termination is not Termination.OPTIMAL:
            return
        if closes(ledger.upper, min(outcome.objective, ledger.upper), ledger.gap):
            return  # the solver's policy was as good as it said, so there is nothing to cut off
        for pairs in _no_good_sets(problem, policy):
            model.cuts.add(sum(model.z[k] for k in pairs.tolist()) <= len(pairs) - 1)


def _no_good_sets(problem: TotalProblem, policy: Ints) -> list[Ints]:
    """Return sets of pairs that a cut may forbid choosing together.

    They are the policy's closed classes if it has any. Otherwise the one set holds its pairs at the states
    that are reachable from the start or from a guarded state.
    """
    chain = problem.process.select(policy)
    label = loops.closed_classes(chain)
    if label.max() >= 0:
        return [policy[label == loop] for loop in np.unique(label[label >= 0])[:100]]
    return [policy[graph.reachable(chain, np.union1d(np.flatnonzero(problem.start), problem.guarded))]]
