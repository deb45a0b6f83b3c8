"""Writing a policy as a Python module: the code of `policy_runtime.py`, with the policy as its data.

Every name is written as a literal, by the `repr` of a built-in type, so none can become code.
"""

import itertools
import math
import os
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np

from safedp_opt._files.atomic import atomic_path
from safedp_opt._model.arrays import ranges
from safedp_opt._model.counters import Counter, unpacked
from safedp_opt._model.errors import ModelError, quoted
from safedp_opt._model.increments import increments
from safedp_opt._model.rules import Rules

_BEGIN, _END = "# The data of the policy.\n", "# The end of the data.\n"
_WIDTH = 100


def check_module_name(path: str | os.PathLike[str]) -> None:
    if Path(path).suffix != ".py":
        raise ModelError(f"{path}: a policy is exported as a Python module. Use the ending .py.")


def write_module(
    path: str | os.PathLike[str], rules: Rules, horizon: int | None, about: Iterable[str] = ()
) -> None:
    """`about` has lines of text for the reader of the file."""
    check_module_name(path)
    runtime = resources.files(__package__).joinpath("policy_runtime.py").read_text(encoding="utf-8")
    data = "".join(f"{line}\n" for line in _Data(rules).lines(horizon, about))
    text = runtime.partition(_BEGIN)[0] + _BEGIN + data + _END + runtime.partition(_END)[2]
    with atomic_path(path) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="\n")


def literal(name: Any) -> str:
    """Source code for a value that equals the name. One of a type of the user's own becomes its text."""
    try:
        return _built_in(name)
    except TypeError:
        return str.__repr__(str(name))


def _on_text(action: Any) -> str:
    is_text = not isinstance(action, str) and literal(action) == literal(str(action))
    return f"The action {action!r} is given as its text, {str(action)!r}." if is_text else ""


def _built_in(name: Any) -> str:
    """A subclass, such as an IntEnum or a named tuple, is written as its base, to which it is equal."""
    if name is None or isinstance(name, bool):
        return repr(name)
    if isinstance(name, float) and not math.isfinite(name):
        return f"float({str(float(name))!r})"
    if isinstance(name, tuple):
        return _tuple(list(map(_built_in, name)))
    if isinstance(name, frozenset):
        return f"frozenset({_tuple(sorted(map(_built_in, name)))})"
    for kind in (str, int, float, bytes):
        if isinstance(name, kind):
            return kind.__repr__(name)
    raise TypeError(type(name))


def _tuple(items: Sequence[str]) -> str:
    return f"({', '.join(items)}{',' * (len(items) == 1)})"


