"""One P, R or T operator, from Storm's normal text to a measure and what is asked of it."""

import re
from collections.abc import Hashable
from typing import NamedTuple

from safedp_opt._files.properties.parsing import unsupported
from safedp_opt._model.costs import ORIGINAL_COST
from safedp_opt._model.errors import ModelError, listed, quoted, unknown
from safedp_opt._model.expressions import constant_value
from safedp_opt._model.indexed import Indexed
from safedp_opt._model.limits import LONGEST_HORIZON
from safedp_opt._model.measures import Term, Unit
from safedp_opt._model.request import AT_ONCE, set_named

_HEAD = re.compile(r'([PRT])(?:\{"(.*?)"\})?(min|max)?(=\?|[<>]=?)(.*?) \[(.*)\]')
_QUOTED = re.compile(r'"[^"]*"')
_FOREIGN = {
    r"\|\|": "a conditional probability, ||,",
    r"(?<![\w.])([PRT]|LRA)(\{.*\})?(min|max)?(=\?|[<>]=?)\S* \[": "an operator nested in another",
    r"(?<![\w.])X ": "the operator X",
    r"^I=": "the instantaneous reward, I=,",
    r"^C.*discount": "a discounted reward (use --discount with --minimize)",
    r"[UC](rew\{|\^\{)": "a bound on a reward, or several bounds,",
    r"[UC](steps|time)?(>|\[\S+, \S+\] )": "a lower bound on the steps",
    r".(?<![\w.])[FG] [(\"!]": "a path formula nested in another",
}


class Operator(NamedTuple):
    term: Term
    direction: str | None
    """min or max."""
    comparison: str
    """=?, or <, <=, > or >=."""
    threshold: float


def operator_of(mdp: Indexed, formula: str, written: str | None) -> Operator:
    """`written` is the user's own text, which names the measure; None for a JANI file's property."""
    if not (head := _HEAD.fullmatch(formula)):
        name = re.match(r"LRA|multilex|multi|quantile|<<", formula)
        words = {"LRA": "S or LRA over states (use a reward, and R [S])", "<<": "for games, << >>,"}
        raise unsupported(f"the operator {words.get(name[0], name[0])}" if name else f"the formula {formula}")
    letter, reward, direction, comparison, threshold, path = head.groups()
    for pattern, what in _FOREIGN.items():
        if re.search(pattern, _QUOTED.sub('""', path)):
            raise unsupported(what)
    accumulates = re.match(r"(?:F |C|LRA) ?(\[([a-z, ]*)\])", path)
    path = path.replace(accumulates[1], "", 1) if accumulates else path
    if letter == "P":
        term = _probability(mdp, path)
    elif letter == "T":
        term = _reward(mdp, Unit.STEP, path)
    else:
        parts = None if written else re.findall(r"\w+", accumulates[2] if accumulates else "steps exit")
        term = _reward(mdp, _amounts(mdp, reward, parts), path)
    shown = (
        written[written.index("[") :]
        if written
        else f"[{re.sub('^true U', 'F', path).replace('steps<', '<')}]"
    )
    title = f'{letter}{{"{reward}"}}' if reward else letter
    term = term._replace(text=f"{title} [{shown[1:-1].strip()}]")
    return Operator(term, direction, comparison, constant_value(threshold, mdp.origin) if threshold else 0.0)


def _probability(mdp: Indexed, path: str) -> Term:
    if path.startswith("F "):
        return Term("reach", _set(mdp, path[2:]))
    if path.startswith("G "):
        return Term("reach", _set(mdp, f"!{path[2:]}"), missed=True)
    left, rest = _operand(path)
    if not (bound := re.match(r" U(?:steps|time)?(<=|<)?", rest)):
        raise unsupported(f"the path formula {quoted(path)}")
    steps, right = _operand(rest[bound.end() :]) if bound[1] else ("", rest[bound.end() :])
    until = None if left == "true" else _set(mdp, f"!{left} | {right.strip()}")
    return _bounded(mdp, Term("reach", _set(mdp, right.strip()), until), bound[1], steps)


def _reward(mdp: Indexed, amounts: Hashable, path: str) -> Term:
    if path.startswith("F "):
        return Term("total", amounts, until=_set(mdp, path[2:]))
    if path.strip() == "LRA":
        return Term("average", amounts)
    if not (bound := re.fullmatch(r"C ?(?:(?:steps|time)?(<=|<)(.*))?", path)):
        raise unsupported(f"a reward over {quoted(path)}")
    return _bounded(mdp, Term("total", amounts), bound[1], bound[2])


def _bounded(mdp: Indexed, term: Term, comparison: str | None, text: str) -> Term:
    if not comparison:
        return term
    steps = constant_value(text, mdp.origin) - (comparison == "<")
    if not (0 <= steps <= LONGEST_HORIZON and steps % 1 == 0):
        raise ModelError(
            f"the bound comes to {steps:g} steps. It must be a whole number from 0 to {LONGEST_HORIZON:,}."
        )
    return term._replace(within=int(steps)) if steps else term._replace(until=AT_ONCE)


def _amounts(mdp: Indexed, reward: str | None, accumulated: list[str] | None) -> Hashable:
    """For a JANI file's property, only the parts that it accumulates count."""
    if accumulated is not None and mdp.origin.source and reward in mdp.origin.source.reward_parts:
        parts = mdp.origin.source.reward_parts[str(reward)]  # in discrete time, no "time" passes
        names = [name for kind, name in parts.items() if kind in accumulated]
        return tuple(_amounts(mdp, name, None) for name in names) or Unit.NOTHING
    known = [*dict.fromkeys([*filter(None, [mdp.cost_name]), *mdp.resources])]
    if reward is None and mdp.cost_fault:
        raise ModelError(
            f'R needs the name of a reward, as in R{{"time"}}. The model has {listed(known, 30)}.'
        )
    if reward == "cost" and "cost" in mdp.resources:
        return ORIGINAL_COST
    if reward is None or (reward == "cost" and not mdp.cost_fault and mdp.cost_name in ("", "cost")):
        return "cost"
    if reward not in mdp.amounts:
        raise unknown("reward", reward, known, most=30)
    return reward


def _operand(text: str) -> tuple[str, str]:
    """Storm puts every compound in brackets, so an operand ends at the first space outside them."""
    depth = 0
    for found in re.finditer(r'"[^"]*"|[() ]', text):
        if not depth and found[0] == " ":
            return text[: found.start()], text[found.start() :]
        depth += (found[0] == "(") - (found[0] == ")")
    return text, ""


def _set(mdp: Indexed, text: str) -> str:
    """A name by which `set_named` finds these states. A bare word would be taken for a label."""
    while text.startswith("(") and _is_one_bracket(text):
        text = text[1:-1]
    if re.fullmatch(r'"[^\W\d]\w*"', text) and text[1:-1] in mdp.sets:
        return text[1:-1]
    name = text if re.search('[=<>!&|"]', text) else f"({text})"
    set_named(mdp, name)
    return name


def _is_one_bracket(text: str) -> bool:
    return text.endswith(")") and not _operand(text)[1]
