"""Solve a user's Pyomo model with its edits, and leave the answer in its variables."""

import contextlib
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap

from safedp_opt._checks.gap import Status
from safedp_opt._checks.ledger import Ledger
from safedp_opt._checks.policies import check_policy
from safedp_opt._checks.scope import barred_pairs
from safedp_opt._markov.deadline import Inaccurate
from safedp_opt._methods.driver import finish, solve_convex
from safedp_opt._methods.edited.conditions import ModelConditions, reconcile
from safedp_opt._methods.edited.edits import Edits
from safedp_opt._methods.edited.held import EditableModel, variables_in
from safedp_opt._methods.edited.lazy import binding_constraints, solve_with_lazy_constraints
from safedp_opt._methods.edited.loading import (
    assign,
    dual_solution,
    fill_suffix,
    in_users_sense,
    primal_solution,
    question_prices,
    row_duals,
)
from safedp_opt._methods.edited.long_run import solve_long_run
from safedp_opt._methods.lp.direct import ONLY_AN_UPPER_BOUND, offer_reading
from safedp_opt._methods.routes import answer
from safedp_opt._methods.search import Search, WarmStart
from safedp_opt._methods.settings import Settings
from safedp_opt._methods.trivial import decide_trivially
from safedp_opt._model.errors import ModelError, quoted
from safedp_opt._model.question import Constraint, Kind, Question
from safedp_opt._model.types import Floats
from safedp_opt._reductions.problem import Reading
from safedp_opt._solvers.catalogue import TESTED_SOLVERS
from safedp_opt._solvers.settings import Outcome, Termination
from safedp_opt._solvers.solve import solve_linear, solve_nonlinear
from safedp_opt._tuning import SLIGHT_VIOLATION
from safedp_opt.formulations import LINEAR
from safedp_opt.formulations._algebra import Duals, duals_of, values_of

_MOST_RETRIES = 4


def solve_edited_model(held: EditableModel, edits: Edits, settings: Settings) -> Search:
    if edits.question.settled is not None:
        return solve_long_run(held, edits, settings)
    if held.kind != "selection":  # the MILP keeps its values, which are the solver's warm start
        assign((variable, None) for variable, _ in held.ranges)
    fill_suffix(held, None)
    if edits.is_plain and held.kind != "statewise":
        is_lp = held.kind in LINEAR and edits.question.is_convex
        # A MILP's big-Ms must be derived again for the question as it stands.
        search = _solve_lp(held, edits, settings) if is_lp else _answer(edits.question, settings)
        _load_answer(held, replace(edits, question=search.question), search, is_lp)
        return search
    solve = _solve_for_visits if held.has_visits else _solve_for_prices
    search = solve(held, edits, settings)
    fill_suffix(held, in_users_sense(search.record.outcome.duals, edits) if search.record.outcome else None)
    return search


def _new_search(held: EditableModel, ledger: Ledger, settings: Settings) -> Search:
    return Search(ledger, replace(settings, method=held.kind), held.problem.with_question(ledger.question))


def _answer(question: Question, settings: Settings) -> Search:
    return solve_with_lazy_constraints(question, lambda part: answer(part, settings))


def _solve_lp(held: EditableModel, edits: Edits, settings: Settings) -> Search:
    """Solve an LP whose edits are all in the question, so its answer is checked and repaired as usual."""
    whole = _new_search(held, Ledger(edits.question, settings.gap), settings)
    if decide_trivially(whole):
        return whole
    outcome = whole.solve_formulation(held.model)
    reading = Reading() if outcome.objective is None else _read_solution(held, edits, outcome.duals)
    price_of = {} if reading.prices is None else dict(zip(_keys(edits.question), reading.prices, strict=True))

    def run(question: Question) -> Search:
        search, warm = _new_search(held, Ledger(question, settings.gap), settings), WarmStart()
        search.record = whole.record
        if outcome.objective is None:
            search.remark_on(outcome)
        else:
            prices = None if reading.prices is None else np.array([price_of[key] for key in _keys(question)])
            with search.attempt():
                warm = offer_reading(search, held.lp.stated.on_model(reading._replace(prices=prices)))
        if barred_pairs(question).any() and not search.ledger.is_decided:
            search.record.fallbacks.append("policy iteration")
            search.adopt(solve_convex(Search.of(question, settings.for_side_question())))
        return finish(search, warm)

    tight = (
        []
        if reading.flow is None
        else binding_constraints(edits.question, reading.flow @ held.problem.unmixed.pair_map)
    )
    return solve_with_lazy_constraints(
        edits.question, run, (c for c in tight if price_of.get((c.kind, c.key), 1) > 0)
    )


def _keys(question: Question) -> list[tuple[Kind, str]]:
    return [(c.kind, c.key) for c in question.start_constraints]


