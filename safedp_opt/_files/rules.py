"""Reading a policy with memory: a table with the columns step, spent_NAME, seen, phase or next_phase."""

import json
from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from safedp_opt._files.spent import read_spent, spent_headings
from safedp_opt._model.builders.headings import heading_key
from safedp_opt._model.builders.table import Table
from safedp_opt._model.errors import ModelError, quoted, unknown
from safedp_opt._model.imports import pd
from safedp_opt._model.indexed import Indexed
from safedp_opt._model.labels import action_text
from safedp_opt._model.limits import LONGEST_HORIZON
from safedp_opt._model.measures import Term, term_of
from safedp_opt._model.naming import quoted_state
from safedp_opt._model.numbers import parse_number
from safedp_opt._model.request import set_named
from safedp_opt._model.rules import MOST_SETS, PHASES, Rules
from safedp_opt._model.spelling import FirstSpellings
from safedp_opt._model.spent_columns import SPENT
from safedp_opt._model.types import Floats, Ints, Mask
from safedp_opt._tolerances import SUM_TOLERANCE

MEMORY = ("step", "seen", "phase", "next_phase")


def with_seen_as_text(table: Any) -> Any:
    """A DataFrame whose lists of sets are the text that a file holds."""

    def text(cell: object) -> object:
        several = isinstance(cell, list | tuple | set | frozenset)
        return json.dumps(sorted(map(str, cell)), ensure_ascii=False) if several else cell  # type: ignore[call-overload]

    has_sets = isinstance(table, pd.DataFrame) and list(table.columns).count("seen") == 1
    return table.assign(seen=table["seen"].map(text)) if has_sets else table


def _memory_columns(table: Table) -> dict[str, int]:
    """As with the other headings, case does not matter. Of two that are alike, the exact one is meant."""
    keys = [heading_key(heading) for heading in table.header]
    alike = {name: keys.index(heading_key(name)) for name in MEMORY if heading_key(name) in keys}
    return alike | {name: table.header.index(name) for name in MEMORY if name in table.header}


def has_several_distributions(states: Ints, shares: Floats) -> bool:
    return bool(np.bincount(states, shares).max(initial=0) > 1.5)


def has_memory(mdp: Indexed, table: Table) -> bool:
    """A column of such a name is memory only if some state has more than one distribution."""
    if (
        not (_memory_columns(table) or spent_headings(mdp, table))
        or (state := table.likeliest("state")) is None
    ):
        return False
    codes, column = table.filled_names(state).codes, table.likeliest("probability")
    shares = np.ones(len(codes)) if column is None else table.probabilities(column)
    return has_several_distributions(codes, shares)


def read_rules(mdp: Indexed, table: Table) -> Rules:
    table = replace(table, verbatim=True)  # the model says which spellings are one name
    state = _coded(table, table.require("state"), partial(_state, mdp))
    acts = np.append(mdp.is_running, False)[state]
    table, state = table.rows(acts), state[acts]
    sets: dict[str, int] = {}
    memory, first = _memory_columns(table), FirstSpellings()

    def bits(cell: Any) -> int:
        names = list(map(first, _names_seen(cell)))
        for name in names:
            set_named(mdp, _event(mdp, name).name)
            if sets.setdefault(name, len(sets)) >= MOST_SETS:
                raise ModelError(f"a policy can remember at most {MOST_SETS} sets.")
        return sum({1 << sets[name] for name in names})

    def column(name: str, read: Callable[[Any], int]) -> Ints:
        return _coded(table, memory[name], read) if name in memory else 0 * state

    if ("phase" in memory) != ("next_phase" in memory):
        raise ModelError("the columns phase and next_phase go together. Add the other one.")
    given, (pairs, is_observed) = table.likeliest("probability"), _pairs(mdp, table, state)
    rules = Rules(
        mdp,
        pairs,
        np.ones(len(state)) if given is None else table.probabilities(given),
        column("step", _step),
        column("seen", bits),
        column("phase", _phase) > 0,
        column("next_phase", _phase) > 0,
        {name: set_named(mdp, _event(mdp, name).name) for name in sets},
    )
    gates = {name: thresholds for name in sets if (thresholds := _event(mdp, name).thresholds)}
    if lacking := {each.name for gate in gates.values() for each in gate} - spent_headings(mdp, table).keys():
        raise ModelError(
            f"a set in 'seen' has a bound on a total. Add the column {quoted(SPENT + min(lacking))}."
        )
    if spent_headings(mdp, table):
        counters, spent = read_spent(mdp, table)
        rules = replace(rules, counters=counters, spent=spent, gates=gates)
    rules, is_observed = rules.rows(rules.probability > 0), is_observed[rules.probability > 0]
    keys, situation = np.unique(rules.keys, return_inverse=True)
    sums = np.bincount(situation, rules.probability)
    if (bad := np.flatnonzero(np.abs(sums - 1) > SUM_TOLERANCE)).size:
        raise ModelError(
            f"{rules.situation(int(keys[bad[0]]))}: the policy's probabilities sum to "
            f"{sums[bad[0]]:.10g}, not 1. "
            "Correct them; fractions such as 1/3 are exact."
        )
    return replace(rules, probability=rules.probability / sums[situation] * is_observed).in_order()


