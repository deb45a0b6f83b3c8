"""Expressions in PRISM's syntax, evaluated at all states at once: `level<2 & !"open"`."""

import re
from collections.abc import Callable, Mapping
from fractions import Fraction
from functools import reduce
from typing import Any

import numpy as np

from safedp_opt._model.errors import ModelError, listed, nearest, quoted
from safedp_opt._model.origin import Origin
from safedp_opt._model.types import Mask

TOKEN = re.compile(
    r'\s*("[^"]*"|(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|[^\W\d][\w.]*|<=>|=>|[<>!=]=|[-+*/%^()<>=!&|?:,])'
)
_TRUTH, _NUMBER, _EITHER = "true or false", "a number", ""

# By rising precedence, as in PRISM: what each takes, and what it does. Division is never rounded.
_LEVELS: list[dict[str, tuple[str, np.ufunc]]] = [
    {"=>": (_TRUTH, np.less_equal)},
    {"<=>": (_TRUTH, np.equal), "xor": (_TRUTH, np.not_equal)},
    {"|": (_TRUTH, np.logical_or)},
    {"&": (_TRUTH, np.logical_and)},
    {"=": (_EITHER, np.equal), "==": (_EITHER, np.equal), "!=": (_EITHER, np.not_equal)},
    {
        "<": (_NUMBER, np.less),
        "<=": (_NUMBER, np.less_equal),
        ">": (_NUMBER, np.greater),
        ">=": (_NUMBER, np.greater_equal),
    },
    {"+": (_NUMBER, np.add), "-": (_NUMBER, np.subtract)},
    {"*": (_NUMBER, np.multiply), "/": (_NUMBER, np.divide), "%": (_NUMBER, np.mod)},
    {"^": (_NUMBER, np.power)},
]
_LEVEL = {operator: level for level, operators in enumerate(_LEVELS) for operator in operators}
FUNCTIONS: dict[str, tuple[int | None, Callable[..., Any]]] = {
    "min": (None, lambda *terms: reduce(np.minimum, terms)),
    "max": (None, lambda *terms: reduce(np.maximum, terms)),
    "floor": (1, np.floor),
    "ceil": (1, np.ceil),
    "round": (1, lambda x: np.floor(x + 0.5)),
    "sin": (1, np.sin),
    "cos": (1, np.cos),
    "pow": (2, np.power),
    "mod": (2, np.mod),
    "log": (2, lambda x, base: np.log2(x) / np.log2(base)),
}
_FRACTION = re.compile(r'"[^"]*"|(?<![\w.])(\d+/[1-9]\d*)')
_MODULO = re.compile(r"\(\((.+?) >= 0\) \? \(\1 % (.+?)\) : \(\(\1 % \2\) \+ \2\)\)")
_LARGEST_WHOLE = 2**53  # doubles hold every integer up to here


def looks_like_expression(name: object, origin: Origin) -> bool:
    """Whether a name that is no state's and no set's deserves to be read as one."""
    if not isinstance(name, str):
        return False
    if name in origin.variables or name in _definitions(origin):
        return True
    return bool(re.search('[=<>!&|"(]' if origin.variables else r'[!&|"]|^\((true|false)\)$', name))


def from_storm(text: str) -> str:
    """Storm prints 0.1 as 1/10, without brackets, and mod(a, b) by C's remainder. This undoes both."""
    text = _FRACTION.sub(lambda found: repr(float(Fraction(found[1]))) if found[1] else found[0], text)
    while " % " in text and (shorter := _MODULO.sub(r"(\1 % \2)", text)) != text:
        text = shorter
    return text


def states_where(text: str, origin: Origin, labels: Mapping[str, Mask], size: int) -> Mask:
    """A name is a variable, else a constant or formula, else a label. In double quotes it is a label."""
    return np.array(np.broadcast_to(_value(text, origin, labels, _TRUTH), size))


def constant_value(text: str, origin: Origin) -> float:
    if (value := _value(text, origin, {}, _NUMBER)).ndim:
        raise ModelError(f"{quoted(text)} depends on the state. Give a constant.")
    return float(value)


def type_of(name: str, origin: Origin, labels: Mapping[str, Mask]) -> str | None:
    """bool, int or double; None if the name is unknown."""
    if name not in origin.variables and name not in _definitions(origin) and name not in labels:
        return None
    value = _value(name, origin, labels, _EITHER)
    return "bool" if _kind(value) == _TRUTH else "int" if (value == np.floor(value)).all() else "double"


def _value(text: str, origin: Origin, labels: Mapping[str, Mask], kind: str) -> Any:
    try:
        with np.errstate(all="ignore"):
            return _checked(_Reader(text, origin, labels, {}).whole(), kind, "the whole")
    except RecursionError:
        raise ModelError(f"the expression {quoted(text)} is nested too deeply. Simplify it.") from None
    except ModelError as error:
        raise ModelError(f"in the expression {quoted(text)}, {error}") from None


