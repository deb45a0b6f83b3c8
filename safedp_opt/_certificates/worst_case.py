"""The evidence for an interval model: N and B against the worst step, and nature's model for the bound."""

from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from safedp_opt._certificates import verifier
from safedp_opt._certificates.digits import rounded, table, text
from safedp_opt._certificates.policy import Row
from safedp_opt._certificates.verifier import ZERO, Interval, Mixture, Move, Question
from safedp_opt._checks.worst_case import highest
from safedp_opt._markov import graph
from safedp_opt._markov.deadline import Inaccurate
from safedp_opt._markov.games import Game
from safedp_opt._model.intervals import Intervals
from safedp_opt._model.types import Floats
from safedp_opt._tolerances import ROUNDING

_DIGITS = 40
_PADDING = 4 * ROUNDING  # covers the step from the model's decimals to doubles, and back


def policy_evidence(q: Question, choose: Callable[[str], list[Row]]) -> dict[str, Any]:
    """Each vector is the worst case of amounts that are raised a little, so that it holds exactly."""
    choices: dict[str, list[list[str]]] = {}

    def options(node: str) -> Mixture:
        rows, settled = choose(node), q.nodes[node].second_phase
        choices[node] = [[action, text(p), *["settled"] * (then and not settled)] for action, p, then in rows]
        return [(p, q.move(node, action, then or settled)) for action, p, then in rows]

    mixes = dict(q.walk(q.model.start, options))
    index = {node: i for i, node in enumerate(mixes)}
    rows = [(i, p, move) for i, mixture in enumerate(mixes.values()) for p, move in mixture]
    outcomes = [outcome for _, _, move in rows for outcome in move.outcomes]
    ends = (np.array([float(outcome.interval[side]) for outcome in outcomes]) for side in (0, 1))
    intervals = Intervals(np.cumsum([0, *(len(move.outcomes) for _, _, move in rows)]), *ends)
    owner, shares = np.array([i for i, _, _ in rows], dtype=np.intp), np.array([float(p) for _, p, _ in rows])
    successor = np.array([index.get(outcome.node, len(index)) for outcome in outcomes], dtype=np.intp)  # type: ignore[arg-type]

    def game(gains: Floats, discount: Fraction) -> Game:
        origin = np.arange(len(rows)), np.arange(len(outcomes))
        return Game(
            intervals, owner, successor, gains, float(discount), np.zeros(len(index) + 1), *origin, shares
        )

    def bounded(own: Game) -> dict[str, str]:
        values = highest(own).values
        if not np.isfinite(values).all():
            raise Inaccurate("in some model the run may neither stop nor settle, which the verifier needs")
        leaves = 1.0 if own.discount < 1 else intervals.sums(intervals.upper * (own.source != successor))
        size = own.by_state(
            shares * (leaves * np.abs(values[owner]) + intervals.sums(intervals.upper * np.abs(own.gains)))
        )
        bounds = highest(game(own.gains + _PADDING * size[own.source], Fraction(own.discount)), values).bounds
        return table({node: Fraction(repr(x)) for node, x in zip(mixes, bounds.tolist(), strict=False)})

    whole = game(np.zeros(len(outcomes)), q.gamma)
    is_unsettled = graph.reaching(whole.graph, owner[[not _has_ended(q, move) for _, _, move in rows]])
    steps = bounded(game(2.0 * is_unsettled[whole.source], q.gamma))
    amounts = np.array([list(map(float, outcome.amounts)) for outcome in outcomes]).reshape(
        -1, len(q.measures)
    )
    bounds = [bounded(game(amounts[:, c].copy(), measure.discount)) for c, measure in enumerate(q.measures)]
    return {"choices": choices, "N": steps, "B": bounds}


def _has_ended(q: Question, move: Move) -> bool:
    """A move that earns is quiet too, but a run that has settled must have nothing left to earn."""
    plain = [c for c, measure in enumerate(q.measures) if measure.discount == 1]
    return move.is_quiet and not any(outcome.amounts[c] for outcome in move.outcomes for c in plain)


def exact_distribution(intervals: dict[str, Interval], chances: dict[str, float]) -> dict[str, str]:
    """A distribution within the intervals that differs from these doubles only by rounding."""
    exact = {j: min(max(Fraction(repr(chances[j])), low), high) for j, (low, high) in intervals.items()}
    for j in sorted(exact, key=lambda j: -exact[j]):
        exact[j] = min(max(exact[j] + 1 - sum(exact.values()), intervals[j].low), intervals[j].high)
    return table(exact)


def by_induction(q: Question, multipliers: Sequence[float]) -> dict[str, Any]:
    """Within a horizon: nature's reply at each node, and the dual l(i) = min_a max_p (c + Σ p l)."""
    prices, running = [Fraction(repr(price)) for price in multipliers], q.model.running
    walked = list(
        q.walk(q.model.start, lambda node: [(a, q.move(node, a)) for a in running[q.nodes[node].state]])
    )
    potential: dict[Any, Fraction] = {None: ZERO}
    nature: dict[str, dict[str, dict[str, str]]] = {}
    for node, moves in reversed(walked):  # the walk goes step by step
        values = []
        for action, move in moves:
            priced = (sum(map(Fraction.__mul__, prices, outcome.amounts), ZERO) for outcome in move.outcomes)
            scores = [
                c + q.gamma * potential[outcome.node]
                for c, outcome in zip(priced, move.outcomes, strict=True)
            ]
            chances = verifier.worst_distribution([outcome.interval for outcome in move.outcomes], scores)
            nature.setdefault(node, {})[action] = table(
                dict(zip((outcome.state for outcome in move.outcomes), chances, strict=True))
            )
            values.append(sum(map(Fraction.__mul__, chances, scores), ZERO))
        potential[node] = rounded(min(values), _DIGITS, -1)
    del potential[None]
    return {"nature": nature, "duals": [{"prices": list(map(text, prices)), "l": table(potential)}]}