def _read_solution(held: EditableModel, edits: Edits, duals: Duals | None) -> Reading:
    """Read the solver's solution, with a price for each constraint of the edited question."""
    flow, potential, limit_prices = held.formulation.read(held.parts, held.lp, duals)
    if limit_prices is None:
        return Reading(flow)
    question, prices = edits.question, question_prices(held, edits, limit_prices, duals)
    if edits.bounded and duals is not None:  # the price of a bound is its variable's reduced cost
        pure, relative = held.problem.unmixed, np.zeros(held.lp.process.size)
        relative[held.lp.stated.lp.violating_states] = -duals_of(held.members("relative"), duals)
        charged = (
            p * c.measure.amounts for c, p in zip(question.start_constraints, prices, strict=True) if p
        )
        step = (
            pure.process.drift(potential)[0]
            + relative[pure.process.owner] * question.excess[held.lp.model_pairs]
        )
        reduced = sum(charged, question.objective.amounts) + step @ pure.pair_map
        tight = {c.key for c in binding_constraints(question, flow @ pure.pair_map)} & edits.bounded.keys()
        for j, c in enumerate(question.start_constraints):
            if c.kind is Kind.ADDED and c.key in tight:
                prices[j] = max(reduced[edits.bounded[c.key]] * (1 if c.negated else -1), 0)
    return Reading(flow, potential, prices)


def _load_answer(held: EditableModel, edits: Edits, search: Search, is_lp: bool) -> None:
    """Load the checked answer. The solver's duals are kept only if its answer needed no repair."""
    ledger, outcome = search.ledger, search.record.outcome
    if ledger.best is None or ledger.status is Status.UNBOUNDED:
        assign((variable, None) for variable, _ in held.ranges)
        return
    policy, solution = primal_solution(held, ledger.best), None
    unaided = is_lp and not search.record.fallbacks
    duals = in_users_sense(outcome.duals, edits) if outcome and unaided else None
    wanted = not held.has_visits or held.model.component("dual") is not None
    prices = ledger.prices if duals is None and wanted and held.kind in LINEAR else None
    if prices is not None and (solution := dual_solution(held, edits.question, prices)):
        duals = row_duals(held, edits, policy, solution, prices)
    assign(held.formulation.values(held.parts, held.lp, policy, solution))
    fill_suffix(held, duals)


def _call_solver(held: EditableModel, search: Search) -> tuple[Outcome, bool]:
    """Solve the model as it stands. Returns the solver's outcome, and whether the model is linear."""
    model, solver, nonlinear = held.model, search.settings.solver.name, held.nonlinear_part()
    if nonlinear is not None and solver in TESTED_SOLVERS and not TESTED_SOLVERS[solver].bilinear:
        raise ModelError(
            f"{quoted(nonlinear.name)} is not linear, which {solver} cannot solve. "
            "Use scip, gurobi or xpress."
        )
    outcome = search.solve_formulation(model, linear=nonlinear is None)
    if outcome.termination is not Termination.OPTIMAL:
        search.remark_on(outcome)
    return outcome, nonlinear is None


def _side_ledger(search: Search, settings: Settings, question: Question) -> Ledger:
    """Solve a side question. Its work is limited, unless it is the search's own and has no policy yet."""
    side = replace(settings.for_side_question("auto"), named_solver=None)
    if search.ledger.best is not None or question is not search.question:
        side = side.with_limited_work()
    return _answer(question, side).ledger


def _adopt_bound(search: Search, settings: Settings) -> None:
    """Take a checked bound, or a proof of infeasibility, from the part that a question can express."""
    search.ledger.adopt(_side_ledger(search, settings, search.question))


def _solve_for_visits(held: EditableModel, edits: Edits, settings: Settings) -> Search:
    """Solve a primal model with edits that a question cannot express, and test them at each policy."""
    conditions = ModelConditions(held, edits, settings.gap, settings.clock)
    search = _new_search(held, ledger := conditions.ledger, settings)
    outcome, linear = _call_solver(held, search)
    found = [(variable, variable.value) for variable in held.model.component_data_objects(pyo.Var)]
    if outcome.objective is not None:
        _offer_solvers_policy(held, search, conditions, linear)
    _solve_side_questions(edits, search, conditions, settings)
    agrees = not edits.is_relaxed or reconcile(ledger, outcome)
    solution = conditions.solution if agrees else None
    assign(solution or found)
    if solution is not None:
        if (bound := _solver_bound(held, search, outcome, linear)) is not None:
            ledger.offer_solver_bound(bound)
        if not ledger.is_decided:
            ledger.remark("no bound that can be trusted on the edited model comes within the gap")
    return search


