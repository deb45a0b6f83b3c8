"""Backward induction on one copy of the transition matrix, with the policy kept as runs of steps.

    V_t(s) = min over a of [λ·c_t(s, a) + Σ_j P(j | s, a)·V_{t+1}(j)]

The expected total of each measure under the minimising policy is carried along, so no forward pass is needed.
"""

import numpy as np

from safedp_opt._checks.horizon import FiniteHorizon
from safedp_opt._clock import Clock
from safedp_opt._markov.kernels import WORK_PER_STATE, Kernel
from safedp_opt._model.question import Measure
from safedp_opt._model.types import Floats, Ints
from safedp_opt._tuning import TIE

_ENTRIES_PER_CALL = 50_000_000  # between two looks at the clock


@Kernel
def _steps_back(
    first: Ints,
    offsets: Ints,
    successors: Ints,
    chances: Floats,
    states: Ints,
    plain: Floats,
    discounted: Floats,
    weights: Floats,
    choice: Ints,
    values: Floats,
    tie: float,
) -> list[int]:
    """Take one step back for each of the `weights`, and update `choice` and `values[0]` in place.

    At a step of weight w, pair k adds `plain[c, k] + w·discounted[c, k]` to total c. Total 0 is minimised.
    `values` has the shape (2, totals, states), and its second half is work space. A state keeps its choice
    unless another is better by a relative `tie`. Returns each replaced pair after the number of its step.
    """
    replaced, totals = [0][:0], values.shape[1]  # Numba takes the type of the empty list from this
    for step in range(len(weights)):
        weight, old, new = weights[step], step % 2, 1 - step % 2
        for state in states:
            best, least, kept = choice[state], np.inf, np.inf
            for k in range(first[state], first[state + 1]):
                score = plain[0, k] + (weight * discounted[0, k] if weight else 0.0)
                for entry in range(offsets[k], offsets[k + 1]):
                    score += chances[entry] * values[old, 0, successors[entry]]
                if k == choice[state]:
                    kept = score
                if score < least:
                    best, least = k, score
            if kept > least + tie * abs(least):
                replaced.append(step)
                replaced.append(choice[state])
                choice[state], kept = best, least
            values[new, 0, state], k = kept, choice[state]
            for c in range(1, totals):
                total = plain[c, k] + weight * discounted[c, k]
                for entry in range(offsets[k], offsets[k + 1]):
                    total += chances[entry] * values[old, c, successors[entry]]
                values[new, c, state] = total
    if len(weights) % 2:
        for c in range(totals):
            for state in states:
                values[0, c, state] = values[1, c, state]
    return replaced


def best_policy(
    horizon: FiniteHorizon,
    multipliers: Floats,
    measures: list[Measure],
    states: Ints,
    terminal: Floats,
    last_choice: Ints,
    clock: Clock,
) -> tuple[Ints, Floats]:
    """Return the pure policy of least weighted total, and the total of each of `measures` from each state.

    The policy is the sorted list of step·pairs + pair for each pair with which a run of steps begins. The
    `multipliers` weight the first of the `measures`, and only `states` choose. `terminal` has the totals from
    step T on, for each measure and state; `last_choice` has the pair for each state at that step, which ties
    prefer.
    """
    process, moves, steps = horizon.process, horizon.process.moves, horizon.steps
    multipliers = np.pad(multipliers, (0, len(measures) - len(multipliers)))
    measures = [*measures, horizon.barred or Measure(np.zeros(process.pairs))]
    plain, discounted, last = (
        _priced(multipliers, [getattr(m, part) for m in measures], process.pairs)
        for part in ("amounts", "discounted", "last")
    )
    weights = np.array(list(map(horizon.weight, range(steps))))
    values = np.array([np.vstack([multipliers @ terminal, terminal])] * 2)
    choice, runs = last_choice.astype(np.int64), []
    matrix = (process.first, moves.indptr, moves.indices, moves.data, states)

    entries = np.diff(moves.indptr[process.first])[states].sum()
    work = int(entries) + WORK_PER_STATE * len(states) * len(terminal)
    end, count = steps, 1
    while end:
        clock.check()
        own = weights[max(end - count, 0) : end][::-1].copy()
        # The first call takes the last step alone, and announces the work of all.
        amounts, announced = (plain + last, work * steps) if end == steps else (plain, 0)
        replaced = _steps_back(announced, *matrix, amounts, discounted, own, choice, values, TIE)
        back, pairs = np.array(replaced, dtype=np.int64).reshape(-1, 2).T
        runs.append((end - back) * process.pairs + pairs)
        end, count = end - len(own), 1 + _ENTRIES_PER_CALL // (1 + work)
    return np.sort(np.concatenate([choice[horizon.running], *runs])), values[0, 1:]


def _priced(multipliers: Floats, parts: list[Floats | None], pairs: int) -> Floats:
    """Stack one part of the measures under their weighted sum, which is infinite where the last part bars."""
    *amounts, barred = (np.zeros(pairs) if part is None else part for part in parts)
    return np.vstack([np.where(barred > 0, np.inf, multipliers @ np.array(amounts)), *amounts])
