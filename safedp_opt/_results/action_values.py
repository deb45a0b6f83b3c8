"""The table of action values, in the user's measures, signs and labels."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from safedp_opt._checks.policies import CheckedPolicy
from safedp_opt._markov import graph
from safedp_opt._markov.counting import in_event
from safedp_opt._markov.deadline import Inaccurate
from safedp_opt._markov.playing import Play
from safedp_opt._markov.process import whole_process
from safedp_opt._model.errors import ModelError
from safedp_opt._model.imports import pd
from safedp_opt._model.measures import Term
from safedp_opt._model.memory import Memory
from safedp_opt._model.question import Measure, Question
from safedp_opt._model.request import amounts_named, set_named
from safedp_opt._model.spent_columns import spent_columns
from safedp_opt._model.types import Floats, Ints, Mask
from safedp_opt._results import played, tables
from safedp_opt._results.action_worth import (
    QValues,
    average_q_values,
    finite_horizon_q_values,
    total_q_values,
)
from safedp_opt._results.constraints import ConstraintRow, is_second_half
from safedp_opt._results.variables import headings, with_variables
from safedp_opt._tuning import SOLVE_ERROR

_OWN_COLUMNS = ("state", "step", "seen", "action", "probability", "visits", "frequency", "priced", "regret")


class Solved(NamedTuple):
    """The parts of a solution that the table is made from."""

    question: Question
    policy: CheckedPolicy | None
    constraints: Sequence[ConstraintRow]
    is_optimal: bool
    play: Callable[[], Play]


class _Column(NamedTuple):
    """The user's figure is `offset` plus `sign` times the total of `measure`."""

    name: str
    term: Term | None
    measure: Measure
    sign: int
    offset: float
    weight: float | None
    """The multiplier of `measure` in the Lagrangian."""


def action_table(solved: Solved) -> pd.DataFrame:
    question, columns = solved.question, _columns(solved)
    has_tail = question.is_partly_discounted or any(c.measure.tail_error is not None for c in columns)
    if has_tail and solved.policy is not None:
        raise ModelError(
            "there are no action values for a discount beside a plain probability, which is solved only to "
            "the gap. Give a --horizon, or bound the discounted risk by --discounted-risk --max-risk."
        )
    weights = np.array([column.weight for column in columns], dtype=float)
    # A relative bound has a multiplier for each state. Solutions do not keep those, so it cannot be priced.
    is_priced = solved.is_optimal and question.relative is None and np.isfinite(weights).all()
    is_average = question.settled is not None and solved.policy is not None
    try:
        worth = (_averages if is_average else _totals)(solved, columns, weights if is_priced else None)
    except Inaccurate as error:
        raise ModelError(f"there are no action values: {error}.") from error
    mdp = question.user_model if is_average else question.mdp
    memory = Memory.none(question.user_model) if is_average or question.memory is None else question.memory
    situations = mdp.pair_state[worth.pairs]
    steps = worth.steps if memory.step is None else memory.step[situations]

    figures = np.zeros_like(worth.totals)
    for figure, column, total in zip(figures, columns, worth.totals, strict=True):
        figure += column.sign * total
        if column.offset:
            figure += column.offset * _is_undecided(column.term, memory, situations, steps)
    priced = regret = np.full(len(situations), np.nan)
    if is_priced:
        priced = question.goal.sign * (weights * [column.sign for column in columns]) @ figures
        regret = _regret(weights, worth.totals, situations, steps)

    states = memory.state[situations]
    table = {
        "state": tables.state_index(question.user_model, states),
        **_memory_columns(memory, situations, steps),
        "action": tables.action_index(mdp, worth.pairs),
        "probability": worth.probabilities,
        "frequency" if is_average else "visits": worth.visits,
        **_measure_columns(question, columns, figures),
        "priced": priced + 0.0,
        "regret": regret,
    }
    return with_variables(pd.DataFrame(table), question.user_model, states)


def _columns(solved: Solved) -> list[_Column]:
    question, goal = solved.question, solved.question.goal
    terms = {str(term): term for term in question.terms}
    columns = []
    if not goal.is_absent:
        columns.append(_Column(goal.name, terms.get(goal.name), question.objective, goal.sign, 0, 1))
    stated = [c for c in question.constraints if not is_second_half(question, c)]
    for c, row in zip(stated, solved.constraints, strict=True):
        columns.append(_Column(c.title, c.term, c.measure, -1 if c.negated else 1, c.offset, row.price))
    return columns


