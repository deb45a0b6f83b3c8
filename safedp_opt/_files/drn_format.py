"""Storm's explicit format, DRN.

The body is read a block of lines at a time, each kind of line in bulk.
"""

import itertools
import operator
import re
from collections import defaultdict
from collections.abc import Callable, Hashable
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from safedp_opt._files import labelled
from safedp_opt._files.drn_header import Header, read_header
from safedp_opt._files.options import Options
from safedp_opt._files.text import line_blocks, read_text, with_plain_newlines
from safedp_opt._files.variables import Comments
from safedp_opt._model.errors import ModelError, quoted
from safedp_opt._model.labels import Coded
from safedp_opt._model.limits import check_columns
from safedp_opt._model.mdp import MDP
from safedp_opt._model.numbers import parse_indices, parse_intervals
from safedp_opt._model.origin import Origin
from safedp_opt._model.types import Floats, Ints, sp

_STATE = re.compile(r"state\s++(\S++)\s*+(.*)", re.DOTALL)
_REWARDS = r"(?:\[((?:[^][]|\[[^][]*+\])*+)\])?"
_BETWEEN_REWARDS = re.compile(r",(?![^][]*+\])")  # a comma outside an interval
_STATE_DETAILS = re.compile(rf'((?:"[^"]*+"|[^"\[])*+){_REWARDS}((?:"[^"]*+"|[^"\[])*+)')
_ACTION = re.compile(rf"action\s++([^\s\[]++)\s*+{_REWARDS}")
_LABEL = re.compile(r'"([^"]*)"|(\S+)')
_SKIPPED, _STATE_LINE, _ACTION_LINE, _TRANSITION_LINE = range(4)

LineName = Callable[[int], str]


def read(path: Path, options: Options) -> MDP:
    return labelled.build(_parse(path), options)


def _parse(path: Path) -> labelled.LabelledModel:
    text, notes = read_text(path)
    text = with_plain_newlines(text)
    header = read_header(text)
    body = _Body(header)
    for first, lines in line_blocks(text, header.end):
        body.add(first, lines)
    del text
    return body.model(notes)


