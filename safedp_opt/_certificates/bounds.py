"""Prove a bound on the optimum, or infeasibility, by a dual solution that is exactly feasible."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from safedp_opt._certificates import verifier
from safedp_opt._certificates.action_elimination import ActionElimination, Dual
from safedp_opt._certificates.digits import Values, rounded
from safedp_opt._certificates.program import exact_duals
from safedp_opt._certificates.statement import Names
from safedp_opt._certificates.systems import exact_vector
from safedp_opt._certificates.verifier import ZERO, Refuted
from safedp_opt._checks import duals
from safedp_opt._checks.gap import Status
from safedp_opt._checks.horizon import backward_induction
from safedp_opt._checks.partly_discounted import first_steps, terminal_values
from safedp_opt._checks.scope import Scope
from safedp_opt._clock import OutOfTime
from safedp_opt._methods.driver import solve_convex
from safedp_opt._methods.parametric.safest import least_column
from safedp_opt._methods.search import Search
from safedp_opt._methods.settings import new_settings
from safedp_opt._model.memory import Memory
from safedp_opt._model.question import Question

_DIGITS = 40  # significant digits of the numbers computed here; a double has about 16


class Proof(NamedTuple):
    """The dual entries of a certificate, and the bound that they prove, which is infinite if infeasible."""

    parts: dict[str, Any]
    bound: Fraction | float


class BoundTask(NamedTuple):
    """What is to be proven, and the solver's result to start from."""

    question: Question
    names: Names
    gap: float
    dual: duals.Dual | None
    """The floating-point dual solution that the search found."""
    target: Fraction | None
    """The bound that suffices for the claim, or None to prove infeasibility."""


def best_proof(q: verifier.Question, limits: verifier.UpperBounds, task: BoundTask) -> Proof | None:
    """Return the first proof that reaches the target, or else the strongest one, or None if none is valid."""
    best = None
    for origin in (None, *_riskiest_states(task)):
        elimination = ActionElimination(verifier.FeasiblePolicies(q, limits, origin))
        own = task if origin is None else _from_state(task, origin)
        with contextlib.suppress(OutOfTime):
            for dual in _candidate_duals(elimination, own):
                if (proof := _verify_dual(elimination, dual, task.target, best)) is None:
                    continue
                if (best := proof).bound >= (math.inf if task.target is None else task.target):
                    return best
    return best


def _verify_dual(
    elimination: ActionElimination, dual: Dual, target: Fraction | None, best: Proof | None
) -> Proof | None:
    """Return the proof that `dual` gives, or None if it is invalid or no better than `best`."""
    weight = dual.prices[0]
    if bool(weight) == (target is None):  # the objective has weight zero exactly in a proof of infeasibility
        return None
    value = elimination.value(dual)
    if target is None and value <= 0:
        return None
    if target is not None and best is not None and value <= weight * best.bound:
        return None
    try:
        verifier.check_dual(elimination.policies, entry := elimination.remaining.to_json(dual))
    except (Refuted, ValueError):
        return None
    origin = {} if elimination.policies.origin is None else {"from": elimination.policies.origin}
    return Proof(origin | {"duals": [*elimination.proofs, entry]}, value / weight if weight else math.inf)


def _candidate_duals(elimination: ActionElimination, task: BoundTask) -> Iterator[Dual]:
    """Yield dual solutions to try, the cheapest to compute first."""
    remaining, weight = elimination.remaining, elimination.unit(None if task.target is None else 0)
    if stuck := {
        node: share for node, share in elimination.start_distribution.items() if not remaining.moves[node]
    }:
        shortfall = abs((task.target or ZERO) - elimination.value(Dual(weight, {}))) + 1
        # A start node with no move left appears in no dual constraint, so its potential can be any number.
        level = rounded(shortfall / sum(stuck.values()), 1, +1)
        yield Dual(weight, dict.fromkeys(stuck, level))
        return
    if task.target is None:
        yield from (Dual(elimination.unit(c), {}) for c in elimination.right_hand_sides)
    if task.dual is not None:
        yield _to_exact_dual(elimination, task, task.dual)
    yield _with_relative_prices(elimination, Dual(weight, {}))
    if (task.dual is None or not task.question.is_convex) and (found := _solve_relaxation(task)) is not None:
        yield _to_exact_dual(elimination, task, found)
    yield from exact_duals(elimination, task.target is None)


