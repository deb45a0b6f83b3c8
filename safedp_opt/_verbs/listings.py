"""The verbs that return a plain table: `solvers`, `safe_policies` and `bellman_iterates`."""

from __future__ import annotations

import numpy as np

from safedp_opt._analysis.clock import Clock
from safedp_opt._analysis.elimination import Inaccurate
from safedp_opt._analysis.evaluation import step_risk, whole_process
from safedp_opt._backend.catalogue import KNOWN
from safedp_opt._certify import tables
from safedp_opt._methods.admissible import admissible_policies
from safedp_opt._model.errors import ModelError
from safedp_opt._model.imports import pd
from safedp_opt._model.mdp import MDP
from safedp_opt._model.numbers import parse_number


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
        for name, known in KNOWN.items()
    )


def safe_policies(mdp: MDP, max_risk: float | str) -> pd.DataFrame:
    """Π_p: every pure policy that stops and is safe from every state, cheapest first.

    Columns: cost, risk, worst_risk, and policy as {state: action}.
    The model may have at most 4096 pure policies.
    """
    try:
        members = sorted(admissible_policies(mdp, max_risk, Clock()), key=lambda policy: policy.cost)
    except Inaccurate as error:
        raise ModelError(f"{error}. Add a discount, or remove the actions that almost never stop.") from error
    rows = [
        (
            member.cost,
            member.risk,
            member.risk_by_state[mdp._is_transient].max(initial=0),
            {mdp.states[mdp.pair_state[k]]: mdp._action(k) for k in np.flatnonzero(member.weights).tolist()},
        )
        for member in members
    ]
    return pd.DataFrame(rows, columns=["cost", "risk", "worst_risk", "policy"])


def bellman_iterates(mdp: MDP, steps: int, *, price: float | str = 0) -> pd.DataFrame:
    """The paper's iteration V ← min(R + price·K + QV) from zero, with a row per step and a column per state.

    It is for study: with a free loop it converges to the value of waiting for ever, which `solve` never does.
    """
    process = whole_process(mdp)
    if not isinstance(steps, int) or steps < 1 or steps * process.size > 10**8:
        raise ModelError(
            f"the number of steps is {steps}. It must be at least 1, and give at most 1e8 values."
        )
    cost = mdp.cost + parse_number(price, "the price") * step_risk(mdp)
    rows = [np.zeros(process.size)]
    for _ in range(steps):
        scores = cost + process.moves @ rows[-1] + (1 - process.leave) * rows[-1][process.owner]
        rows.append(np.minimum.reduceat(scores, process.first[:-1]))
    columns = tables.state_index(mdp, np.flatnonzero(mdp._is_transient))
    return pd.DataFrame(rows[1:], index=pd.RangeIndex(1, steps + 1, name="step"), columns=columns)
