"""The split, the replay and the test of a ladder, each on queues that are worked out by hand."""

import contextlib
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import safedp_opt as sd
from safedp_opt._checks import holdout
from safedp_opt._checks.replay import replay
from safedp_opt._checks.safety_test import Candidate, fixed_sequence_test, logged_tally, tallies, upper_bound
from safedp_opt._markov.deadline import ending_in, postpone
from safedp_opt._model.assurance import Assurance, assurance_of, chance_of
from safedp_opt._model.mdp import indexed
from safedp_opt._model.measures import Requirement, Term
from safedp_opt._model.rules import Rules

RISK, COST = Term("reach", "forbidden"), Term("total", "cost")
ENDS = {"target": "home", "forbidden": "crash"}


def counted(*rows, **options):
    table = pd.DataFrame(rows, columns=["state", "action", "next_state", "count", "cost"])
    return indexed(sd.MDP.from_frame(table, **ENDS, start="a", **options))


def logged(*episodes, **options):
    """Each episode is its states, with one action throughout."""
    rows = [(k, *step) for k, states in enumerate(episodes) for step in pairwise(states)]
    table = pd.DataFrame(rows, columns=["episode", "state", "next_state"]).assign(action="go")
    return indexed(sd.MDP.from_frame(table, **ENDS, **options))


def all_of(mdp):
    return holdout.hold_out_all(mdp, np.random.default_rng(0))


def policy(mdp, *shares):
    return Rules.stationary(mdp, np.array(shares or np.ones(len(mdp.cost)), dtype=float))


def at_most(limit, term=RISK):
    return chance_of(Requirement(term, "<=", limit))


def tally(held, rules, runs, term=RISK, horizon=None):
    return tallies([held], Candidate(rules, (runs,)), [at_most(1.0, term)], horizon, Assurance())[0][:3]


def test_the_bound_is_clopper_and_pearsons():
    assert upper_bound(0, 59, 0.95) == pytest.approx(1 - 0.05 ** (1 / 59))
    assert stats.binom.cdf(7, 120, upper_bound(7, 120, 0.99)) == pytest.approx(0.01)
    assert upper_bound(5, 5, 0.95) == 1


def test_no_observation_serves_twice():
    mdp = counted(("a", "go", "a", 30, 1), ("a", "go", "home", 8, 2), ("a", "go", "crash", 2, 100))
    held = all_of(mdp)
    assert tally(held, policy(mdp), 25) == (25, 2, 15)
    assert replay(held, policy(mdp), COST, None, 25, np.random.default_rng(0)).value.sum() == 30 + 16 + 200


def test_a_run_without_a_rule_or_an_observed_action_is_undecided():
    mdp = counted(("a", "go", "home", 7, 1), ("a", "go", "limbo", 3, 1))
    assert tally(all_of(mdp), policy(mdp), 10) == (10, 0, 3)
    assert tally(all_of(mdp), policy(mdp), 10, Term("reach", "forbidden", missed=True)) == (10, 7, 3)
    assert tally(all_of(mdp), policy(mdp), 10, horizon=1) == (10, 0, 3)
    assert tally(all_of(mdp), policy(mdp, 0), 10) == (10, 0, 10)
    many = counted(("a", "go", "home", 4000, 1))
    assert tally(all_of(many), policy(many, 0.75), 4000)[2] == pytest.approx(1000, abs=100)


def test_sets_horizons_and_discounts_decide_a_run():
    rows = ("a", "go", "b", 4000, 1), ("b", "go", "c", 4000, 1), ("c", "go", "crash", 4000, 1)
    mdp = counted(*rows, discount=0.5, terminal_cost={"crash": 8})
    held, rules = all_of(mdp), policy(mdp)
    assert [tally(held, rules, 9, horizon=steps)[1] for steps in (2, 3)] == [0, 9]
    assert tally(held, rules, 9, Term("reach", "b"))[1] == 9
    assert tally(held, rules, 4000, RISK._replace(discounted=True))[1] == pytest.approx(1000, abs=100)
    assert replay(held, rules, COST, None, 1, np.random.default_rng(0)).value.tolist() == [1.75 + 1]


