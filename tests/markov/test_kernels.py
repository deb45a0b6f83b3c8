"""Graph analysis and the Green operator, against hand-made and dense answers."""

import itertools

import numpy as np
import pytest
import scipy.sparse as sp

import safedp_opt as sd
from safedp_opt._markov import factors, graph, loops, process
from safedp_opt._markov.elimination import Elimination
from safedp_opt._markov.green import Green, Strategy
from safedp_opt._markov.process import Process
from safedp_opt._markov.verified import VerifiedGreen
from safedp_opt._model.mdp import indexed

from support.solving import METHODS, close, model

MAZE = model(
    {
        "a": {"to b": (0, {"b": 1}), "gamble": (0, {"E": 0.5, "edge": 0.5})},
        "b": {"to a": (0, {"a": 1}), "to c": (0, {"c": 1})},
        "c": {"wait": (0, {"c": 1}), "back": (0, {"a": 0.5, "E": 0.5})},
        "edge": {"slip": (0, {"pit": 0.5, "E": 0.5})},
        "pit": {"stay": (0, {"pit": 1})},
        "far": {"go": (0, {"a": 1})},
    }
)


def whole_process(mdp):
    view = indexed(mdp)
    return process.whole_process(view).restrict(np.flatnonzero(view.is_running))[0]


def named(pairs):
    return {action for action, kept in zip(MAZE.actions, pairs, strict=True) if kept}


def test_graph_questions():
    process = whole_process(MAZE)
    every = np.ones(process.pairs, dtype=bool)
    assert named(~graph.surely_stopping(process, every)) == {"gamble", "slip", "stay"}
    assert list(graph.reachable(process, np.array([0]))) == [True] * 5 + [False]
    looping, label = loops.end_components(process, every)
    assert named(looping) == {"to b", "to a", "wait", "stay"}
    assert label[0] == label[1]
    assert len(set(label)) == 5


def test_the_policy_is_sensible_where_it_does_not_go():
    best = sd.solve(MAZE, 0.5)
    assert list(best.policy.action) == ["to b", "to c", "back", "slip", "stay", "go"]
    assert list(best.states.value.isna()) == [False, False, False, True, True, False]


def first_policy(instance):
    process = whole_process(sd.read(f"instance:{instance}"))
    return process.select(process.first[:-1])


@pytest.mark.parametrize("instance", ["garnet,n=300", "grid,width=15"])
def test_three_ways_to_apply_the_green_operator(instance):
    chain = first_policy(instance)
    dense, rhs = np.linalg.inv(chain.laplacian.toarray()), np.random.default_rng(0).random(chain.size)
    for green in (Green(chain), Green(chain, Strategy(iterative=True))):
        assert green.apply(rhs) == pytest.approx(dense @ rhs, rel=1e-9)
        assert green.visits(rhs) == pytest.approx(rhs @ dense, rel=1e-9)
    assert Elimination(chain).solve(rhs, False) == pytest.approx(dense @ rhs, rel=1e-9)
    assert Elimination(chain).solve(rhs, True) == pytest.approx(rhs @ dense, rel=1e-9)


@pytest.mark.parametrize("instance", ["garnet,n=700", "grid,width=15"])
@pytest.mark.parametrize("error", [0, 1e-9, 1e-5, 0.5, np.nan])
def test_a_faulty_linear_solver_changes_no_verified_result(monkeypatch, instance, error):
    chain, rng = first_policy(instance), np.random.default_rng(0)
    dense, rhs = np.linalg.inv(chain.laplacian.toarray()), rng.random(chain.size)
    honest = Green._solve
    monkeypatch.setattr(
        Green, "_solve", lambda *args, **_: honest(*args) * (1 + error * rng.random(chain.size))
    )
    if error < 1e-6:  # corrections alone must do
        monkeypatch.setattr(Elimination, "solve", None)
    assert VerifiedGreen(chain).apply(rhs) == pytest.approx(dense @ rhs, rel=2e-11)
    assert VerifiedGreen(chain).visits(rhs) == pytest.approx(rhs @ dense, rel=2e-11)


def test_substitution_on_a_chain_without_cycles():
    chain = first_policy("tank,hours=80")
    assert chain.size > 600
    dense, rhs = np.linalg.inv(chain.laplacian.toarray()), np.random.default_rng(0).random(chain.size)
    strategy = Strategy()
    green = Green(chain, strategy)
    for _ in range(2):
        assert green.apply(rhs) == pytest.approx(dense @ rhs, rel=1e-12)
        assert green.visits(rhs) == pytest.approx(rhs @ dense, rel=1e-12)
    assert strategy.fill == 0


def test_moves_between_components_cause_no_fill():
    """Rings of 1 to 9 states, each of which also moves to three random states of earlier rings."""
    rng = np.random.default_rng(0)
    ring = np.repeat(np.arange(140), 1 + np.arange(140) % 9)
    size, first, last = len(ring), np.searchsorted(ring, ring), np.searchsorted(ring, ring, "right")
    states, moves = np.arange(size), np.zeros((size, size))
    moves[states, np.where(states + 1 < last, states + 1, first)] = rng.random(size)
    for _ in range(3):
        moves[states, (first * rng.random(size)).astype(int)] += 0.1
    np.fill_diagonal(moves, 0)
    order = rng.permutation(size)
    chain = process.Process(states, sp.csr_array(moves[order][:, order]), rng.random(size) / 10)
    dense, rhs, strategy = np.linalg.inv(chain.laplacian.toarray()), rng.random(size), Strategy()
    solve = factors.by_components(chain, graph.components(chain)).solve
    assert solve(rhs, False) == pytest.approx(dense @ rhs, rel=1e-12)
    assert solve(rhs, True) == pytest.approx(rhs @ dense, rel=1e-12)
    assert Green(chain, strategy).apply(rhs) == pytest.approx(dense @ rhs, rel=1e-12)
    assert Green(chain, strategy).visits(rhs) == pytest.approx(rhs @ dense, rel=1e-12)
    assert 0 < strategy.fill < 5 * size


