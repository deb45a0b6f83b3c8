"""The public functions that return a plain table: `solvers`, `safe_policies` and `bellman_iterates`."""

from __future__ import annotations

import numpy as np

from safedp_opt._api.step_limit import require_within_step_limit
from safedp_opt._clock import Clock
from safedp_opt._markov.deadline import Inaccurate
from safedp_opt._markov.process import whole_process
from safedp_opt._methods.milp.enumeration import admissible_policies
from safedp_opt._model.asking import ask
from safedp_opt._model.assurance import not_within_intervals, with_known_probabilities
from safedp_opt._model.errors import ModelError
from safedp_opt._model.imports import pd
from safedp_opt._model.mdp import MDP, indexed
from safedp_opt._model.numbers import parse_number
from safedp_opt._model.open_choices import cannot_bound_plain_risk, refuse_ignored_amounts
from safedp_opt._model.rules import Rules
from safedp_opt._reductions.posing import lay_out
from safedp_opt._results import tables
from safedp_opt._results.solution import risk_of
from safedp_opt._solvers.catalogue import TESTED_SOLVERS


def solvers() -> pd.DataFrame:
    """The tested solvers: which are installed, and what each can do."""
    return pd.DataFrame(
        {
            "solver": name,
            "installed": known.version is not None,
            "version": known.version,
            "lp": True,
            "milp": True,
            "bilinear": known.bilinear,
            "duals": known.duals,
            "free_limit": known.free_limit,
            "install": "pip install ." if name == "highs" else f'pip install ".[{name}]"',
        }
        for name, known in TESTED_SOLVERS.items()
    )


def safe_policies(
    mdp: MDP, max_risk: float | str, *, discounted_risk: bool = False, trust_estimate: bool = False
) -> pd.DataFrame:
    """List Π_p, the deterministic policies that stop and are safe from every state, cheapest first.

    Columns: cost, risk, worst_risk, and policy as {state: action}. The model may have at most 4096
    deterministic policies. A discounted model needs `discounted_risk`.
    """
    mdp = with_known_probabilities(mdp, trust_estimate, "a list of safe policies")
    asked = ask(mdp, max_risk=max_risk, discounted_risk=discounted_risk, deterministic=True, everywhere=True)
    if asked.bounds_plain_risk_beside_discount:
        raise cannot_bound_plain_risk("the list of safe policies")
    refuse_ignored_amounts(asked)
    question = lay_out(asked)
    model = question.mdp
    try:
        members = sorted(admissible_policies(question, Clock()), key=lambda policy: policy.objective)
    except Inaccurate as error:
        raise ModelError(f"{error}. Add a discount, or remove the actions that almost never stop.") from error
    for member in members if model.step_limit is not None else ():
        require_within_step_limit(Rules.stationary(model, member.probabilities), None)
    rows = [
        (
            question.goal.figure(member.objective),
            risk_of(question, member),
            0.0 if member.by_state is None else min(member.by_state[question.guarded].max(), 1),
            {
                mdp.states[mdp.pair_state[k]]: model.action(k)
                for k in np.flatnonzero(member.probabilities).tolist()
            },
        )
        for member in members
    ]
    return pd.DataFrame(rows, columns=["cost", "risk", "worst_risk", "policy"])


def bellman_iterates(
    mdp: MDP, steps: int, *, price: float | str = 0, discounted_risk: bool = False
) -> pd.DataFrame:
    """Run value iteration V ← min(R + price·K + QV) from zero, with a row per step and a column per state.

    It is meant for study: given a cycle of zero cost, it converges to the value of waiting for ever, which
    `solve` never returns. On a discounted model, a price needs `discounted_risk`.
    """
    if (model := indexed(mdp)).intervals is not None:
        raise not_within_intervals("the plain Bellman iteration")
    transient = np.flatnonzero(model.is_running)
    process = whole_process(model).restrict(transient)[0]
    if not isinstance(steps, int) or steps < 1 or steps * process.size > 10**8:
        raise ModelError(
            f"the number of steps is {steps}. It must be at least 1, and give at most 1e8 values."
        )
    multiplier = parse_number(price, "the price")
    if multiplier and model.discount < 1 and not discounted_risk:
        raise cannot_bound_plain_risk("a price in this iteration")
    cost = lay_out(ask(mdp)).objective.amounts + multiplier * model.step_risk
    rows = [np.zeros(process.size)]
    for _ in range(steps):
        scores = cost + process.moves @ rows[-1] + (1 - process.leave) * rows[-1][process.owner]
        rows.append(np.minimum.reduceat(scores, process.first[:-1]))
    columns = tables.state_index(model, transient)
    return pd.DataFrame(rows[1:], index=pd.RangeIndex(1, steps + 1, name="step"), columns=columns)
