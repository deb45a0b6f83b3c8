"""The result of `evaluate`."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special
from scipy.sparse.linalg import LinearOperator

from safedp_opt._checks.safety_test import upper_bound
from safedp_opt._markov.evaluation import PolicyChain
from safedp_opt._markov.playing import Play
from safedp_opt._markov.simulation import simulate
from safedp_opt._model.asking import checked_risk, require_forbidden
from safedp_opt._model.assurance import no_guarantee, not_within_intervals
from safedp_opt._model.errors import ModelError
from safedp_opt._model.imports import pd
from safedp_opt._model.mdp import MDP, indexed
from safedp_opt._model.measures import Requirement, Term
from safedp_opt._model.naming import listed_states
from safedp_opt._model.open_choices import require_start
from safedp_opt._model.request import COST, Request
from safedp_opt._model.rules import Rules
from safedp_opt._model.types import Floats
from safedp_opt._results import played, tables
from safedp_opt._results.constraints import ConstraintRow
from safedp_opt._results.distributions import Distributed
from safedp_opt._results.guarantee import Guarantee, Guaranteed, constraint_records, table_with_guarantees
from safedp_opt._results.lags import Lag
from safedp_opt._results.margins import largest_margin
from safedp_opt._results.summary import Summarised
from safedp_opt._results.variables import variables_json, with_variables
from safedp_opt._results.worst_cases import WithinIntervals, WorstCases
from safedp_opt._tolerances import SIGNIFICANT

if TYPE_CHECKING:
    from os import PathLike

    from matplotlib.axes import Axes

_LARGEST_TABLE = 1000  # states


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Evaluation(Summarised, Guaranteed, WithinIntervals, Distributed):
    """A policy's figures from the start and from each state.

    Totals and visits are discounted if the model is. Probabilities are not, without `discounted_risk`.
    """

    stops: bool
    """Whether it stops with probability one from the start."""
    objective: float | None
    """The measure that was named as the objective; by default the cost."""
    cost: float | None
    """None if it may never stop."""
    risk: float | None
    """None if the model was read so as not to stop at the file's label `forbidden`."""
    plain_risk: float | None
    success: float
    resources: dict[str, float | None]
    least_relative: float | None
    """The least q with K ≤ qL at every state that it visits; None if no q is large enough."""
    residual: float | None
    """The largest error in the evolution equation hits = μ + visits·(P − I)."""
    stuck: tuple[Hashable, ...]
    """The states, anywhere in the model, in which it stays for ever."""
    states: pd.DataFrame
    """By transient state: value, risk, success, visits, and relative, which is K / L.

    Also frequency, the long-run share of the steps, if the run goes on for ever as the question allows.
    """
    hits: pd.Series[float]
    """The probability of stopping in each target and forbidden state."""
    occupation: pd.DataFrame
    """Columns: state, action, visits."""
    message: str
    notes: tuple[str, ...]
    mdp: MDP

    _rules: Rules
    _request: Request
    _discounted_risk: bool
    _constraints: tuple[ConstraintRow, ...]
    _values: dict[Term, float | None]
    """Of the measures that were named."""
    _is_estimate: bool = False
    """Whether the figures are those of an estimate from observations, and not of the real system."""
    _guarantee: Guarantee | None = None
    _worst: WorstCases | None = None
    _lags: dict[str, Lag] = field(default_factory=dict)

    @property
    def _is_chain(self) -> bool:
        """Whether there is neither memory nor a horizon, so that values depend on the state alone."""
        return not self._rules.has_memory and self._request.horizon is None

    @property
    def _goes_on(self) -> bool:
        """Whether the run can last for ever, and the question allows that."""
        return not self.stops and (self._request.may_run_forever or self._request.has_averages)

    @cached_property
    def _play(self) -> Play:
        return Play(self._rules, self._request.horizon, self._discounted_risk)

    @property
    def _played(self) -> Play:
        if self._is_estimate:
            raise no_guarantee("the distribution of a total")
        return self._play

    @property
    def _asked(self) -> Request:
        return self._request

    @cached_property
    def _probabilities(self) -> Floats:
        """The probability of each pair. With memory, it is averaged over the visits to the state."""
        return played.mean_probabilities(self._play)

    @property
    def constraints(self) -> pd.DataFrame:
        """The constraints of `subject_to`. Columns: constraint, sense, value, limit, price, holds.

        From observations, `value` is the estimate. Then also: guaranteed, runs, failures, undecided.
        """
        return table_with_guarantees(self._constraints, self._guarantee)

    @cached_property
    def _chain(self) -> PolicyChain:
        if self._worst is not None:
            raise not_within_intervals("the Green operator, its iterates, and the risk over a set of starts")
        if not self._is_chain:
            raise ModelError(
                "with memory or a horizon, a policy has no Green operator, iterates or risk from each state. "
                "To see it from another state, make that the start."
            )
        return PolicyChain(indexed(self.mdp), self._probabilities, discounted_risk=self._discounted_risk)

    @property
    def policy(self) -> pd.DataFrame:
        """Columns: state, action, probability, and any memory."""
        return played.policy_table(self._rules)

    def worst_risk(self, states: Any = None) -> float:
        """S(A): the greatest risk from any of `states` (default: all transient ones)."""
        which = self._chain.mdp.is_running if states is None else self._chain.mdp.index.indices(states)
        if self.risk is None:
            return np.nan
        return float(self._chain.risk[which].max(initial=0))

    def largest_margin(self, max_risk: float | str | None = None, *, relative: bool = False) -> float | None:
        """The largest `margin`, or `relative_margin`, at which the policy meets its limits in every model.

        The limits are `max_risk` and those of `subject_to`. None if the nominal model breaks one already.
        """
        if self._is_estimate:
            raise no_guarantee("a margin")
        request = self._request
        if max_risk is not None:
            require_forbidden(self._rules.mdp)
            require_start(self._rules.mdp)
            risk = Requirement(
                Term("reach", "forbidden", discounted=self._discounted_risk), "<=", checked_risk(max_risk)
            )
            request = replace(request, requirements=(*request.requirements, risk))
        return largest_margin(self._rules, request, relative)

    def cone_weights(self, max_risk: float | str) -> pd.Series[float]:
        """The α with Δα = pΔ1 − K. By the cone lemma, the policy is p-safe everywhere exactly if α ≥ 0."""
        bound, chain = checked_risk(max_risk), self._stopping_chain()
        weights = bound - chain.risk[chain.states]
        weights[np.abs(weights) <= SIGNIFICANT * bound] = 0
        return pd.Series(weights, index=self.states.index, name="weight")

    def green(self) -> LinearOperator[Any]:
        """G = (I − Q)⁻¹ on the rows of `states`: `G @ R` is the value, and `μ @ G` the visits."""
        green = self._stopping_chain().green
        return LinearOperator(
            (green.chain.size, green.chain.size),
            matvec=lambda x: green.apply(np.ravel(x).astype(float)),
            rmatvec=lambda x: green.visits(np.ravel(x).astype(float)),
            dtype=float,
        )

    def green_table(self) -> pd.DataFrame:
        """G with labels: the expected visits to the column's state from the row's."""
        size = len(self.states)
        if size > _LARGEST_TABLE:
            raise ModelError(
                f"G has {size:,} rows, and a table holds at most {_LARGEST_TABLE}. Use `green()`."
            )
        entries = self.green() @ np.eye(size) if size else np.zeros((0, 0))
        return pd.DataFrame(entries, index=self.states.index, columns=self.states.index.rename(None))

    def iterates(self, steps: int) -> pd.DataFrame:
        """The paper's evaluation V ← R + QV and S ← K + QS from zero. Columns: step, state, value, risk."""
        _require_count(steps, "the number of steps")
        chain = self._chain
        moves = chain.rows[chain.states][:, chain.states]
        discounts = np.array([self.mdp.discount, self.mdp.discount if self._discounted_risk else 1])
        amounts = (chain.shares @ np.column_stack([chain.mdp.charged_cost, chain.mdp.step_risk]))[
            chain.states
        ]
        rows = [amounts]
        for _ in range(steps - 1):
            rows.append(amounts + discounts * (moves @ rows[-1]))
        value, risk = np.concatenate(rows).T
        if self.risk is None:
            risk = np.full_like(risk, np.nan)
        states = np.tile(chain.states, steps)
        state = tables.state_index(chain.mdp, states)
        step = np.repeat(np.arange(1, steps + 1), len(chain.states))
        table = pd.DataFrame({"step": step, "state": state, "value": value, "risk": risk})
        return with_variables(table, chain.mdp, states)

    def simulate(
        self, episodes: int = 10_000, *, seed: int = 0, confidence: float = 0.95, max_steps: int | None = None
    ) -> pd.DataFrame:
        """Monte Carlo estimates of cost, risk, success and the share of episodes cut off at `max_steps`.

        By default that is 100,000, or 2,000 for a policy that may never stop. The measures that were named
        get rows too; an average is taken over the second half of those steps.
        Columns: estimate, low, high, exact. Intervals are Clopper-Pearson for probabilities, else normal.
        An estimate from observations gets none, since they would not be those of the real system.
        """
        if self._worst is not None:
            raise not_within_intervals("a simulation")
        _require_count(episodes, "the number of episodes")
        terms = [term for term in dict.fromkeys(self._request.terms) if term != COST]
        all_discounted = all(term.criterion == "total" for term in terms) and (
            self._discounted_risk or not (self.mdp.target or self.mdp.forbidden)
        )
        ends = self.stops and (all_discounted or not self._play.plain.frequencies.any())
        if max_steps is None:
            max_steps = self._request.horizon or (100_000 if ends else 2000)
        _require_count(max_steps, "max_steps")
        if not 0 < confidence < 1 or seed < 0:
            raise ModelError("the confidence must lie between 0 and 1, and the seed must not be negative.")
        runs = simulate(
            self._rules, self._request.horizon, terms, episodes, seed, max_steps, self._discounted_risk
        )
        plain = not self._discounted_risk
        rows = {
            "cost": (*_interval(runs.cost, confidence, False), self.cost),
            "risk": (*_interval(runs.risk, confidence, plain), self.risk),
            "success": (*_interval(runs.success, confidence, plain), self.success),
            "unfinished": (*_interval(1.0 - runs.finished, confidence, True), None),
        }
        if self.risk is None:
            del rows["risk"]
        for term, sample in zip(terms, runs.measures, strict=True):
            name = f"total({term})" if str(term) in rows else str(term)
            rows[name] = (*_interval(sample, confidence, term.criterion == "reach"), self._values[term])
        index = pd.Index(list(rows), name="quantity")
        table = pd.DataFrame(
            list(rows.values()), index=index, columns=["estimate", "low", "high", "exact"], dtype=float
        )
        return table.assign(low=np.nan, high=np.nan) if self._is_estimate else table

    def _stopping_chain(self) -> PolicyChain:
        if self.stuck:
            mdp = indexed(self.mdp)
            states = np.array([mdp.index.index(label) for label in self.stuck[:9]])
            raise ModelError(
                f"the policy stays for ever in {listed_states(mdp, states)}, so it has no Green operator."
            )
        return self._chain

    def export(self, path: str | PathLike[str]) -> None:
        """Write the policy as a Python module, as `Solution.export` does."""
        from safedp_opt._api.export import export

        export(self, path)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the policy: on a map, against the states' variables and the step, or as a graph."""
        from safedp_opt._plots.canvas import show
        from safedp_opt._plots.solution import evaluation_panels

        return show(evaluation_panels(self), ax)

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        return {
            **self._facts(),
            "objective": self.objective,
            "constraints": constraint_records(self._constraints, self._guarantee),
            "plain_risk": self.plain_risk,
            "discounted_risk": self._discounted_risk,
            "resources": self.resources,
            "worst_risk": self.worst_risk()
            if self._is_chain and self.risk is not None and not self._worst
            else None,
            "residual": self.residual,
            "stuck": list(map(str, self.stuck)),
            "hits": dict(zip(map(str, self.hits.index), self.hits.tolist(), strict=True)),
            "states": tables.states_json(indexed(self.mdp), self.states),
            "message": self.message,
            "notes": list(self.notes),
            **variables_json(indexed(self.mdp)),
            **(self._guarantee.to_dict() if self._guarantee else {}),
            **(self._worst.to_dict(self._play) if self._worst else {}),
        }

    def _facts(self) -> dict[str, object]:
        risks: tuple[str, ...] = ("risk", "plain_risk") if self._discounted_risk else ("risk",)
        risks += ("guaranteed_risk",) * (self._guarantee is not None)
        own = () if self._request.objective == COST else ("objective",)
        return {
            name: getattr(self, name) for name in ("stops", *own, "cost", *risks, "success", "least_relative")
        }


def _require_count(count: int, what: str) -> None:
    if not isinstance(count, int | np.integer) or not 1 <= count <= 10**8:
        raise ModelError(f"{what} is {count}. It must be a whole number from 1 to 100,000,000.")


def _interval(sample: Floats, confidence: float, binary: bool) -> tuple[float, float, float]:
    """Return the mean and its confidence interval: Clopper-Pearson if `binary`, and otherwise normal."""
    mean, count, tail = float(sample.mean()), len(sample), (1 - confidence) / 2
    if binary:
        ones = sample.sum()
        low = special.betaincinv(ones, count - ones + 1, tail) if ones else 0.0
        high = upper_bound(ones, count, 1 - tail)
        return mean, float(low), float(high)
    half = -special.ndtri(tail) * sample.std(ddof=1) / np.sqrt(count) if count > 1 else np.inf
    return mean, float(mean - half), float(mean + half)
