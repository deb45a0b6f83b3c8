"""The report of `evaluate`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from safedp_opt._model.imports import pd
from safedp_opt._model.indexed import Indexed
from safedp_opt._model.mdp import indexed
from safedp_opt._model.numbers import percent
from safedp_opt._model.request import COST, NOTHING
from safedp_opt._reports import facts
from safedp_opt._reports.distribution import add_quantiles
from safedp_opt._reports.guarantee import add_data, add_test
from safedp_opt._reports.intervals import add_cases
from safedp_opt._reports.page import Page, Rows
from safedp_opt._reports.variables import beside_states
from safedp_opt._reports.words import name, namer, number, state_names
from safedp_opt._results.evaluation import Evaluation
from safedp_opt._results.examination import Examination
from safedp_opt._results.played import describe_memory
from safedp_opt._results.variables import without_variables

_MOST_ITEMS, _MOST_COLUMNS = 4, 5
_SHARE = "long-run share"


def evaluation_page(examined: Examination) -> Page:
    evaluation, mdp = examined.evaluation, indexed(examined.evaluation.mdp)
    objective, goes_on = evaluation._request.objective, evaluation._goes_on
    figure = "never ends" if evaluation.objective is None else number(evaluation.objective)
    if not goes_on:
        page = Page("stops" if evaluation.stops else "may never stop", evaluation.message)
        if objective not in (COST, NOTHING):
            page.fact(name(objective, 32), figure)
    elif objective == NOTHING or (
        objective == COST and evaluation.cost is None
    ):  # the cost is only a default
        page = Page("goes on", evaluation.message)
    else:
        page = Page(f"{name(objective, 40)} {figure}", evaluation.message)
    guarantee, rows = evaluation._guarantee, evaluation._constraints
    for k, row in enumerate(rows):
        verdict = _holds(evaluation, row.holds)
        if guarantee is not None:
            add_test(
                page, guarantee, guarantee.tests[k], row.value, f"; the limit {number(row.limit)} {verdict}"
            )
        else:
            label = name(row.constraint, 32, (other.constraint for other in rows))
            page.fact(label, f"{facts.constraint(row)} {verdict}")
    if not goes_on or (objective != COST and evaluation.cost is not None):
        page.fact(facts.cost_name(mdp), "undefined" if evaluation.cost is None else number(evaluation.cost))
    if guarantee is not None:
        for test in guarantee.tests[len(rows) :]:
            add_test(page, guarantee, test, evaluation.risk)
        add_data(page, guarantee, is_split=False)
    elif not goes_on or mdp.is_forbidden.any():
        facts.add_risk(page, number(evaluation.risk), evaluation)
    if examined.guarded.size:
        page.fact("worst risk", facts.worst(mdp, evaluation._chain.risk, examined.guarded))
    if examined.max_risk is not None:
        page.fact("bound", f"{number(examined.max_risk)} {_verdict(examined)}")
    if examined.margins is not None:
        page.fact("largest margin", _margins(*examined.margins))
    if evaluation._rules.has_memory:
        page.fact("remembers", describe_memory(evaluation._rules))
    facts.add_lags(page, evaluation._lags)
    add_quantiles(page, evaluation, examined.distributions)
    (_add_long_run if goes_on else _add_totals)(page, evaluation, mdp)

    if evaluation._worst is not None:
        add_cases(
            page,
            evaluation._worst,
            evaluation._play,
            None if examined.max_risk is None else evaluation._worst.risk,
        )
    extras, transient = examined.tables, np.flatnonzero(mdp.is_running)
    if not extras.keys() - {"cone_weights"}:
        page.table(_state_rows(evaluation, mdp, extras.get("cone_weights")))
    elif "cone_weights" in extras:
        order = np.argsort(extras["cone_weights"]["weight"].to_numpy(), kind="stable")
        weights = _rows(extras["cone_weights"].iloc[order], "Cone weights, least first:")
        page.table(beside_states(weights, mdp, transient[order]))
    if "simulation" in extras:
        page.table(_simulation_rows(extras["simulation"], evaluation._is_estimate))
    if "iterates" in extras:
        iterates = _iterate_rows(without_variables(extras["iterates"], mdp))
        page.table(beside_states(iterates, mdp, np.resize(transient, iterates.count)))
    if "green" in extras:
        title = "Green operator, the expected visits to the column from the row:"
        page.table(beside_states(_rows(extras["green"], title), mdp, transient))
        if len(extras["green"]) > _MOST_COLUMNS:
            page.notes(
                [f"Only {_MOST_COLUMNS} columns of the Green operator are shown; --out DIR writes all."]
            )
    return page


def _margins(absolute: float | None, relative: float | None) -> str:
    if absolute is None or relative is None:
        return "none, since the nominal model breaks a limit"
    if absolute == 1:
        return "any: the limits hold whatever the probabilities of these transitions"
    return f"the limits survive ± {number(absolute)}, or ± {percent(relative)} of each probability"


def _add_totals(page: Page, evaluation: Evaluation, mdp: Indexed) -> None:
    if evaluation.least_relative is not None:
        page.fact("relative safety", f"the least q is {number(evaluation.least_relative)}")
    elif evaluation._is_chain and evaluation.risk is not None and evaluation._worst is None:
        page.fact("relative safety", "for no q: some step can fail and cannot succeed")
    _add_amounts(page, "resources", evaluation.resources)
    _add_ends(page, evaluation, mdp)
    if evaluation.residual is not None:
        page.fact("residual", f"{number(evaluation.residual, 2)} in the evolution equation")


def _add_long_run(page: Page, evaluation: Evaluation, mdp: Indexed) -> None:
    """An amount that accrues for ever has an average in place of a total."""
    totals = {**({} if mdp.cost_fault else {"cost": evaluation.cost}), **evaluation.resources}
    amounts, shares = {"cost": mdp.cost, **mdp.resources}, evaluation._play.plain.frequencies
    averages = {key: float(shares @ amounts[key]) for key, total in totals.items() if total is None}
    _add_amounts(page, "per step", averages)
    _add_amounts(page, "resources", {key: x for key, x in evaluation.resources.items() if x is not None})
    _add_ends(page, evaluation, mdp)


def _add_amounts(page: Page, label: str, amounts: Mapping[str, float | None]) -> None:
    if amounts:
        page.fact(label, _some([(name(key, 16, amounts), x) for key, x in amounts.items()], len(amounts)))


def _add_ends(page: Page, evaluation: Evaluation, mdp: Indexed) -> None:
    hits = evaluation.hits.to_numpy()
    if count := np.count_nonzero(hits > 0):
        first = np.argsort(-hits, kind="stable")[: min(count, _MOST_ITEMS)]
        names = state_names(mdp, np.flatnonzero(~mdp.is_running)[first].tolist(), 16, 24)
        page.fact("ends in", _some(list(zip(names, hits[first], strict=True)), int(count)))


def _simulation_rows(table: pd.DataFrame, is_estimate: bool) -> Rows:
    if is_estimate:
        return _rows(
            table[["estimate", "exact"]], "Simulation of the estimate, which is not the real system:"
        )
    return _rows(table, "Simulation, with 95% confidence intervals:")


def _holds(evaluation: Evaluation, holds: bool | None) -> str:
    if evaluation._is_estimate:
        return "is guaranteed" if holds else "is not guaranteed"
    return "holds" if holds else "is open at this resolution" if holds is None else "does not hold"


def _verdict(examined: Examination) -> str:
    if examined.evaluation._is_estimate:
        return _holds(examined.evaluation, examined.holds)
    if examined.holds:
        return "holds for the discounted risk" if examined.evaluation._discounted_risk else "holds"
    if not examined.stops:
        return "does not hold: the policy may never stop"
    assert examined.max_risk is not None and examined.risk is not None
    return f"does not hold: it is exceeded by {number(max(examined.risk - examined.max_risk, 0), 3)}"


def _some(items: list[tuple[str, Any]], count: int) -> str:
    text = ", ".join(f"{label} ({number(amount, 6)})" for label, amount in items[:_MOST_ITEMS])
    return text + (f" and {count - _MOST_ITEMS:,} more" if count > _MOST_ITEMS else "")


def _rows(table: pd.DataFrame, title: str = "", width: int = 11) -> Rows:
    table = table.iloc[:, :_MOST_COLUMNS]
    figures, label = table.to_numpy(), namer(table.index, 16)
    return Rows(
        [str(table.index.name), *(name(column, width, table.columns) for column in table.columns)],
        len(table),
        lambda k: [label(table.index[k]), *(number(figure, 6) for figure in figures[k])],
        title=title,
        attribute="states",
    )


def _state_rows(evaluation: Evaluation, mdp: Indexed, cone: pd.DataFrame | None) -> Rows:
    table, column = without_variables(evaluation.states, mdp).drop(columns="relative"), "visits"
    if not evaluation._is_chain:
        table = table.drop(columns=["value", "risk", "success"])
    if evaluation._goes_on:
        passing = table["visits"].where(np.isfinite(table["visits"]))
        table, column = table[["frequency"]].set_axis([_SHARE], axis=1), _SHARE
        if (passing > 0).any():
            table = table.assign(**{"visits before": passing})
    if cone is not None:
        table, column = table.assign(**{"cone weight": cone["weight"].to_numpy()}), "risk"
    order, title = np.arange(len(table)), ""
    if len(table) > 10:
        order = np.lexsort((-evaluation.states["visits"].to_numpy(), -table[column].to_numpy()))
        title = f"The states by falling {column}:"
    rows = _rows(table.iloc[order], title, width=len(_SHARE))
    return beside_states(rows, mdp, np.flatnonzero(mdp.is_running)[order])


def _iterate_rows(iterates: pd.DataFrame) -> Rows:
    label = namer(iterates["state"])

    def row(k: int) -> list[str]:
        step, state, value, risk = (iterates[column].iloc[k] for column in iterates.columns)
        return [str(step), label(state), number(value, 6), number(risk, 6)]

    return Rows(
        ["step", "state", "value", "risk"], len(iterates), row, names=2, title="Iterates from zero:", fewest=9
    )
