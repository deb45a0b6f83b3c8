"""The variables in the labels of states: the items of a tuple, or the numbers and words of a text."""

import re
from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from safedp_opt._model.indexed import Indexed
from safedp_opt._model.labels import Coded
from safedp_opt._model.variable import Variable, combined

_NUMBER = re.compile(r"((?:(?<![\w.])-)?[0-9]{1,15}(?:\.[0-9]{1,17})?)")
_FLOAT = re.compile(r"[-+]?[0-9]{1,15}(\.[0-9]*)?([eE][-+]?[0-9]{1,2})?")
_GROUPED = re.compile(r"(?<![0-9.])[1-9][0-9]{0,2}([,' \u00a0\u202f\u2019])[0-9]{3}(?:\1[0-9]{3})*(?![0-9])")
_WORD = re.compile(r"[^\W\d]+")
_ASSIGNMENT = re.compile(r"([^\W\d]\w*) ?= ?(?:'([^']*)'|([^\s,;&()'=]+))")
_AROUND_ASSIGNMENTS = re.compile(r"(?:\w*\()?[\s,;&]*\)?")
_MOST_WORDINGS = 40


def from_labels(mdp: Indexed) -> list[Variable]:
    """States whose labels are not of the commonest form, such as "broken" among numbers, get no value."""
    if isinstance(mdp.states, range):
        return [Variable.of_numbers("state", np.arange(mdp.states.start, mdp.states.stop, mdp.states.step))]
    labels = list(map(_assigned, _ungrouped(mdp.states)))
    parts = list(map(_parts, labels))
    fields = [getattr(label, "_fields", ()) for label in labels]
    forms = Coded.of(zip(map(type, parts), map(len, parts), map(frozenset, fields), strict=True)).codes
    fits = forms == np.bincount(forms[mdp.is_running]).argmax()
    fitting = np.flatnonzero(fits).tolist()
    columns, titles = list(zip(*(parts[state] for state in fitting), strict=True)), fields[fitting[0]]
    if isinstance(parts[fitting[0]], list):
        variables = _from_texts(columns[::2], columns[1::2])
    elif len(titles) == len(columns):  # labels may list their names in any order
        values = [dict(zip(fields[state], parts[state], strict=True)) for state in fitting]
        variables = [_named(title, [own[title] for own in values]) for title in titles]
    else:
        variables = list(map(Variable.of_values, _unnamed(len(columns)), columns))
    variables = _without_echoes(variables)
    if len(variables) > 1 and variables[0].name in ("r", "row"):
        variables[:2] = variables[1], replace(variables[0], downwards=True)
    return [variable.at(np.where(fits, np.cumsum(fits) - 1, -1)) for variable in variables]


def _ungrouped(labels: Sequence[Hashable]) -> Sequence[Hashable]:
    """With "$1,500" as "$1500". Not if the mark also parts numbers, as in "3,100" beside "3,99"."""
    texts = [label for label in labels if isinstance(label, str)]
    found = [match for text in texts if (match := _GROUPED.search(text))]
    if not found:
        return labels
    mark = found[0][1]

    def joined(text: str) -> str:
        return _GROUPED.sub(lambda match: match[0].replace(mark, ""), text)

    parting = re.compile(f"[0-9]{mark}[0-9]")
    if any(parting.search(joined(text)) for text in texts):
        return labels
    # Pairs such as "3,100" and "4,200" have none of these signs of an amount.
    has_small = any(_NUMBER.search(text) and not parting.search(text) for text in texts)
    if not (has_small or any(f"{mark}0" in x[0] or re.search("[$€£¥₹]", x.string) for x in found)):
        return labels
    return [joined(label) if isinstance(label, str) else label for label in labels]


def _without_echoes(variables: list[Variable]) -> list[Variable]:
    """A number that goes one to one with an earlier one, as in "age 20-24", would only draw a diagonal."""

    def echoes(later: Variable, earlier: Variable) -> bool:
        alike = len(later.occurring) == len(earlier.occurring)
        numeric = later.numbers is not None and earlier.numbers is not None
        return alike and numeric and combined([earlier, later]).size == len(later.occurring) > 2

    return [v for k, v in enumerate(variables) if not any(echoes(v, other) for other in variables[:k])]


class _Assigned(tuple[Any, ...]):
    """Values with names, as in a named tuple."""

    _fields: tuple[str, ...]


def _assigned(label: Hashable) -> Hashable:
    """The values in a text such as "q1=3, q2=4" or "Cell(x=1, wind='calm')". Any other label is kept."""
    found = _ASSIGNMENT.findall(label) if isinstance(label, str) and "=" in label else []
    names = tuple(name for name, *_ in found)
    if (
        not found
        or len(set(names)) < len(names)
        or not _AROUND_ASSIGNMENTS.fullmatch(_ASSIGNMENT.sub("", str(label)))
    ):
        return label
    values = _Assigned(bare or text for _, text, bare in found)
    values._fields = names
    return values


def _named(title: str, values: list[Any]) -> Variable:
    """Texts are numbers if all of them are."""
    are_numerals = all(isinstance(value, str) and _FLOAT.fullmatch(value) for value in values)
    return Variable.of_values(title, list(map(float, values)) if are_numerals else values)


def _parts(label: Hashable) -> tuple[Any, ...] | list[str]:
    """A tuple's items; or else texts and numbers by turns."""
    return tuple(_flattened(label)) if isinstance(label, tuple) else _NUMBER.split(str(label))


def _flattened(items: tuple[Any, ...]) -> Iterator[Any]:
    for item in items:
        yield from _flattened(item) if isinstance(item, tuple) else [item]


def _unnamed(count: int) -> list[str]:
    return ["state"] if count == 1 else [f"state[{k}]" for k in range(count)]


def _from_texts(texts: Sequence[Sequence[str]], numbers: Sequence[Sequence[str]]) -> list[Variable]:
    """In "km 3 charge 5 calm", each number goes by the word before it, and the rest is one more variable."""
    codes, wordings = Coded.of(zip(*texts, strict=True))
    if not numbers or len(wordings) > _MOST_WORDINGS:
        return []
    words = [[_WORD.findall(text) for text in wording] for wording in wordings]  # type: ignore[attr-defined]
    variables = []
    for k, (title, column) in enumerate(zip(_unnamed(len(numbers)), numbers, strict=True)):
        if len(before := Counter(tuple(own[k][-1:]) for own in words)) == 1 and () not in before:
            title, *_ = [own[k].pop() for own in words]
        variables.append(Variable.of_numbers(title, np.array(column, dtype=float)))
    rests = [[word for part in own for word in part] for own in words]
    # "low after stroke" goes beside "high after stroke"
    heads, tails = (
        Coded.of(tuple(rest[part]) for rest in rests).codes for part in (slice(1), slice(1, None))
    )
    order = np.lexsort((heads, tails))
    merged, names = Coded.of(" ".join(rests[k]) or "-" for k in order.tolist())
    return [*variables, Variable.of_names("", merged[np.argsort(order)][codes], names)]