class _Body:
    """Collects the states, choices and transitions, block by block."""

    def __init__(self, header: Header) -> None:
        self.header = header
        self.states = self.choices = 0
        self.last_kind = _SKIPPED
        self.labels: dict[str, list[int]] = defaultdict(list)
        self.action_codes: dict[str, int] = defaultdict(itertools.count().__next__)
        self.indices: dict[str, list[Ints]] = defaultdict(lambda: [np.zeros(0, dtype=np.int32)])
        self.ends: list[tuple[Floats, Floats]] = [(np.zeros(0), np.zeros(0))]
        self.state_rewards: list[Floats] = []
        self.choice_rewards: list[Floats] = []
        self.reward_count = 0  # set by the first bracket
        self.comments = Comments()

    def add(self, first: int, lines: list[str]) -> None:
        starts = np.array(lines, dtype="U2")
        kinds = np.select(
            [(starts == "") | (starts == "//"), starts == "st", starts == "ac"],
            [_SKIPPED, _STATE_LINE, _ACTION_LINE],
            _TRANSITION_LINE,
        )

        def of_kind(kind: int) -> tuple[list[str], LineName]:
            numbers = first + np.flatnonzero(kinds == kind)
            return list(itertools.compress(lines, (kinds == kind).tolist())), lambda k: f"line {numbers[k]}"

        self._check_order(kinds, first, lines)
        state = self.states - 1 + np.cumsum(kinds == _STATE_LINE, dtype=np.int32)
        choice = self.choices - 1 + np.cumsum(kinds == _ACTION_LINE, dtype=np.int32)
        self.indices["pair_state"].append(state[kinds == _ACTION_LINE])
        self.indices["pair"].append(choice[kinds == _TRANSITION_LINE])
        comments = np.flatnonzero(starts == "//")
        texts = list(map(lines.__getitem__, comments.tolist()))
        has_values = np.array(texts, dtype="U3") == "//["
        self.comments.add(list(itertools.compress(texts, has_values.tolist())), state[comments[has_values]])
        self._add_states(*of_kind(_STATE_LINE))
        self._add_choices(*of_kind(_ACTION_LINE))
        self._add_transitions(*of_kind(_TRANSITION_LINE))

    def _check_order(self, kinds: Ints, first: int, lines: list[str]) -> None:
        """A choice needs a state above it, and a transition a choice."""
        used = np.flatnonzero(kinds)
        sequence = np.append(self.last_kind, kinds[used])
        early = used[np.diff(sequence) > 1]
        if early.size:
            raise ModelError(
                f"line {first + early[0]}: {quoted(lines[early[0]])} is out of place. "
                "Each 'state' line is followed by 'action' lines, and each of those by its transitions."
            )
        self.last_kind = int(sequence[-1])

    def _add_states(self, lines: list[str], line: LineName) -> None:
        matches = _matches(_STATE, lines, line, "state 0 [rewards] labels")
        numbers = parse_indices(
            [m[1] for m in matches], self.header.states, lambda k: f"{line(k)}: the state"
        )
        wrong = np.flatnonzero(numbers != self.states + np.arange(len(lines)))
        if wrong.size:
            raise ModelError(
                f"{line(wrong[0])}: state {numbers[wrong[0]]} stands where state {self.states + wrong[0]} "
                "should. States run 0, 1, 2, ... without gaps."
            )
        details = Coded.of(match[2] for match in matches)
        texts, first_line = _distinct(details, line)
        parts = _matches(_STATE_DETAILS, texts, first_line, "[rewards] labels")
        self.state_rewards.append(self._rewards([part[2] for part in parts], first_line)[details.codes])
        labels = [_labels(f"{part[1]} {part[3]}") for part in parts]
        labelled_states = np.flatnonzero(np.array(list(map(bool, labels)), dtype=bool)[details.codes])
        for k, code in zip(labelled_states.tolist(), details.codes[labelled_states].tolist(), strict=True):
            for label in labels[code]:
                self.labels[label].append(self.states + k)
        self.states += len(lines)

    def _add_choices(self, lines: list[str], line: LineName) -> None:
        choices = Coded.of(lines)
        texts, first_line = _distinct(choices, line)
        matches = _matches(_ACTION, texts, first_line, "action name [rewards]")
        codes = np.array([self.action_codes[match[1]] for match in matches], dtype=np.int32)
        self.indices["action"].append(codes[choices.codes])
        self.choice_rewards.append(self._rewards([m[2] for m in matches], first_line)[choices.codes])
        self.choices += len(lines)

    def _add_transitions(self, lines: list[str], line: LineName) -> None:
        if set(map(operator.methodcaller("count", ":"), lines)) - {1}:
            bad = next(k for k, text in enumerate(lines) if text.count(":") != 1)
            raise ModelError(f"{line(bad)}: {quoted(lines[bad])} is not like 'successor : probability'.")
        fields = ":".join(lines).split(":") if lines else []
        self.ends.append(self._intervals(fields[1::2], lambda k: f"{line(k)}: the probability"))
        successors = parse_indices(fields[::2], self.header.states, lambda k: f"{line(k)}: the successor")
        self.indices["successor"].append(successors)

    def _rewards(self, brackets: list[str | None], line: LineName) -> Floats:
        """One row for each bracket; a missing bracket means zeros."""
        rows = [k for k, bracket in enumerate(brackets) if bracket]
        filled = [_BETWEEN_REWARDS.split(bracket) for bracket in brackets if bracket]
        if not rows:
            return np.zeros((len(brackets), 0))
        widths = np.array(list(map(len, filled)))
        width = self.reward_count = self.reward_count or max(int(widths[0]), len(self.header.reward_names))
        check_columns(width, self.choices + self.states + len(brackets), "reward models")
        if (widths != width).any():
            bad = int(np.argmax(widths != width))
            raise ModelError(
                f"{line(rows[bad])}: it has {widths[bad]} rewards. Give one for each of {width}."
            )
        rewards = np.zeros((len(brackets), width))
        texts = list(itertools.chain.from_iterable(filled))
        ends = self._intervals(texts, lambda k: f"{line(rows[k // width])}: a reward")
        rewards[rows] = labelled.single_rewards(*ends).reshape(-1, width)
        return rewards

    def _intervals(self, texts: list[str], what: LineName) -> tuple[Floats, Floats]:
        if placeholders := self.header.placeholders:
            texts = [placeholders.get(text.strip(), text) for text in texts]
        return parse_intervals(texts, what)

    def model(self, notes: tuple[str, ...]) -> labelled.LabelledModel:
        header = self.header
        index = {
            key: np.concatenate(self.indices[key]) for key in ("pair_state", "pair", "action", "successor")
        }
        idle = self.states - len(np.unique(index["pair_state"]))  # Storm counts an empty choice for each
        if self.states != header.states or header.choices not in (None, self.choices, self.choices + idle):
            promised = f"{header.states:,} states" + (
                f" and {header.choices:,} choices" if header.choices else ""
            )
            raise ModelError(
                f"the header promises {promised}, but the file has {self.states:,} states and "
                f"{self.choices:,} choices. It may be cut short: export it again."
            )
        ends = np.searchsorted(index["pair"], np.arange(self.choices + 1))
        lower, upper = map(np.concatenate, zip(*self.ends, strict=True))
        entries = (lower, index["successor"], ends)
        names = header.names_for(self.reward_count)
        width = len(names)
        check_columns(width, self.choices + self.states, "reward models")
        per_state, per_choice = (
            np.concatenate([np.pad(block, ((0, 0), (0, width - block.shape[1]))) for block in blocks])
            for blocks in (self.state_rewards, self.choice_rewards)
        )
        with np.errstate(over="ignore"):  # validation refuses the result
            rewards = per_choice + per_state[index["pair_state"]]
        decode = _unescaped if header.stated else str
        names = labelled.reward_names(map(decode, names))
        return labelled.LabelledModel(
            transitions=sp.csr_array(entries, shape=(self.choices, self.states)),
            pair_state=index["pair_state"],
            actions=Coded(index["action"], [_action_name(name, decode) for name in self.action_codes]),
            labels={decode(label): members for label, members in self.labels.items()},
            rewards=dict(zip(names, rewards.T, strict=True)),
            state_rewards=dict(zip(names, per_state.T, strict=True)),
            upper=None if np.array_equal(lower, upper) else upper,
            notes=notes,
            stated=header.stated,
            origin=Origin(self.comments.variables(self.states)),
        )