def _block(items: Sequence[str], indent: int, brackets: str = "()") -> str:
    """A tuple or a dict of these items, on as many lines as it needs."""
    if sum(map(len, items)) + 2 * len(items) < _WIDTH // 2:
        return _tuple(items) if brackets == "()" else f"{{{', '.join(items)}}}"
    count, margin = max(1, (_WIDTH - indent) // (2 + max(map(len, items)))), " " * indent
    lines = (f"{margin}    {', '.join(items[k : k + count])},\n" for k in range(0, len(items), count))
    return f"{brackets[0]}\n{''.join(lines)}{margin}{brackets[1]}"


def _literals(names: Sequence[Hashable], kind: str) -> list[str]:
    written, first = list(map(literal, names)), dict[str, int]()
    for k, text in enumerate(written):
        if first.setdefault(text, k) != k:
            raise ModelError(
                f"two {kind}s would both be exported as {quoted(str(names[k]))}. Name them by texts, numbers "
                "or tuples, or give each a text of its own."
            )
    return written


class _Data:
    def __init__(self, rules: Rules) -> None:
        self.rules, self.mdp = rules, rules.mdp
        self.states = _literals(self.mdp.states, "state")
        self.actions = _literals(self.mdp.actions.names, "action")

    def lines(self, horizon: int | None, about: Iterable[str]) -> Iterator[str]:
        rules = self.rules
        about = [*about, *map(_on_text, self.mdp.actions.names)]
        yield f"ABOUT = {_block([literal(line) for line in about if line], 0)}"
        yield f"HORIZON = {horizon and int(horizon)}"
        yield f"LAST_STEP = {rules.last_step}  # Its rules hold for all later steps too."
        yield from ("RULES = (", *self._rules(), ")")
        yield f"SETS = {_block(list(map(self._set, rules.sets)), 0)}"
        yield f"TOTALS = {_block(list(map(self._total, rules.counters)), 0)}"
        variables, states = self._valuations()
        yield f"VARIABLES = {_block(variables, 0)}"
        yield f"STATE_WITH = {_block(states, 0, '{}')}"

    def _rules(self) -> Iterator[str]:
        """The states that have one memory and one choice share a rule."""
        rules, mdp = self.rules, self.mdp
        state = mdp.pair_state[rules.pair]
        memory = rules.key(rules.step, 0, rules.seen, rules.phase, rules.spent)
        switches = rules.phase != rules.next_phase
        columns = (rules.keys, memory, state, switches, mdp.actions.codes[rules.pair], rules.probability)
        rows = zip(*(column.tolist() for column in columns), strict=True)
        groups: dict[tuple[int, tuple[Any, ...]], list[str]] = defaultdict(list)
        for (_, key, own), own_rows in itertools.groupby(rows, lambda row: row[:3]):
            groups[key, tuple(row[3:] for row in own_rows)].append(self.states[own])
        keys, firsts = np.unique(memory, return_index=True)
        remembered = dict(zip(keys.tolist(), map(self._memory, firsts.tolist()), strict=True))
        for (key, choice), states in groups.items():
            parts = list(remembered[key])
            for field, kind in (("actions", False), ("switching", True)):
                if shares := [f"({self.actions[code]}, {p!r})" for own, code, p in choice if own == kind]:
                    parts.append(f"{field}={_tuple(shares)}")
            yield f"    Rule({', '.join(parts)}, states={_block(states, 4)}),"

    def _memory(self, row: int) -> list[str]:
        rules, parts = self.rules, []
        if rules.last_step:
            parts.append(f"step={rules.step[row]}")
        if rules.counters:
            counts = unpacked(rules.counters, rules.spent[row]).values()
            parts.append(f"counts={literal(tuple(map(int, counts)))}")
        if rules.sets:
            seen = tuple(name for bit, name in enumerate(rules.sets) if rules.seen[row] >> bit & 1)
            parts.append(f"seen={literal(seen)}")
        if rules.has_phases:
            parts.append(f"settled={bool(rules.phase[row])}")
        return parts

    def _set(self, name: str) -> str:
        rules = self.rules
        members = [self.states[k] for k in np.flatnonzero(rules.sets[name] & self.mdp.is_running).tolist()]
        within = tuple(
            (k, counter.crossing(each), counter.top) if each.is_lower else (k, 0, counter.crossing(each) - 1)
            for k, counter in enumerate(rules.counters)
            for each in rules.gates.get(name, ())
            if each.name == counter.name
        )
        return f"Set({literal(name)}, frozenset({_block(members, 4)}), within={literal(within)})"

    def _total(self, counter: Counter) -> str:
        mdp, (moves, offsets), pairs = self.mdp, self.rules.outcomes, np.unique(self.rules.pair)
        outcomes = ranges(offsets, pairs)
        outcomes = outcomes[mdp.is_running[moves.successors[outcomes]]]
        units = np.minimum(counter.units(increments(mdp, counter.name).steps[outcomes]), counter.top)
        possible: dict[int, dict[int, set[int]]] = {pair: defaultdict(set) for pair in pairs.tolist()}
        columns = (moves.pairs[outcomes], moves.successors[outcomes], units.astype(np.int64))
        for pair, successor, count in zip(*(column.tolist() for column in columns), strict=True):
            possible[pair][successor].add(count)
        entries = []
        for pair, by_state in possible.items():
            counts = {count for own in by_state.values() for count in own}
            decided = [
                f"{self.states[state]}: {min(own)}" for state, own in by_state.items() if len(own) == 1
            ]
            added = str(min(counts)) if len(counts) == 1 else f"{{{', '.join(decided)}}}"
            step = _tuple([self.states[mdp.pair_state[pair]], self.actions[mdp.actions.codes[pair]]])
            entries.append(f"{step}: {added}")
        return (
            f"Total({literal(counter.name)}, unit={float(counter.unit)!r}, rounding={counter.rounding}, "
            f"top={counter.top}, added={_block(entries, 4, '{}')})"
        )

    def _valuations(self) -> tuple[list[str], list[str]]:
        """The model's variables, and each state by their values; none if two states share those."""
        variables, states = self.mdp.origin.variables, np.flatnonzero(self.mdp.is_running)
        rows = list(zip(*(values[states].tolist() for values in variables.values()), strict=True))
        if len(set(rows)) < len(states):
            return [], []
        entries = [f"{literal(row)}: {self.states[k]}" for row, k in zip(rows, states.tolist(), strict=True)]
        return list(map(literal, variables)), entries
