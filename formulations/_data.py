"""An occupation LP's coefficients as Python numbers, under the indices of its Pyomo model.

An index is a position, or with `labels` the user's own name for a state, a pair or a budget.
"""

from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property
from itertools import pairwise, starmap
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.indexed_component import normalize_index

from safedp_opt._markov.process import Process
from safedp_opt._model.errors import ModelError, quoted
from safedp_opt._model.question import Constraint, Kind
from safedp_opt._model.types import Floats, Ints, Sparse, sp
from safedp_opt._reductions.problem import StatedLP
from safedp_opt.formulations._algebra import index_set, one_index

Indices = Sequence[Hashable]
Table = Any
"""Entries by index: a list for positions, a dict for labels."""


def _table(indices: Indices, entries: list[Any]) -> Table:
    return entries if isinstance(indices, range) else dict(zip(indices, entries, strict=True))


def indices_at(indices: Indices, positions: Ints) -> list[Any]:
    return positions.tolist() if isinstance(indices, range) else [indices[i] for i in positions.tolist()]


class _Rows:
    """A sparse matrix. A row is an iterator over (column, entry)."""

    def __init__(self, matrix: Sparse, rows: Indices, columns: Indices) -> None:
        self._spans = _table(rows, list(starmap(slice, pairwise(matrix.indptr.tolist()))))
        self._columns, self._entries = indices_at(columns, matrix.indices), matrix.data.tolist()

    def __getitem__(self, row: Any) -> Iterator[tuple[Any, float]]:
        span = self._spans[row]
        return zip(self._columns[span], self._entries[span])  # noqa: B905


class Transitions:
    """The transition probabilities Q, by row and by column.

    A pair's probability of staying in its state is left out of `moves` and `incoming`. It enters through
    `leave`, which is summed from the other outcomes, and so is accurate even where it is tiny.
    """

    def __init__(self, process: Process, states: Indices | None = None, pairs: Indices | None = None) -> None:
        self.process = process
        self.states, self.pairs = states or range(process.size), pairs or range(process.pairs)

    def by_state(self, numbers: Floats) -> Table:
        return _table(self.states, numbers.tolist())

    def by_pair(self, numbers: Floats) -> Table:
        return _table(self.pairs, numbers.tolist())

    @cached_property
    def state_of(self) -> Table:
        return _table(self.pairs, indices_at(self.states, self.process.owner))

    @cached_property
    def pairs_at(self) -> Table:
        spans = pairwise(self.process.first.tolist())
        return _table(self.states, [self.pairs[low:high] for low, high in spans])

    @cached_property
    def leave(self) -> Table:
        """By pair k of state i: 1 − Q(k, i), the probability of leaving i."""
        return self.by_pair(self.process.leave)

    @cached_property
    def moves(self) -> Table:
        """By pair k: (j, Q(k, j)) for each other state j that it can enter."""
        return _Rows(self.process.moves, self.pairs, self.states)

    @cached_property
    def laplacian(self) -> Table:
        """By pair k: (j, Δ(k, j)), where (Δl)(k) = l(i) − Σ Q(k, j) l(j) for k at i."""
        # A pair that never leaves its state keeps an explicit zero, since Pyomo needs a variable in each row.
        moves, all_pairs = self.process.moves.tocoo(), np.arange(self.process.pairs)
        places: Any = np.append(all_pairs, moves.coords[0]), np.append(self.process.owner, moves.coords[1])
        entries: Floats = np.append(self.process.leave, -moves.data)
        matrix = sp.coo_array((entries, places), shape=moves.shape).tocsr()
        return _Rows(matrix, self.pairs, self.states)

    @cached_property
    def incoming(self) -> Table:
        """By state j: (k, Q(k, j)) for each pair k of another state that can enter it."""
        return _Rows(self.process.incoming, self.states, self.pairs)


class Limit(NamedTuple):
    """A constraint Σ amounts(k) x(k) ≤ `factor` · limit − `offset`, where the limit is a mutable Param."""

    constraint: Constraint
    amounts: dict[Any, float]
    """The nonzero coefficients, by pair."""
    factor: float
    """−1 for a lower limit, and the running states' share of the start for a bound at each state. Else 1."""
    offset: float
    """What the start distribution uses up by itself, such as its mass in the forbidden set."""

    def right_hand_side(self, m: Any) -> Any:
        """The right-hand side, as an expression in the model's mutable limit."""
        limit = self.factor * (
            m.max_risk if self.constraint.kind is Kind.RISK else m.limit[self.constraint.parameter]
        )
        return limit - self.offset if self.offset else limit