def _event(mdp: Indexed, name: str) -> Term:
    """A name in `seen` is a set, or a set with bounds on the totals, such as "goal, fuel >= 30"."""
    is_known = name in mdp.sets or mdp.index.find(name) is not None
    return Term("reach", name) if is_known else term_of(f"reach({name})")


def _state(mdp: Indexed, name: Hashable) -> int:
    """On an estimate, −1 for a state that was never observed."""
    return -1 if mdp.is_estimate and mdp.index.find(name) is None else mdp.index.index(name)


def _coded(table: Table, column: int, read: Callable[[Any], int]) -> Ints:
    """Each distinct cell is read once."""
    codes, names = table.filled_names(column)
    numbers = np.zeros(len(names), dtype=np.int64)
    for code, name in enumerate(names):
        try:
            numbers[code] = read(name)
        except ModelError as error:
            raise ModelError(f"{table.row(int(np.argmax(codes == code)))}: {error}") from None
    return numbers[codes]


def _pairs(mdp: Indexed, table: Table, state: Ints) -> tuple[Ints, Mask]:
    """Each row's pair, and whether it has one. On an estimate, any pair of its state stands in if not.

    Actions are matched by their text, as a file holds nothing else.
    """
    texts: dict[str, int] = {}
    codes = np.array([texts.setdefault(str(name), len(texts)) for name in mdp.actions.names])[
        mdp.actions.codes
    ]
    column = table.require("action")
    action = _coded(table, column, lambda name: texts.get(action_text(name, texts), len(texts)))
    known, wanted = mdp.pair_state * (len(texts) + 1) + codes, state * (len(texts) + 1) + action
    order = np.argsort(known, kind="stable")
    pairs = order[np.searchsorted(known[order], wanted).clip(max=len(known) - 1)]
    is_found = known[pairs] == wanted
    if (bad := np.flatnonzero(~is_found)).size and not mdp.is_estimate:
        row = int(bad[0])
        choices = map(mdp.action, np.flatnonzero(mdp.pair_state == state[row]).tolist())
        fault = unknown("action", table.columns[column][row], choices)
        raise ModelError(f"{table.row(row)}: state {quoted_state(mdp, state[row])}: {fault}")
    return np.where(is_found, pairs, np.searchsorted(mdp.pair_state, state)), is_found


def _step(cell: Hashable) -> int:
    step = parse_number(cell, "the step")
    if step % 1 or not 0 <= step <= LONGEST_HORIZON:
        raise ModelError(
            f"the step is {quoted(cell)}. It must be a whole number from 0 to {LONGEST_HORIZON:,}."
        )
    return int(step)


def _phase(cell: Hashable) -> int:
    if cell not in PHASES:
        raise unknown("phase", cell, PHASES)
    return PHASES.index(cell)


def _names_seen(cell: Hashable) -> list[str]:
    try:
        names = json.loads(str(cell))
    except (ValueError, RecursionError):
        names = None
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        raise ModelError(f'seen is {quoted(cell)}. It must be a list of sets, such as [] or ["wet"].')
    return names