def _definitions(origin: Origin) -> Mapping[str, str]:
    return origin.source.definitions if origin.source else {}


def unknown_variable(name: str, origin: Origin, labels: Mapping[str, Mask]) -> ModelError:
    known = f"The variables are {listed(origin.variables, 30)}." if origin.variables else "The file has none."
    return ModelError(
        f"{quoted(name)} is no variable.{nearest(name, [*origin.variables, *_definitions(origin), *labels])} "
        f"{known} Labels, in double quotes: {listed(labels, 20) or 'none'}."
    )


def _kind(value: Any) -> str:
    return _TRUTH if value.dtype == bool else _NUMBER


def _checked(value: Any, kind: str, place: str) -> Any:
    if kind not in (_EITHER, _kind(value)):
        raise ModelError(f"{place} must be {kind}, and is {_kind(value)}. Check the brackets.")
    return value


class _Reader:
    """Precedence climbing, which evaluates as it reads. Numbers are doubles, so none wraps round."""

    def __init__(self, text: str, origin: Origin, labels: Mapping[str, Mask], known: dict[str, Any]) -> None:
        self.origin, self.labels, self.known = origin, labels, known
        if stray := TOKEN.sub("", text).strip():
            raise ModelError(f"{quoted(stray[0])} has no meaning. Use PRISM's operators, such as =, & and !.")
        self.tokens = ["", *reversed(TOKEN.findall(text))]

    def whole(self) -> Any:
        value = self._choice()
        self._expect("")
        return value

    def _skip(self, token: str) -> bool:
        if found := self.tokens[-1] == token:
            self.tokens.pop()
        return found

    def _expect(self, token: str) -> None:
        if not self._skip(token):
            raise self._surprise(quoted(token) if token else "an operator")

    def _surprise(self, wanted: str) -> ModelError:
        place = f"before {quoted(self.tokens[-1])}" if self.tokens[-1] else "at the end"
        return ModelError(f"{wanted} is missing {place}.")

    def _choice(self) -> Any:
        value = self._operations(0)
        if not self._skip("?"):
            return value
        condition, then = _checked(value, _TRUTH, "what stands before '?'"), self._choice()
        self._expect(":")
        return np.where(condition, then, _checked(self._choice(), _kind(then), "what follows ':'"))

    def _operations(self, lowest: int) -> Any:
        left = self._operand()
        while (level := _LEVEL.get(self.tokens[-1], -1)) >= lowest:
            kind, apply = _LEVELS[level][operator := self.tokens.pop()]
            sides, place = (left, self._operations(level + (operator != "=>"))), f"each side of {operator!r}"
            left = apply(*(_checked(side, kind or _kind(left), place) for side in sides))
        return left

    def _operand(self) -> Any:
        if self._skip("!"):
            return ~_checked(self._operations(_LEVEL["="]), _TRUTH, "what follows '!'")
        if self._skip("-"):
            return -_checked(self._operand(), _NUMBER, "what follows '-'")
        if self._skip("("):
            value = self._choice()
            self._expect(")")
            return value
        if not re.match(r'[\w."]', self.tokens[-1]):
            raise self._surprise("a name or a number")
        token = self.tokens.pop()
        if token[0] in "0123456789.":
            return np.float64(token)
        if token in FUNCTIONS and self._skip("("):
            return self._call(token)
        if token not in self.known:
            self.known[token] = self._look_up(token)
        return self.known[token]

    def _call(self, name: str) -> Any:
        (count, apply), terms = FUNCTIONS[name], [self._choice()]
        while self._skip(","):
            terms.append(self._choice())
        self._expect(")")
        if count not in (None, len(terms)):
            raise ModelError(f"{name} takes {count} argument(s), not {len(terms)}.")
        return apply(*(_checked(term, _NUMBER, f"each argument of {name}") for term in terms))

    def _look_up(self, name: str) -> Any:
        if name in ("true", "false"):
            return np.bool_(name == "true")
        if (values := self.origin.variables.get(name)) is not None:
            if values.dtype.kind in "iu" and np.abs(values.astype(float)).max() >= _LARGEST_WHOLE:
                raise ModelError(f"{quoted(name)} has values too large to compare exactly. Use a label.")
            return values if values.dtype == bool else values.astype(float)
        if (text := _definitions(self.origin).get(name)) is not None:
            return _Reader(from_storm(text), self.origin, self.labels, self.known).whole()
        if (label := name.strip('"')) in self.labels:
            return self.labels[label]
        if label == name:
            raise unknown_variable(name, self.origin, self.labels)
        known = listed(self.labels, 20) or "none"
        raise ModelError(f"{quoted(label)} is no label.{nearest(label, self.labels)} The labels: {known}.")
