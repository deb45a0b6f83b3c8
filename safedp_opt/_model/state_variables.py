"""The variables of a model's states: its source's, its coordinates, or the parts of its labels."""

from dataclasses import replace

import numpy as np

from safedp_opt._model.indexed import Indexed
from safedp_opt._model.label_variables import from_labels
from safedp_opt._model.types import Ints
from safedp_opt._model.variable import Variable, combined
from safedp_opt._tolerances import SIGNIFICANT

_FITTING = 0.8  # the share of the running states whose labels must have one form
_SAMPLED_PAIRS = 5001
_LEAST_RISES, _RISES_FOR_A_FALL = 4, 9


def state_variables(mdp: Indexed) -> list[Variable]:
    """By state. None at all if they would not tell the running states apart."""
    running = np.flatnonzero(mdp.is_running)
    for source in (_from_coordinates, _from_source, from_labels) if running.size else ():
        if variables := [v for v in source(mdp) if len(v.at(running).occurring) > 1]:
            together = combined([variable.at(running) for variable in variables])
            if together.size == np.count_nonzero(together.codes >= 0) >= _FITTING * len(running):
                return [replace(variable, is_time=is_clock(mdp, variable)) for variable in variables]
    return []


def given_variables(mdp: Indexed) -> list[Variable]:
    """The coordinates and the source's variables, whether or not they tell the states apart."""
    return [*_from_coordinates(mdp), *_from_source(mdp)]


def sampled_pairs(mdp: Indexed) -> Ints:
    return np.unique(np.linspace(0, len(mdp.cost) - 1, min(_SAMPLED_PAIRS, len(mdp.cost))).astype(int))


def is_clock(mdp: Indexed, variable: Variable) -> bool:
    """Whether every step moves it on, whatever the action."""
    pairs = sampled_pairs(mdp)
    row, there = mdp.transitions[pairs].tocoo().coords
    before, after = variable.codes[mdp.pair_state[pairs[row]]], variable.codes[there]
    changes = (after - before)[mdp.is_running[there] & (before >= 0) & (after >= 0)]
    return variable.numbers is not None and np.unique(changes).tolist() in ([1], [-1])


def is_ordered(mdp: Indexed, variable: Variable) -> bool:
    """Whether its numbers measure something: under one action, a higher value nearly always leads higher.

    Where they are mere names, it does so half of the time.
    """
    known = mdp.is_running & (variable.codes >= 0)
    pairs = np.flatnonzero(known[mdp.pair_state] & ((staying := mdp.expected(known)) > 0))
    pairs = pairs[np.lexsort((variable.codes[mdp.pair_state[pairs]], mdp.actions.codes[pairs]))]
    after = mdp.expected(1.0 * known * variable.codes)[pairs] / staying[pairs]
    changes = np.diff(after)[np.diff(mdp.actions.codes[pairs]) == 0]
    rises, falls = (np.count_nonzero(sign * changes > SIGNIFICANT * variable.size) for sign in (1, -1))
    return bool(rises >= _LEAST_RISES + _RISES_FOR_A_FALL * falls)


def _from_coordinates(mdp: Indexed) -> list[Variable]:
    if mdp.coordinates is None:
        return []
    if mdp.coordinates.shape[1] != 2:
        return [Variable.of_numbers(f"coordinate {k + 1}", axis) for k, axis in enumerate(mdp.coordinates.T)]
    row, column = mdp.coordinates.T
    return [Variable.of_numbers("column", column), Variable.of_numbers("row", row, downwards=True)]


def _from_source(mdp: Indexed) -> list[Variable]:
    return [
        Variable.of_names(title, values.astype(np.intp), ("false", "true"))
        if values.dtype == bool
        else Variable.of_numbers(title, values)
        for title, values in mdp.origin.variables.items()
    ]
