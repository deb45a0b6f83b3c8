"""The result of `solve` and `safest`, built from the checked evidence in a ledger."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from safedp_opt._checks.duals import Dual
from safedp_opt._checks.gap import Status
from safedp_opt._checks.ledger import Ledger
from safedp_opt._checks.policies import CheckedPolicy
from safedp_opt._markov.deadline import Inaccurate
from safedp_opt._markov.evaluation import PolicyChain
from safedp_opt._markov.player import Player
from safedp_opt._markov.playing import Play
from safedp_opt._model.assurance import not_within_intervals
from safedp_opt._model.errors import ModelError
from safedp_opt._model.imports import pd
from safedp_opt._model.mdp import MDP
from safedp_opt._model.question import Question
from safedp_opt._model.request import COST, LEAST_COST, Request
from safedp_opt._model.rules import Rules
from safedp_opt._model.trees import Leaf, Tree
from safedp_opt._model.types import Floats
from safedp_opt._reductions.recall import rules_of
from safedp_opt._results import played, tables
from safedp_opt._results.constraints import (
    ConstraintRow,
    budget_rows,
    constraint_rows,
    risk_price,
)
from safedp_opt._results.distributions import Distributed
from safedp_opt._results.guarantee import Guarantee, Guaranteed, constraint_records, table_with_guarantees
from safedp_opt._results.lags import Lag, lags, slow_limits
from safedp_opt._results.quitting import failing_on_purpose
from safedp_opt._results.summary import Summarised, shown
from safedp_opt._results.variables import variables_json
from safedp_opt._results.worst_cases import Hardest, WithinIntervals, WorstCases
from safedp_opt._tolerances import DEFAULT_GAP

if TYPE_CHECKING:
    from os import PathLike

    from matplotlib.axes import Axes

    from safedp_opt._results.verification import Verification

FORMAT = 2


class Account(NamedTuple):
    """The explanation of a status."""

    message: str
    least_risk: float | None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Solution(Summarised, Guaranteed, WithinIntervals, Distributed):
    """A status with its evidence. A number that does not exist is None, and a table is empty."""

    status: Status
    objective: float | None
    """The value of the objective, with the sign in which it was asked for. By default it is the cost."""
    bound: float | None
    """No policy within the limits has a better objective."""
    lower_bound: float | None
    """`bound`, if the cost was minimised."""
    bound_is_checked: bool | None
    """False if `bound` is the solver's own and was not checked independently, as for most MILPs."""
    price: float | None
    """The cost saved per unit of extra risk, at the margin."""
    max_risk: float | None
    method: str
    solver: str | None
    """None if no solver was called."""
    seconds: float
    mdp: MDP

    _notes: tuple[str, ...]
    _explain: Callable[[], Account]
    """Called on first use, since explaining infeasibility takes further solves."""
    _question: Question
    _checked: CheckedPolicy | None
    _budgets: dict[str, dict[str, float | None]]
    _constraints: tuple[ConstraintRow, ...]
    _stationary: Floats | None = None
    """By pair of the user's model: the checked policy, if it is known to need no memory."""
    _dual: Dual | None = None
    """The evidence for `bound`, or for infeasibility, if that is a dual in floating point."""
    _gap: float = DEFAULT_GAP
    _rules: Rules | None = None
    """The policy, if it was tested on observations or within intervals. `_checked` then only describes it."""
    _guarantee: Guarantee | None = None
    _worst: WorstCases | None = None
    _hardest: Hardest | None = None
    _is_edited: bool = False
    """Whether it answers a Pyomo model that was edited, so that it differs from the stated question."""
    _edited: Question | None = None
    """The edited model, if a question can state it. `_question` may lack the rows that did not bind."""
    _tree: Tree | None = None
    _full: Solution | None = None
    """The answer that `simplify` made this one from."""
    _is_bracketed: bool = False
    """Whether the bound comes from other questions than `_question`, as for a CVaR or rounded amounts."""

    @cached_property
    def _account(self) -> Account:
        return self._explain()

    @property
    def message(self) -> str:
        """The reason for the status. For an infeasible question, it is computed on first access."""
        return self._account.message

    @cached_property
    def notes(self) -> tuple[str, ...]:
        """What was assumed, and what deserves a second look."""
        return (*self._notes, *self._quitting("the policy"), *slow_limits(self._lags, self._constraints))

    @property
    def least_risk(self) -> float | None:
        """The least risk there is from the start, for `safest` and for an infeasible question."""
        return self._account.least_risk

    @property
    def held_out_objective(self) -> float | None:
        """The mean objective, by default the cost, of runs on the held-out observations."""
        return self._guarantee and self._guarantee.objective and self._guarantee.objective.value

    @property
    def least_bound(self) -> float | None:
        """Where no policy met a single limit: the tightest limit that the observations do support."""
        if self._guarantee is None or self._checked is not None or len(tests := self._guarantee.tests) > 1:
            return None
        return tests[0].limit.as_asked(tests[0].tally.bound) if tests[0].tally.runs else None

    @property
    def shortage(self) -> pd.DataFrame:
        """Where more observations would help to meet the limits. Columns: state, action, observed, needed."""
        mdp, needs = self._question.user_model, self._guarantee.needs if self._guarantee else ()
        rows = [(mdp.states[mdp.pair_state[pair]], mdp.action(pair), *counts) for pair, *counts in needs]
        return pd.DataFrame(rows, columns=["state", "action", "observed", "needed"])

    @cached_property
    def _play(self) -> Play:
        """The checked policy, on the user's own model."""
        assert self._checked is not None
        if self._rules is not None:
            rules = self._rules
        elif self._stationary is not None:
            rules = Rules.stationary(self._question.user_model, self._stationary)
        else:
            rules = rules_of(self._question, self._checked.probabilities)
        return Play(rules, self._question.run_length, self._discounted_risk)

    def _require_policy(self) -> None:
        if self._checked is None:
            raise ModelError(f"there is no policy: the status is {self.status}. {self.message}")

    @property
    def _played(self) -> Play:
        self._require_policy()
        return self._play

    @property
    def _asked(self) -> Request:
        return self._question.request or LEAST_COST

    @property
    def _discounted_risk(self) -> bool:
        return self._question.discounted_risk

    @property
    def _has_memory(self) -> bool:
        return self._checked is not None and self._question.needs_memory and self._play.rules.has_memory

    @cached_property
    def _probabilities(self) -> Floats:
        """The probability of each pair of the user's model. With memory, it is averaged over the visits."""
        if self._checked is None:
            return np.zeros(len(self.mdp.cost))
        return (
            played.mean_probabilities(self._play)
            if self._question.needs_memory
            else self._checked.probabilities
        )

    @cached_property
    def _visits(self) -> Floats:
        """The visits to each state of the user's model. With an average, the long-run shares of the steps."""
        assert self._checked is not None
        return (
            played.shown_visits(self._play, self._question.terms)
            if self._question.needs_memory
            else self._checked.visits
        )

    @cached_property
    def cost(self) -> float | None:
        """The checked policy's expected total cost; None if it accrues for ever, or the model has no cost."""
        if self._checked is None or self._question.goal.is_cost:
            return self.objective
        if self._worst is not None:
            return self._worst.value(COST)
        with contextlib.suppress(Inaccurate):
            return self._play.cost
        return None

    @cached_property
    def risk(self) -> float | None:
        """The probability of the forbidden set, from the start. Only `discounted_risk` discounts it."""
        if self._checked is None or self._question.user_model.hides_risk:
            return None
        if not self._question.user_model.is_forbidden.any():
            return 0.0
        if self._worst is not None:
            return self._worst.value(self._worst.risk, 1)
        with contextlib.suppress(Inaccurate):
            return self._play.risk if self._question.needs_memory else risk_of(self._question, self._checked)
        return None

    @property
    def worst_risk(self) -> float | None:
        """The greatest risk over the states of `safe_from` or `everywhere`."""
        if self._checked is None or not self._question.guarded.size:
            return None
        return tables.finite(self._risk_by_state[self._question.guarded].max())

    @property
    def gap(self) -> float | None:
        """The relative gap, |objective − bound| / |objective|. A constant in the objective is left out."""
        if self.objective is None or self.bound is None:
            return None
        constant, distance = self._question.goal.constant, abs(self.objective - self.bound)
        return distance / (abs(self.objective - constant) or distance) if distance else 0.0

    @cached_property
    def plain_risk(self) -> float | None:
        """The probability of the forbidden set, with no discount even under `discounted_risk`."""
        if self._checked is None or not self._discounted_risk:
            return self.risk
        if self._worst is not None:
            return self._worst.value(self._worst.risk._replace(discounted=False), 1)
        with contextlib.suppress(Inaccurate):
            return self._play.reach(self._question.user_model.is_forbidden)
        return None

    @property
    def _is_chain(self) -> bool:
        """Whether there is neither memory nor a horizon, so that values depend on the state alone."""
        return not self._has_memory and self._question.run_length is None

    @cached_property
    def _chain(self) -> PolicyChain:
        assert self._checked is not None
        sources = (
            np.flatnonzero(self._question.user_model.start)
            if self._question.needs_memory
            else self._question.sources
        )
        return PolicyChain(self._question.user_model, self._probabilities, sources, self._discounted_risk)

    @cached_property
    def _risk_by_state(self) -> Floats:
        """The risk from each state. It is valid only in the states that the policy can visit."""
        if self._worst is not None:
            return self._worst.by_state(self._worst.risk)
        if self._checked is not None and self._checked.by_state is not None:
            return np.minimum(self._checked.by_state, 1)
        with contextlib.suppress(Inaccurate):
            if self._is_chain:
                return self._chain.risk
        return np.full(len(self.mdp.states), np.nan)

    @cached_property
    def policy(self) -> pd.DataFrame:
        """Columns: state, action, probability. With memory, also step, spent_NAME, seen or the phases."""
        model = self._question.user_model
        if self._has_memory:
            table = played.rules_table(self._play.rules)
        else:
            table = tables.pair_table(model, "probability", self._probabilities)
        if model.data_digest is not None:  # so that `evaluate` knows the data to which it was fitted
            table.attrs["data_digest"] = model.data_digest
        return table

    @cached_property
    def states(self) -> pd.DataFrame:
        """By transient state: value, risk, visits; and frequency, if the policy goes on for ever.

        The value is NaN where the policy may never stop. With memory or a horizon, value and risk are both
        NaN.
        """
        mdp, checked = self._question.user_model, self._checked
        value = risk = np.full(len(mdp.states), np.nan)
        if checked is None:
            return tables.state_table(mdp, value=value, risk=risk, visits=value)[:0]
        with contextlib.suppress(Inaccurate):
            if self._worst is not None:
                value, risk = self._worst.by_state(COST), self._risk_by_state
            elif self._is_chain:
                value, risk = self._chain.value, self._chain.risk
                if np.isnan(value).any():  # the states that it never visits
                    chain = PolicyChain(mdp, self._probabilities, discounted_risk=self._discounted_risk)
                    value, risk = np.where(np.isnan(value), (chain.value, chain.risk), (value, risk))
        visits = (
            played.visit_columns(self._play) if self._question.needs_memory else {"visits": checked.visits}
        )
        return tables.state_table(mdp, value=value, risk=risk, **visits)

    @cached_property
    def action_values(self) -> pd.DataFrame:
        """By state and action: probability, visits, the action value of each measure, priced, regret.

        `priced` is the action value of the Lagrangian, which charges each measure at its constraint's price.
        An optimal policy takes only actions at which it is best. Raises `ModelError` for the few kinds of
        question that have no action values.
        """
        from safedp_opt._results.action_values import Solved, action_table

        if self._guarantee is not None:
            raise ModelError(
                "a policy that was tested on observations has no prices, and so no action values."
            )
        if self._question.user_model.intervals is not None:
            raise not_within_intervals("a table of action values")
        if self._is_bracketed:
            raise ModelError(
                "there are no action values beside cvar(...), rounded amounts, or totals that are priced "
                "layer by layer, since no single LP gives the answer."
            )
        is_optimal = self.status is Status.OPTIMAL
        return action_table(
            Solved(self._question, self._checked, self._constraints, is_optimal, lambda: self._play)
        )

    @property
    def budgets(self) -> pd.DataFrame:
        """By resource: used, limit, price."""
        rows, index = list(self._budgets.values()), pd.Index(list(self._budgets), name="budget", dtype=object)
        return pd.DataFrame(rows, index=index, columns=["used", "limit", "price"], dtype=float)

    @property
    def constraints(self) -> pd.DataFrame:
        """Columns: constraint, sense, value, limit, price, holds.

        From observations, `value` is the estimate. Then also: guaranteed, runs, failures, undecided.
        """
        return table_with_guarantees(self._constraints, self._guarantee)

    def act(self, state: Hashable, rng: np.random.Generator | int | None = None) -> Hashable:
        """Draw the policy's action in `state`. Pass one Generator to every call for a repeatable run."""
        if self._has_memory:
            raise ModelError(
                f"this policy remembers {played.describe_memory(self._play.rules)}. Use `player`."
            )
        return self.player(rng).act(state)

    def player(self, rng: np.random.Generator | int | None = None) -> Player:
        """An object whose `act(state)` draws the actions of a run and keeps its memory, until `reset()`."""
        horizon = self._played.horizon
        return Player(self._complete_rules, horizon, rng)

    @cached_property
    def _complete_rules(self) -> Rules:
        """The policy's rules. Without memory, they also cover the states that it never visits."""
        return (
            self._play.rules
            if self._has_memory
            else Rules.stationary(self._question.user_model, self._probabilities)
        )

    def _quitting(self, subject: str) -> list[str]:
        """The warning if the policy fails on purpose. A tree's faults come from its size instead."""
        if self._checked is None or self._tree is not None or not self.risk:
            return []
        policy = self._checked if self._rules is None else self._probabilities
        return failing_on_purpose(self._question, policy, subject)

    @cached_property
    def _lags(self) -> dict[str, Lag]:
        has_average = self._checked is not None and played.has_average(self._question.terms)
        return lags(self._play, self._question.terms) if has_average else {}

    def export(self, path: str | PathLike[str]) -> None:
        """Write the policy, with any memory, as a Python module that needs only the standard library.

        The module has a class `Policy(seed=None)`, whose `act(state)` and `reset()` are those of `player`.
        An action that is no text, number or tuple of those, such as an Enum, becomes its text.
        """
        from safedp_opt._api.export import export

        export(self, path)

    def simplify(self, max_rules: int, *, time_limit: float | str | None = None) -> Solution:
        """Answer the same question by a decision tree of at most `max_rules` leaves, which are in `tree`.

        The tree is checked like any policy. If none is found that meets the limits, the status is unknown.
        """
        from safedp_opt._api.simplify import simplify

        return simplify(self._full or self, max_rules, time_limit)

    @property
    def tree(self) -> pd.DataFrame:
        """After `simplify`, a row for each leaf. Columns: condition, actions, states, share.

        `actions` is {action: probability}. `states` counts the states with a choice that the leaf covers, and
        `share` is the fraction of a run's choices that fall to it. The report adds what a state takes if it
        lacks an action.
        """
        return pd.DataFrame(list(self._tree.leaves if self._tree else ()), columns=list(Leaf._fields))

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the policy: on a map, against the states' variables and the step, or as a graph."""
        from safedp_opt._plots.canvas import show
        from safedp_opt._plots.solution import solution_panels

        return show(solution_panels(self), ax)

    def certificate(self, path: str | PathLike[str]) -> Verification:
        """Write evidence that `verify` checks in exact arithmetic. Returns what it proves.

        Raises `ModelError`, and writes nothing, if no certificate can be made.
        """
        from safedp_opt._api.certificates import certify

        return certify(self, path)

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        policy, rules, notes = None, None, list(self.notes)
        if not self._has_memory:
            policy = tables.policy_json(self._question.user_model, self._probabilities)
        elif (rules := played.rules_json(self._play.rules)) is None:
            notes.append("The policy has too many rules for JSON. `--out DIR` writes them as a table.")
        return {
            "format": FORMAT,
            "status": str(self.status),
            "message": self.message,
            "objective": self.objective,
            "bound": self.bound,
            "cost": self.cost,
            "risk": self.risk,
            "plain_risk": self.plain_risk,
            "discounted_risk": self._discounted_risk,
            "max_risk": self.max_risk,
            "worst_risk": self.worst_risk,
            "relative": self._question.relative,
            "lower_bound": self.lower_bound,
            "bound_is_checked": self.bound_is_checked,
            "gap": self.gap,
            "price": self.price,
            "least_risk": self.least_risk,
            "policy": policy,
            "rules": rules,
            "budgets": {name: dict(row) for name, row in self._budgets.items()},
            "constraints": constraint_records(self._constraints, self._guarantee),
            "method": self.method,
            "solver": self.solver,
            "seconds": self.seconds,
            "notes": notes,
            **variables_json(self._question.user_model),
            **self._guarantee_json(),
            **(self._tree.to_dict() if self._tree else {}),
            **({"full_objective": self._full.objective} if self._tree and self._full else {}),
            **(self._worst.to_dict(self._play) if self._worst else {}),
        }

    def _guarantee_json(self) -> dict[str, Any]:
        digest = self._question.user_model.data_digest
        data = {} if digest is None else {"data_digest": digest}
        if self._guarantee is None:
            return data
        shortage = tables.records(self.shortage.astype({"state": str, "action": str}))
        return data | self._guarantee.to_dict() | {"least_bound": self.least_bound, "shortage": shortage}

    def _facts(self) -> dict[str, object]:
        names = (
            "status",
            "cost",
            "risk",
            "guaranteed_risk",
            "confidence",
            "lower_bound",
            "price",
            "least_risk",
            "method",
        )
        facts: dict[str, object] = {name: getattr(self, name) for name in names}
        if not (goal := self._question.goal).is_cost and not goal.is_absent:
            objective = (
                self.objective if self.objective is None else f"{shown(self.objective)} ({goal.words})"
            )
            facts = {"status": self.status, "objective": objective, "bound": self.bound} | facts
        if self.bound_is_checked is False:
            facts["bound" if "bound" in facts else "lower_bound"] = f"{shown(self.bound)} (the solver's)"
        if broken := [row.constraint for row in self._constraints if row.holds is False]:
            facts["breaks"] = ", ".join(broken)
        if self._discounted_risk and self.risk is not None:
            facts["risk"] = f"{shown(self.risk)} (discounted; plain probability {shown(self.plain_risk)})"
        return facts


