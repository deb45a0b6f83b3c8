"""The public names, which the package loads on first use."""

from safedp_opt._api.certificates import verify
from safedp_opt._api.compare import compare
from safedp_opt._api.evaluate import evaluate
from safedp_opt._api.formulate import Formulation, formulate
from safedp_opt._api.front import front
from safedp_opt._api.listings import bellman_iterates, safe_policies, solvers
from safedp_opt._api.shield import shield
from safedp_opt._api.solve import safest, solve
from safedp_opt._api.values import values
from safedp_opt._checks.gap import Status
from safedp_opt._files.gymnasium_env import from_gymnasium
from safedp_opt._files.models import read, write
from safedp_opt._model.asking import relative_from_risk, risk_from_relative
from safedp_opt._model.errors import ModelError
from safedp_opt._model.mdp import MDP
from safedp_opt._model.measures import average, chance, cvar, reach, total
from safedp_opt._results.comparison import Comparison
from safedp_opt._results.evaluation import Evaluation
from safedp_opt._results.front import Front
from safedp_opt._results.shield import Shield
from safedp_opt._results.solution import Solution
from safedp_opt._results.values import Values
from safedp_opt._results.verification import Verification
from safedp_opt._sweep.study import sweep

__all__ = [
    "MDP",
    "Comparison",
    "Evaluation",
    "Formulation",
    "Front",
    "ModelError",
    "Shield",
    "Solution",
    "Status",
    "Values",
    "Verification",
    "average",
    "bellman_iterates",
    "chance",
    "compare",
    "cvar",
    "evaluate",
    "formulate",
    "from_gymnasium",
    "front",
    "reach",
    "read",
    "relative_from_risk",
    "risk_from_relative",
    "safe_policies",
    "safest",
    "shield",
    "solve",
    "solvers",
    "sweep",
    "total",
    "values",
    "verify",
    "write",
]
