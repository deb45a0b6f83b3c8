"""A policy as a decision tree, whose leaves may mix actions."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from safedp_opt._model.errors import ModelError, listed, quoted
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


def choices(shares: Floats, leaf: Ints, owner: Ints, action: Ints) -> Floats:
    """The probability of each pair, from `shares` of shape (leaves, actions) and the `leaf` of each state.

    A state that lacks an action of its leaf takes its own first action in place of that. So a state with
    one action takes it, whatever the tree says.
    """
    probabilities = shares[leaf[owner], action]
    first = np.flatnonzero(np.diff(owner, prepend=-1))
    lacks = np.add.reduceat(probabilities > 0, first) < np.count_nonzero(shares, axis=1)[leaf[owner[first]]]
    probabilities[first] += lacks * np.maximum(1 - np.add.reduceat(probabilities, first), 0)
    return np.asarray(probabilities)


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
        variable, name = variables[k], variables[k].name or "kind"
        yes, no = ([t.code for t in path if t.variable == k and t.answer == side] for side in (True, False))
        if variable.numbers is None:
            rest = [code for code in np.unique(variable.codes[members]).tolist() if code not in no]
            is_one = len(rest) == 1 and rest[0] >= 0
            names = " or ".join(repr(variable.text(code)) for code in (rest if is_one else no))
            parts.append(f"{name} is {names}" if is_one else f"{name} is not {names}")
        else:
            lacks = bool((variable.codes[members] < 0).any())
            parts.append(_range(variable, max(no, default=-1), min(yes, default=None), lacks))
    return " and ".join(parts) or _ALWAYS


def _range(variable: Variable, above: int, most: int | None, lacks: bool) -> str:
    """The codes over `above`, up to `most`. An item that `lacks` the variable has the code −1."""
    name = variable.name
    if most is None:
        return f"{name} > {variable.text(above)}" if above >= 0 else f"it has a {name}"
    if most < 0:
        return f"it has no {name}"
    if most == above + 1 and above >= 0:
        return f"{name} = {variable.text(most)}"
    text = f"{variable.text(above)} < " * (above >= 0) + f"{name} <= {variable.text(most)}"
    return f"({text} or it has no {name})" if lacks else text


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
    fallbacks: tuple[Hashable, ...]
    """The first actions of the states that have a choice, but lack an action of their leaf."""
    has_forced_states: bool
    """Whether some state lacks an action of its leaf because it has no choice."""
    full_objective: float | None
    """That of the policy from which it was made."""

    def sentences(self) -> list[str]:
        sentences = [leaf.sentence() for leaf in self.leaves]
        if self.has_forced_states:
            sentences.append("A state with only one action takes that.")
        if self.fallbacks:
            sentences.append(
                f"A state that lacks its rule's action takes its first: {listed(self.fallbacks, 4)}."
            )
        return sentences

    def to_dict(self) -> dict[str, Any]:
        rows = [
            leaf._asdict() | {"actions": {str(a): p for a, p in leaf.actions.items()}} for leaf in self.leaves
        ]
        return {"tree": rows, "full_objective": self.full_objective}