def risk_of(question: Question, policy: CheckedPolicy) -> float:
    """Return the policy's risk from the start, whether or not the question bounds it."""
    mdp = question.mdp
    if mdp.discount < 1 and not question.discounted_risk:
        chain = PolicyChain(replace(mdp, discount=1.0), policy.probabilities, question.sources)
        return chain.from_start(chain.risk)
    flow = policy.visits[mdp.pair_state] * policy.probabilities
    return min(float(question.start[mdp.is_forbidden].sum() + flow @ mdp.step_risk), 1.0)


def solution_from_ledger(mdp: MDP, ledger: Ledger, **report: Any) -> Solution:
    """Build a `Solution`, taking the status, the policy and every figure about it from the ledger alone."""
    question, status, bound = ledger.question, ledger.status, ledger.bound
    assert ledger.scope.allowed.all()  # a search over a subset of the actions does not answer the question
    checked = ledger.best if status in (Status.OPTIMAL, Status.FEASIBLE) else None
    lower = None if status in (Status.INFEASIBLE, Status.UNBOUNDED) else tables.finite(bound.value)
    prices = None if question.goal.is_absent else ledger.prices
    constraints = tuple(constraint_rows(question, checked, prices))
    start_risk, max_risk = float(question.start[question.mdp.is_forbidden].sum()), None
    if (safety := question.risk_bound) is not None:
        max_risk = safety.limit if safety.measure.initial is not None else min(safety.limit + start_risk, 1.0)
    if has_no_objective := question.goal.is_absent:
        status, lower = Status.FEASIBLE if checked else status, None
    return Solution(
        status=status,
        objective=question.goal.reported(checked.objective) if checked and not has_no_objective else None,
        bound=None if lower is None else question.goal.reported(lower),
        lower_bound=question.goal.figure(lower) if lower is not None and question.goal.is_cost else None,
        bound_is_checked=None if lower is None else bound.is_checked,
        price=risk_price(question, constraints, status is Status.OPTIMAL),
        max_risk=max_risk,
        mdp=mdp,
        _question=replace(question, mdp=replace(question.mdp)),  # copied, so that cached arrays can be freed
        _checked=checked,
        _budgets=budget_rows(question, checked, prices),
        _constraints=constraints,
        _dual=ledger.refutation if status is Status.INFEASIBLE else ledger.checked_bound.dual,
        _gap=ledger.gap,
        **report,
    )
