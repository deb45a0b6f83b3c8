"""Write a model and a question in the verifier's format, which has only names and exact numbers."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from safedp_opt._model.indexed import Indexed
from safedp_opt._model.measures import Term, Unit
from safedp_opt._model.question import Constraint, Kind, Question
from safedp_opt._model.request import Request
from safedp_opt._model.types import Mask


class Names(NamedTuple):
    """The name of each state, and of each pair's action, as text."""

    states: Sequence[str]
    actions: Sequence[str]


def model_file(
    mdp: Indexed, names: Names, sets: Mapping[str, Mask], amounts: Sequence[str]
) -> dict[str, Any]:
    """Return the model as the content of a JSON model file, with only the given sets and amounts."""
    states, rows = np.array(names.states, dtype=object), mdp.transitions
    successors, chances, ends = (
        states[rows.indices].tolist(),
        mdp.as_written(rows.data).tolist(),
        rows.indptr.tolist(),
    )
    resources = {name: mdp.amounts[name].tolist() for name in amounts if name in mdp.amounts}
    costs = None if mdp.cost_fault else mdp.cost.tolist()
    choices: dict[str, dict[str, Any]] = {state: {} for state in names.states}
    for k, (state, action) in enumerate(zip(states[mdp.pair_state].tolist(), names.actions, strict=True)):
        row = slice(ends[k], ends[k + 1])
        choices[state][action] = {
            "next": dict(zip(successors[row], chances[row], strict=True)),
            "resources": {name: values[k] for name, values in resources.items()},
            **({} if costs is None else {"cost": costs[k]}),
        }

    def by_state(values: Any) -> dict[str, float]:
        return dict(zip(states[values != 0].tolist(), values[values != 0].tolist(), strict=True))

    return {
        "states": choices,
        "target": states[mdp.is_target].tolist(),
        "forbidden": states[mdp.is_forbidden].tolist(),
        "sets": {name: states[members].tolist() for name, members in sets.items()},
        "start": by_state(mdp.start),
        "discount": float(mdp.discount),
        "terminal_cost": by_state(mdp.terminal_cost),
    }


def question_file(question: Question, names: Names, gap: float, steps: int) -> dict[str, Any]:
    """Return the certificate's `question`. Constraints keep their order, and an equation becomes two."""
    mdp, request = question.user_model, question.request or Request()
    sense = "maximize" if question.goal.sign < 0 else "minimize"
    asked: dict[str, Any] = {
        "objective": _measure(mdp, request.objective) | {"sense": sense},
        "constraints": [_constraint(question, c) for c in question.constraints],
        "runs": "stop",
        "gap": repr(gap),
    }
    criteria = {part["criterion"] for part in (asked["objective"], *asked["constraints"])}
    undiscounted, totals = criteria & {"reach", "average"}, criteria & {"total", "risk"}
    need_not_stop = request.may_run_forever or request.has_averages
    may_last = bool(undiscounted) if mdp.discount < 1 else need_not_stop
    if question.run_length is not None:
        asked["horizon"] = str(question.run_length)
    elif may_last:
        asked["runs"] = "may earn forever" if request.may_earn_forever else "may run forever"
    if mdp.discount < 1 and undiscounted and totals:
        asked["steps"] = str(steps)
    if question.relative is not None:
        asked["relative"] = repr(question.relative)
    if request.may_earn_forever:
        asked["property"] = True
    if question.guarded.size:
        asked["safe_from"] = [names.states[i] for i in question.guarded.tolist()]
    return asked | ({"deterministic": True} if question.deterministic else {})


def _constraint(question: Question, c: Constraint) -> dict[str, Any]:
    mdp, limit = question.user_model, c.asked
    if c.kind is Kind.RISK:
        measure: dict[str, Any] = {"criterion": "risk"}
        if mdp.discount < 1 and not question.discounted_risk:
            measure = {"criterion": "reach", "of": "forbidden"}
        if c.measure.initial is None:  # `safest` leaves the risk of the start itself out of its limit
            limit = min(limit + float(mdp.start[mdp.is_forbidden].sum()), 1.0)
    else:
        assert c.term is not None
        measure = _measure(mdp, c.term)
    return measure | {"sense": ">=" if c.negated else "<=", "limit": repr(float(limit))}


def _measure(mdp: Indexed, term: Term) -> dict[str, Any]:
    of: Sequence[str | None]
    of = [_set_name(mdp, term.name)] if term.criterion == "reach" else _amount_names(mdp, term.name)
    parts = {
        "until": term.until and _set_name(mdp, term.until),
        "within": term.within and str(term.within),
        "missed": term.missed,
    }
    return {"criterion": term.criterion, "of": of[0] if len(of) == 1 and of[0] is not None else of} | {
        key: part for key, part in parts.items() if part
    }


def _set_name(mdp: Indexed, name: Hashable) -> str:
    is_set = isinstance(name, str) and name in ("target", "forbidden", *mdp.sets)
    state = None if is_set else mdp.index.find(name)
    return str(name if state is None else mdp.states[state])


def _amount_names(mdp: Indexed, name: Hashable) -> list[str | None]:
    """Return the names that these amounts have in a JSON model. None stands for one unit per step."""
    if isinstance(name, Unit):
        return [None] if name is Unit.STEP else []
    if isinstance(name, tuple):
        return [own for part in name for own in _amount_names(mdp, part)]
    values = mdp.amounts.get(str(name))
    if values is mdp.cost and not mdp.terminal_cost.any():
        return ["cost"]
    return [next((own for own, x in mdp.resources.items() if x is values and own != "cost"), str(name))]
