"""The evidence that no policy beats a bound, or meets the limits: a dual whose inequalities hold exactly."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from safedp_opt._certificates import verifier
from safedp_opt._certificates.digits import Values, rounded
from safedp_opt._certificates.narrowing import Dual, Narrowing
from safedp_opt._certificates.program import exact_duals
from safedp_opt._certificates.statement import Names
from safedp_opt._certificates.systems import exactly
from safedp_opt._certificates.verifier import ZERO, Refuted
from safedp_opt._checks import duals
from safedp_opt._checks.gap import Status
from safedp_opt._clock import OutOfTime
from safedp_opt._methods.driver import solve_convex
from safedp_opt._methods.parametric.safest import least_column
from safedp_opt._methods.search import Search
from safedp_opt._methods.settings import start_clock
from safedp_opt._model.memory import Memory
from safedp_opt._model.question import Question
from safedp_opt._model.types import Floats

_DIGITS = 40  # of what is worked out here, well beyond the doubles that it starts from


class Proof(NamedTuple):
    """The parts of a certificate, and the bound that they prove: infinite, if they refute the limits."""

    parts: dict[str, Any]
    bound: Fraction | float


class Task(NamedTuple):
    question: Question
    names: Names
    gap: float
    dual: duals.Dual | None
    """What the search found."""
    aim: Fraction | None
    """A bound that is good enough; None to refute the limits."""


def best_proof(q: verifier.Question, limits: verifier.UpperBounds, task: Task) -> Proof | None:
    best = None
    for origin in (None, *_riskiest(task)):
        narrowing = Narrowing(verifier.FeasiblePolicies(q, limits, origin))
        own = task if origin is None else _from_state(task, origin)
        with contextlib.suppress(OutOfTime):
            for dual in _candidates(narrowing, own):
                if (proof := _checked(narrowing, dual, task.aim, best)) is None:
                    continue
                if (best := proof).bound >= (math.inf if task.aim is None else task.aim):
                    return best
    return best


def _checked(narrowing: Narrowing, dual: Dual, aim: Fraction | None, best: Proof | None) -> Proof | None:
    """None if it fails, or is no better than the best."""
    if bool(weight := dual.prices[0]) == (aim is None):  # a refutation has no price on the objective
        return None
    value = narrowing.value(dual)
    if value <= 0 if aim is None else best and value <= weight * best.bound:
        return None
    try:
        verifier.check_dual(narrowing.policies, written := narrowing.left.written(dual))
    except (Refuted, ValueError):
        return None
    origin = {} if narrowing.policies.origin is None else {"from": narrowing.policies.origin}
    return Proof(origin | {"duals": [*narrowing.proofs, written]}, value / weight if weight else math.inf)


def _candidates(narrowing: Narrowing, task: Task) -> Iterator[Dual]:
    """The cheap ones first."""
    left, weight = narrowing.left, narrowing.unit(None if task.aim is None else 0)
    if stuck := {node: share for node, share in narrowing.roots.items() if not left.moves[node]}:
        lacking = abs((task.aim or ZERO) - narrowing.value(Dual(weight, {}))) + 1
        level = rounded(lacking / sum(stuck.values()), 1, +1)  # with no move left, no inequality limits it
        yield Dual(weight, dict.fromkeys(stuck, level))
        return
    if task.aim is None:
        yield from (Dual(narrowing.unit(c), {}) for c in narrowing.right_hand_sides)
    if task.dual is not None:
        yield _translated(narrowing, task, task.dual)
    yield _with_relative_prices(narrowing, Dual(weight, {}))
    if (task.dual is None or not task.question.is_convex) and (found := _solved_again(task)) is not None:
        yield _translated(narrowing, task, found)
    yield from exact_duals(narrowing, task.aim is None)


def _riskiest(task: Task) -> Iterator[str]:
    """To refute a bound at several states: those from which it is hardest to meet."""
    question, guarded = task.question, task.question.guarded
    if task.aim is not None or not guarded.size:
        return
    search = Search.of(question, start_clock("lagrangian"))
    doomed = [
        *guarded[question.mdp.is_forbidden[guarded]],
        *np.intersect1d(search.ledger.scope.infeasible_sources, guarded),
    ]
    yield from (task.names.states[state] for state in doomed[:2])
    if question.per_state is not None and not doomed and (problem := search.total_problem).guarded.size:
        least = least_column(problem, question.per_state.measure, search.settings)[0].values[0]
        yield task.names.states[problem.states[problem.guarded[least[problem.guarded].argmax()]]]


def _from_state(task: Task, origin: str) -> Task:
    question = task.question.starting_at(task.names.states.index(origin))
    return task._replace(question=question, dual=None)


def _solved_again(task: Task) -> duals.Dual | None:
    """For an answer that rests on something else than a dual of the question's LP."""
    settings = start_clock("lagrangian", gap=task.gap)
    question = replace(task.question.relaxed(), escape=None)
    ledger = solve_convex(Search.of(question, settings)).ledger
    return ledger.refutation if ledger.status is Status.INFEASIBLE else ledger.best_dual.dual


