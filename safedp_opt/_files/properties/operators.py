"""From one P, R or T operator to a measure, and to what is asked of it."""

import re
from collections.abc import Hashable
from typing import NamedTuple

from safedp_opt._files.properties.parsing import Formula, Path, RewardBound, unsupported
from safedp_opt._model.costs import ORIGINAL_COST
from safedp_opt._model.errors import ModelError, listed, quoted, unknown
from safedp_opt._model.expressions import constant_value, looks_like_expression, states_where
from safedp_opt._model.indexed import Indexed
from safedp_opt._model.limits import LONGEST_HORIZON
from safedp_opt._model.measures import Term, Threshold, Unit
from safedp_opt._model.request import AT_ONCE, labels_of


class Operator(NamedTuple):
    term: Term
    direction: str | None
    """min or max."""
    comparison: str
    """=?, or <, <=, > or >=."""
    threshold: float
    nature: str | None
    """Her own min or max, within intervals."""


def operator_of(mdp: Indexed, formula: Formula) -> Operator:
    path, reward = formula.path, _reward_name(mdp, formula.reward)
    if path.kind not in ("FGU" if formula.letter == "P" else "FCS"):
        raise unsupported(f"{formula.letter} over {quoted(formula.path_text)}")
    if path.bounds and formula.letter != "P":
        raise unsupported(f"{formula.letter} within a bound on a reward")
    if formula.letter == "P":
        term = _probability(mdp, path)._replace(thresholds=tuple(_threshold(mdp, b) for b in path.bounds))
    elif formula.letter == "T":
        term = _reward(mdp, Unit.STEP, path)
    else:
        term = _reward(mdp, _amounts(mdp, reward, path.accumulated), path)
    title = f'R{{"{reward}"}}' if reward else formula.letter
    term = _bounded(mdp, term, path.steps)._replace(text=f"{title} [{formula.path_text}]")
    if term.is_gated and term.until is not None:
        raise unsupported("a lower bound on a reward, beside U or a bound of 0 steps,")
    threshold = constant_value(formula.threshold, mdp.origin)
    return Operator(term, formula.direction, formula.comparison, threshold, formula.nature)


def _probability(mdp: Indexed, path: Path) -> Term:
    if path.kind == "G":
        return Term("reach", _set(mdp, f"!({path.right})"), missed=True)
    goal = _set(mdp, path.right)
    until = None if path.left == "true" else _set(mdp, f"!({path.left}) | ({path.right})")
    return Term("reach", goal, until)


def _threshold(mdp: Indexed, bound: RewardBound) -> Threshold:
    amounts = _amounts(mdp, bound.reward, bound.accumulated)
    if amounts is Unit.NOTHING:
        raise unsupported(f"a bound on {quoted(bound.reward)}, of which nothing is accumulated,")
    name = "+".join(dict.fromkeys(amounts)) if isinstance(amounts, tuple) else str(amounts)
    return Threshold(name, bound.comparison, constant_value(bound.amount, mdp.origin))


def _reward(mdp: Indexed, amounts: Hashable, path: Path) -> Term:
    if path.kind == "S":
        return Term("average", amounts)
    if path.kind == "C":
        return Term("total", amounts)
    if path.steps is not None:
        raise unsupported("a reward over F with a bound on the steps")
    return Term("total", amounts, until=_set(mdp, path.right))


def _bounded(mdp: Indexed, term: Term, bound: str | None) -> Term:
    if bound is None:
        return term
    steps = constant_value(bound, mdp.origin)
    if not (0 <= steps <= LONGEST_HORIZON and steps % 1 == 0):
        raise ModelError(
            f"the bound comes to {steps:g} steps. It must be a whole number from 0 to {LONGEST_HORIZON:,}."
        )
    return term._replace(within=int(steps)) if steps else term._replace(until=AT_ONCE)


def _reward_name(mdp: Indexed, written: str | None) -> str | None:
    """The name of the reward structure in R{"name"} or R{2}."""
    if written is None:
        return None
    if written.startswith('"'):
        return written[1:-1]
    position, order = constant_value(written, mdp.origin), mdp.origin.reward_order
    if position not in range(1, len(order) + 1):
        raise ModelError(f"there is no reward structure number {position:g}. Give the reward's name.")
    return order[int(position) - 1]


def _amounts(mdp: Indexed, reward: str | None, accumulated: tuple[str, ...] | None) -> Hashable:
    """For a JANI file's property, only the parts that it accumulates count."""
    if accumulated is not None and mdp.origin.source and reward in mdp.origin.source.reward_parts:
        parts = mdp.origin.source.reward_parts[str(reward)]  # in discrete time, no "time" passes
        names = [name for kind, name in parts.items() if kind in accumulated]
        return tuple(_amounts(mdp, name, None) for name in names) or Unit.NOTHING
    known = [*dict.fromkeys([*filter(None, [mdp.cost_name]), *mdp.resources])]
    if reward is None and mdp.cost_fault:
        if not mdp.origin.reward_order:
            raise ModelError(
                'R needs the name of a reward, as in R{"time"}, since the file does not say which is the '
                f"first. The model has {listed(known, 30)}."
            )
        reward = mdp.origin.reward_order[0]
    if reward == "cost" and "cost" in mdp.resources:
        return ORIGINAL_COST
    if reward is None or (reward == "cost" and not mdp.cost_fault and mdp.cost_name in ("", "cost")):
        return "cost"
    if reward not in mdp.amounts:
        raise unknown("reward", reward, known, most=30)
    return reward


def _set(mdp: Indexed, expression: str) -> str:
    """A name by which `set_named` finds the states where an expression holds."""
    states_where(expression, mdp.origin, labels_of(mdp), len(mdp.states))  # refuses a bad expression
    if re.fullmatch(r'"[^\W\d]\w*"', expression) and expression[1:-1] in mdp.sets:
        return expression[1:-1]
    if re.search('[=<>!&|"]', expression) and looks_like_expression(expression, mdp.origin):
        return expression
    name = f"({expression})"  # a bare word would be taken for a label, even if a variable has that name
    return name if looks_like_expression(name, mdp.origin) else f"{name} & true"
