"""`--start x=1` is the state named x=1 if the model has one, and otherwise x with the weight 1."""

from collections.abc import Callable, Collection
from typing import Any

from safedp_opt._model.errors import ModelError, quoted
from safedp_opt._model.mdp import MDP, indexed
from safedp_opt._model.numbers import parse_number


def read_with_start(read: Callable[[Any], MDP], texts: list[str]) -> MDP:
    """The model is read again only if the first guess, that every number is a weight, was wrong."""
    doubtful = [text for text in texts if _ends_in_weight(text)]
    if not doubtful:
        return read(texts or None)
    try:
        mdp = read(_start(texts, doubtful))
    except ModelError:
        weighted = _unnamed(read(None), doubtful)
        if weighted == doubtful:
            raise
    else:
        weighted = _unnamed(mdp, doubtful)
        if weighted == doubtful:
            return mdp
    return read(_start(texts, weighted))


def _ends_in_weight(text: str) -> bool:
    name, _, weight = text.rpartition("=")
    try:
        parse_number(weight, "")
    except ModelError:
        return False
    return bool(name)


def _unnamed(mdp: MDP, texts: list[str]) -> list[str]:
    return [text for text in texts if indexed(mdp).index.find(text) is None]


def _start(texts: list[str], weighted: Collection[str]) -> list[str] | dict[str, str]:
    if not weighted:
        return texts
    weights: dict[str, str] = {}
    for text in texts:
        name, weight = text.rsplit("=", 1) if text in weighted else (text, "1")
        if name in weights:
            raise ModelError(f"--start names {quoted(name)} twice. Keep one.")
        weights[name] = weight
    return weights