def _riskiest_states(task: BoundTask) -> Iterator[str]:
    """Yield the states from which a per-state limit is hardest to meet, to prove infeasibility from them."""
    question, guarded = task.question, task.question.guarded
    if task.target is not None or not guarded.size:
        return
    search = Search.of(question, new_settings("lagrangian"))
    infeasible = [
        *guarded[question.mdp.is_forbidden[guarded]],
        *np.intersect1d(search.ledger.scope.infeasible_sources, guarded),
    ]
    yield from (task.names.states[state] for state in infeasible[:2])
    if question.per_state is not None and not infeasible and (problem := search.total_problem).guarded.size:
        least = least_column(problem, question.per_state.measure, search.settings)[0].values[0]
        yield task.names.states[problem.states[problem.guarded[least[problem.guarded].argmax()]]]


def _from_state(task: BoundTask, origin: str) -> BoundTask:
    question = task.question.starting_at(task.names.states.index(origin))
    return task._replace(question=question, dual=None)


def _solve_relaxation(task: BoundTask) -> duals.Dual | None:
    """Solve the LP relaxation for its dual, where the answer itself rests on other evidence."""
    settings = new_settings("lagrangian", gap=task.gap)
    question = replace(task.question.relaxed(), escape=None)
    ledger = solve_convex(Search.of(question, settings)).ledger
    return ledger.refutation if ledger.status is Status.INFEASIBLE else ledger.best_dual.dual


def _to_exact_dual(elimination: ActionElimination, task: BoundTask, found: duals.Dual) -> Dual:
    """Convert a floating-point dual solution to the verifier's nodes.

    It was computed with a margin for rounding, so it is usually feasible in exact arithmetic too.
    """
    q, question = elimination.q, task.question
    prices, rows = elimination.unit(None), [0, *elimination.right_hand_sides]
    for c, multiplier in zip(rows, found.multipliers.tolist(), strict=False):
        prices[c] = Fraction(multiplier)
    if q.horizon:
        return Dual(prices, _backward_induction(elimination, prices))
    l = _sum_by_node(elimination, task, _potential_by_step(question, found, q.last_step), settled=False)
    # The question may measure the probability of missing a set where the verifier measures that of entering
    # it, or the reverse. The potentials then differ by a constant at the nodes that have not entered the set.
    complements = [False, *(bool(c.offset) for c in question.start_constraints)]
    for c, is_complement in zip(rows, complements, strict=False):
        if (m := q.measures[c]).missed != is_complement and prices[c]:
            shift = prices[c] * (1 if is_complement else m.sign)
            l |= {
                node: l.get(node, ZERO) - shift for node in elimination.remaining.nodes if q.is_open(c, node)
            }
    h = _sum_by_node(elimination, task, [found.bias], settled=True) if found.bias else {}
    return _with_relative_prices(elimination, _drop_failing_bias(elimination, Dual(prices, l, h)))


def _potential_by_step(question: Question, found: duals.Dual, last_step: int) -> list[duals.Parts]:
    """The potential at each step up to the last, if the question's model does not count the steps itself."""
    if not question.is_partly_discounted:
        return [found.parts]
    scope, found = Scope(question), found._replace(steps=last_step)
    with np.errstate(invalid="ignore"):
        earlier = list(
            backward_induction(
                first_steps(scope, last_step), found.multipliers, terminal_values(scope, found)
            )
        )
    return [*((values,) for values in reversed(earlier)), found.parts]