def _distinct(coded: Coded, line: LineName) -> tuple[list[str], LineName]:
    """The distinct texts, and the line on which each first stands."""
    return list(map(str, coded.names)), lambda k: line(int(np.argmax(coded.codes == k)))


def _matches(pattern: re.Pattern[str], texts: list[str], line: LineName, form: str) -> list[re.Match[str]]:
    matches = list(itertools.takewhile(bool, map(pattern.fullmatch, texts)))
    if len(matches) < len(texts):
        raise ModelError(f"{line(len(matches))}: {quoted(texts[len(matches)])} is not like {form!r}.")
    return matches  # type: ignore[return-value]


def _labels(text: str) -> list[str]:
    if text.startswith("!"):
        raise labelled.unsupported("a continuous-time model (CTMC): its states have exit rates")
    if text.startswith("{"):
        raise labelled.unsupported("a POMDP: its states have observations")
    return list(dict.fromkeys(in_quotes or bare for in_quotes, bare in _LABEL.findall(text)))


def _action_name(name: str, decode: Callable[[str], str]) -> Hashable:
    if re.fullmatch(r"0|[1-9][0-9]{0,8}", name):
        return int(name)
    return None if name == "__NOLABEL__" else decode(name)


def _unescaped(token: str) -> str:
    """Undo the percent-encoding of our own files, in which a lone % is the empty name."""
    return "" if token == "%" else unquote(token)
