"""The report of `solve` and `safest`. It reads arrays, so it is quick at any size."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from safedp_opt._model.indexed import Indexed
from safedp_opt._model.numbers import rounded_away
from safedp_opt._model.question import Kind
from safedp_opt._model.spent_columns import rounding_columns
from safedp_opt._model.types import Floats
from safedp_opt._reports import facts
from safedp_opt._reports.distribution import add_quantiles
from safedp_opt._reports.guarantee import add_data, add_test, held_out_words, needs_rows
from safedp_opt._reports.intervals import add_cases
from safedp_opt._reports.page import LINES, Page, Rows
from safedp_opt._reports.tree import add_tree
from safedp_opt._reports.variables import beside_states
from safedp_opt._reports.words import action_label, counted, name, number, state_label
from safedp_opt._results.constraints import ConstraintRow
from safedp_opt._results.guarantee import Guarantee
from safedp_opt._results.played import bare_rules_table, describe_memory, has_average
from safedp_opt._results.solution import Solution

_SMALL_POLICY = 12  # rows, which stay in the model's order
_MOST_MIXTURES, _MOST_ACTIONS = 2, 4
_PASSING = 0.01  # a state matters if its visits times its risk are this share of the greatest such product


def asked_rows(best: Solution) -> list[ConstraintRow]:
    """Those of --subject-to, which come first. From observations, all have their guarantee to show."""
    if best._guarantee is not None:
        return list(best._constraints)
    names = {c.name for c in best._question.constraints if c.kind is Kind.ASKED}
    return list(best._constraints[: len(names)])


def solution_page(best: Solution, safest: bool, distributions: Sequence[str] = ()) -> Page:
    mdp, checked = best._question.user_model, best._checked
    page = Page(str(best.status), best.message)
    if best._guarantee is not None:
        _add_guarantee(page, best, best._guarantee)
    elif checked is None:
        if best.least_risk is not None and (best.max_risk is None or best.least_risk > best.max_risk):
            page.fact(
                f"least {facts.risk_name(best._discounted_risk)}", f"{number(best.least_risk)} from the start"
            )
        if best.bound is not None:
            page.fact("lower bound" if best._question.goal.sign > 0 else "upper bound", number(best.bound))
    else:
        add_figures(page, best, safest=safest)
    if checked is not None:
        add_quantiles(page, best, distributions)
        facts.add_lags(page, best._lags)
        if best._tree is None:
            add_behaviour(page, best)
            page.table(_rule_rows(best) if best._has_memory else _policy_rows(best))
        else:
            add_tree(page, best, best._tree)
        if best._worst is not None:
            add_cases(page, best._worst, best._play)
    solver = f"on {best.solver}" if best.solver else "(built in)"
    page.fact("method", f"{best.method} {solver}; {facts.run_summary(mdp, best.seconds)}")
    return page


def _add_guarantee(page: Page, best: Solution, guarantee: Guarantee) -> None:
    mdp, goal = best._question.user_model, best._question.goal
    if best._checked is not None and not goal.is_absent:
        label = facts.cost_name(mdp) if goal.is_cost else name(goal.name, 32)
        page.fact(label, f"{number(best.objective, 6)} estimated{held_out_words(guarantee)}")
    for row, test in zip(best._constraints, guarantee.tests, strict=True):
        if test.tally.runs:
            add_test(page, guarantee, test, row.value)
    if best._question.run_length is not None:
        page.fact("horizon", counted(best._question.run_length, "step"))
    add_data(page, guarantee)
    page.table(needs_rows(guarantee, mdp))


def add_figures(page: Page, best: Solution, *, safest: bool = False) -> None:
    mdp, question, goal = best._question.user_model, best._question, best._question.goal
    side = "lower bound" if goal.sign > 0 else "upper bound"
    evidence = (
        f"estimated from {mdp.observations.extent}" if mdp.observations and mdp.is_estimate else f"no {side}"
    )
    if best.bound is not None:
        source = side if best.bound_is_checked else "the solver's bound"
        evidence = f"{source} {number(best.bound)}, gap {number(best.gap, 2)}"
    if goal.is_cost:
        page.fact(facts.cost_name(mdp), f"{number(best.cost)} ({evidence})")
    elif not goal.is_absent:
        page.fact(
            name(goal.name, 32), f"{number(best.objective)}, {goal.words.rpartition(' ')[2]} ({evidence})"
        )
    for row in (asked := asked_rows(best)):
        page.fact(
            name(row.constraint, 32, (other.constraint for other in best._constraints)), facts.constraint(row)
        )
    named = {goal.name, *(row.constraint for row in asked)}
    if "cost" not in named and best.cost is not None:
        page.fact(facts.cost_name(mdp), number(best.cost))
    if question.run_length is not None:
        page.fact("horizon", counted(question.run_length, "step"))

    bound = "" if best.max_risk is None else f" (bound {number(best.max_risk)})"
    if mdp.is_estimate:
        against = " (estimated; no bound given)"
    elif safest:
        against = " (the least there is)" if best.least_risk is not None else " (the least found)"
    elif question.guarded.size:
        against = " from the start"
    else:
        against = bound or (" (no bound given)" if question.relative is None else "")
    is_general = bool(asked) or not goal.is_cost or question.needs_memory
    if bound or not is_general or (mdp.is_forbidden.any() and "reach(forbidden)" not in named):
        facts.add_risk(page, number(best.risk) + against, best)
    if question.guarded.size:
        page.fact("worst risk", facts.worst(mdp, best._risk_by_state, question.guarded) + bound)
    if question.relative is not None:
        facts.add_guarantee(page, mdp, question.relative)

    if best.max_risk is not None and best.price is not None:
        saving = f"at most {_rounded_up(best.price / 100)}" if best.price else "nothing"
        page.fact(
            "price",
            f"{number(best.price, 6)}: one more percentage point of risk "
            f"{'saves' if goal.sign > 0 else 'gains'} {saving}",
        )
    added = {c.key for c in question.constraints if c.kind is Kind.ADDED}
    for resource, budget in best._budgets.items():
        price = "" if budget["price"] is None else f", price {number(budget['price'], 6)} at the margin"
        page.fact(
            f"{'constraint' if resource in added else 'budget'} {name(resource, 14, best.mdp.resources)}",
            f"{number(budget['used'])} of {number(budget['limit'])}{price}",
        )


def _rounded_up(saving: float) -> str:
    """A price has only nine good digits, and the noise beyond them must not round it up."""
    return number(float(rounded_away(float(f"{saving:.9g}"), is_upper=True)))


def add_behaviour(page: Page, best: Solution) -> None:
    """Where the policy randomises, and the riskiest state that failing runs often pass through."""
    if best._has_memory:
        rules = best._play.rules
        mixing = np.unique(rules.keys[rules.probability < 1])
        page.fact("remembers", describe_memory(rules))
        more = f"; and in {len(mixing) - 1:,} more" if len(mixing) > 1 else ""
        page.fact("randomises", f"in {rules.situation(int(mixing[0]))}{more}" if mixing.size else "nowhere")
        return
    mdp, probabilities = best._question.user_model, best._probabilities
    choices = np.bincount(mdp.pair_state[probabilities > 0], minlength=len(mdp.states))
    mixed = np.flatnonzero(choices > 1)
    mixed = mixed[np.argsort(-best._visits[mixed], kind="stable")]
    lines = [_mixture(mdp, probabilities, state) for state in mixed[:_MOST_MIXTURES].tolist()]
    if len(mixed) > _MOST_MIXTURES:
        lines[-1] += f"; and in {len(mixed) - _MOST_MIXTURES:,} more"
    for k, line in enumerate(lines or ["nowhere"]):
        page.fact("" if k else "randomises", line)

    if mdp.is_running.any() and best.risk and not best._question.needs_memory and best._worst is None:
        failures = np.nan_to_num(best._visits * best._risk_by_state) * mdp.is_running
        matters = np.flatnonzero((failures >= _PASSING * failures.max()) & mdp.is_running)
        state = int(matters[np.argmax(np.nan_to_num(best._risk_by_state[matters]))])
        risk, visits = number(best._risk_by_state[state], 4), number(best._visits[state], 3)
        page.fact(
            "riskiest state",
            f"{facts.state_name(mdp, state)}: risk {risk} from there, expected visits {visits}",
        )


def _mixture(mdp: Indexed, probabilities: Floats, state: int) -> str:
    low, high = np.searchsorted(mdp.pair_state, [state, state + 1])
    pairs = (low + np.flatnonzero(probabilities[low:high])).tolist()
    digits = 4 if probabilities[pairs].max() < 0.999 else 12  # or a share would be shown as 1
    shares = [
        f"{action_label(mdp, mdp.action(k), 16)} ({number(probabilities[k], digits)})"
        for k in pairs[:_MOST_ACTIONS]
    ]
    more = " or ..." if len(pairs) > _MOST_ACTIONS else ""
    return f"in state {facts.state_name(mdp, state)}: {' or '.join(shares)}{more}"


def _policy_rows(best: Solution) -> Rows:
    mdp, shares = best._question.user_model, best._probabilities
    lasts = has_average(best._question.terms) and bool(best._play.plain.frequencies.any())
    uses = (
        best._play.plain.frequencies
        if lasts
        else np.where(shares > 0, best._visits[mdp.pair_state], 0) * shares
    )
    pairs, title = np.flatnonzero(shares), ""
    if (count := len(pairs)) > _SMALL_POLICY:
        by_state = np.bincount(mdp.pair_state, uses)[mdp.pair_state[pairs]]
        pairs, title = pairs[np.argsort(-by_state, kind="stable")], "The policy in its busiest states:"

    def row(k: int) -> list[str]:
        pair = int(pairs[k])
        labels = [
            state_label(mdp, mdp.states[int(mdp.pair_state[pair])]),
            action_label(mdp, mdp.action(pair)),
        ]
        return [*labels, number(shares[pair], 6), number(uses[pair], 6)]

    header = ["state", "action", "probability", "long-run share" if lasts else "expected uses"]
    rows = Rows(header, count, row, names=2, title=title, attribute="policy")
    return beside_states(rows, mdp, mdp.pair_state[pairs])


def _joined(label: object) -> object:
    return (", ".join(label) or "-") if isinstance(label, list) else label


def _rule_rows(best: Solution) -> Rows:
    rules = best._play.rules
    table = bare_rules_table(rules, slice(LINES + 1))
    columns = [*table.columns.drop(["probability", *rounding_columns(rules.counters)]), "probability"]

    def cell(column: str, label: object) -> str:
        if column in ("state", "action"):
            return (state_label if column == "state" else action_label)(rules.mdp, label, 16)
        return name(_joined(label), 16, map(_joined, table[column]))

    def row(k: int) -> list[str]:
        *labels, share = (table[column].iloc[k] for column in columns)
        return [*map(cell, columns, labels), number(share, 6)]

    rows = Rows(columns, len(rules.pair), row, names=len(columns) - 1, attribute="policy")
    return beside_states(rows, rules.mdp, rules.mdp.pair_state[rules.pair[: len(table)]])
