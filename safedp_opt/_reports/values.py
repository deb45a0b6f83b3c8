"""The report of `values`."""

import numpy as np

from safedp_opt._model.mdp import indexed
from safedp_opt._reports import facts
from safedp_opt._reports.page import Page, Rows
from safedp_opt._reports.variables import beside_states
from safedp_opt._reports.words import number, state_label
from safedp_opt._results.values import Values


def values_page(values: Values) -> Page:
    mdp, table = indexed(values.mdp), values.states
    page = Page("values", "the optimum with each state as the start, each by its own policy.")
    if values.max_risk is not None:
        page.fact(facts.risk_name(values._discounted_risk), f"at most {number(values.max_risk)}")
    if values.relative is not None:
        facts.add_guarantee(page, mdp, values.relative)
    counts = table["status"].value_counts()
    page.fact(
        "states", ", ".join(f"{count:,} {status}" for status, count in counts.items()) or "all stop at once"
    )
    if table["value"].count() > 1:
        page.fact(
            facts.cost_name(mdp), f"from {number(table['value'].min())} to {number(table['value'].max())}"
        )
    page.fact("run", facts.run_summary(mdp, values.seconds))
    starts_first = np.argsort(-mdp.start[mdp.is_running], kind="stable")

    def row(k: int) -> list[str]:
        state = table.iloc[int(starts_first[k])]
        figures = number(state["value"]), number(state["price"], 6), number(state["least_risk"], 6)
        return [state_label(mdp, state.name), state["status"], *figures]

    rows = Rows(
        ["state", "status", "value", "price", f"least {facts.risk_name(values._discounted_risk)}"],
        len(table),
        row,
        names=2,
        attribute="states",
    )
    page.table(beside_states(rows, mdp, np.flatnonzero(mdp.is_running)[starts_first]))
    return page
