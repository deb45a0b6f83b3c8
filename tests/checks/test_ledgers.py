"""Evidence that passes between ledgers: it counts only where it applies, and keeps its mark."""

from dataclasses import replace

import numpy as np
import pytest

from safedp_opt._checks.cases import Cases
from safedp_opt._checks.duals import Dual
from safedp_opt._checks.fronts import FrontLedger
from safedp_opt._checks.gap import closes
from safedp_opt._checks.ledger import Bound, Ledger
from safedp_opt._checks.starts import StartLedger
from safedp_opt._methods.driver import solve_convex
from safedp_opt._methods.search import Search
from safedp_opt._methods.settings import Settings
from safedp_opt._model.question import Measure

from support.solving import case, close, model, stated

GAP = 1e-7
FAST, SLOW = np.array([1.0, 0]), np.array([0.0, 1])  # on two-roads


def solved(question, allowed=None):
    return solve_convex(Search.of(question, Settings("lagrangian"), allowed)).ledger


def with_limit(question, limit):
    return replace(question, constraints=(replace(question.constraints[0], limit=limit),))


def at_s(multipliers, value):
    """A dual on two-roads, a hair inside."""
    return Dual(np.array(multipliers, dtype=float), (np.array([value * (1 - 1e-13), 0, 0]),))


@pytest.mark.parametrize(
    ("upper", "lower", "closed"),
    [
        (1, 1, True),
        (1, 1 - 9e-8, True),
        (1, 1 - 2e-7, False),
        (1, 2, False),
        (1, 1 + 1e-8, False),
        (-1, -0.5, False),
        (0, 0, True),
        (0, 1e-9, False),
        (np.inf, np.inf, False),
        (1, np.nan, False),
    ],
)
def test_the_rule_that_closes_a_gap(upper, lower, closed):
    assert closes(upper, lower, GAP) == closed


def test_crossed_bounds_are_neither_optimal_nor_hidden():
    ledger = Ledger(stated(case("two-roads")), GAP)
    ledger._accept(Bound(2.0))  # as if a check had failed to catch it
    ledger.offer_policy(FAST)
    assert (ledger.status, ledger.bound.value) == ("feasible", -np.inf)


def test_a_relaxation_bounds_the_question():
    question = stated(case("two-roads"), max_risk=0.1, deterministic=True)
    ledger = Ledger(question, GAP)
    ledger.adopt(solved(question.relaxed()))
    assert ledger.bound.value == close(3.5)


@pytest.mark.parametrize(
    "other",
    [
        lambda question: solved(question, SLOW > 0),
        lambda question: solved(question, FAST > 0),
        lambda question: solved(with_limit(question, 0.05)),
        lambda question: solved(with_limit(question, 0.01)),
        lambda question: solved(replace(question, relative=0.05)),
        lambda question: solved(replace(question, objective=Measure(2 * question.objective.amounts))),
        lambda question: solved(stated(case("big-costs"), max_risk=0.1)),
    ],
)
def test_a_restriction_or_another_question_bounds_nothing(other):
    ledger = Ledger(question := stated(case("two-roads"), max_risk=0.1), GAP)
    ledger.adopt(other(question))
    assert (ledger.status, ledger.bound.value) == ("unknown", 0)


def test_a_solvers_bound_keeps_its_mark_when_adopted():
    question = stated(case("two-roads"), max_risk=0.1, deterministic=True)
    first, second = Ledger(question, GAP), Ledger(question, GAP)
    for ledger in (first, second):
        ledger.offer_policy(SLOW)
    first.offer_solver_bound(5.0)
    second.adopt(first)
    assert (second.status, second.bound.is_checked, second.checked_bound.value) == ("optimal", False, 0)


def test_a_tree_proves_only_what_all_its_leaves_do():
    ledger = Ledger(stated(case("two-roads"), max_risk=0.1, deterministic=True), GAP)
    ledger.offer_policy(SLOW)
    cases = Cases(ledger)
    avoids, takes = cases.record(0, cases.ledger(0), pair=0)
    for leaf, policy, status in ((avoids, SLOW, "feasible"), (takes, FAST, "optimal")):
        (own := cases.ledger(leaf)).offer_policy(policy)
        cases.record(leaf, own, None)
        cases.conclude()
        assert ledger.status == status
    assert (ledger.bound.value, ledger.bound.is_checked) == (5, True)


def test_a_case_takes_no_other_cases_ledger():
    cases = Cases(Ledger(stated(case("two-roads"), max_risk=0.1, deterministic=True), GAP))
    avoids, takes = cases.record(0, cases.ledger(0), pair=0)
    with pytest.raises(AssertionError):
        cases.record(takes, cases.ledger(avoids), None)


class Liar:
    def apply(self, amounts):
        return amounts / 2


def test_each_start_is_evaluated_by_the_core():
    ledger = StartLedger(stated(case("two-roads"), max_risk=0.1, everywhere=True), GAP, np.array([0]))
    for policy in (FAST, SLOW):
        ledger.offer_policy(policy, Liar())
    ledger.offer_dual(at_s([1, 25], 7))
    assert (ledger.statuses[0], ledger.upper[0], ledger.lower[0]) == ("feasible", close(3.5), 0)
    ledger.offer_dual(at_s([1, 25], 6))
    assert ledger.statuses[0] == "optimal"


def test_a_front_needs_a_bound_at_its_safest_end():
    question = stated(case("two-roads"))
    ledger = FrontLedger(question, Measure.risk(question.mdp))
    for policy in (SLOW, FAST):
        ledger.offer_policy(policy)

    def error_after(price):
        ledger.adopt_weighted(price, solved(ledger.weighted(price)))
        return ledger.error([0, 1])

    assert error_after(0) == np.inf
    assert error_after(np.inf) == close(4)  # at the slow corner: 5 against a bound of 1
    assert error_after(25) < 1e-12
    with pytest.raises(AssertionError):
        ledger.adopt_weighted(25, solved(ledger.weighted(30)))


def test_a_ray_is_balanced_again_before_it_counts():
    loop = {
        "a": {"quit": (0, {"E": 1}), "on": (-1, {"b": 1})},
        "b": {"on": (0.5, {"a": 0.25, "b": 0.75})},
    }
    ledger = Ledger(stated(model(loop)), GAP)
    ledger.offer_ray(np.array([0.5, 0.5, 1]), np.array([0.0, 1, 1]))  # b really takes four steps
    assert ledger.status == "feasible"


def test_a_simpler_policy_goes_unchecked_only_if_it_acts_alike_wherever_it_goes():
    states = {s: {"cheap": (1, {"E": 1}), "dear": (2, {"E": 1})} for s in ("start", "never")}
    ledger = solved(stated(model(states)))
    assert ledger.prefer(np.array([1.0, 0, 0, 1]))
    assert not ledger.prefer(np.array([1 - 1e-6, 1e-6, 1, 0]))
    assert ledger.upper == 1
