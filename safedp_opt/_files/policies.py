"""Reading a policy: from a dict, a DataFrame, or a JSON, CSV or xlsx file."""

import contextlib
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from safedp_opt._files import csv_format, json_text, policy_arrays, xlsx_format
from safedp_opt._files.models import suffix_of
from safedp_opt._files.policy_functions import tabulated
from safedp_opt._files.rules import has_memory, has_several_distributions, read_rules, with_seen_as_text
from safedp_opt._files.text import user_path
from safedp_opt._model.builders.headings import names_a_period, possible_role
from safedp_opt._model.builders.table import Table
from safedp_opt._model.builders.wide import long_policy
from safedp_opt._model.errors import ModelError, located, quoted, unknown
from safedp_opt._model.imports import pd
from safedp_opt._model.indexed import Indexed
from safedp_opt._model.labels import Coded, is_pandas, look_alike, position_of
from safedp_opt._model.naming import listed_states, quoted_pair, quoted_state
from safedp_opt._model.numbers import parse_number
from safedp_opt._model.rules import Rules
from safedp_opt._model.spelling import loose_key
from safedp_opt._model.types import Floats, Mask
from safedp_opt._tolerances import SUM_TOLERANCE

Entry = tuple[Any, Any, Any, str]
"""State, action, probability, and the start of any message about it."""
_NO_ACTION = object()
_NO_POLICY = "this answer holds no policy. Use one whose status is optimal or feasible."
_TOO_MANY_RULES = "this answer holds no rules. Use the policy.csv that --out writes."


def read_policy(mdp: Indexed, source: Any) -> Floats | Rules:
    """The probability of each pair of `mdp`; or the rules, for a policy with memory.

    `source` is a path, {state: action}, {state: {action: probability}}, an answer with a "policy" or "rules"
    key, a list of rules, a table with the columns state, action and probability, a sequence of actions, a
    (states, actions) matrix, or a function of the state. On an estimate, a policy may have states and actions
    that were never observed. They are left out, so that its probabilities may fall short of 1.
    """
    if callable(source):
        return _probabilities(mdp, _mapping_entries(tabulated(mdp, source)))
    if not isinstance(source, str | os.PathLike):
        return _policy(mdp, source)
    with located(source):
        return _policy(mdp, _load(user_path(source)))


def data_digest_of(source: Any) -> object:
    """That of the observations behind an answer, its file, its table, or one that --out wrote; or None."""
    if isinstance(source, str | os.PathLike):
        path, source = user_path(source), None
        with contextlib.suppress(ModelError):
            is_table = suffix_of(path) != ".json"
            source = json_text.load(path.with_name("answer.json") if is_table else path)[0]
            if is_table and not (isinstance(source, dict) and path.name in source.get("tables", ())):
                return None
    source = source.attrs if is_pandas(source) else source
    return source.get("data_digest") if isinstance(source, Mapping) else None


def _policy(mdp: Indexed, source: Any) -> Floats | Rules:
    is_rules = isinstance(source, Mapping) and "status" in source and source.get("policy", ()) is None
    solved = is_rules and source["status"] in ("optimal", "feasible")
    if is_rules and not (source := source.get("rules")):
        raise ModelError(_TOO_MANY_RULES if solved else _NO_POLICY)
    if is_pandas(source) and source.ndim == 1 and _is_by_pair(mdp, source.index):
        source = source.rename_axis(["state", "action"]).to_frame("probability")
    if _is_rows(mdp, source):
        source = pd.DataFrame(list(map(dict, source)), dtype=object)
    elif _is_positional(source):
        source = policy_arrays.by_label(mdp, source)
    elif hasattr(source, "columns") and not isinstance(source, Table) and _is_wide(mdp, source):
        rows = zip(source.index, source.astype(float).fillna(0).to_dict("records"), strict=True)
        source = {state: {name: share for name, share in row.items() if share != 0} for state, row in rows}
    if hasattr(source, "columns") and not isinstance(source, Table):
        source = Table.from_frame(with_seen_as_text(_with_states_named(source)))
    if isinstance(source, Table):
        source = long_policy(source, mdp.actions.names)
    if isinstance(source, Table) and has_memory(mdp, source):
        return read_rules(mdp, source)
    return _probabilities(mdp, _entries(mdp, source))