def test_with_a_horizon_a_queue_that_ends_before_its_quota_stops_all_runs():
    mdp = counted(
        ("a", "go", "b", 3, 1), ("a", "go", "c", 7, 1), ("b", "go", "home", 1, 1), ("c", "go", "home", 7, 1)
    )
    held = all_of(mdp)
    assert tally(held, policy(mdp), 10, horizon=5) == (10, 0, 2)
    hopeful = replace(held, supply=held.supply._replace(mean=np.full(3, 10.0)))
    assert tally(hopeful, policy(mdp), 10, horizon=5) == (10, 0, 10)
    assert tally(hopeful, policy(mdp), 10) == (10, 0, 2)


def test_an_observed_start_is_used_up_too():
    mdp = logged(*[["a", "a", "a", "home"]] * 4, ["crash", "crash"])
    assert tally(all_of(mdp), policy(mdp), 8) == (8, 1, 3)


def test_the_search_sees_no_held_out_outcome():
    """Each episode has a state of its own, which shows where it went."""
    mdp = logged(*[["a", f"own {k}", "home"] for k in range(30)])
    training, held = holdout.split(mdp, np.random.default_rng(1))
    seen = set(training.mdp.transitions[[0]].indices.tolist())
    tested = set(held.observations.successor[held.rows[: held.first[1]]].tolist())
    assert (len(seen), len(tested), seen & tested) == (10, 20, set())
    assert training.supply.mean.tolist() == (2 * training.tries).tolist()
    assert training.mdp.observations is None


def test_costs_that_reveal_outcomes_are_split_too():
    mdp = counted(("a", "go", "home", 50, 0), ("a", "go", "crash", 50, 1))
    training, held = holdout.split(mdp, np.random.default_rng(0))
    assert training.mdp.cost == pytest.approx(training.mdp.step_risk) != pytest.approx([0.5])
    assert training.tries.sum() + len(held.rows) == 100


def test_a_file_that_is_sorted_by_outcome_is_replayed_in_random_order():
    mdp = logged(*[["a", "home"]] * 500, *[["a", "crash"]] * 500)
    assert tally(all_of(mdp), policy(mdp), 200)[1] == pytest.approx(100, abs=25)


def test_the_default_seed_draws_anew_for_other_data():
    first, again, other = (assurance_of(counted(("a", "go", "home", n, 1)), None, None) for n in (9, 9, 10))
    assert first.for_split().random() == again.for_split().random() != other.for_split().random()
    assert first.for_replay().random() == again.for_replay().random() != other.for_replay().random()


def test_huge_counts_are_thinned(monkeypatch):
    monkeypatch.setattr(holdout, "MOST_HELD_OUT", 1000)
    held = all_of(counted(("a", "go", "home", 1e12, 1), ("a", "rare", "home", 5, 1)))
    assert np.diff(held.first).tolist() == [pytest.approx(950, abs=150), 5]


def test_the_ladder_ends_at_the_first_policy_that_fails():
    safe, risky = ("a", "safe", "home", 100, 1), ("a", "risky", "crash", 100, 1)
    mdp = counted(safe, risky)
    good, better, bad = (
        Candidate(policy(mdp, 1, 0), (50,)),
        Candidate(policy(mdp, 1, 0), (100,)),
        Candidate(policy(mdp, 0, 1), (50,)),
    )

    def verdict(*ladder, limits=(0.1,)):
        return fixed_sequence_test([all_of(mdp)], ladder, list(map(at_most, limits)), None, Assurance())

    assert verdict(good, bad, better)[::2] == (good, [0.1])
    assert verdict(bad, good)[::2] == (bad, None)
    assert verdict(good, better)[::2] == (better, [pytest.approx(1 - 0.05 ** (1 / 50))])
    assert verdict(good, better, limits=(0.1, 0.2)).guaranteed == [0.1, 0.2]
    assert verdict(good, limits=(0.1, 0.01)).guaranteed is None

    def cut_after(*ladder):
        with ending_in(60):
            yield from ladder
            postpone(-60)
            yield better

    def cut_verdict(*ladder):
        with contextlib.closing(cut_after(*ladder)) as cut:
            return fixed_sequence_test([all_of(mdp)], cut, [at_most(0.1)], None, Assurance())

    assert cut_verdict() is None  # a replay that the deadline ends gives no bound
    assert cut_verdict(good)[::2] == (good, [0.1])


def test_a_logged_episode_that_is_cut_off_counts_as_failed():
    held = all_of(logged(["a", "b", "home"], ["a", "crash"], ["a", "b", "b", "crash"], ["a", "b"]))
    assert logged_tally(held, at_most(1.0), None, Assurance())[:3] == (4, 2, 1)
    assert logged_tally(held, at_most(1.0), 1, Assurance())[:3] == (4, 1, 0)
