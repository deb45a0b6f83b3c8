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
from safedp_opt._verbs.solve import safest, solve

__all__ = [
    "MDP",
    "ModelError",
    "Solution",
    "Status",
    "from_gymnasium",
    "read",
    "relative_from_risk",
    "risk_from_relative",
    "safest",
    "solve",
    "write",
]