def _sum_by_node(
    elimination: ActionElimination, task: BoundTask, by_step: list[duals.Parts], settled: bool
) -> Values:
    """Add up the parts exactly, and index the sum by node instead of by state of the question's model."""
    q, memory = elimination.q, task.question.memory or Memory.none(task.question.mdp)
    states, sets = np.array(task.names.states, dtype=object), memory.sets
    bits = [q.sets.index(q.model.members([name])) for name in sets]
    none = np.zeros(len(memory.state), dtype=int)
    copies = np.flatnonzero((none if memory.settled is None else memory.settled) == settled)
    columns = [states[memory.state], *(none if x is None else x for x in (memory.step, memory.seen))]
    place = dict(zip(zip(*(x[copies].tolist() for x in columns), strict=True), copies.tolist(), strict=True))
    values = {}
    lists = [[np.nan_to_num(part, posinf=0, neginf=0).tolist() for part in parts] for parts in by_step]
    for node in elimination.remaining.nodes:
        state, step, seen, _ = q.nodes[node]
        own_step, parts = (0, lists[step]) if task.question.is_partly_discounted else (step, lists[0])
        i = place.get((state, own_step, sum((seen >> bit & 1) << b for b, bit in enumerate(bits))))
        if i is not None:
            values[node] = sum((Fraction(part[i]) for part in parts if part[i]), ZERO)
    return values


def _drop_failing_bias(elimination: ActionElimination, dual: Dual) -> Dual:
    """Set the bias h to zero in each end component in which l + h ≤ a + Qh fails.

    The floating-point check also tries a zero bias in each component, since that needs no margin for
    rounding.
    """
    if not dual.h:
        return dual
    remaining, h, measures = elimination.remaining, exact_vector(dual.h), elimination.q.measures
    (is_recurrent, label), failing = remaining.end_components, set()
    rates = [(c, x) for c, x in enumerate(dual.prices) if x and measures[c].criterion == "average"]
    for k in np.flatnonzero(is_recurrent).tolist():
        node, _, move = remaining.pairs[k]
        if sum(price * move.amounts[c] for c, price in rates) + h.drift(node, move) < dual.l.get(node, 0):
            failing.add(label[remaining.process.owner[k]])
    return dual._replace(
        h={n: h[n] for n, own in zip(remaining.nodes, label, strict=True) if own not in failing}
    )


def _with_relative_prices(elimination: ActionElimination, dual: Dual) -> Dual:
    """Set ν at each node to the least multiplier of K − qL that makes its moves with K > qL dual feasible."""
    q, remaining, l, nu = elimination.q, elimination.remaining, exact_vector(dual.l), Values()
    for node, _, move in remaining.pairs if q.limits.relative is not None else ():
        if (excess := remaining.policies.relative_excess(move)) > 0:
            shortfall = -remaining.cost(dual.prices, node, move) - l.drift(node, move, q.gamma)
            nu[node] = max(nu.get(node, ZERO), rounded(shortfall / excess, _DIGITS, +1))
    return dual._replace(nu=nu)


def _backward_induction(elimination: ActionElimination, prices: list[Fraction]) -> Values:
    """Compute l = min over the moves of (priced cost + γQl) backwards from the horizon, rounding down."""
    q, remaining, l = elimination.q, elimination.remaining, Values()
    layers: dict[int, list[str]] = {}
    for node in remaining.nodes:
        layers.setdefault(q.nodes[node].step, []).append(node)
    later = exact_vector({})
    for step in sorted(layers, reverse=True):
        layer = {}
        for node in layers[step]:
            scores = (
                remaining.cost(prices, node, k) + later.drift(node, k, q.gamma)
                for _, k in remaining.moves[node]
            )
            layer[node] = rounded(min(scores), _DIGITS + 20, -1)
        l |= layer
        later = exact_vector(layer)
    return l
