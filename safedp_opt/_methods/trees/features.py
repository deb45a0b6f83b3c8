"""The variables that a decision tree may test: those of the states, and what the question remembers."""

from dataclasses import replace

import numpy as np

from safedp_opt._model.counters import unpacked
from safedp_opt._model.indexed import Indexed
from safedp_opt._model.memory import Memory
from safedp_opt._model.state_variables import given_variables, state_variables
from safedp_opt._model.variable import Variable
from safedp_opt._reductions.leaking import Leaky


def features(leaky: Leaky) -> tuple[list[Variable], list[Variable]]:
    """Those by state of the user's model, and those by situation. No two have one name."""
    by_state, named = _of_states(leaky.question.user_model), dict[str, Variable]()
    for variable in (*by_state, *_of_memory(leaky)):
        name, count = variable.name, 1
        while name in named:
            name = f"{variable.name}#{(count := count + 1)}"
        named[name] = replace(variable, name=name)
    variables = list(named.values())
    return variables[: len(by_state)], variables[len(by_state) :]


def _of_states(mdp: Indexed) -> list[Variable]:
    """Where the variables leave states without a value, or alike, the states' names serve too."""
    telling = state_variables(mdp)
    variables = [replace(v, name=_name_of(v, mdp)) for v in telling or given_variables(mdp)]
    is_named = mdp.is_running & (np.any([v.codes < 0 for v in telling], axis=0) if telling else True)
    if is_named.any():
        variables.append(
            Variable.of_names("state", np.where(is_named, np.arange(len(is_named)), -1), mdp.states)
        )
    return variables


def _name_of(variable: Variable, mdp: Indexed) -> str:
    """A number is called `state` only if it is the whole of each state's name."""
    if variable.name != "state" or "state" in mdp.origin.variables or isinstance(mdp.states, range):
        return variable.name or "kind"
    labels = zip(mdp.labels(mdp.is_running), variable.codes[mdp.is_running].tolist(), strict=True)
    return (
        "state"
        if all(code >= 0 and str(label) == variable.text(code) for label, code in labels)
        else "number"
    )


def _of_memory(leaky: Leaky) -> list[Variable]:
    memory = leaky.question.memory or Memory.none(leaky.question.mdp)
    step = leaky.step if memory.step is None else memory.step[leaky.state]
    variables = [] if step is None else [Variable.of_numbers("steps taken", step)]
    if memory.spent is not None:
        counts = unpacked(memory.counters, memory.spent[leaky.state])
        variables += [
            Variable.of_numbers(f"{c.name} so far", c.totals(counts[c.name])) for c in memory.counters
        ]
    for name in memory.sets:
        has_seen = memory.has_seen(name)[leaky.state].astype(np.intp)
        variables.append(Variable.of_names(f"set {name!r}", has_seen, ("unseen", "seen")))
    return variables