def _translated(narrowing: Narrowing, task: Task, found: duals.Dual) -> Dual:
    """The core's dual leaves room for rounding, so as a rule it holds exactly."""
    q, question = narrowing.q, task.question
    prices, rows = narrowing.unit(None), [0, *narrowing.right_hand_sides]
    for c, multiplier in zip(rows, found.multipliers.tolist(), strict=False):
        prices[c] = Fraction(multiplier)
    if q.horizon:
        return Dual(prices, _by_induction(narrowing, prices))
    l = _by_node(narrowing, task, found.parts, settled=False)
    # Where the core counts the chance to miss a set, the verifier counts that to enter it.
    complements = [False, *(bool(c.offset) for c in question.start_constraints)]
    for c, is_complement in zip(rows, complements, strict=False):
        if (m := q.measures[c]).missed != is_complement and prices[c]:
            shift = prices[c] * (1 if is_complement else m.sign)
            l |= {node: l.get(node, ZERO) - shift for node in narrowing.left.nodes if q.is_open(c, node)}
    h = _by_node(narrowing, task, found.bias, settled=True) if found.bias else {}
    return _with_relative_prices(narrowing, _with_useful_bias(narrowing, Dual(prices, l, h)))


def _by_node(narrowing: Narrowing, task: Task, parts: tuple[Floats, ...], settled: bool) -> Values:
    """The exact sum of vectors by state of the question's model."""
    q, memory = narrowing.q, task.question.memory or Memory.none(task.question.mdp)
    states, sets = np.array(task.names.states, dtype=object), memory.sets
    bits = [q.sets.index(q.model.members([name])) for name in sets]
    none = np.zeros(len(memory.state), dtype=int)
    copies = np.flatnonzero((none if memory.settled is None else memory.settled) == settled)
    columns = [states[memory.state], *(none if x is None else x for x in (memory.step, memory.seen))]
    place = dict(zip(zip(*(x[copies].tolist() for x in columns), strict=True), copies.tolist(), strict=True))
    values, lists = {}, [np.nan_to_num(part, posinf=0, neginf=0).tolist() for part in parts]
    for node in narrowing.left.nodes:
        state, step, seen, _ = q.nodes[node]
        i = place.get((state, step, sum((seen >> bit & 1) << b for b, bit in enumerate(bits))))
        if i is not None:
            values[node] = sum((Fraction(part[i]) for part in lists if part[i]), ZERO)
    return values


def _with_useful_bias(narrowing: Narrowing, dual: Dual) -> Dual:
    """The core also tries each end component with no bias, which needs no room for rounding."""
    if not dual.h:
        return dual
    left, h, measures = narrowing.left, exactly(dual.h), narrowing.q.measures
    (lasting, label), failing = left.ends, set()
    rates = [(c, x) for c, x in enumerate(dual.prices) if x and measures[c].criterion == "average"]
    for k in np.flatnonzero(lasting).tolist():
        node, _, move = left.pairs[k]
        if sum(price * move.amounts[c] for c, price in rates) + h.drift(node, move) < dual.l.get(node, 0):
            failing.add(label[left.process.owner[k]])
    return dual._replace(h={n: h[n] for n, own in zip(left.nodes, label, strict=True) if own not in failing})


def _with_relative_prices(narrowing: Narrowing, dual: Dual) -> Dual:
    """At each node, the least price on K − qL that its moves above the bound need."""
    q, left, l, nu = narrowing.q, narrowing.left, exactly(dual.l), Values()
    for node, _, move in left.pairs if q.limits.relative is not None else ():
        if (excess := left.policies.relative_excess(move)) > 0:
            lacking = -left.cost(dual.prices, node, move) - l.drift(node, move, q.gamma)
            nu[node] = max(nu.get(node, ZERO), rounded(lacking / excess, _DIGITS, +1))
    return dual._replace(nu=nu)


def _by_induction(narrowing: Narrowing, prices: list[Fraction]) -> Values:
    """Backwards from the horizon, rounded down."""
    q, left, l = narrowing.q, narrowing.left, Values()
    layers: dict[int, list[str]] = {}
    for node in left.nodes:
        layers.setdefault(q.nodes[node].step, []).append(node)
    later = exactly({})
    for step in sorted(layers, reverse=True):
        layer = {}
        for node in layers[step]:
            scores = (left.cost(prices, node, k) + later.drift(node, k, q.gamma) for _, k in left.moves[node])
            layer[node] = rounded(min(scores), _DIGITS + 20, -1)
        l |= layer
        later = exactly(layer)
    return l
