"""The syntax of properties: PRISM's, and the few additions with which Storm prints those of a JANI file.

Storm's own parser is not used, because it groups expressions unlike PRISM's.
"""

import re
from typing import NamedTuple

from safedp_opt._model import syntax
from safedp_opt._model.errors import ModelError, quoted
from safedp_opt._model.syntax import Tokens

_SUPPORTED = (
    "Supported: P over F, G and U; R over C, S and F; T over F; the same within <=k steps; "
    'P also within bounds on rewards, as in F{"fuel"}<=30; '
    "and multi(...) of these."
)
_OPERATOR = re.compile(r"([PRT])((?:min|max){0,2})")
_TEMPORAL = re.compile(r"([FGUC])(?:steps|time|rew)?")
_AVERAGE = ("S", "LRA", "MP")
_COMPARISONS = ("<", "<=", ">", ">=")
_QUOTED = re.compile(r'"[^"]*"')
_UNSUPPORTED = {
    r"^(S|LRA)(min|max)?\b": "the operator S or LRA over states (use a reward, and R [S])",
    r"^<<": "the operator << >> of games",
    r"^(multilex|quantile|[AE])\b": "the operator {0}",
    r"\[.*\|\|": "a conditional probability, ||,",
    r"\[[^]]*\b([PRTS]|LRA)(\{.*\})?(min|max)?\s*(=\s*\?|[<>]=?[^][]*)\s*\[": "an operator nested in another",
    r"\[[^]]*\b([XW])\b|\[[^]]*[\w)\"]\s+(R)\b": "the operator {0}",
    r"\[\s*I\s*=": "the instantaneous reward, I=,",
    r"\[\s*C.*discount": "a discounted reward (use --discount with --minimize)",
    r"\[[^]]*(?<![FGUC^w,\]])\{[^]]*\]": "a filter in braces (leave it out, and give its states by --start)",
    r"\[[^]]*\b[FGU]\b[^]]*\b[FGU]\b|\[[^]]*[!&|][\s(]*[FG]\b": "a path formula nested in another",
}
"""Patterns that explain why a property did not parse."""


class RewardBound(NamedTuple):
    reward: str
    accumulated: tuple[str, ...] | None
    comparison: str
    amount: str


class Path(NamedTuple):
    """What stands in an operator's square brackets. Every expression is fully bracketed text."""

    kind: str
    """F, G, U, C or S."""
    left: str = "true"
    right: str = ""
    steps: str | None = None
    """The most steps that count."""
    accumulated: tuple[str, ...] | None = None
    """In a JANI property, the parts of the reward that count."""
    bounds: tuple[RewardBound, ...] = ()


class Formula(NamedTuple):
    """One P, R or T operator."""

    letter: str
    reward: str | None
    """A name in double quotes, or an expression for a position."""
    direction: str | None
    """min or max."""
    comparison: str
    """=?, or <, <=, > or >=."""
    threshold: str
    path: Path
    path_text: str
    """As written."""
    nature: str | None = None
    """The second of two senses, as in Pmaxmin."""


class Filter(NamedTuple):
    function: str
    states: str


class Property(NamedTuple):
    formulas: list[Formula]
    is_multi: bool
    filter: Filter | None = None


def unsupported(what: str) -> ModelError:
    return ModelError(f"{what} is not supported. {_SUPPORTED}")


def parse(text: str) -> Property:
    tokens = Tokens(text)
    try:
        parsed = _filtered(tokens) if tokens.skip("filter") else _unfiltered(tokens)
        if tokens.peek():
            raise ModelError(f"{quoted(tokens.peek())} cannot follow the property.")
    except ModelError as error:
        for pattern, what in _UNSUPPORTED.items():
            if found := re.search(pattern, _QUOTED.sub('""', text)):
                raise unsupported(what.format(*filter(None, found.groups()))) from None
        raise ModelError(f"{error} {_SUPPORTED}") from None
    return parsed


def _filtered(tokens: Tokens) -> Property:
    tokens.expect("(")
    function = tokens.take()
    tokens.expect(",")
    inner = _unfiltered(tokens)
    states = _expression(tokens) if tokens.skip(",") else "true"
    tokens.expect(")")
    return inner._replace(filter=Filter(function, states))


def _unfiltered(tokens: Tokens) -> Property:
    if tokens.skip("("):
        inner = _unfiltered(tokens)
        tokens.expect(")")
        return inner
    if not tokens.skip("multi"):
        return Property([_formula(tokens)], is_multi=False)
    tokens.expect("(")
    formulas = [_formula(tokens)]
    while tokens.skip(","):
        formulas.append(_formula(tokens))
    tokens.expect(")")
    return Property(formulas, is_multi=True)


