"""Safe dynamic programming: the cheapest policy whose risk stays within a bound, with evidence.

The names in `__all__` are the public interface. Every submodule is private.
"""

from safedp_opt._files.gymnasium_env import from_gymnasium
from safedp_opt._files.models import read, write
from safedp_opt._model.errors import ModelError
from safedp_opt._model.mdp import MDP

__all__ = ["MDP", "ModelError", "from_gymnasium", "read", "write"]
