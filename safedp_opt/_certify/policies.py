"""The check of a policy: evaluated afresh on the user's model, against every bound of the question."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass

import numpy as np

from safedp_opt._analysis import graph
from safedp_opt._analysis.clock import Clock, OutOfTime
from safedp_opt._analysis.elimination import Inaccurate
from safedp_opt._analysis.evaluation import PolicyChain, step_risk, step_success
from safedp_opt._analysis.process import mask_of
from safedp_opt._analysis.rational import exact_total
from safedp_opt._model.errors import listed, quoted
from safedp_opt._model.mdp import MDP
from safedp_opt._model.question import Question
from safedp_opt._model.types import Floats, Mask

TOLERANCE = 9e-10
"""The promised relative 1e-9, less room for the error of the evaluation itself."""
_QUICKLY_EXACT = 60  # states
_MOST_EXACT_STATES = 3000
_EXACT_SECONDS = 5


class Rejected(Exception):
    """The policy fails the check; the message says how."""


@dataclass(frozen=True, eq=False)
class Checked:
    """A policy that stops and meets every bound within `TOLERANCE`."""

    weights: Floats
    objective: float
    gross: float
    """The objective with every amount counted as positive."""
    cost: float
    risk: float
    used: tuple[float, ...]
    overshoot: float
    """The largest relative excess over a bound."""
    value_by_state: Floats
    risk_by_state: Floats
    visits: Floats


def check_policy(mdp: MDP, question: Question, weights: Floats, objective: Floats) -> Checked:
    """Raises `Rejected`, or `Inaccurate` if floating point cannot tell."""
    weights = _distribution(mdp, weights, question.deterministic)
    chain = PolicyChain(mdp, weights, np.union1d(np.flatnonzero(mdp._start), question.guarded))
    if not chain.stops:
        raise Rejected(f"it may never stop: it can stay in {listed(mdp._labels(chain.stuck[:9]))} for ever")
    flow = chain.visits[mdp.pair_state] * weights
    risk = chain.from_start(chain.risk)
    _require_agreement(float(chain.hits[mdp._is_forbidden].sum()), risk, risk)
    _require_agreement(
        float(chain.visits[chain.running] @ chain.green.chain.exit), *[mdp._start[chain.running].sum()] * 2
    )
    cost = _total(chain, flow, mdp.cost)
    _require_agreement(chain.from_start(chain.value), cost, float(flow @ np.abs(mdp.cost)))
    used = tuple(_total(chain, flow, budget.amounts) for budget in question.budgets)

    overshoots = [0.0]
    if question.max_risk is not None:
        overshoots.append(_risk_overshoot(chain, question, question.max_risk))
    if question.relative is not None:
        overshoots.append(_relative_overshoot(chain, question.relative))
    for budget, amount in zip(question.budgets, used, strict=True):
        rounding = (
            0.0
            if budget.limit
            else (1e-12 if budget.two_sided else 1e-15) * float(flow @ np.maximum(-budget.amounts, 0))
        )
        overshoots.append(_overshoot(amount - rounding, budget.limit, f"its use of {quoted(budget.name)}"))
        if rounding and amount > 0 and not budget.two_sided and (flow[weights < 1] > 0).any():
            overshoots.append(TOLERANCE)  # other mixing weights could stay on the right side of zero
    return Checked(
        weights=weights,
        objective=cost if objective is mdp.cost else _total(chain, flow, objective),
        gross=float(flow @ np.abs(objective)),
        cost=cost,
        risk=risk,
        used=used,
        overshoot=max(overshoots),
        value_by_state=chain.value,
        risk_by_state=chain.risk,
        visits=chain.visits,
    )


def _distribution(mdp: MDP, weights: Floats, pure: bool) -> Floats:
    sums = np.bincount(mdp.pair_state, weights, len(mdp.states))[mdp.pair_state]
    if not ((weights >= 0) & (np.abs(sums - 1) <= 1e-9)).all():
        raise Rejected("it is not a probability distribution at every state")
    if pure and ((weights > 0) & (weights < sums)).any():
        raise Rejected("it randomises")
    return weights / sums


def _require_agreement(forward: float, backward: float, size: float) -> None:
    """Totals come once from the visits and once from the values; the two solves share no rounding."""
    if not abs(forward - backward) <= 5e-11 * size + 1e-290:
        raise Inaccurate("two evaluations of the policy disagree, so floating point is not accurate enough")


def _total(chain: PolicyChain, flow: Floats, amounts: Floats) -> float:
    """Where amounts of both signs cancel too many digits, the total is taken in exact fractions."""
    total, noise = float(flow @ amounts), 1e-15 * float(flow @ np.abs(amounts))
    few = len(chain.states) <= _QUICKLY_EXACT
    if noise <= (1e-11 if few else 1e-9) * abs(total):
        return total
    smallest = np.abs(amounts[(flow > 0) & (amounts != 0)]).min()
    if not few and abs(total) <= 1e3 * noise <= 1e-6 * smallest:
        return total  # zero, to all the digits that matter
    if len(chain.states) <= _MOST_EXACT_STATES:
        with contextlib.suppress(OutOfTime):
            return exact_total(chain.mdp, chain.weights, chain.states, amounts, Clock(_EXACT_SECONDS))
    raise Inaccurate("large amounts of opposite signs cancel more digits than floating point has")


def _overshoot(amount: float, limit: float, what: str) -> float:
    if not amount <= limit + TOLERANCE * abs(limit):
        raise Rejected(f"{what} is {amount:.12g}, above the bound {limit:.12g}")
    return (amount - limit) / abs(limit) if limit else 0.0


def _risk_overshoot(chain: PolicyChain, question: Question, bound: float) -> float:
    mdp = chain.mdp
    sources = question.guarded if question.statewise else np.flatnonzero(mdp._start)
    if bound == 0 and _can_fail(chain)[sources].any():  # a positive risk may be too small for a float
        raise Rejected("it can reach a forbidden state, and the bound is 0")
    if not question.statewise:
        return _overshoot(chain.from_start(chain.risk), bound, "its risk")
    worst = sources[np.argmax(chain.risk[sources])]
    return _overshoot(float(chain.risk[worst]), bound, f"its risk from {quoted(mdp.states[worst])}")


def _can_fail(chain: PolicyChain) -> Mask:
    mdp = chain.mdp
    risky = mask_of(mdp.pair_state[(chain.weights > 0) & (step_risk(mdp) > 0)], len(mdp.states))
    inside = graph.reaching(chain.green.chain, np.flatnonzero(risky[chain.running]))
    return mask_of(chain.running[inside], len(mdp.states)) | mdp._is_forbidden


def _relative_overshoot(chain: PolicyChain, ratio: float) -> float:
    mdp = chain.mdp
    risk = (chain.shares @ step_risk(mdp))[chain.states]
    allowed = ratio * (chain.shares @ step_success(mdp))[chain.states]
    if not (risk > 0).any():
        return 0.0
    with np.errstate(all="ignore"):
        worst = int(np.argmax(np.where(risk > 0, risk / allowed, 0)))
    name = quoted(mdp.states[chain.states[worst]])
    return _overshoot(float(risk[worst]), float(allowed[worst]), f"its one-step risk at {name}")
