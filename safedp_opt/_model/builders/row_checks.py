"""Tables that would be read without a fault, but not as their authors meant them."""

import itertools

import numpy as np

from safedp_opt._model.builders.distributions import (
    check_no_periods,
    check_one_distribution,
)
from safedp_opt._model.builders.headings import heading_key
from safedp_opt._model.builders.rows import Rows
from safedp_opt._model.builders.table import BLANK, Table
from safedp_opt._model.builders.transposed import check_not_transposed, misfit
from safedp_opt._model.errors import ModelError, quoted
from safedp_opt._model.spelling import loose_key, twins
from safedp_opt._model.types import Floats, Mask
from safedp_opt._tolerances import SUM_TOLERANCE

_LONGEST_SYMBOL = 2  # names as short as s1 and S1 may well be meant to differ
ONLY_ACTION = "continue"
"""That of a Markov chain."""


def check_distributions(
    whole: Rows, rows: Rows, probabilities: Floats, column: int, free: list[int], stops: Mask
) -> None:
    check_no_stray_state(rows)
    check_no_periods(rows.table, free, rows.sources)
    pairs = rows.pairs()[0]
    if misfit(np.bincount(pairs, probabilities)) > SUM_TOLERANCE:
        _check_not_transposed(whole, column, stops)
    is_chain = rows.actions.names == (ONLY_ACTION,)
    check_one_distribution(rows.table, free, pairs, probabilities, is_chain)


def _check_not_transposed(whole: Rows, column: int, stops: Mask) -> None:
    """The rows of the stopping states are part of the matrix, although they are no part of the model."""
    rows = whole.only((whole.successors != BLANK) & (whole.actions.codes != BLANK))
    check_not_transposed(
        rows.sources,
        rows.actions.codes,
        rows.successors,
        rows.table.legible_amounts(column),
        stops,
        lambda row: f"{rows.table.row(row)} ({rows.pair_name(row)})",
    )


def check_no_wildcards(table: Table, *columns: int) -> None:
    """Under the headings of R's pomdp and markovDP, * and NA stand for every state or action."""
    if [heading_key(table.header[k]) for k in columns] != ["startstate", "action", "endstate"]:
        return
    for column in columns:
        codes, names = table.names(column)
        wild = np.isin(codes, [code for code, name in enumerate(names) if name in ("*", "NA", "<NA>")])
        if wild.any():
            row = int(np.argmax(wild))
            raise ModelError(
                f"{table.row(row)}: the {quoted(table.header[column])} cell is {quoted(names[codes[row]])}, "
                "which R reads as a wildcard. Write a row for each state or action that it stands for; or, "
                "if it is a name, head the columns state, action and next_state."
            )


def check_no_stray_state(rows: Rows) -> None:
    """A slip in a row's state takes an action from that state, and gives it to one that no row enters."""
    is_stray = np.bincount(rows.sources, minlength=len(rows.states)) > 0
    is_stray[rows.successors[rows.successors != BLANK]] = False
    strays = itertools.compress(rows.states, is_stray)
    keys = {loose_key(name) for name in strays if len(str(name)) > _LONGEST_SYMBOL}
    if keys and not rows.table.verbatim:
        alike = (name for name in rows.states if loose_key(name) in keys)
        if both := twins(alike, loose_key):
            raise ModelError(
                f"the states {both} are nearly one name. Spell them alike, or make them differ more."
            )


def check_one_outcome(rows: Rows, column: int) -> None:
    """craam numbers the distributions among which nature may choose."""
    outcomes, (pairs, firsts) = rows.table.names(column).codes, rows.pairs()
    if (several := np.flatnonzero(outcomes != outcomes[firsts][pairs])).size:
        raise ModelError(
            f"{rows.table.row(several[0])} ({rows.pair_name(several[0])}): the action has a second "
            f"{quoted(rows.table.header[column])}, so this is a robust MDP. Keep one outcome for each "
            "action; or remove the column, and weight the probabilities."
        )
