"""Check a policy against the step limit of an environment that truncates its episodes.

The model has no such limit, so it describes the environment only for runs that end before it.
"""

from safedp_opt._checks.worst_case import highest
from safedp_opt._markov.arena import Payoff
from safedp_opt._markov.playing import Play
from safedp_opt._model.errors import ModelError
from safedp_opt._model.request import Request
from safedp_opt._model.rules import Rules
from safedp_opt._reductions.arenas import arena_of
from safedp_opt._tolerances import CUT_OFF


class PastStepLimit(ModelError):
    """The policy may outlast the step limit. The question is at fault, not the method that was used."""


def require_within_step_limit(rules: Rules, horizon: int | None) -> None:
    """Raise unless the policy all but surely stops before the model's step limit, if it has one."""
    mdp, limit = rules.mdp, rules.mdp.step_limit
    if limit is None or (horizon is not None and horizon <= limit):
        return
    if mdp.intervals is None:
        chance = float(Play(rules, limit).plain.last @ mdp.expected(mdp.is_running))
    else:
        chance = _worst_chance_of_running(rules, limit)
    if chance > CUT_OFF:
        raise PastStepLimit(
            f"the environment ends each episode after {limit:,} steps, and the policy is still running then "
            f"with probability {chance:.3g}, so its figures would not hold there. Pass horizon={limit} to "
            "solve or front to plan for the limit, or build the model from env.unwrapped, which has none."
        )


def _worst_chance_of_running(rules: Rules, steps: int) -> float:
    arena, policy = arena_of(rules, Request(horizon=steps))
    is_cut_off, zeros = rules.mdp.is_running[arena.memory.state] & ~arena.is_running, 0 * arena.start
    running = Payoff(is_cut_off[arena.successor] * 1.0, 1.0, arena.is_running, zeros, zeros)
    return float(arena.start @ highest(arena.game(running).under(policy)).bounds)
