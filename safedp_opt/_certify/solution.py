"""The answer to a question, as issued from a ledger."""

from __future__ import annotations

import contextlib
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from safedp_opt._analysis.elimination import Inaccurate
from safedp_opt._analysis.evaluation import PolicyChain
from safedp_opt._certify import tables
from safedp_opt._certify.ledger import Ledger, Status
from safedp_opt._certify.policies import Checked
from safedp_opt._model.errors import ModelError, quoted
from safedp_opt._model.imports import pd
from safedp_opt._model.mdp import MDP
from safedp_opt._model.question import Question

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FORMAT = 1


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Solution:
    """A status with its evidence. A number that does not exist is None, and a table is empty."""

    status: Status
    message: str
    cost: float | None
    risk: float | None
    """From the start; discounted if the model is."""
    lower_bound: float | None
    price: float | None
    """The cost saved per unit of extra risk, at the margin."""
    least_risk: float | None
    method: str
    solver: str | None
    """None if no solver was called."""
    seconds: float
    notes: tuple[str, ...]
    """What was assumed, and what deserves a second look."""
    mdp: MDP

    _question: Question
    _checked: Checked | None
    _budget_prices: tuple[float | None, ...]

    @property
    def max_risk(self) -> float | None:
        return self._question.max_risk

    @property
    def worst_risk(self) -> float | None:
        """The greatest risk over the states of `safe_from` or `everywhere`."""
        if self._checked is None or not self._question.guarded.size:
            return None
        return float(self._checked.risk_by_state[self._question.guarded].max())

    @property
    def gap(self) -> float | None:
        """(cost − lower_bound) / |cost|"""
        if self.cost is None or self.lower_bound is None:
            return None
        distance = self.cost - self.lower_bound
        return distance / (abs(self.cost) or abs(self.lower_bound)) if distance else 0.0

    @cached_property
    def plain_risk(self) -> float | None:
        """The probability of the forbidden set, with no discount."""
        if self._checked is None or self.mdp.discount == 1:
            return self.risk
        with contextlib.suppress(Inaccurate):
            chain = PolicyChain(self.mdp, self._checked.weights, np.flatnonzero(self.mdp._start), discount=1)
            return chain.from_start(chain.risk)
        return None

    @cached_property
    def policy(self) -> pd.DataFrame:
        """Columns: state, action, probability."""
        weights = np.zeros(len(self.mdp.cost)) if self._checked is None else self._checked.weights
        return tables.pair_table(self.mdp, "probability", weights)

    @cached_property
    def states(self) -> pd.DataFrame:
        """By transient state: value, risk, visits. The value is NaN where the policy may never stop."""
        checked = self._checked
        if checked is None:
            return tables.state_table(
                self.mdp, value=self.mdp._start, risk=self.mdp._start, visits=self.mdp._start
            )[:0]
        value, risk = checked.value_by_state, checked.risk_by_state
        if np.isnan(value).any():
            with contextlib.suppress(Inaccurate):
                chain = PolicyChain(self.mdp, checked.weights)
                value, risk = np.where(np.isnan(value), (chain.value, chain.risk), (value, risk))
        return tables.state_table(self.mdp, value=value, risk=risk, visits=checked.visits)

    @property
    def budgets(self) -> pd.DataFrame:
        """By resource: used, limit, price."""
        rows = self._budgets()
        index = pd.Index(list(rows), name="budget", dtype=object)
        return pd.DataFrame(list(rows.values()), index=index, columns=["used", "limit", "price"], dtype=float)

    def _budgets(self) -> dict[str, dict[str, float | None]]:
        budgets = self._question.budgets
        used = [None] * len(budgets) if self._checked is None else self._checked.used
        return {
            budget.name: {"used": tables.finite(amount), "limit": budget.limit, "price": price}
            for budget, amount, price in zip(budgets, used, self._budget_prices, strict=True)
        }

    def act(self, state: Hashable, rng: np.random.Generator | int | None = None) -> Hashable:
        """Draw the policy's action in `state`. Pass one Generator to every call for a repeatable run."""
        if self._checked is None:
            raise ModelError(f"there is no policy: the status is {self.status}. {self.message}")
        index = self.mdp._index.index(state)
        low, high = np.searchsorted(self.mdp.pair_state, [index, index + 1])
        if low == high:
            raise ModelError(
                f"the process has stopped in {quoted(state)}, so the policy has no action there."
            )
        return self.mdp._action(
            low + np.random.default_rng(rng).choice(high - low, p=self._checked.weights[low:high])
        )

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the policy: as a map, as a graph, or by the states that add most to cost and risk."""
        from safedp_opt._plots.canvas import show
        from safedp_opt._plots.solution import solution_panels

        return show(solution_panels(self), ax)

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        return {
            "format": FORMAT,
            "status": str(self.status),
            "message": self.message,
            "cost": self.cost,
            "risk": self.risk,
            "plain_risk": self.plain_risk,
            "max_risk": self.max_risk,
            "worst_risk": self.worst_risk,
            "relative": self._question.relative,
            "lower_bound": self.lower_bound,
            "gap": self.gap,
            "price": self.price,
            "least_risk": self.least_risk,
            "policy": {} if self._checked is None else tables.policy_json(self.mdp, self._checked.weights),
            "budgets": self._budgets(),
            "method": self.method,
            "solver": self.solver,
            "seconds": self.seconds,
            "notes": list(self.notes),
        }

    def _facts(self) -> dict[str, object]:
        names = ("status", "cost", "risk", "lower_bound", "price", "least_risk", "method")
        return {name: getattr(self, name) for name in names}

    def __repr__(self) -> str:
        return tables.summary_text("Solution", self._facts())

    def _repr_html_(self) -> str:
        return tables.summary_html("Solution", {**self._facts(), "message": self.message}, self.notes)


def issue(
    ledger: Ledger,
    *,
    message: str,
    method: str,
    solver: str | None,
    seconds: float,
    notes: tuple[str, ...],
    least_risk: float | None = None,
) -> Solution:
    """The status, the policy and every figure about it come from the ledger alone."""
    problem, status = ledger.problem, ledger.status
    question = problem.question
    checked = ledger.best if status in (Status.OPTIMAL, Status.FEASIBLE) else None
    bounded = status not in (Status.INFEASIBLE, Status.UNBOUNDED)
    priced = status is Status.OPTIMAL and not question.statewise and not question.deterministic
    prices = (
        [tables.finite(x) for x in ledger.prices]
        if priced and ledger.prices is not None
        else [None] * len(problem.limits)
    )
    return Solution(
        status=status,
        message=message,
        cost=tables.finite(checked.cost) if checked else None,
        risk=tables.finite(checked.risk) if checked else None,
        lower_bound=tables.finite(min(ledger.lower, ledger.upper)) if bounded else None,
        price=prices[0] if problem.bounds_risk else 0.0 if priced and question.relative is None else None,
        least_risk=least_risk,
        method=method,
        solver=solver,
        seconds=seconds,
        notes=notes,
        mdp=problem.mdp,
        _question=question,
        _checked=checked,
        _budget_prices=tuple(prices[problem.bounds_risk :]),
    )
