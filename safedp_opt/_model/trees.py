"""A policy as a decision tree, whose leaves may mix actions."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from safedp_opt._model.arrays import firsts
from safedp_opt._model.errors import ModelError, quoted
from safedp_opt._model.types import Floats, Ints, Mask
from safedp_opt._model.variable import Variable

_MOST_RULES = 100
_ALWAYS = "always"


def check_rule_count(max_rules: object) -> None:
    if not isinstance(max_rules, Integral) or not 1 <= int(max_rules) <= _MOST_RULES:
        raise ModelError(
            f"the number of rules is {quoted(max_rules)}. It must be a whole number from 1 to {_MOST_RULES}."
        )


class Test(NamedTuple):
    """Whether a variable's code is at most `code`; or, if its values are names, is `code`."""

    variable: int
    code: int
    answer: bool


Path = tuple[Test, ...]
"""The tests from the root to a leaf."""


def passing(path: Path, variables: Sequence[Variable], count: int) -> Mask:
    """Marks those of the variables' `count` items that end in the leaf."""
    passes = np.ones(count, dtype=bool)
    for k, code, answer in path:
        codes = variables[k].codes
        passes &= (codes == code if variables[k].numbers is None else codes <= code) == answer
    return passes


def leaves_of(paths: Sequence[Path], variables: Sequence[Variable], count: int) -> Ints:
    leaf = np.zeros(count, dtype=np.intp)
    for k, path in enumerate(paths):
        leaf[passing(path, variables, count)] = k
    return leaf


class Menu:
    """The actions that some states have, and so what a tree's `shares`, by leaf and action, mean there.

    A state that lacks the action which is drawn takes its *fallback*: its action of least code.
    """

    def __init__(self, owner: Ints, action: Ints) -> None:
        """Both are by pair, sorted by state. Arrays by state leave out the states that have no pair."""
        self._first = firsts(owner)
        self._owner, self._action = np.cumsum(np.diff(owner, prepend=owner[:1]) > 0), action
        self.fallback: Ints = np.lexsort((action, owner))[self._first]
        """By state, as a pair."""

    def lacks(self, shares: Floats, leaf: Ints) -> Mask:
        """Marks the states that lack an action of their `leaf`."""
        has = np.add.reduceat(shares[leaf[self._owner], self._action] > 0, self._first)
        return np.asarray(has < np.count_nonzero(shares, axis=1)[leaf])

    def probabilities(self, shares: Floats, leaf: Ints) -> Floats:
        """By pair."""
        own = shares[leaf[self._owner], self._action]
        own[self.fallback] += self.lacks(shares, leaf) * np.maximum(1 - np.add.reduceat(own, self._first), 0)
        return np.asarray(own)

    def slopes(self, gradient: Floats, leaf: Ints, shape: tuple[int, ...]) -> Floats:
        """Turn a gradient in the `probabilities` into one in the shares, which have this `shape`."""
        default, cell = gradient[self.fallback], leaf[self._owner] * shape[1] + self._action
        beyond = np.bincount(cell, gradient - default[self._owner], shape[0] * shape[1]).reshape(shape)
        return np.asarray(beyond + np.bincount(leaf, default, shape[0])[:, None], dtype=float)


def pruned(paths: Sequence[Path], shares: Floats) -> tuple[list[Path], Floats]:
    """Merge sibling leaves that act alike. The leaves come in depth-first order."""
    kept: list[tuple[Path, Floats]] = []
    for path, own in zip(paths, shares, strict=True):
        while kept and kept[-1][0][:-1] == path[:-1] and np.array_equal(kept[-1][1], own):
            path = kept.pop()[0][:-1]
        kept.append((path, own))
    return [path for path, _ in kept], np.array([own for _, own in kept])


def condition(path: Path, variables: Sequence[Variable], members: Mask) -> str:
    """The path in words, such as "2 < x <= 5 and wind is 'calm'". `members` marks the leaf's items."""
    parts = []
    for k in dict.fromkeys(test.variable for test in path):
        variable, codes = variables[k], np.unique(variables[k].codes[members]).tolist()
        yes, no = ([t.code for t in path if t.variable == k and t.answer == side] for side in (True, False))
        if variable.numbers is not None and codes == [-1]:
            parts.append(f"{variable.name} is undefined")
        elif variable.numbers is not None:
            parts.append(_range(variable, max(no, default=-1), min(yes, default=None), lacks=-1 in codes))
        elif len(codes) == 1 and codes[0] >= 0:
            parts.append(f"{variable.name} is {variable.text(codes[0])!r}")
        else:
            names = ", ".join(repr(variable.text(code)) for code in no)
            parts.append(f"{variable.name} is {'not' if len(no) == 1 else 'none of'} {names}")
    return " and ".join(parts) or _ALWAYS


def _range(variable: Variable, above: int, most: int | None, lacks: bool) -> str:
    """The codes over `above`, up to `most`. An item that `lacks` the variable has the code −1."""
    name = variable.name
    if most is None:
        return f"{name} > {variable.text(above)}" if above >= 0 else f"{name} is defined"
    if most < 0:
        return f"{name} is undefined"
    if most == above + 1 and above >= 0:
        return f"{name} = {variable.text(most)}"
    text = f"{variable.text(above)} < " * (above >= 0) + f"{name} <= {variable.text(most)}"
    return f"({text} or {name} is undefined)" if lacks else text


class Leaf(NamedTuple):
    condition: str
    actions: dict[Hashable, float]
    states: int
    """The number of the user's states with a choice that it covers."""
    share: float
    """Of the policy's choices that fall to it."""

    def action_words(self) -> str:
        """Each probability has all its digits."""
        if len(self.actions) == 1:
            return repr(str(*self.actions))
        return " or ".join(f"{str(action)!r} ({share!r})" for action, share in self.actions.items())

    def sentence(self) -> str:
        return (
            f"{_ALWAYS if self.condition == _ALWAYS else f'if {self.condition} then'} {self.action_words()}"
        )


@dataclass(frozen=True)
class Tree:
    """A checked tree as people read it."""

    leaves: tuple[Leaf, ...]
    remarks: tuple[str, ...]
    """What else a reader needs in order to follow the rules."""

    def sentences(self) -> list[str]:
        return [*(leaf.sentence() for leaf in self.leaves), *self.remarks]

    def to_dict(self) -> dict[str, Any]:
        rows = [
            leaf._asdict() | {"actions": {str(a): p for a, p in leaf.actions.items()}} for leaf in self.leaves
        ]
        return {"tree": rows, "tree_remarks": list(self.remarks)}
