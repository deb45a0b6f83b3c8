"""The answer of `evaluate`."""

from __future__ import annotations

from typing import Any

import numpy as np

from safedp_opt._cli.answers import facts
from safedp_opt._cli.delivery import Answer, Tables
from safedp_opt._cli.examination import Examination
from safedp_opt._cli.page import Page, Rows
from safedp_opt._files.rules import with_seen_as_text
from safedp_opt._model.imports import pd
from safedp_opt._model.mdp import indexed
from safedp_opt._model.request import COST
from safedp_opt._plots.solution import evaluation_panels
from safedp_opt._plots.words import name, number
from safedp_opt._results.played import memory_words
from safedp_opt._results.tables import records

_MOST_ITEMS, _MOST_COLUMNS = 4, 5


def evaluation_answer(examined: Examination) -> Answer:
    return Answer(
        lambda: _page(examined),
        lambda: _content(examined),
        examined.notes,
        lambda: _tables(examined),
        lambda: evaluation_panels(examined.evaluation),
    )


def _content(examined: Examination) -> dict[str, Any]:
    content = examined.evaluation.to_dict()
    if examined.guarded.size:
        content["worst_risk"] = examined.risk
    if examined.max_risk is not None:
        content |= {"max_risk": examined.max_risk, "holds": examined.holds, "notes": list(examined.notes)}
    for key, table in examined.tables.items():
        if key == "iterates":
            content[key] = records(table.assign(state=table["state"].map(str)))
        else:
            rows = table["weight"].tolist() if key == "cone_weights" else records(table)
            content[key] = dict(zip(map(str, table.index), rows, strict=True))
    return content


def _tables(examined: Examination) -> Tables:
    evaluation = examined.evaluation
    yield "policy", with_seen_as_text(evaluation.policy)
    yield "constraints", evaluation.constraints if evaluation._constraints else None
    yield "states", evaluation.states
    yield "hits", evaluation.hits.to_frame()
    yield "occupation", evaluation.occupation
    yield from ((key.replace("_", "-"), table) for key, table in examined.tables.items())


def _page(examined: Examination) -> Page:
    evaluation, mdp = examined.evaluation, indexed(examined.evaluation.mdp)
    page = Page("stops" if evaluation.stops else "may never stop", evaluation.message)
    if (objective := evaluation._request.objective) != COST:
        page.fact(
            name(objective, 22),
            "never ends" if evaluation.objective is None else number(evaluation.objective),
        )
    for row in evaluation._constraints:
        page.fact(
            name(row.constraint, 22), f"{facts.constraint(row)} {'holds' if row.holds else 'does not hold'}"
        )
    page.fact(facts.cost_name(mdp), "undefined" if evaluation.cost is None else number(evaluation.cost))
    facts.add_risk(page, mdp, number(evaluation.risk), evaluation.plain_risk)
    if examined.guarded.size:
        page.fact("worst risk", facts.worst(mdp, evaluation._chain.risk, examined.guarded))
    if examined.max_risk is not None:
        page.fact("bound", f"{number(examined.max_risk)} {_verdict(examined)}")
    if evaluation._rules.has_memory:
        page.fact("remembers", memory_words(evaluation._rules))
    if evaluation.least_relative is not None:
        page.fact("relative safety", f"the least q is {number(evaluation.least_relative)}")
    elif evaluation._is_chain:
        page.fact("relative safety", "for no q: some step can fail and cannot succeed")
    if evaluation.resources:
        page.fact("resources", _some(list(evaluation.resources.items()), len(evaluation.resources)))
    if len(hits := evaluation.hits[evaluation.hits > 0]):
        page.fact("ends in", _some(list(hits.nlargest(_MOST_ITEMS).items()), len(hits)))
    if evaluation.residual is not None:
        page.fact("residual", f"{number(evaluation.residual, 2)} in the evolution equation")

    extras = examined.tables
    if not extras.keys() - {"cone_weights"}:
        page.table(_state_rows(evaluation.states, extras.get("cone_weights")))
    elif "cone_weights" in extras:
        page.table(_rows(extras["cone_weights"].sort_values("weight"), "Cone weights, least first:"))
    if "simulation" in extras:
        page.table(_rows(extras["simulation"], "Simulation, with 95% confidence intervals:"))
    if "iterates" in extras:
        page.table(_iterate_rows(extras["iterates"]))
    if "green" in extras:
        title = "Green operator, the expected visits to the column from the row:"
        page.table(_rows(extras["green"], title))
        if len(extras["green"]) > _MOST_COLUMNS:
            page.notes(
                [f"Only {_MOST_COLUMNS} columns of the Green operator are shown; --out DIR writes all."]
            )
    return page


def _verdict(examined: Examination) -> str:
    if examined.holds:
        return "holds" + (
            f" for the discounted risk; {examined.undiscounted}" if examined.undiscounted else ""
        )
    if not examined.stops:
        return "does not hold: the policy may never stop"
    assert examined.max_risk is not None
    return f"does not hold: it is exceeded by {number(max(examined.risk - examined.max_risk, 0), 3)}"


def _some(items: list[tuple[Any, Any]], count: int) -> str:
    text = ", ".join(f"{name(label, 16)} ({number(amount, 6)})" for label, amount in items[:_MOST_ITEMS])
    return text + (f" and {count - _MOST_ITEMS:,} more" if count > _MOST_ITEMS else "")


def _rows(table: pd.DataFrame, title: str = "") -> Rows:
    table = table.iloc[:, :_MOST_COLUMNS]
    figures = table.to_numpy()
    return Rows(
        [str(table.index.name), *(name(column, 11) for column in table.columns)],
        len(table),
        lambda k: [name(table.index[k], 16), *(number(figure, 6) for figure in figures[k])],
        title=title,
    )


def _state_rows(states: pd.DataFrame, cone: pd.DataFrame | None) -> Rows:
    table = states.drop(columns="relative")
    table = table if table["risk"].notna().all() else table.drop(columns=["value", "risk", "success"])
    if cone is not None:
        table = table.assign(**{"cone weight": cone["weight"].to_numpy()})
    if len(table) <= 10:
        return _rows(table)
    column = "visits" if cone is None else "risk"
    order = np.argsort(-table[column].to_numpy(), kind="stable")
    return _rows(table.iloc[order], f"The states by falling {column}:")


def _iterate_rows(iterates: pd.DataFrame) -> Rows:
    def row(k: int) -> list[str]:
        step, state, value, risk = (iterates[column].iloc[k] for column in iterates.columns)
        return [str(step), name(state), number(value, 6), number(risk, 6)]

    return Rows(
        ["step", "state", "value", "risk"], len(iterates), row, names=2, title="Iterates from zero:", fewest=9
    )
