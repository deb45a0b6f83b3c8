"""Where the rows lead that a column such as `done` marks as the end of a run."""

import itertools
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np

from safedp_opt._model.builders.amounts import charged_rows
from safedp_opt._model.builders.marks import Ending, how_to_keep, truncated_rows
from safedp_opt._model.builders.rows import Rows
from safedp_opt._model.builders.table import BLANK
from safedp_opt._model.errors import ModelError, listed, quoted
from safedp_opt._model.spelling import loose_key, without_zero_decimals
from safedp_opt._model.types import Mask

_NO_STATE = ("-1", "-1.0", "None", "NA", "nan", "null")
"""What programs write as the successor of a step that ends the run."""


def without_cut_offs(
    rows: Rows, done: Ending, is_target: Mask, is_forbidden: Mask, amounts: list[int], notes: list[str]
) -> Ending:
    """In observations, `done` may also mark an episode that was cut off, which is no success."""
    stops, heading = is_target | is_forbidden, quoted(done.heading)
    ends = done.rows if done.is_termination else done.rows & ~truncated_rows(rows.table)
    goes_on, unnamed = _goes_on(rows, ends, stops, amounts)
    if is_forbidden.any() and (ends & unnamed).any():
        raise ModelError(
            f"{rows.table.row(int(np.argmax(ends & unnamed)))}: the run ends here, but no cell says "
            "in which state, so that may be a forbidden one. Give it in the column 'next_state'."
        )
    elsewhere = ends & ~unnamed & ~stops[rows.successors]
    if done.is_termination or not elsewhere.any():
        return done._replace(rows=ends)
    if is_target.any():
        notes.append(
            f"Where {heading} is true outside the target and forbidden sets, the episode is cut off."
        )
        return done._replace(rows=ends & ~elsewhere)
    if (doubtful := elsewhere & goes_on[rows.successors]).any():
        row = int(np.argmax(doubtful))
        raise ModelError(
            f"{rows.table.row(row)}: {heading} is true, but other runs go on from "
            f"{quoted(rows.states[rows.successors[row]])}. If the system itself ended the run, head the "
            "column 'terminated'. If the episode was cut off, name the states where runs end with --target."
        )
    return done._replace(rows=ends)


def _slip_key(name: Hashable) -> Any:
    return loose_key(without_zero_decimals(name))


def ended(
    rows: Rows, done: Ending, added: int, stops: Mask, amounts: list[int], is_success: bool, notes: list[str]
) -> tuple[Rows, Mask]:
    """The rows, with each that ends the run leading to a state that stops; and the new targets.

    A state in which nothing more can happen ends the run itself. Other endings lead to the state `added`.
    These become targets only if an ending `is_success`.
    """
    (_, heading, ends), successors = done, rows.successors
    goes_on, unnamed = _goes_on(rows, ends, stops, amounts)
    goes_on[rows.sources] |= not is_success  # only a target loses its free loop, in which no run would fail
    moved = ends & (unnamed | (goes_on & ~stops)[successors])
    finals = np.zeros(len(rows.states), dtype=bool)
    finals[successors[ends & ~moved]] = True
    finals &= ~stops
    known = {_slip_key(name): name for name in itertools.compress(rows.states, stops | goes_on)}
    for name in itertools.compress(rows.states, finals):
        if _slip_key(name) in known:  # a slip in a forbidden state's name must not make it a target
            raise ModelError(
                f"runs end in {quoted(name)}, which is nearly the state {quoted(known[_slip_key(name)])}. "
                "Spell them alike, or name it with --target or --forbidden."
            )
    note = f"Column {quoted(heading)} ends the run where it is true."
    if not ends.any():
        note += " No row is."
    if finals.any() and is_success:
        note += f" That makes a target of {listed(itertools.compress(rows.states, finals))}."
    if moved.any():
        finals[added] = not stops[added]
        note += f" The state {quoted(rows.states[added])} is added to end in"
        passed = listed(rows.states[k] for k in np.unique(successors[moved & ~unnamed])[:9])
        note += (
            f", as other runs go on from {passed}, whose sets and terminal costs it lacks." if passed else "."
        )
    notes.append(f"{note} {how_to_keep(heading)}")
    return replace(rows, successors=np.where(moved, added, successors)), finals & is_success


def _goes_on(rows: Rows, ends: Mask, stops: Mask, amounts: list[int]) -> tuple[Mask, Mask]:
    """The states in which something more can happen, and the rows whose successor is no state."""
    sources, successors = rows.sources, rows.successors
    acts = sources != successors
    goes_on = np.ones(len(rows.states), dtype=bool)
    goes_on[successors[acts & (successors != BLANK)]] = False  # a state that is never entered is a start
    acts[~acts] = charged_rows(rows.table.rows(~acts), amounts)
    goes_on[sources[acts]] = goes_on[successors[acts & ~ends & (successors != BLANK)]] = True
    nowhere = [k for k, name in enumerate(rows.states) if str(name) in _NO_STATE and not stops[k]]
    return goes_on, (successors == BLANK) | (np.isin(successors, nowhere) & ~goes_on[successors])
