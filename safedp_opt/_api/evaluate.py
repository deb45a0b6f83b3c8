"""`evaluate`: everything about one given policy."""

from __future__ import annotations

from typing import Any

import numpy as np

from safedp_opt._api.explain import model_notes
from safedp_opt._files.policies import read_policy
from safedp_opt._markov import graph
from safedp_opt._markov.elimination import Inaccurate
from safedp_opt._markov.evaluation import PolicyChain
from safedp_opt._markov.process import Process
from safedp_opt._model.asking import ask
from safedp_opt._model.errors import ModelError, listed
from safedp_opt._model.imports import pd
from safedp_opt._model.mdp import MDP
from safedp_opt._model.types import Mask
from safedp_opt._results import tables
from safedp_opt._results.evaluation import Evaluation
from safedp_opt._results.solution import Solution

_STOPS = "The policy stops with probability one from the start."
_DISCOUNTED = "With a discount, every policy counts as stopping."


def evaluate(mdp: MDP, policy: Any) -> Evaluation:
    """Evaluate a Solution, a policy table, {state: action}, {state: {action: probability}} or a file."""
    question = ask(mdp)
    if isinstance(policy, Solution):
        if policy.policy.empty and policy.cost is None:
            raise ModelError(f"the solution has no policy: its status is {policy.status}.")
        policy = policy.policy
    probabilities = read_policy(question.mdp, policy)
    try:
        return _evaluation(mdp, PolicyChain(question.mdp, probabilities), model_notes(question))
    except Inaccurate as error:
        raise ModelError(f"{error}. Add a discount, or give the policy a likelier way to stop.") from error


def _visited(chain: PolicyChain) -> Mask:
    size = len(chain.mdp.states)
    return graph.reachable(
        Process(np.arange(size), chain.rows, np.zeros(size)), np.flatnonzero(chain.mdp.start)
    )


def _evaluation(model: MDP, chain: PolicyChain, notes: tuple[str, ...]) -> Evaluation:
    mdp, visited = chain.mdp, _visited(chain)
    trapped = chain.stuck[visited[chain.stuck]]
    risk, success = chain.shares @ mdp.step_risk, chain.shares @ mdp.step_success
    with np.errstate(all="ignore"):
        ratio = np.where(risk > 0, risk / success, 0)
    visits = np.where(np.isfinite(chain.visits), chain.visits, 0)
    arrivals = mdp.start + mdp.discount * (visits @ chain.rows)
    plain = (
        chain
        if mdp.discount == 1
        else PolicyChain(mdp, chain.probabilities, np.flatnonzero(mdp.start), discount=1)
    )
    ends = np.flatnonzero(~mdp.is_transient)
    used = np.flatnonzero(chain.probabilities)
    occupation = np.zeros(len(chain.probabilities))
    occupation[used] = chain.visits[mdp.pair_state[used]] * chain.probabilities[used]
    stays = f"The policy may never stop: it can stay in {listed(mdp.labels(trapped[:9]))} for ever."
    return Evaluation(
        stops=not trapped.size,
        cost=tables.finite(chain.from_start(chain.value)),
        risk=chain.from_start(chain.risk),
        plain_risk=plain.from_start(plain.risk),
        success=chain.from_start(chain.success),
        resources={
            name: tables.finite(chain.from_start(chain.total(x))) for name, x in mdp.resources.items()
        },
        least_relative=tables.finite(ratio[visited].max()),
        residual=float(np.abs(arrivals - visits)[chain.running].max(initial=0)),
        stuck=mdp.labels(chain.stuck),
        states=tables.state_table(
            mdp,
            value=chain.value,
            risk=chain.risk,
            success=chain.success,
            visits=chain.visits,
            relative=ratio,
        ),
        hits=pd.Series(chain.hits[ends], index=tables.state_index(mdp, ends), name="probability"),
        occupation=tables.pair_table(mdp, "visits", occupation),
        message=stays if trapped.size else _STOPS if mdp.discount == 1 else _DISCOUNTED,
        notes=notes,
        mdp=model,
        _probabilities=chain.probabilities,
    )
