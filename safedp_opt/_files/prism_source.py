"""A PRISM-language source, rewritten so that Storm builds the model that PRISM would.

Storm groups expressions unlike PRISM, so each is parsed here and handed over fully bracketed, with
the arithmetic of `storm_arithmetic`. Everything between the expressions is left for Storm to check, and stays
on its line.
"""

import re
from dataclasses import dataclass, field
from typing import NamedTuple

from safedp_opt._files.prism_blocks import plain_blocks, renamed_names
from safedp_opt._files.storm_arithmetic import Meaning, Names, given_constants
from safedp_opt._model import syntax
from safedp_opt._model.errors import ModelError, quoted

_COMMENT = re.compile(r'("[^"\n]*")|//[^\n]*')
_MODEL_TYPES = {
    **{name: name for name in ("mdp", "dtmc", "ctmc", "ctmdp", "ma", "pomdp", "pta", "smg")},
    "nondeterministic": "mdp",
    "probabilistic": "dtmc",
    "stochastic": "ctmc",
}
_INTEGERS = ("const", "int")
_DECLARING = (*_INTEGERS, "double", "bool", "formula")
_KEYWORDS = ("init", "endinit", "module", "endmodule", "rewards", "endrewards", "invariant")
_MODULO = "({0} - ({1} * floor({0} / {1})))"
_POWER = "(((({0} < 0) & (({1} - (2 * floor({1} / 2))) = 1)) ? -1 : 1) * (max({0}, -{0}) ^ {1}))"
_LOGARITHM = "log({0}, {1} + (0 * {0}))"
_FOR_STORM = {
    "<=>": "({0} = {1})",
    "mod": _MODULO,
    "%": _MODULO,
    "pow": _POWER,
    "^": _POWER,
    "log": _LOGARITHM,
}
"""Storm has no <=>. It takes mod(-3, 3) for 3 and pow(-3, 2) for -9, so it is given no negative base.

It also rounds a logarithm to the base 10 unlike PRISM, unless the base seems to depend on the state.
"""


@dataclass
class Program:
    text: str = ""
    """For Storm."""
    definitions: dict[str, str] = field(default_factory=dict)
    """The expression of each formula, and of each constant that has a value."""
    kinds: dict[str, str] = field(default_factory=dict)
    """For each of the definitions, the last word before its name, such as double or formula."""
    unused_constants: str = ""
    """The given values for which the source has no open constant, for Storm to refuse."""
    state_rewards: list[list[tuple[str, str]]] = field(default_factory=list)
    """For each reward structure, the guard and the amount of each of its state rewards."""


class _Written(NamedTuple):
    """An expression of the source."""

    expression: syntax.Expression
    line_breaks: int
    is_probability: bool = False
    defines_constant: bool = False


def rewrite(text: str, constants: str) -> Program:
    """`constants` are the values of those that the source leaves open, as in "N=4,p=0.1"."""
    tokens = syntax.Tokens(plain_blocks(_without_comments(text)))
    program, model_type, in_rewards = Program(), None, False
    given = given_constants(constants)
    pieces: list[str | _Written] = [tokens.text[: tokens.offset]]
    statement: list[str] = []  # its expressions and other tokens so far
    while token := tokens.peek():
        begin = tokens.offset
        if token in _MODEL_TYPES and model_type is None and not statement:
            model_type = _MODEL_TYPES[tokens.take()]
            pieces.append(tokens.text[begin + len(token) : tokens.offset])
        elif _at_expression(tokens) and not _is_renaming(statement):
            expression = _parse(tokens)
            statement.append(syntax.bracketed(expression))
            is_probability = tokens.peek() in (":", ",", "]") and "->" in statement
            line_breaks = tokens.text.count("\n", begin, tokens.offset)
            pieces.append(_Written(expression, line_breaks, is_probability, "const" in statement))
        elif token == ";" and "const" in statement and "=" not in statement and statement[-1] in given:
            value = given.pop(statement[-1])
            statement += ["=", value, tokens.take()]
            written = _Written(syntax.parse_whole(value), 0, defines_constant=True)
            pieces += [" = ", written, tokens.text[begin : tokens.offset]]
        else:
            statement.append(tokens.take())
            pieces.append(tokens.text[begin : tokens.offset])
        if token == "rewards":
            program.state_rewards.append([])
        if token in ("rewards", "endrewards"):
            in_rewards = token == "rewards"
        if token == ";":
            _record(program, statement, in_rewards)
        if token in (";", "rewards", "endrewards", "endmodule", "endinit"):
            statement = []
    program.unused_constants = ",".join(f"{name}={value}" for name, value in given.items())
    names = Names(program.definitions)
    _check_integers(program, names)
    inside = _inside_modules(program, names, renamed_names(tokens.text))
    body = "".join(
        piece if isinstance(piece, str) else _for_storm(piece, names if piece.defines_constant else inside)
        for piece in pieces
    )
    program.text = f"{model_type or 'mdp'} {body}"  # PRISM's default; Storm needs the type first
    return program


