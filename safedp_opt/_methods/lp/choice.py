"""Where the LP is quicker than a search over prices.

Newton's method is quicker than the LP unless a good part of the states must randomise. Where it fails under
many limits, the LP of a small model is still quicker than column generation.
"""

from dataclasses import replace

import numpy as np

from safedp_opt._methods.search import Search
from safedp_opt._solvers.settings import Solver

_MANY_LIMITS = 4  # from here on, the master needs hundreds of columns
_STATES_PER_LIMIT = 6
_MOST_STATES = 3000  # a well-mixed model of this size takes HiGHS about a minute
_STATES_PER_STEP = 50  # the LP takes about one of Newton's steps for so many
_SIMPLEX_STATES = 150  # beyond, the dense rows of many limits favour the interior-point method


def _states(search: Search) -> int:
    """Without their settled copies."""
    states, lasting = search.ledger.scope.states, search.question.lasting
    return len(states) if lasting is None else int(np.count_nonzero(~lasting[states]))


def lp_beats_columns(search: Search) -> bool:
    question = search.question
    return (
        len(question.averaged) >= _MANY_LIMITS
        and question.horizon is None
        and _states(search) <= _MOST_STATES
    )


def lp_beats_newton(search: Search) -> bool:
    return lp_beats_columns(search) and _states(search) <= _STATES_PER_LIMIT * len(search.question.averaged)


def newtons_patience(search: Search, lp_is_next: bool) -> int:
    """How many of its steps may gain nothing. The slower the method that would take over, the more."""
    return 3 + (_states(search) // _STATES_PER_STEP if lp_is_next else len(search.question.averaged) ** 2)


def on_lp(search: Search) -> Search:
    """With the same ledger, by the primal LP from a cold start."""
    solver = Solver(options={"solver": "ipm"} if _states(search) > _SIMPLEX_STATES else {}, persists=False)
    settings = replace(search.settings, method="primal", solver=solver, warm_start=False)
    return Search(search.ledger, settings.with_pyomo())
