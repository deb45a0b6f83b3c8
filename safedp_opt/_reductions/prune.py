"""Prune: leave out the idle states, from which no total can accrue. To enter one is as good as to stop.

Once the events of a property are decided, most of a model checker's states are idle.
"""

from safedp_opt._checks.scope import Scope
from safedp_opt._markov import graph, paths
from safedp_opt._markov.deadline import require_time
from safedp_opt._model.types import Ints
from safedp_opt._reductions.presolve import Problem, ordered, path_lengths

_FEWEST_IDLE = 1000  # states; below, the calls take longer than their sums
_LEAST_SHARE = 0.2  # of the states; below, their policy takes longer to find than their absence saves


def apply(scope: Scope) -> Problem | None:
    """Unlike presolve's problem, it serves no other measures. None where that would not pay."""
    question, whole = scope.question, scope.process
    if len(scope.states) <= _FEWEST_IDLE or question.relative is not None or question.guarded.size:
        return None
    require_time()
    matters = graph.reaching(whole, whole.owner[question.accrues & scope.usable])
    active, idle = scope.states[matters[scope.states]], scope.states[~matters[scope.states]]
    if not active.size or len(idle) < max(_FEWEST_IDLE, _LEAST_SHARE * len(scope.states)):
        return None
    process, pairs = whole.restrict(active, scope.usable)
    return ordered(question, process, active, pairs, _idling(scope, idle))


def _idling(scope: Scope, idle: Ints) -> Ints:
    """Any pairs that stop would do. A user expects those that head for the target, if there is one."""
    (process, pairs), mdp = scope.process.restrict(idle, scope.usable), scope.question.mdp
    lengths, goal = path_lengths(mdp.cost[pairs], mdp.step_risk[pairs]), mdp.step_success[pairs]
    if goal.any():
        return pairs[paths.stopping_policy(process, lengths, goal)]
    return pairs[paths.downhill_policy(process, graph.components(process), lengths)]
