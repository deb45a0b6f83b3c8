"""The routes for large models, each with its fallback off, and the deadline. Nothing here is timed."""

import time

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog
from threadpoolctl import threadpool_info, threadpool_limits

import safedp_opt as sd
from safedp_opt._api.explain import solution_of
from safedp_opt._clock import Clock
from safedp_opt._markov import factors
from safedp_opt._markov.deadline import Inaccurate, ending_in
from safedp_opt._markov.elimination import is_eliminated
from safedp_opt._markov.green import Green, Strategy
from safedp_opt._markov.krylov import Krylov
from safedp_opt._markov.process import Process, whole_process
from safedp_opt._markov.verified import VerifiedGreen
from safedp_opt._methods import steps
from safedp_opt._methods.driver import solve_convex
from safedp_opt._methods.search import Search
from safedp_opt._methods.settings import Settings
from safedp_opt._model.mdp import indexed
from safedp_opt._reductions import unroll
from safedp_opt._solvers.linear import Linear, scaled

from support.families import cube, many, plain_lp, question, tandem, walk
from support.solving import posed_on, solved_by


def last_actions(mdp):
    process = whole_process(indexed(mdp))
    return process.select(process.first[1:] - 1)


def test_a_lattice_is_iterated_on_in_three_dimensions_and_factorised_in_two():
    assert Green(last_actions(tandem(18, 3))).iterative
    assert not Green(last_actions(tandem(70))).iterative


def test_a_hub_is_no_reason_to_iterate():
    size, each = 5000, np.arange(5000)
    wear = sp.csr_array((np.full(size - 1, 0.5), (each[:-1], each[1:])), shape=(size, size))
    repair = sp.csr_array((np.full(size - 1, 0.4), (each[1:], 0 * each[1:])), shape=(size, size))
    assert not Green(Process(each, wear + repair, np.full(size, 0.1))).iterative


def test_nor_are_many_small_hubs():
    """Two ages that grow together, of which either may be reset."""
    width = 60
    first, second = np.divmod(each := np.arange(width**2), width)
    older = np.minimum(first + 1, width - 1) * width, np.minimum(second + 1, width - 1)
    ends = np.concatenate([sum(older), *older])
    rows = sp.csr_array((np.full(len(ends), 0.33), (np.tile(each, 3), ends)))
    chain = Process.of(rows, each, each, discount=0.99)
    assert not Green(chain).iterative
    assert factors.whole(chain, None).fill < 20 * chain.size