class Data(Transitions):
    """The coefficients of an `OccupationLP`: Q, the cost R, the start distribution μ and the limits."""

    def __init__(self, stated: StatedLP, labels: bool = False) -> None:
        self.stated, self.question, lp = stated, stated.question, stated.lp
        self.model_states, self.model_pairs = (
            stated.states[: lp.process.size],
            stated.pairs[: lp.process.pairs],
        )
        """The state and the pair of the question's model behind each of `states` and `pairs`."""
        super().__init__(lp.process, *(self._labels() if labels else ()))
        self.cost, self.start = self.by_pair(lp.amounts[0]), self.by_state(lp.start)
        rows = zip(self.question.start_constraints, lp.amounts[1:], lp.limits.tolist(), strict=True)
        self.limits = [self._limit(*row) for row in rows]
        self.risk = next((limit for limit in self.limits if limit.constraint.kind is Kind.RISK), None)
        budgets = [limit for limit in self.limits if limit is not self.risk]
        self.budget = {(limit.constraint.key if labels else b): limit for b, limit in enumerate(budgets)}
        self.counted = self.model_pairs
        """The pair of the question's model that each x counts."""
        self.violating_states = indices_at(self.states, lp.violating_states)
        """The states with an action that, taken alone, breaks the relative bound."""
        self.guarded = indices_at(
            self.states, np.flatnonzero(np.isin(self.model_states, self.question.guarded))
        )
        """The states from each of which the risk bound must hold."""

    def _labels(self) -> tuple[Indices, Indices]:
        mdp = self.question.mdp
        states = mdp.labels(self.model_states)
        actions = indices_at(list(mdp.actions.names), mdp.actions.codes[self.model_pairs])
        pairs = list(zip(indices_at(states, self.stated.lp.process.owner), actions, strict=True))
        return _flattened(states, "state"), _flattened(pairs, "pair")

    def _limit(self, constraint: Constraint, usage: Floats, right_hand_side: float) -> Limit:
        question = self.question
        # Pyomo needs a variable in each row, so an empty row gets one with a zero coefficient.
        used = np.flatnonzero(usage) if usage.any() else np.arange(len(usage))[:1]
        amounts = dict(zip(indices_at(self.pairs, used), usage[used].tolist(), strict=True))
        if constraint.kind is Kind.RISK and question.per_state is not None:
            return Limit(constraint, amounts, float(question.start[question.mdp.is_running].sum()), 0.0)
        sign = -1 if constraint.negated else 1  # a lower limit is an upper limit on minus the measure
        return Limit(constraint, amounts, sign, sign * constraint.asked - right_hand_side)

    @property
    def sense(self) -> int:
        """Pyomo's sense of the user's objective. If that is maximised, `cost` holds its negative."""
        return self.question.goal.sign

    def in_users_terms(self, minimised: Any) -> Any:
        """Give an objective in terms of `cost` the sign and the constant of the user's own."""
        goal = self.question.goal
        signed = minimised if goal.sign > 0 else -minimised
        return signed + goal.constant if goal.constant else signed

    @cached_property
    def step_risk(self) -> Table:
        """By pair: K, the probability of entering the forbidden set in one step."""
        return self.by_pair(self.question.mdp.step_risk[self.model_pairs])

    @cached_property
    def excess(self) -> Table:
        """By pair: K − qL, where L is the probability of entering the target in one step."""
        assert self.stated.lp.excess is not None
        return self.by_pair(self.stated.lp.excess)

    def in_order(self, m: Any, risk: str, budgets: str) -> list[Any]:
        """The component named `risk` and the members of the one named `budgets`, in the order of `limits`."""
        others = iter(getattr(m, budgets).values())
        return [getattr(m, risk) if limit is self.risk else next(others) for limit in self.limits]


def new_model(name: str, lp: Data) -> Any:
    """A model with the index sets and the mutable limits, of which it declares only those that it needs."""
    m, question = pyo.ConcreteModel(name=name), lp.question
    m.states = index_set(lp.states, "The states in which the process is still running")
    m.pairs = index_set(lp.pairs, "Their state-action pairs")
    if (bound := question.risk_bound) is not None:
        m.max_risk = pyo.Param(
            initialize=bound.limit, mutable=True, domain=pyo.UnitInterval, doc="p, the bound on the risk"
        )
    if lp.budget:
        limits = {budget.parameter: budget.asked for budget in question.budgets}
        m.budgets = index_set(list(lp.budget), "The resources with a limit")
        m.limit = pyo.Param(
            list(limits), initialize=limits, mutable=True, domain=pyo.Reals, doc="Each budget, by its name"
        )
    if lp.violating_states:
        m.violating_states = index_set(
            lp.violating_states, "The states with an action that breaks the relative bound"
        )
    return m


def risk_variable(m: Any, lp: Data, least_risk: Floats | None) -> Any:
    """The variable s(i), the risk from state i. It lies between the least risk and 1 (p, if guarded)."""
    least = np.zeros(lp.process.size) if least_risk is None else least_risk
    lowest, guarded = lp.by_state(least), set(lp.guarded)
    bounds = one_index(lambda _, i: (lowest[i], m.max_risk if i in guarded else 1))
    return pyo.Var(m.states, bounds=bounds, doc="The risk from each state; at most p where it is guarded")


def _flattened(labels: Indices, kind: str) -> Indices:
    """The labels as Pyomo stores them: with nested tuples joined into one."""
    indices: dict[Hashable, Hashable] = {}
    for label in labels:
        index = normalize_index(label)
        if index is None or (isinstance(index, tuple) and not index):
            raise ModelError(
                f"Pyomo takes no index {quoted(label)}. Rename that {kind}, or use labels=False."
            )
        if indices.setdefault(index, label) is not label:
            raise ModelError(
                f"Pyomo flattens tuples, so the {kind}s {quoted(indices[index])} and {quoted(label)} would "
                "share an index. Rename one of them, or use labels=False."
            )
    return list(indices)