def _offer_solvers_policy(
    held: EditableModel, search: Search, conditions: ModelConditions, linear: bool
) -> None:
    """Offer the solver's policy. If it violates rows slightly, tighten those rows and solve again."""
    ledger = search.ledger
    chosen = next(name for name in ("z", "pi", "x") if name in held.components)
    solve, shifts = solve_linear if linear else solve_nonlinear, ComponentMap()
    first = held.problem.policy_of_lp(values_of(held.members(chosen)))
    ledger.offer_policy(first)
    for _ in range(_MOST_RETRIES):
        if (
            ledger.best
            or not conditions.violations
            or any(abs(b.excess) > SLIGHT_VIOLATION * b.size for b in conditions.violations)
        ):
            break
        for part, excess, _ in conditions.violations:
            shifts[part] = 2 * (shifts.get(part, 0) + excess)
        with contextlib.ExitStack() as undo:
            copies = held.attach(pyo.ConstraintList(), undo)
            for part, shift in shifts.items():
                is_variable, side = part.ctype is pyo.Var, part.ub if shift > 0 else part.lb
                body = (part if is_variable else part.body) + shift
                if side is not None and not (is_variable and part.fixed):
                    copies.add(body <= side if shift > 0 else body >= side)
            if solve(held.model, search.settings.solver, search.clock, ledger.gap / 4).objective is None:
                break
        ledger.offer_policy(held.problem.policy_of_lp(values_of(held.members(chosen))))
    if ledger.best is None:
        _remark_on_limits(ledger, first)


def _solve_side_questions(
    edits: Edits, search: Search, conditions: ModelConditions, settings: Settings
) -> None:
    """Solve the part that a question can express, for a checked bound or a proof of infeasibility.

    Its policies are offered too, since they may refute the solver's answer.
    """
    question = (
        edits.question if edits.linear_part is None else replace(edits.question, objective=edits.linear_part)
    )
    ledger = search.ledger
    questions, kept = [question], {(c.kind, c.key) for c in question.constraints}
    if released := [c for c in edits.stated.constraints if (c.kind, c.key) not in kept]:
        questions.append(replace(question, constraints=(*released, *question.constraints)))
    for asked in questions:
        if search.clock.remaining and not (ledger.is_decided and ledger.bound.is_checked):
            side = _side_ledger(search, settings, asked)
            if side.best is not None:
                conditions.suggest(side.best.probabilities)
            if asked is question:
                ledger.adopt(side)


def _solver_bound(held: EditableModel, search: Search, outcome: Outcome, linear: bool) -> float | None:
    """Return the solver's bound, or None if the solver is local or the scaling or big-Ms are in doubt."""
    is_global = linear or search.settings.solver.name in TESTED_SOLVERS
    if not (is_global and outcome.well_scaled) or "cost_ceiling" in held.components:
        return None
    is_lp_optimum = outcome.bound is None and linear and outcome.termination is Termination.OPTIMAL
    return outcome.objective if is_lp_optimum else outcome.bound


def _solve_for_prices(held: EditableModel, edits: Edits, settings: Settings) -> Search:
    """Solve the statewise LP or an edited dual LP. Read the policy from its duals, and check that."""
    search = _new_search(held, ledger := Ledger(edits.stated, settings.gap), settings)
    outcome, _ = _call_solver(held, search)
    flow = None if outcome.objective is None else held.formulation.read(held.parts, held.lp, outcome.duals)[0]
    if flow is not None:
        policy, record, remarks = held.problem.policy_of_lp(flow), search.record, search.ledger.remarks
        ledger = Ledger(_without_softened_limits(held, edits, policy), settings.gap)
        search = _new_search(held, ledger, settings)
        search.record, search.ledger.remarks = record, remarks
        if not search.ledger.offer_policy(policy):
            _remark_on_limits(search.ledger, policy)
    elif outcome.objective is not None:
        search.ledger.remark("the policy is in the duals of `bellman`, and the solver returned none")
    if held.kind == "statewise":
        search.ledger.withhold(ONLY_AN_UPPER_BOUND)
    else:
        _adopt_bound(search, settings)
    if not edits.is_plain:
        reconcile(ledger, outcome, is_dual=True)
    return search


def _without_softened_limits(held: EditableModel, edits: Edits, policy: Floats) -> Question:
    """Return the question without the violated limits whose price variables appear in an edit.

    An upper bound on a price turns its limit into a penalty, which the policy is free to pay.
    """
    question, parts = edits.stated, list(edits.structure)
    if edits.objective is not None:
        parts.append(edits.objective)
    edited = {id(variable) for part in parts for variable in variables_in(part)}
    broken, kept = _broken_limits(question, policy), []
    for c in question.constraints:
        if c.kind is Kind.RISK:
            prices = list(held.members("price"))
        else:
            prices = [list(held.members("budget_price"))[question.budgets.index(c)]]
        if c not in broken or not any(id(price) in edited for price in prices):
            kept.append(c)
    return replace(question, constraints=tuple(kept))


def _broken_limits(question: Question, policy: Floats) -> list[Constraint]:
    broken = []
    for c in question.constraints:
        with contextlib.suppress(Inaccurate):
            checked = check_policy(replace(question, constraints=(c,), relative=None), policy)
            if checked and not checked.holds:
                broken.append(c)
    return broken


def _remark_on_limits(ledger: Ledger, policy: Floats) -> None:
    """Explain why the solver's policy was rejected."""
    if broken := _broken_limits(ledger.question, policy)[:3]:
        names = ", ".join(quoted(c.name) for c in broken)
        ledger.remark(f"evaluated exactly, the solver's policy breaks the limit on {names}")
    elif not ledger.remarks:
        ledger.remark("the solver's policy may never stop, or is not of the kind that was asked for")
