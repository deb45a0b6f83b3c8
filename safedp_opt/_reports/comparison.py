"""The report of `compare`. Rows that only bound the optimum stand apart from those that answer."""

from typing import Any

from safedp_opt._checks.gap import Status
from safedp_opt._reports.page import Page, Rows
from safedp_opt._reports.words import counted, name, number
from safedp_opt._results.comparison import EXACT, UPPER, Comparison, row_name
from safedp_opt._results.tables import records

_DIAGNOSTICS = {
    "duality_gap": ("duality gap", "the primal's objective minus the dual's"),
    "slackness": ("slackness", "the largest violation of complementary slackness"),
    "value_difference": (
        "value difference",
        "the most by which the dual LP and value iteration differ on a state's value; rare states inflate it",
    ),
}


def comparison_page(comparison: Comparison) -> Page:
    rows = records(comparison.rows)
    for position, row in enumerate(rows):
        row["over_licence_limit"] = position in comparison._over_licence_limit
    exact = [row for row in rows if row["kind"] == EXACT]
    bounds = [row for row in rows if row["kind"] != EXACT and row["objective"] is not None]
    page = Page(*_verdict(comparison, exact))
    for field, (label, meaning) in _DIAGNOSTICS.items():
        if (figure := getattr(comparison, field)) is not None:
            page.fact(label, f"{number(figure, 2)} ({meaning})")
    if comparison.locality_cost is not None:
        page.fact(
            "cost of locality", f"{number(comparison.locality_cost, 6)} above the optimum at p = q/(1+q)"
        )
    header = ["formulation", "solver", "status", "objective", "risk", "size", "steps", "seconds"]
    page.table(Rows(header, len(exact), lambda k: _exact_row(exact[k]), names=3, fewest=len(rows)))
    header = ["bound only", "solver", "says", "its policy", "seconds"]
    page.table(Rows(header, len(bounds), lambda k: _bound_row(bounds[k]), names=4, fewest=len(rows)))

    undecided: dict[str, list[str]] = {}
    aim = Status.FEASIBLE if comparison._goal.is_absent else Status.OPTIMAL
    for row in rows:
        if row["status"] != aim if row["kind"] == EXACT else row["objective"] is None:
            undecided.setdefault(_short_message(row), []).append(_label(row))
    page.notes(f"{', '.join(labels)}: {message}" for message, labels in undecided.items())
    if refined := [_label(row) for row in exact if row["refined"]]:
        page.notes([f"{', '.join(refined)}: corrected within the solver's tolerances."])
    return page


def _short_message(row: dict[str, Any]) -> str:
    """The row's message, cut down to the cause if the row found no bound."""
    _, found_nothing, cause = str(row["message"]).rpartition("It gives no bound: ")
    return f"no bound; {cause}" if found_nothing else cause


def _verdict(comparison: Comparison, exact: list[dict[str, Any]]) -> tuple[str, str]:
    answered = [row for row in exact if row["status"] != Status.UNKNOWN]
    if not comparison.agree:
        return "disagree", "the exact rows' own objectives or checked figures contradict each other."
    if not answered:
        return "no answer", "no exact row has an answer, so there is nothing to compare."
    costs = [row["value"] for row in answered if row["value"] is not None]
    proven = any(row["status"] == Status.OPTIMAL for row in answered)
    finding = f"the problem is {answered[0]['status']}"
    if any(row["status"] == Status.UNBOUNDED for row in answered):
        finding = "the problem is unbounded"
    elif costs:
        goal = comparison._goal
        best = number(min(costs) if goal.sign > 0 else max(costs)) + (
            "" if goal.is_cost else f" for {goal.words}"
        )
        finding = (
            f"the optimum is {best}"
            if proven
            else f"the best policy found {'costs' if goal.is_cost else 'has'} {best}"
        )
    share = f"{len(answered)} of {counted(len(exact), 'exact row')} answered"
    return "agree" if len(answered) > 1 else "one answer", f"{finding} ({share})."


def _label(row: dict[str, Any]) -> str:
    return row_name(row["formulation"], row["solver"] and name(row["solver"]))


def _seconds(row: dict[str, Any]) -> str:
    return "-" if row["seconds"] is None else f"{row['seconds']:.2f} s"


def _exact_row(row: dict[str, Any]) -> list[str]:
    return [
        row["formulation"],
        name(row["solver"] or "-", 10),
        "licence limit" if row["over_licence_limit"] else row["status"],
        number(row["objective"]),
        number(row["risk"], 4),
        "-" if row["rows"] is None else f"{row['rows']}x{row['columns']}",
        number(row["iterations"]),
        _seconds(row),
    ]


def _bound_row(row: dict[str, Any]) -> list[str]:
    claim = f"optimum {'<=' if row['kind'] == UPPER else '>='} {number(row['objective'])}"
    policy = "-" if row["value"] is None else "is safe" if row["status"] != Status.UNKNOWN else "is not safe"
    return [row["formulation"], name(row["solver"] or "-", 10), claim, policy, _seconds(row)]