def _formula(tokens: Tokens) -> Formula:
    if not (operator := _OPERATOR.fullmatch(tokens.peek())):
        raise tokens.missing("P, R or T")
    tokens.take()
    letter, senses, reward = operator[1], operator[2], None
    if letter == "R" and tokens.skip("{"):
        reward = _expression(tokens)
        tokens.expect("}")
    if not senses and _OPERATOR.fullmatch(letter + tokens.peek()):
        senses = tokens.take()
    if tokens.peek() in _COMPARISONS:
        comparison, threshold = tokens.take(), _expression(tokens)
    elif tokens.skip("=") and tokens.skip("?"):
        comparison, threshold = "=?", "0"
    else:
        raise tokens.missing("=? or a threshold such as <=0.1")
    tokens.expect("[")
    begin, path = tokens.offset, _path(tokens)
    written = tokens.text[begin : tokens.offset].strip()
    tokens.expect("]")
    return Formula(
        letter, reward, senses[:3] or None, comparison, threshold, path, written, senses[3:] or None
    )


def _path(tokens: Tokens) -> Path:
    if _path_is_bracketed(tokens):
        tokens.expect("(")
        path = _path(tokens)
        tokens.expect(")")
        return path
    if tokens.peek() in _AVERAGE and tokens.peek(1) in ("]", "["):
        tokens.take()
        return Path("S", accumulated=_accumulated(tokens))
    left = "true"
    if _temporal(tokens.peek()) not in ("F", "G", "C"):
        left = _expression(tokens)
        if _temporal(tokens.peek()) != "U":
            raise tokens.missing("F, G or U")
    kind, is_of_reward = _temporal(word := tokens.take()), word.endswith("rew")
    accumulated = None if is_of_reward else _accumulated(tokens)
    steps, bounds = _bounds(tokens, is_of_reward)
    return Path(kind, left, "" if kind == "C" else _expression(tokens), steps, accumulated, tuple(bounds))


def _bounds(tokens: Tokens, is_of_reward: bool) -> tuple[str | None, list[RewardBound]]:
    """As in <=5, {"fuel"}<=30,{"time"}>2 or ^{rew{"fuel"}<=30, steps<=5}."""
    steps, bounds, is_braced = list[str](), list[RewardBound](), tokens.skip("^")
    if is_braced:
        tokens.expect("{")
    while True:
        if is_of_reward or tokens.peek() == "{" or (is_braced and tokens.skip("rew")):
            bounds += _reward_bounds(tokens)
        else:
            if is_braced and tokens.peek() in ("steps", "time"):
                tokens.take()
            steps += filter(None, [_steps(tokens)])
        is_of_reward = False
        if not ((steps or bounds) and tokens.skip(",")):
            break
    if is_braced:
        tokens.expect("}")
    return (f"min({', '.join(steps)})" if len(steps) > 1 else next(iter(steps), None)), bounds


def _reward_bounds(tokens: Tokens) -> list[RewardBound]:
    """One bound, or the two of an interval. A round bracket leaves its end out."""
    accumulated = _accumulated(tokens)
    tokens.expect("{")
    if not (reward := tokens.take()).startswith('"'):
        raise ModelError("a bound needs its reward's name in double quotes.")
    tokens.expect("}")
    if tokens.peek() not in (*_COMPARISONS, "=", "[", "("):
        raise tokens.missing("a bound such as <=30")
    opening, amount = tokens.take(), _expression(tokens)
    sides = [(">=", amount), ("<=", amount)] if opening == "=" else [(opening, amount)]
    if opening in ("[", "("):
        tokens.expect(",")
        end = _expression(tokens)
        if (closing := tokens.take()) not in ("]", ")"):
            raise ModelError("an interval ends in ] or ).")
        sides = [(">=" if opening == "[" else ">", amount), ("<=" if closing == "]" else "<", end)]
    return [RewardBound(reward[1:-1], accumulated, *side) for side in sides]


def _temporal(token: str) -> str:
    """The letter of a temporal operator; empty for another token."""
    return token[0] if _TEMPORAL.fullmatch(token) else ""


def _path_is_bracketed(tokens: Tokens) -> bool:
    """Whether the next bracket encloses a path formula, as in (a U b), and not an operand, as in (a) U b."""
    depth = ahead = 0
    while token := tokens.peek(ahead):
        depth += {"(": 1, ")": -1}.get(token, 0)
        if depth <= 0:
            break
        if token in ("F", "G", "U"):
            return True
        ahead += 1
    return False


def _accumulated(tokens: Tokens) -> tuple[str, ...] | None:
    if tokens.peek(1) not in ("steps", "time", "exit", "]") or not tokens.skip("["):
        return None
    parts = []
    while tokens.peek() in ("steps", "time", "exit"):
        parts.append(tokens.take())
        tokens.skip(",")
    tokens.expect("]")
    return tuple(parts)


def _steps(tokens: Tokens) -> str | None:
    if tokens.skip("<="):
        return _expression(tokens)
    if tokens.skip("<"):
        return f"({_expression(tokens)}) - 1"
    if tokens.peek() not in ("[", ">", ">=", "="):
        return None
    if not (tokens.skip("[") and _expression(tokens) == "0"):
        raise ModelError("a lower bound on the steps is not supported, other than the 0 in [0,k].")
    tokens.expect(",")
    steps = _expression(tokens)
    tokens.expect("]")
    return steps


def _expression(tokens: Tokens) -> str:
    return syntax.bracketed(syntax.parse(tokens))
