"""The variables that a decision tree may test: those of the states, and what the question remembers."""

import numpy as np

from safedp_opt._model.counters import unpacked
from safedp_opt._model.indexed import Indexed
from safedp_opt._model.memory import Memory
from safedp_opt._model.state_variables import given_variables, state_variables
from safedp_opt._model.variable import Variable
from safedp_opt._reductions.leaking import Leaky


def state_features(mdp: Indexed) -> list[Variable]:
    """By state. Where the variables leave states without a value, or alike, their names serve too."""
    telling = state_variables(mdp)
    is_named = mdp.is_running & np.logical_or.reduce(
        [np.full(len(mdp.states), not telling), *(v.codes < 0 for v in telling)]
    )
    names = Variable.of_names("state", np.where(is_named, np.arange(len(is_named)), -1), mdp.states)
    return [*(telling or given_variables(mdp)), *[names] * bool(is_named.any())]


def memory_features(leaky: Leaky) -> list[Variable]:
    """By situation."""
    memory = leaky.question.memory or Memory.none(leaky.question.mdp)
    step = leaky.step if memory.step is None else memory.step[leaky.state]
    variables = [] if step is None else [Variable.of_numbers("step", step)]
    if memory.spent is not None:
        counts = unpacked(memory.counters, memory.spent[leaky.state])
        variables += [
            Variable.of_numbers(f"{c.name} so far", c.totals(counts[c.name])) for c in memory.counters
        ]
    for name in memory.sets:
        has_seen = memory.has_seen(name)[leaky.state].astype(np.intp)
        variables.append(Variable.of_names(name, has_seen, ("unseen", "seen")))
    return variables