def _is_by_pair(mdp: Indexed, index: Any) -> bool:
    """Has the index a level of states and one of actions? Its two levels could also be one state's parts."""
    return bool(index.nlevels == 2 and len(index) and mdp.index.find(index[0]) is None)


def _with_states_named(frame: Any) -> Any:
    """Without a column of states, a DataFrame's rows are labelled by its index."""
    if not is_pandas(frame) or any(
        possible_role(name)[0] == "state" for name in (*frame, *frame.index.names)
    ):
        return frame
    if (
        isinstance(frame.index, pd.RangeIndex) and frame.shape[1] > 1
    ):  # the states may be under another heading
        return frame
    return frame.set_axis(frame.index.to_flat_index().rename("state"))


def _is_rows(mdp: Indexed, source: Any) -> bool:
    """A list of a table's rows, and not of each state's {action: probability}."""
    if not (isinstance(source, list) and all(isinstance(row, Mapping) for row in source)):
        return False
    keys = {key for row in source for key in row}
    return {"state", "action"} <= keys or any(position_of(key, mdp.actions.names) is None for key in keys)


def _is_positional(source: Any) -> bool:
    if isinstance(source, np.ndarray):
        return source.ndim > 0
    return hasattr(source, "toarray") or (isinstance(source, Sequence) and not isinstance(source, bytes))


def _is_wide(mdp: Indexed, frame: Any) -> bool:
    """Has it a row for each state, and a column for each action?"""
    are_actions = all(position_of(name, mdp.actions.names) is not None for name in frame.columns)
    is_plain = isinstance(frame, pd.DataFrame) and frame.index.is_unique and frame.columns.is_unique
    return (
        is_plain
        and are_actions
        and all(kind.kind in "biuf" for kind in frame.dtypes)
        and "action" not in frame
    )


def _load(path: Path) -> Any:
    if suffix_of(path) == ".py":
        raise ModelError("an exported module is never run as input. Give the policy.csv that --out writes.")
    if suffix_of(path) == ".json":
        return json_text.as_object(json_text.load(path)[0], ())
    if suffix_of(path) in xlsx_format.SUFFIXES:
        return xlsx_format.read_cells(path, policy=True)
    return csv_format.read_cells(path)


def _entries(mdp: Indexed, source: Any) -> Iterator[Entry]:
    if isinstance(source, Table):
        return _table_entries(mdp, source)
    if not hasattr(source, "items"):
        raise ModelError(
            f"the policy is a {type(source).__name__}. Give a path, a DataFrame, {{state: action}}, "
            "{state: {action: probability}}, a function of the state, an action for each state, or a "
            "(states, actions) matrix."
        )
    if isinstance(source, Mapping) and _is_answer(mdp, source):
        source = source["policy"]
        if not isinstance(source, Mapping) or not (source or not mdp.is_running.any()):
            raise ModelError(_NO_POLICY)
    return _mapping_entries(source)


def _is_answer(mdp: Indexed, source: Mapping[Any, Any]) -> bool:
    """Is "policy" the key of an answer, and not the name of a state?"""
    if "policy" not in source:
        return False
    if any(mdp.index.find(key) is None for key in source):
        return mdp.index.find("policy") is None or "status" in source or _is_nested(source["policy"])
    return _is_nested(source["policy"])


def _is_nested(value: object) -> bool:
    return isinstance(value, Mapping) and any(isinstance(item, Mapping) for item in value.values())


def _mapping_entries(source: Any) -> Iterator[Entry]:
    json_text.check_no_repeat(source, ())
    for state, choice in source.items():
        if isinstance(choice, Mapping) or (is_pandas(choice) and choice.ndim == 1):
            json_text.check_no_repeat(choice, (str(state),))
            if not len(choice):
                yield state, _NO_ACTION, 0.0, ""
            yield from ((state, action, share, "") for action, share in choice.items())
        else:
            yield state, choice, 1.0, ""