def _totals(solved: Solved, columns: list[_Column], weights: Floats | None) -> QValues:
    question, checked, mdp = solved.question, solved.policy, solved.question.mdp
    measures = [column.measure for column in columns]
    if checked is None or not mdp.is_running.any():
        return QValues(np.zeros(0, dtype=np.intp), np.zeros(0), np.zeros(0), np.zeros((len(columns), 0)))
    if question.horizon is not None:
        return finite_horizon_q_values(question, checked.probabilities, measures, weights)
    policy = checked.probabilities
    occurs = graph.reachable(whole_process(mdp).select(policy > 0), question.sources)
    amounts = np.array([measure.amounts for measure in measures]).reshape(-1, len(policy))
    totals = total_q_values(mdp, policy, amounts, weights, occurs).reshape(amounts.shape)
    # With memory, the policy has rules only for what can occur.
    pairs = np.flatnonzero(occurs[mdp.pair_state] | (not question.needs_memory))
    return QValues(pairs, policy[pairs], checked.visits[mdp.pair_state[pairs]], totals[:, pairs])


def _averages(solved: Solved, columns: list[_Column], weights: Floats | None) -> QValues:
    mdp, play = solved.question.user_model, solved.play()
    shares, policy = play.plain.frequencies, played.mean_probabilities(play)
    terms = [column.term for column in columns if column.term and column.term.criterion == "average"]
    if len(terms) < len(columns):
        raise ModelError("there are no action values for an average beside a total or reach(...).")
    if not play.rules.has_memory and shares.sum() >= 1 - SOLVE_ERROR:
        rates = np.array([c.sign * amounts_named(mdp, t.name) for c, t in zip(columns, terms, strict=True)])
        totals = average_q_values(mdp, policy, rates, weights, shares)
        if np.isfinite(totals[:, shares > 0]).all():
            time = np.bincount(mdp.pair_state, shares).astype(float)[mdp.pair_state]
            return QValues(np.arange(len(shares)), policy, time, totals)
    raise ModelError(
        "there are no action values for this policy: beside an average, they need a stationary policy "
        "with one recurrent class."
    )


def _is_undecided(term: Term | None, memory: Memory, situations: Ints, steps: Ints | None) -> Mask:
    """Return where a `reach` is still undecided. Like a total, its action value counts only future steps."""
    assert term is not None
    if (name := term.event if term.is_gated else str(term.stopping_set)) in memory.sets:
        is_open = ~memory.has_seen(name)[situations]
    elif term.is_gated:
        is_open = ~in_event(memory, term, has_ended=False)[situations]
    else:
        is_open = ~set_named(memory.base, term.stopping_set)[memory.state[situations]]
    return np.asarray(is_open if term.within is None or steps is None else is_open & (steps < term.within))


def _regret(weights: Floats, totals: Floats, situations: Ints, steps: Ints | None) -> Floats:
    """Return each action's Lagrangian value minus the least in its situation, with rounding noise as zero."""
    if not situations.size:
        return np.zeros(0)
    is_first = np.diff(situations, prepend=-1) != 0
    if steps is not None:
        is_first |= np.diff(steps, prepend=-1) != 0
    priced = weights @ totals
    regret = priced - np.fmin.reduceat(priced, np.flatnonzero(is_first))[np.cumsum(is_first) - 1]
    return np.where(regret <= SOLVE_ERROR * (np.abs(weights) @ np.abs(totals)), 0.0, regret)


def _memory_columns(memory: Memory, situations: Ints, steps: Ints | None) -> dict[str, Any]:
    columns: dict[str, Any] = {} if steps is None else {"step": steps.astype(np.int64)}
    columns |= {} if memory.spent is None else spent_columns(memory.counters, memory.spent[situations])
    if memory.sets and memory.seen is not None:
        _, examples, pattern = np.unique(memory.seen[situations], return_index=True, return_inverse=True)
        names = [memory.names_seen(state) for state in situations[examples].tolist()]
        columns["seen"] = pd.Series([names[k] for k in pattern.tolist()], dtype=object)
    return columns


def _measure_columns(question: Question, columns: list[_Column], figures: Floats) -> dict[str, Floats]:
    """Return one column for each distinct measure. A name that is taken becomes total(name)."""
    taken, named = {*_OWN_COLUMNS, *headings(question.user_model).values()}, dict[str, Floats]()
    for column, figure in zip(columns, figures, strict=True):
        name = column.name
        while name in taken or not np.allclose(
            named.get(name, figure), figure, SOLVE_ERROR, SOLVE_ERROR, equal_nan=True
        ):
            name = f"total({name})"
        named.setdefault(name, figure)
    return named