def test_nor_are_local_hubs():
    """A plane with a depot for each block of eight by eight."""
    rows, points = walk(90, np.array([[1, 0], [0, 1], [-1, 0], [0, -1]]), np.full((1, 4), 0.2))
    each = np.arange(len(points))
    depots = sp.csr_array((np.full(len(each), 0.2), (each, points // 8 * 8 @ [90, 1])), shape=rows.shape)
    assert not Green(Process.of(rows + depots, each, each, discount=0.99)).iterative


@pytest.mark.parametrize("period", [40, 100])
def test_nor_are_hubs_that_hold_a_line_together(period):
    """A job that may fall back to its last checkpoint."""
    each = np.arange(400 * period)
    ends = np.append((each + 1) % len(each), each // period * period)
    rows = sp.csr_array((np.repeat([0.99, 0.01], len(each)), (np.tile(each, 2), ends)))
    assert not Green(Process.of(rows, each, each, discount=0.9999)).iterative


@pytest.mark.parametrize(("reach", "is_reused"), [(1, True), (2, False)])
def test_an_order_of_elimination_serves_only_chains_with_like_moves(reach, is_reused):
    """Steps of two would jump over the lines that cut the plane apart."""
    steps, strategy = np.array([[1, 0], [0, 1], [-1, 0], [0, -1]]), Strategy()
    orders = []
    for taken in (steps, steps * [[reach], [1], [1], [1]]):
        rows, points = walk(50, taken, np.full((1, 4), 0.25))
        rows.data[1] *= not orders  # the second chain lacks a move
        chain = Process.of(rows, each := np.arange(len(points)), each, discount=0.9)
        assert Green(chain, strategy).apply(chain.exit) == pytest.approx(1)
        orders.append(strategy.order)
    assert (orders[1] is orders[0]) == is_reused


@pytest.mark.parametrize("step", [1, -1])
def test_sweeps_run_against_the_drift_however_likely_a_reset_is(step):
    each = np.arange(100)[::step]
    ends = np.concatenate([each[1:], np.full(99, each[0])])
    moves = sp.csr_array((np.repeat([0.2, 0.7], 99), (np.append(each[:-1], each[1:]), ends)))
    chain = Process(np.arange(100), moves, np.full(100, 0.1))
    assert Krylov(chain, mixed=False)._sweeps._direction == -step


def test_iteration_gets_every_digit_of_rare_visits():
    chain = last_actions(tandem(20, 3, discount=0.5))
    start = np.eye(1, chain.size)[0]
    exact = factors.whole(chain, None).solve(start, True)
    assert 0 < exact.min() < 1e-50
    assert VerifiedGreen(chain, solver=(green := Green(chain))).visits(start) == pytest.approx(
        exact, rel=2e-11, abs=0
    )
    assert green.iterative and not is_eliminated(chain)


def test_inexact_solves_reach_the_optimum():
    mdp = cube(24)
    best = solved_by([steps.decomposition], mdp, max_risk=0.2)
    assert (best.status, best.risk) == ("optimal", pytest.approx(0.2, rel=1e-12))


def layered(levels, width, cycles):
    """Moves go down a level, or round it if it is to have `cycles`. Most are free; the exits cost."""
    rng, size = np.random.default_rng(0), levels * width
    owner = np.arange(size).repeat(3)
    level, is_round = owner // width, cycles & (np.arange(3 * size) % 3 == 0)
    down = np.minimum((level + 1)[:, None] * width + rng.integers(width, size=(3 * size, 2)), size + 1)
    down[level == levels - 1] = size, size + 1
    successors = np.where(is_round[:, None], (owner // 4 * 4 + (owner + 1) % 4)[:, None], down)
    chances = rng.dirichlet(np.ones(2), 3 * size)
    parts = (chances.ravel(), (np.arange(3 * size).repeat(2), successors.ravel()))
    cost = rng.random(3 * size) * ((level == levels - 1) | (rng.random(3 * size) < 0.3))
    return sd.MDP.from_arrays(
        sp.csr_array(parts), cost, pair_state=owner, target=[size], forbidden=[size + 1], start=0
    )


@pytest.mark.parametrize("cycles", [False, True])
def test_a_nearly_acyclic_model(cycles):
    mdp = layered(20, 40, cycles)
    limit = (sd.safest(mdp).risk + sd.solve(mdp).risk) / 2
    best = solved_by([steps.decomposition], mdp, max_risk=limit)
    assert best.status == "optimal"
    assert best.cost == pytest.approx(linprog(**plain_lp(mdp, limit)).fun, rel=1e-6)


def test_a_discounted_model_in_which_some_step_is_free():
    mdp = tandem(20)
    assert solved_by([steps.decomposition], mdp, **question(mdp, 360)).status == "optimal"


@pytest.mark.parametrize("queues", [2, 3])
def test_no_solve_starts_past_the_deadline(queues):
    chain = last_actions(tandem(40 if queues == 2 else 16, queues))
    verified = VerifiedGreen(chain)
    with ending_in(0), pytest.raises(Inaccurate, match="time limit"):
        verified.apply(chain.exit)
    assert verified.apply(chain.exit) == pytest.approx(1)


@pytest.fixture
def stopped_time(monkeypatch):
    """Then a limit can only be missed by a forecast."""
    monkeypatch.setattr(time, "perf_counter", lambda: 0.0)


@pytest.mark.parametrize(("seconds", "status"), [(1.2e-3, "unknown"), (1e-2, "optimal")])
def test_no_factorisation_starts_that_would_outlast_the_limit(stopped_time, seconds, status):
    """A chain has 1,800 moves, at a microsecond each. To order the model's 3,600 takes 0.7 ms."""
    mdp = tandem(900, 1)
    with ending_in(seconds):
        best = solved_by([steps.decomposition], mdp, **question(mdp, 360))
    assert (best.status, "time limit" in best.message) == (status, status == "unknown")


def test_the_warm_start_answers_if_the_lp_could_not_be_built_in_time(stopped_time):
    """Its 2,000 moves alone would take 6 ms."""
    mdp, clock = tandem(500, 1), Clock(0.005, started=0.0)
    search = Search.of(posed_on(mdp, **question(mdp, 360)), Settings("primal", clock=clock))
    best = solution_of(mdp, solve_convex(search))
    assert (best.status, best.solver) == ("optimal", None)
    assert "The answer was refined by policy iteration." in best.notes


def test_blas_has_one_thread_during_a_solve_and_its_own_afterwards():
    def threads():
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    seen = []
    with threadpool_limits(2, "blas"):
        before = threads()
        mdp = many(20, 1)
        sd.solve(mdp, **question(mdp, 47), progress=lambda *_: seen.append(threads()))
        assert threads() == before
    assert seen[0] <= {1}


def test_a_row_of_small_entries_is_scaled_up():
    matrix, ones = sp.csr_array([[1.0, 1.0], [1e-6, 3e-6]]), np.ones(2)
    linear, _ = scaled(Linear.continuous(matrix, ones, (ones, ones), (0 * ones, 9 * ones)))
    assert 0.5 <= linear.matrix[[1]].max() <= 2


def test_a_tie_between_an_empty_and_a_full_queue_takes_few_rounds():
    """At the best price both are optimal. Their border moves one state a round, if it is followed."""
    mdp = tandem(600, 1, discount=1)
    row = sd.compare(mdp, **question(mdp, 0.3, average=True), formulations="lagrangian").rows.iloc[0]
    expected = linprog(**plain_lp(mdp, 0.3, average=True)).fun
    assert (row.status, row.value) == ("optimal", pytest.approx(expected, rel=1e-6))
    assert row.iterations < 150


@pytest.mark.parametrize("size", [40, 1000])
def test_many_loops_whose_costs_cancel_are_proven_optimal(size):
    """Each state trades with its partner at ±1.1. To leave costs 3 if it is even, and else 5."""
    states = np.arange(size)
    successors = np.column_stack([states ^ 1, np.full(size, size)]).ravel()
    cost = np.column_stack([np.where(states % 2, 1.1, -1.1), np.where(states % 2, 5, 3)]).ravel()
    transitions = sp.csr_array((np.ones(2 * size), successors, np.arange(2 * size + 1)))
    best = sd.solve(sd.MDP(transitions=transitions, pair_state=states.repeat(2), cost=cost, target=[size]))
    assert (best.status, best.cost) == ("optimal", pytest.approx((3 + 4.1) / 2))


@pytest.mark.parametrize(
    ("discount", "asked"),
    [
        (0.5, {"subject_to": "reach(forbidden) <= 0.1", "method": "primal"}),
        (1, {"max_risk": 0.1, "horizon": 5, "deterministic": True}),
        (0.5, {"minimize": "average(cost)", "max_risk": 0.1, "discounted_risk": True}),
    ],
)
def test_no_steps_are_written_out_that_would_outlast_the_time_limit(discount, asked):
    """The one policy never stops. Until the steps are written out, that looks infeasible."""
    mdp = sd.MDP.from_arrays(sp.eye_array(1, 2), [1.0], pair_state=[0], forbidden=[1], discount=discount)
    assert sd.solve(mdp, **asked, time_limit=1000).status == "optimal"
    late = sd.solve(mdp, **asked, time_limit=1e-7)
    assert (late.to_dict()["status"], late.bound, len(late.policy)) == ("unknown", None, 0)
    assert "time limit is too short" in late.message


@pytest.mark.parametrize(("seconds", "states"), [(1e-4, 1), (1e-3, 1001)])
def test_the_time_to_write_out_the_steps_is_foreseen(seconds, states):
    """A thousand moves take 0.3 ms. Given less, the model stays as it is."""
    mdp = sd.MDP.from_arrays(sp.eye_array(1), [1.0], pair_state=[0], discount=0.5)
    written = unroll.apply(posed_on(mdp, horizon=1000), seconds)
    assert (written.unrolling_timed_out, len(written.start)) == (states == 1, states)