def test_only_the_well_mixed_part_is_iterated_on():
    """A path leads into a random chain, which leaves by another path. 1,000 more states stop at once."""
    core, rng = first_policy("garnet,n=1500"), np.random.default_rng(0)
    size = core.size + 1100
    moves = sp.block_diag([sp.eye_array(1000, k=1) * 0.9, core.moves, sp.eye_array(100, k=1) * 0.9], "lil")
    moves[999, 1000], moves[1500, size - 100] = 0.9, 0.1
    moves[:1000, 1200] = 0.05
    wide = sp.block_diag([moves, sp.csr_array((1000, 1000))], "csr")
    chain = process.Process(np.arange(size + 1000), sp.csr_array(wide), np.full(size + 1000, 0.05))
    green, rhs = Green(chain), rng.random(chain.size)
    assert not green.iterative
    assert not green.is_direct
    assert chain.laplacian @ green.apply(rhs) == pytest.approx(rhs, abs=1e-10)
    assert green.visits(rhs) @ chain.laplacian == pytest.approx(rhs, abs=1e-10)


def test_an_iterative_solve_leaves_no_noise_where_nothing_accrues():
    """The first state leads into a well-mixed chain, which never comes back to it."""
    core = first_policy("garnet,n=1500")
    moves = sp.block_array(
        [[sp.csr_array((1, 1)), 0.5 * sp.eye_array(1, core.size)], [None, core.moves]], format="csr"
    )
    green = Green(process.Process(np.arange(1 + core.size), moves, np.append(0.5, core.exit)))
    totals = green.improve(cost := np.eye(1, 1 + core.size)[0], np.ones(1 + core.size))
    assert green.iterative
    assert totals.tolist() == pytest.approx(cost.tolist(), rel=1e-8, abs=0)


def test_amounts_of_both_signs_are_taken_apart_before_a_chain_is_factorised(monkeypatch):
    iterate, chain = Green._iterate, first_policy("garnet,n=1500")
    monkeypatch.setattr(
        Green, "_iterate", lambda green, rhs, *more: None if rhs.min() < 0 else iterate(green, rhs, *more)
    )
    green = Green(chain)
    totals = np.random.default_rng(0).normal(size=chain.size)
    assert green.apply(chain.laplacian @ totals) == pytest.approx(totals, abs=1e-10)
    assert green.iterative


def test_iteration_is_chosen_only_where_factors_fill_in():
    assert Green(first_policy("garnet,n=3000")).iterative
    assert not Green(first_policy("grid,width=60")).iterative


def coin_run(length, escape=None):
    """Reach the end by `length` heads in a row, which takes 2^(length + 1) − 2 tosses on average."""
    rows = sp.lil_array((length + 1, length + 2))
    for i in range(length):
        rows[i, 0], rows[i, i + 1] = 0.5, 0.5
    rows[length - 1, length], rows[length - 1, length + 1] = 0.15, 0.35
    rows[length, length] = 1
    count = length + (escape is not None)
    return sd.MDP.from_arrays(
        rows.tocsr()[:count],
        np.append(np.ones(length), escape or 0)[:count],
        pair_state=np.append(np.arange(length), 0)[:count],
        target=[length],
        forbidden=[length + 1],
        start=0,
    )


@pytest.mark.parametrize("length", [20, 45, 100, 700])
def test_a_chain_that_defeats_gaussian_elimination(length):
    best = sd.solve(coin_run(length))
    assert (best.status, best.cost, best.risk) == (
        "optimal",
        close(2.0 ** (length + 1) - 2, 1e-11),
        close(0.7, 1e-11),
    )


@pytest.mark.parametrize("method", METHODS)
def test_the_same_chain_with_a_choice(method):
    best = sd.solve(coin_run(100, escape=2.0**102), 0.35, method=method)
    assert (best.status, best.cost) == ("optimal", close((2.0**101 + 2.0**102) / 2))


def test_past_the_range_of_floats_the_answer_is_unknown():
    best = sd.solve(coin_run(1200))
    assert (best.status, best.cost) == ("unknown", None)
    assert "floating point" in best.message


def test_a_rank_shows_that_a_chain_stops_only_if_it_does():
    """State 0 exits, 1 moves to 0, and 2 moves to 1 or, in the second chain, swaps with 3."""
    for third, stops in ((1, True), (3, False)):
        moves = sp.csr_array((np.ones(3), ([1, 2, 3], [0, third, 2])), shape=(4, 4))
        chain = process.Process(np.arange(4), moves, np.eye(4)[0])
        ranks = map(np.array, itertools.product([0.0, 1, 2, 3], repeat=4))
        assert any(graph.descends(chain, rank) for rank in ranks) == stops


@pytest.mark.parametrize("width", [1, 15, 40])
def test_stranding_spreads_along_chains_of_any_width(width):
    """Each state of a layer moves to two of the next. The last layer is stranded; the first can also exit."""
    size, states = 6 * width, np.arange(5 * width)
    successors = np.column_stack([states + width, states // width * width + width]).ravel()
    moves = sp.csr_array((np.full(2 * len(states), 0.5), (states.repeat(2), successors)), (size + 1, size))
    owner = np.append(np.arange(size), 0)
    order = np.argsort(owner, kind="stable")
    process, kept = (
        Process(owner[order], moves[order], (order >= 5 * width) * 1.0),
        (order < 5 * width) | (order == size),
    )
    graph.drop_stranding(process, kept)
    assert order[kept].tolist() == [size]
