"""The least risk there is: Lemma 2 with K as the cost."""

from __future__ import annotations

import contextlib

import numpy as np

from safedp_opt._analysis.clock import OutOfTime
from safedp_opt._analysis.duality import ROUNDING
from safedp_opt._analysis.elimination import Inaccurate
from safedp_opt._analysis.evaluation import step_risk
from safedp_opt._analysis.problem import Problem, reduce
from safedp_opt._certify.ledger import Ledger, Status
from safedp_opt._certify.policies import Checked
from safedp_opt._dp.iteration import Plan
from safedp_opt._dp.potential import corrected
from safedp_opt._methods.convex import solved
from safedp_opt._methods.decomposition import pricing_for
from safedp_opt._methods.run import Run
from safedp_opt._model.mdp import MDP
from safedp_opt._model.question import Question
from safedp_opt._model.types import Floats

SMALLEST_RISK = 1e-280
_GAP = 1e-11  # tighter than any cost's gap: the least risk goes on to serve as a bound


def safest_ledger(problem: Problem, run: Run) -> Ledger:
    return solved(problem.minimising(step_risk(problem.mdp)), run, _GAP)


def at_risk_of(mdp: MDP, safest: Checked) -> Problem:
    """The cheapest policy that is as safe as this one, whose objective was the risk."""
    problem = reduce(mdp, Question(safest.risk, added_risk=safest.objective))
    if problem.hopeless.size:  # its risk is positive, but too small for a float
        problem = reduce(mdp, Question(max(safest.risk, SMALLEST_RISK), added_risk=SMALLEST_RISK))
    return problem


def least_risk(problem: Problem, run: Run) -> float | None:
    """The risk from the start of a checked policy that is proven least; None if there is none."""
    ledger = safest_ledger(problem, run)
    return ledger.best.risk if ledger.best and ledger.status is Status.OPTIMAL else None


def safest_plan(problem: Problem, run: Run) -> Plan:
    """A pure policy of least risk from every state at once. Its one row of values is the risk."""
    pricing = pricing_for(problem.minimising(step_risk(problem.mdp)), run)
    plan = pricing.evaluate(problem.stopping_policy)
    for _ in range(3):
        found = pricing.optimum(np.ones(1), plan)
        assert isinstance(found, Plan)  # a loop has no risk, so none is negative
        finer = corrected(pricing, np.ones(1), found.policy, found.values[0], ROUNDING)
        plan = found if finer is None or finer.policy is found.policy else pricing.evaluate(finer.policy)
        if (plan.values >= found.values * (1 - 1e-12)).all():
            return found
    return plan


def least_risks(problem: Problem, run: Run) -> Floats:
    """S* at every state of the model; NaN outside the problem."""
    mdp = problem.mdp
    risks = np.where(mdp._is_transient, np.nan, mdp._is_forbidden)
    if problem.process.size:
        with contextlib.suppress(OutOfTime, Inaccurate):
            risks[problem.states] = safest_plan(problem, run).values[0]
    return risks
