"""Lines that several reports share."""

from collections.abc import Mapping

import numpy as np

from safedp_opt._model.asking import risk_from_relative
from safedp_opt._model.indexed import Indexed
from safedp_opt._model.types import Floats, Ints
from safedp_opt._reports.page import Page
from safedp_opt._reports.words import counted, number, state_names
from safedp_opt._results.constraints import ConstraintRow
from safedp_opt._results.evaluation import Evaluation
from safedp_opt._results.lags import NEARNESS, Lag, roughly
from safedp_opt._results.solution import Solution


def risk_name(is_discounted: bool) -> str:
    return "discounted risk" if is_discounted else "risk"


def cost_name(mdp: Indexed) -> str:
    return "cost" if mdp.discount == 1 else "discounted cost"


def add_risk(page: Page, text: str, result: Solution | Evaluation) -> None:
    if result._discounted_risk:
        text += f"; plain probability {'unknown' if result.plain_risk is None else number(result.plain_risk)}"
    page.fact(risk_name(result._discounted_risk), text)


def add_guarantee(page: Page, mdp: Indexed, relative: float) -> None:
    guarantee = number(risk_from_relative(relative), 6)
    text = f"q = {number(relative, 6)} guarantees a risk of at most p = {guarantee}"
    if on_forbidden := float(mdp.start[mdp.is_forbidden].sum()):
        text += f", apart from the {number(on_forbidden, 6)} of the start that is forbidden already"
    page.fact("relative safety", text)


def state_name(mdp: Indexed, state: int) -> str:
    return state_names(mdp, [state])[0]


def worst(mdp: Indexed, risks: Floats, among: Ints) -> str:
    """The greatest risk over a set of states, and where it is."""
    state = int(among[np.argmax(risks[among])])
    return f"{number(risks[state])} at {state_name(mdp, state)}, over {counted(len(among), 'state')}"


def run_summary(mdp: Indexed, seconds: float) -> str:
    discount = "" if mdp.discount == 1 else f", discount {number(mdp.discount)}"
    return f"{counted(len(mdp.states), 'state')}{discount}, {seconds:.2f} s"


def constraint(row: ConstraintRow) -> str:
    words = {"<=": "at most", ">=": "at least", "==": "exactly"}[row.sense]
    price = "" if row.price is None else f", price {number(row.price, 6)}"
    return f"{'never ends' if row.value is None else number(row.value)} ({words} {number(row.limit)}{price})"


def add_lags(page: Page, lags: Mapping[str, Lag]) -> None:
    """The steps that the slowest of the averages needs."""
    if (steps := max((lag.steps for lag in lags.values()), default=0)) > 1:
        page.fact("averages need", f"about {roughly(steps)} steps to come within {NEARNESS:.0%}")