def _table_entries(mdp: Indexed, table: Table) -> Iterator[Entry]:
    table = replace(table, verbatim=True)  # the model says which spellings are one name
    state_column, action_column = table.require("state"), table.require("action")
    codes, names = table.filled_names(state_column)
    stops = np.array(
        [i is not None and not mdp.is_running[i] for i in map(mdp.index.find, names)], dtype=bool
    )
    table, states = table.rows(~stops[codes]), Coded(codes[~stops[codes]], names)
    actions = table.filled_names(action_column)
    if table.find("next_state") is not None or _ends_are_borrowed(table):
        raise ModelError("this table has a next_state column, so it is a model and not a policy.")
    column = table.likeliest("probability")
    shares = np.ones(len(states.codes)) if column is None else table.probabilities(column)
    periods = list(filter(names_a_period, table.header))
    if periods and has_several_distributions(states.codes, shares):
        raise ModelError(
            f"the policy differs by {quoted(periods[0])}. Head that column 'step', and count the steps from "
            "0."
        )
    rows = zip(states.codes.tolist(), actions.codes.tolist(), shares.tolist(), strict=True)
    for k, (state, action, share) in enumerate(rows):
        yield states.names[state], actions.names[action], share, f"{table.row(k)}: "


def _ends_are_borrowed(table: Table) -> bool:
    """Beside a plain `state`, a column such as `end` is only one of the state's variables."""
    return table.find("state") is None and table.likeliest("next_state") is not None


def _probabilities(mdp: Indexed, entries: Iterator[Entry]) -> Floats:
    firsts = np.searchsorted(mdp.pair_state, np.arange(len(mdp.states) + 1)).tolist()
    actions = tuple(mdp.actions.names[code] for code in mdp.actions.codes.tolist())
    policy = np.full(len(actions), np.nan)
    given = np.zeros(len(mdp.states), dtype=bool)
    unobserved = np.zeros(len(mdp.states))
    alike = set(map(loose_key, mdp.states if mdp.is_estimate else ()))
    for name, action, share, where in entries:
        try:
            if mdp.is_estimate and mdp.index.find(name) is None and loose_key(name) not in alike:
                continue
            state = mdp.index.index(name)
            if not mdp.is_running[state]:
                continue
            given[state] = True
            if action is _NO_ACTION:
                continue
            choices = actions[firsts[state] : firsts[state + 1]]
            if mdp.is_estimate and position_of(action, choices) is None and not look_alike(action, choices):
                unobserved[state] += max(parse_number(share, "the probability"), 0)
                continue
            pair = firsts[state] + _position(action, choices, mdp, state)
            if not np.isnan(policy[pair]):
                raise ModelError(f"{quoted_pair(mdp, pair)} is given twice. Keep one.")
            policy[pair] = _share(share, mdp, pair)
        except ModelError as error:
            raise ModelError(f"{where}{error}") from None
    return _completed(mdp, np.nan_to_num(policy), given, unobserved)


def _position(action: object, choices: Sequence[Any], mdp: Indexed, state: int) -> int:
    if (position := position_of(action, choices)) is None:
        raise ModelError(f"state {quoted_state(mdp, state)}: {unknown('action', action, choices)}")
    return position


def _share(value: object, mdp: Indexed, pair: int) -> float:
    try:
        share = parse_number(value, "the probability")
        if not 0 <= share <= 1 + SUM_TOLERANCE:
            raise ModelError(f"the probability is {share:g}. It must be from 0 to 1.")
    except ModelError as error:
        raise ModelError(f"{quoted_pair(mdp, pair)}: {error}") from None
    return share


def _completed(mdp: Indexed, policy: Floats, given: Mask, unobserved: Floats) -> Floats:
    """Fill in the states that have no choice, and check that every state has a distribution."""
    owner, size = mdp.pair_state, len(mdp.states)
    missing = np.flatnonzero(~given & (np.bincount(owner, minlength=size) > 1))
    if missing.size and not (mdp.is_estimate and given.any()):
        raise ModelError(
            f"the policy has no action for {listed_states(mdp, missing)} "
            f"({missing.size:,} in all). Give one for every state that has a choice."
        )
    policy[~given[owner]] = 1
    sums = np.bincount(owner, policy, size) + unobserved
    policy[np.isin(owner, missing)] = 0
    bad = np.flatnonzero(given & (np.abs(sums - 1) > SUM_TOLERANCE))
    if bad.size:
        raise ModelError(
            f"state {quoted_state(mdp, bad[0])}: the policy's probabilities sum to {sums[bad[0]]:.10g}, "
            "not 1. Correct them; fractions such as 1/3 are exact."
        )
    return np.asarray(policy / sums[owner], dtype=float)
