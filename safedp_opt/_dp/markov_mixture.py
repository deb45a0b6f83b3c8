"""The Markov policy with the state-action probabilities of a mixture of pure ones (Derman and Strauch).

    π_t(a | s) = Σ_c w_c·μ_t^c(s)·[policy c takes a in s at step t] / Σ_c w_c·μ_t^c(s)

w_c is the share of policy c, and μ_t^c its distribution at step t.
"""

from collections.abc import Sequence

import numpy as np

from safedp_opt._checks.horizon import FiniteHorizon
from safedp_opt._markov.kernels import WORK_PER_STATE, Kernel
from safedp_opt._markov.sparse import csr
from safedp_opt._model.types import Floats, Ints, Sparse
from safedp_opt._tolerances import UNDERFLOW


@Kernel
def _steps_forward(
    first: Ints,
    owner: Ints,
    offsets: Ints,
    successors: Ints,
    chances: Floats,
    runs: Ints,
    steps: int,
    leader: int,
    choices: Ints,
    weights: Floats,
    probabilities: Floats,
) -> tuple[list[int], list[float]]:
    """Return step·pairs + pair and the probability, for the pairs of each state whose choice changes.

    `runs` has rows (step, policy, pair), sorted by step. `weights[t % 2]` holds w·μ_t by policy and state.
    `choices` and `probabilities` are work space. A state that no policy visits follows the `leader`.
    """
    places, shares, run = [0][:0], [0.0][:0], 0  # Numba takes the type of an empty list from these
    for step in range(steps):
        while run < len(runs) and runs[run, 0] == step:
            choices[runs[run, 1], owner[runs[run, 2]]] = runs[run, 2]
            run += 1
        old, new, count = step % 2, 1 - step % 2, len(choices)
        for state in range(len(first) - 1):
            total, has_changed = 0.0, False
            for c in range(count):
                total += weights[old, c, state]
            floor = UNDERFLOW if total < UNDERFLOW else 0.0
            for k in range(first[state], first[state + 1]):
                flow = 0.0
                for c in range(count):
                    flow += weights[old, c, state] if choices[c, state] == k else 0.0
                probability = (flow + (floor if choices[leader, state] == k else 0.0)) / (total + floor)
                has_changed |= probability != probabilities[k]
                probabilities[k] = probability
            for k in range(first[state], first[state + 1]):
                if has_changed and probabilities[k] > 0:
                    places.append(step * len(owner) + k)
                    shares.append(probabilities[k])
            for c in range(count):
                weight, k = weights[old, c, state], choices[c, state]
                weights[old, c, state] = 0.0
                if weight > 0 and first[state] < first[state + 1]:
                    for entry in range(offsets[k], offsets[k + 1]):
                        weights[new, c, successors[entry]] += chances[entry] * weight
    return places, shares


def markov_mixture(
    horizon: FiniteHorizon, start: Floats, shares: Floats, policies: Sequence[Ints]
) -> tuple[Sparse, Floats]:
    """Mix pure policies, as `best_policy` returns them. Also return w·μ after the last step."""
    process, moves, steps = horizon.process, horizon.process.moves, horizon.steps
    step, pair = np.divmod(np.concatenate(policies), process.pairs or 1)
    which = np.arange(len(policies)).repeat(list(map(len, policies)))
    runs = np.column_stack([step, which, pair])[np.argsort(step, kind="stable")]
    weights = np.array([np.outer(shares, start), np.zeros((len(shares), process.size))])
    work = steps * (moves.nnz + WORK_PER_STATE * weights[0].size)

    matrix = (process.first, process.owner, moves.indptr, moves.indices, moves.data)
    space = (np.zeros(weights[0].shape, dtype=np.intp), weights, np.zeros(process.pairs))
    places, probabilities = _steps_forward(work, *matrix, runs, steps, int(shares.argmax()), *space)
    step, pair = np.divmod(np.array(places, dtype=np.int64), process.pairs or 1)
    offsets = np.searchsorted(step, np.arange(steps + 1))
    return csr(np.array(probabilities, dtype=float), pair, offsets, process.pairs), weights[steps % 2]