def constant_names(text: str) -> set[str]:
    return set(re.findall(r"\bconst\s+(?:(?:int|double|bool)\s+)?(\w+)", _without_comments(text)))


def _without_comments(text: str) -> str:
    return _COMMENT.sub(lambda found: found[1] or "", text)


def _at_expression(tokens: syntax.Tokens) -> bool:
    """Names that are no expression may pass for one, such as keywords, since they come out unchanged."""
    token, following = tokens.peek(), tokens.peek(1)
    is_action = (tokens.peek(-1), following) == ("[", "]")
    is_declared = tokens.peek(-1) in (*_DECLARING, "module") or is_action
    is_assigned = following == "'" or (token == "(" and tokens.peek(2) == "'")
    is_empty_update = (token, following) == ("true", "+")
    is_other = token in _KEYWORDS or token.startswith('"') or is_declared or is_assigned or is_empty_update
    return syntax.begins_expression(token) and not is_other


def _is_renaming(statement: list[str]) -> bool:
    """Whether it begins like `module b = a [`, which is followed by names and not by expressions."""
    return "module" in statement and statement[statement.index("module") + 2 :][:1] == ["="]


def _parse(tokens: syntax.Tokens) -> syntax.Expression:
    try:
        return syntax.parse(tokens)
    except ModelError as error:
        line = tokens.text.count("\n", 0, tokens.offset) + 1
        raise ModelError(f"line {line}: {error}") from None


def _for_storm(written: _Written, names: Names) -> str:
    """The expression, followed by as many line breaks as its written form had."""
    expression = names.for_storm(written.expression, written.is_probability)
    return syntax.bracketed(expression, _FOR_STORM) + ("\n" * written.line_breaks or " ")


def _inside_modules(program: Program, names: Names, renamed: set[str]) -> Names:
    """A constant that is renamed has another value in the module's copy, so Storm must look it up."""
    known = {name: names.meaning(name) for name, kind in program.kinds.items() if kind != "formula"}
    for name in renamed & program.kinds.keys():
        known[name] = Meaning(may_be_fractional=program.kinds[name] not in _INTEGERS)
    return Names(program.definitions, known)


def _check_integers(program: Program, names: Names) -> None:
    for name, kind in program.kinds.items():
        meaning = names.meaning(name)
        if kind in _INTEGERS and meaning.value is not None and meaning.may_be_fractional:
            raise ModelError(
                f"the constant {quoted(name)} is an int, and comes to {float(meaning.value)!r}. "
                "Declare it as a double, or round it with floor, ceil or round."
            )


def _record(program: Program, statement: list[str], in_rewards: bool) -> None:
    match statement:
        case [*_, kind, name, "=", expression, ";"] if kind in _DECLARING:
            program.definitions[name] = expression
            program.kinds[name] = kind
        case [*before, guard, ":", amount, ";"] if in_rewards and "]" not in before:
            program.state_rewards[-1].append((guard, amount))
