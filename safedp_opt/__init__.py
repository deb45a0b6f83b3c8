"""Safe dynamic programming: the cheapest policy whose risk stays within a bound, with evidence.

The names in `__all__` are the public interface. Every submodule is private.
"""

from safedp_opt._certify.ledger import Status
from safedp_opt._certify.solution import Solution
from safedp_opt._files.gymnasium_env import from_gymnasium
from safedp_opt._files.models import read, write
from safedp_opt._model.errors import ModelError
from safedp_opt._model.mdp import MDP
from safedp_opt._model.question import relative_from_risk, risk_from_relative
from safedp_opt._sweep.study import sweep
from safedp_opt._verbs.compare import Comparison, compare
from safedp_opt._verbs.evaluate import Evaluation, evaluate
from safedp_opt._verbs.formulate import Formulation, formulate
from safedp_opt._verbs.front import Front, front
from safedp_opt._verbs.listings import bellman_iterates, safe_policies, solvers
from safedp_opt._verbs.solve import safest, solve
from safedp_opt._verbs.values import Values, values

__all__ = [
    "MDP",
    "Comparison",
    "Evaluation",
    "Formulation",
    "Front",
    "ModelError",
    "Solution",
    "Status",
    "Values",
    "bellman_iterates",
    "compare",
    "evaluate",
    "formulate",
    "from_gymnasium",
    "front",
    "read",
    "relative_from_risk",
    "risk_from_relative",
    "safe_policies",
    "safest",
    "solve",
    "solvers",
    "sweep",
    "values",
    "write",
]
