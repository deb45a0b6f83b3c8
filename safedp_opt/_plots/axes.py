"""Variables as a plot shows them, with names that fit along an axis."""

from dataclasses import replace

from safedp_opt._model.indexed import Indexed
from safedp_opt._model.state_variables import state_variables
from safedp_opt._model.variable import Variable
from safedp_opt._reports.words import name, namer, number


def shortened(variable: Variable) -> Variable:
    numbers, short = variable.numbers, namer(map(variable.text, range(variable.size)), 32)
    return replace(
        variable,
        name=variable.name and name(variable.name),
        text=lambda code: short(variable.text(code)) if numbers is None else number(numbers[code]),
    )


def state_axes(mdp: Indexed) -> list[Variable]:
    return list(map(shortened, state_variables(mdp)))
