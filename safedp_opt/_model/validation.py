"""The checks that a model passes once, when it is built."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from safedp_opt._model.errors import ModelError, listed, nearest, quoted
from safedp_opt._model.labels import StateIndex, flags_by_label
from safedp_opt._model.numbers import parse_number
from safedp_opt._model.spelling import without_zero_decimals
from safedp_opt._model.sums import SHORT_ROW, Pairwise
from safedp_opt._model.types import Floats, Ints, Mask, Sparse
from safedp_opt._tolerances import EXACT_SUM, SUM_TOLERANCE

LARGEST_AMOUNT = 1e100  # leaves room to multiply by visits and prices without overflow

ON_RATES = (
    "Rates belong to a continuous-time model, and this one moves in steps. Give the probabilities for one "
    "step: for a step of length h, the matrix exponential of h times the rate matrix."
)
_ROUNDING = 0.02  # how far a sum of rounded figures may be off, as a share of their size

PairName = Callable[[int], str]


def pair_of_entry(matrix: Sparse, entry: int) -> int:
    return int(np.searchsorted(matrix.indptr, entry, side="right")) - 1


def is_about(sums: NDArray[Any] | float, total: float) -> Mask:
    """Could these be sums of rounded figures that add up to `total`?"""
    return np.asarray(np.abs(sums - total) <= _ROUNDING * total)


def negative_hint(row: Floats) -> str:
    """A sentence, with a leading space, if a row with a negative entry is that of a rate matrix."""
    gains, losses = row[row > 0].sum(), -row[row < 0].sum()
    if np.isfinite(row).all() and is_about(gains, losses):
        return f" The row sums to 0, as transition rates do. {ON_RATES}"
    return ""


def make_stochastic(
    matrix: Sparse, name: PairName, states: StateIndex, normalize: bool, hint: PairName
) -> float:
    """Check the rows and scale them, in place, to sum to 1. Returns the largest correction."""
    if not (matrix.data.min(initial=0) >= 0 and matrix.data.max(initial=0) < np.inf):
        bad = np.flatnonzero(~(np.isfinite(matrix.data) & (matrix.data >= 0)))
        successor = quoted(states.labels[matrix.indices[bad[0]]])
        pair = pair_of_entry(matrix, int(bad[0]))
        raise ModelError(
            f"{name(pair)}: the probability of {successor} is {matrix.data[bad[0]]:g}. It must be a number "
            f"from 0 to 1.{negative_hint(matrix.data[matrix.indptr[pair] : matrix.indptr[pair + 1]])}"
        )
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    sums = Pairwise(matrix) @ np.ones(matrix.shape[1])
    errors = np.abs(sums - 1)
    hopeless = (sums == 0) | ~np.isfinite(sums)
    bad = np.flatnonzero(hopeless if normalize else errors > SUM_TOLERANCE)
    if bad.size and is_about(sums, 100).all():
        raise ModelError(
            f"{name(0)}: the probabilities sum to {sums[0]:.10g}, not 1, so they seem to be percentages. "
            "Divide them by 100, or pass --normalize (normalize=True)."
        )
    if bad.size:
        remedy = "" if hopeless[bad[0]] else ", or pass --normalize (normalize=True) if they are only rounded"
        raise ModelError(
            f"{name(int(bad[0]))}: the probabilities sum to {sums[bad[0]]:.10g}, not 1."
            f"{hint(int(bad[0]))} Correct them{remedy}."
        )
    lengths = np.diff(matrix.indptr)
    # A row that is off only by the rounding of its sum stays, so that writing and reading change no digit.
    off = errors > np.maximum(EXACT_SUM, np.finfo(float).eps * np.sqrt(np.minimum(lengths, SHORT_ROW)))
    if off.any():
        matrix.data /= np.repeat(np.where(off, sums, 1), lengths)
    return float(errors.max(initial=0))


def check_amounts(amounts: Floats, what: str, name: PairName) -> None:
    bad = np.flatnonzero(~(np.abs(amounts) <= LARGEST_AMOUNT))
    if bad.size:
        raise ModelError(
            f"{name(int(bad[0]))}: {what} is {amounts[bad[0]]:g}. It must be a finite number, at most "
            f"{LARGEST_AMOUNT:g} in size; to rule an action out, leave it out."
        )


def check_disjoint(is_target: Mask, is_forbidden: Mask, states: StateIndex) -> None:
    both = np.flatnonzero(is_target & is_forbidden)
    if both.size:
        names = listed(states.labels[i] for i in both.tolist())
        raise ModelError(f"the target and forbidden sets overlap in {names}. Keep each state in one of them.")


def check_distinct_actions(pair_state: Ints, codes: Ints, name: PairName) -> None:
    keys = pair_state.astype(np.int64) * (int(codes.max(initial=0)) + 1) + codes
    if (keys[1:] > keys[:-1]).all():
        return
    order = np.argsort(keys, kind="stable")
    twice = np.flatnonzero(np.diff(keys[order]) == 0)
    if twice.size:
        raise ModelError(f"{name(int(order[twice[0]]))} is given twice. Give each action its own name.")


def check_has_actions(idle: Mask, matrix: Sparse, name: PairName, states: StateIndex) -> None:
    """`idle` marks the states that neither stop nor have an action."""
    if not idle.any():
        return
    state = int(np.argmax(idle))
    label = states.labels[state]
    entries = np.flatnonzero(matrix.indices == state)
    origin = f" (reached from {name(pair_of_entry(matrix, int(entries[0])))})" if entries.size else ""
    number = without_zero_decimals(str(label))
    for other in states.labels:
        if str(other) != str(label) and without_zero_decimals(str(other)) == number:
            raise ModelError(
                f"state {quoted(label)}{origin} has no actions. Names are text, so {quoted(label)} and "
                f"{quoted(other)} are two states. If they are one, write them alike; pandas adds '.0' to a "
                "column with a gap, unless its type is 'Int64'."
            )
    hint = (
        nearest(label, (states.labels[int(i)] for i in np.flatnonzero(~idle)))
        if isinstance(label, str)
        else ""
    )
    raise ModelError(
        f"state {quoted(label)}{origin} has no actions.{hint} "
        "Give it an action, or name it with --target or --forbidden."
    )


def start_weights(start: object, states: StateIndex, is_running: Mask) -> Floats:
    """The start distribution from a state, several states, {state: weight}, or a float array of weights."""
    weights = np.zeros(len(states.labels))
    if isinstance(start, list) and start and all(isinstance(weight, float) for weight in start):
        start = start if any(isinstance(label, float) for label in states.labels) else np.array(start)
    if start is None:
        weights[is_running if is_running.any() else slice(None)] = 1
    elif isinstance(start, np.ndarray) and start.dtype.kind == "f":
        if start.shape != weights.shape:
            raise ModelError(f"the start weights have shape {start.shape}; they need one entry per state.")
        weights[:] = start
    elif hasattr(start, "items") and flags_by_label(start) is None:
        for label, weight in start.items():
            amount = parse_number(weight, f"the start weight of {quoted(label)}")
            weights[states.index(label, "start state")] += amount
    else:
        weights[states.indices(start, "start state")] = 1
    bad = np.flatnonzero(~((weights >= 0) & (weights <= LARGEST_AMOUNT)))
    if bad.size:
        raise ModelError(
            f"the start weight of {quoted(states.labels[bad[0]])} is {weights[bad[0]]:g}. "
            f"It must be a number from 0 to {LARGEST_AMOUNT:g}."
        )
    total = weights.sum()
    if total == 0:
        raise ModelError("the start has no weight. Give at least one state a positive weight.")
    return weights if abs(total - 1) <= 4 * EXACT_SUM else weights / total
