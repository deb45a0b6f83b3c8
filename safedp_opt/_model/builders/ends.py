"""From the ends of intervals, as a source gives them, to a model's intervals and nominal probabilities."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from safedp_opt._model.errors import ModelError
from safedp_opt._model.intervals import Intervals
from safedp_opt._model.numbers import parse_number
from safedp_opt._model.transitions import Transitions
from safedp_opt._model.types import Floats, Ints, Sparse


class Ends(NamedTuple):
    """For each transition, in the order in which they were given."""

    lower: Floats
    upper: Floats
    has_nominal: bool = False
    """Whether the source also gives nominal probabilities."""


def interval_of(given: Any) -> tuple[float, float]:
    """From a probability, or from (low, high)."""
    if not isinstance(given, tuple | list):
        return (chance := parse_number(given, "a probability")), chance
    if len(given) != 2:
        raise ModelError(f"an interval has {len(given)} ends. Write it as (low, high).")
    return parse_number(given[0], "a lower end"), parse_number(given[1], "an upper end")


def widened(chances: Floats, margin: float | str | None, relative_margin: float | str | None) -> Ends:
    """p ± D, or p(1 ± R), within 0 and 1."""
    if margin is not None and relative_margin is not None:
        raise ModelError(
            "--margin and --relative-margin both widen the probabilities. Give only one of them."
        )
    reach = checked_margin(margin) if margin is not None else chances * checked_margin(relative_margin, True)
    return Ends(np.maximum(chances - reach, 0), np.minimum(chances + reach, 1))


def checked_margin(given: Any, is_relative: bool = False) -> float:
    what = "the relative margin" if is_relative else "the margin"
    if not 0 <= (margin := parse_number(given, what)) <= (np.inf if is_relative else 1):
        allowed = "0 or more, such as 0.1 or 10%" if is_relative else "from 0 to 1, such as 0.02"
        raise ModelError(f"{what} is {margin:.12g}. It must be {allowed}.")
    return margin


def checked(
    moves: Transitions, ends: Ends, kept: Ints, name: Callable[[int], str], successor: Callable[[int], str]
) -> tuple[Transitions, Ends]:
    """Validate the `kept` pairs. Returns the moves with their nominal probabilities, and the possible ends.

    Unless the source has nominal probabilities, they are the centre.
    """
    order = np.flatnonzero(np.isin(moves.pairs, kept))
    order = order[np.argsort(moves.pairs[order], kind="stable")]
    pairs, starts = np.unique(moves.pairs[order], return_index=True)
    lower, upper, given = ends.lower[order], ends.upper[order], moves.probabilities[order]
    if (bad := np.flatnonzero(~((lower >= 0) & (lower <= upper) & (upper <= 1)))).size:
        k, at = order[bad[0]], f"[{lower[bad[0]]:.10g}, {upper[bad[0]]:.10g}]"
        remedy = "Put the lower end first" if ends.lower[k] > ends.upper[k] else "Keep both ends from 0 to 1"
        raise ModelError(
            f"{name(moves.pairs[k])}: the probability of {successor(moves.successors[k])} is {at}. {remedy}."
        )
    own = Intervals(np.append(starts, len(order)), lower, upper)
    is_free = own.sums(upper > lower) > 0  # any other row is validated like that of an ordinary model
    if (bad := np.flatnonzero(is_free & (own.is_too_high | own.is_too_low))).size:
        side, total = ("lower", own.sums(lower)) if own.is_too_high[bad[0]] else ("upper", own.sums(upper))
        raise ModelError(
            f"{name(pairs[bad[0]])}: the {side} ends sum to {total[bad[0]]:.15g}, so the intervals hold no "
            "distribution. The lower ends must sum to at most 1, and the upper ends to at least 1."
        )
    is_free &= own.spare > 0
    centre = own.centre()
    if ends.has_nominal and (bad := order[(given == 0) & (centre > 0)]).size:
        raise ModelError(
            f"{name(moves.pairs[bad[0]])}: the nominal probability of {successor(moves.successors[bad[0]])} "
            "is 0, but its interval goes higher. Give it a small positive one; or leave the nominal "
            "probabilities out, to take the intervals' centres."
        )
    nominal, top = moves.probabilities.copy(), ends.upper.copy()
    nominal[order] = np.where(is_free[own.row], given if ends.has_nominal else centre, lower)
    top[order] = np.where(is_free[own.row], upper, lower)
    return replace(moves, probabilities=nominal), Ends(ends.lower, top)


def by_entry(moves: Transitions, ends: Ends, kept: Ints, transitions: Sparse) -> Intervals | None:
    """The intervals of the model's `transitions`, whose rows are the `kept` pairs. None if all are points."""
    both = replace(moves, probabilities=ends.lower + 1j * ends.upper).matrix(transitions.shape[1])[kept]
    both.sum_duplicates()
    both.eliminate_zeros()
    own = Intervals(transitions.indptr.astype(np.intp), both.data.real, np.minimum(both.data.imag, 1))
    is_free = (own.sums(own.width > 0) > 1)[own.row]  # a single interval among points is a point too
    if not is_free.any():
        return None
    return Intervals(own.offsets, *(np.where(is_free, x, transitions.data) for x in (own.lower, own.upper)))
