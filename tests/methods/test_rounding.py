"""Pure policies within several limits, from the rounding alone: neither the MILP nor branch and bound runs.

Each model comes with the arguments of its question. `benchmarks/rounding.py` uses the same ones.
"""

import itertools
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp

import safedp_opt as sd
from safedp_opt._clock import Clock
from safedp_opt._methods.driver import solve_convex
from safedp_opt._methods.milp import selection
from safedp_opt._methods.milp.incumbents import find_incumbent
from safedp_opt._methods.milp.knapsack import improving_item_sets
from safedp_opt._methods.search import Search
from safedp_opt._methods.settings import Settings
from safedp_opt._model.question import Constraint, Kind, Measure

from support.solving import stated

MOVES = np.array([(0, 1), (1, 0), (0, -1), (-1, 0)])


def _between(arrays, rng, tightness):
    """Limits on the way from what the cheapest policy uses (0) to what a frugal one does (1)."""
    resources = arrays["resources"]
    mdp = sd.MDP.from_arrays(**arrays)
    amounts = {"risk": arrays["transitions"][:, arrays["forbidden"]].sum(axis=1), **resources}

    def uses(cost):
        best = sd.evaluate(mdp, sd.solve(sd.MDP.from_arrays(**arrays | {"cost": cost})).policy)
        return np.array([best.risk, *(best.resources[name] for name in resources)])

    cheap = uses(arrays["cost"])
    weights = rng.uniform(0.5, 1.5, len(amounts)) / np.maximum(np.abs(cheap), 0.01)
    frugal = uses(weights @ np.array(list(amounts.values())) + 1e-6)
    risk, *limits = np.maximum(
        cheap + tightness * (frugal - cheap), frugal + (1 - tightness) * 0.05 * np.abs(frugal)
    )
    return mdp, {"max_risk": min(risk, 1), "budgets": dict(zip(resources, limits, strict=True))}


def _walk(width, slip, rng):
    """Four moves at two speeds from each cell: where each leads, with what chance, and the hazards met."""
    cells = width * width
    cell, action = np.divmod(np.arange(8 * cells), 8)
    careful = action >= 4
    heading = MOVES[(action[:, None] + [0, 1, 3]) % 4]
    there = np.clip(np.stack(np.divmod(cell, width), axis=1)[:, None] + heading, 0, width - 1) @ [width, 1]
    sideways = np.where(careful, slip / 4, slip)[:, None] / 2
    chance = np.hstack([1 - 2 * sideways, sideways, sideways])
    danger = np.where(rng.random(cells) < 0.25, rng.uniform(0.02, 0.3, cells), 0)
    danger[[0, -1]] = 0
    return cell, careful, there, chance, danger[there]


def _assembled(owner, there, chance, crash, cost, resources):
    """The last two states are the goal and the crash."""
    size = owner.max() + 1
    columns = np.column_stack([there, np.full(len(owner), size + 1)])
    chances = np.column_stack([chance * (1 - crash), (chance * crash).sum(axis=1)])
    rows = np.repeat(np.arange(len(owner)), columns.shape[1])
    matrix = sp.csr_array((chances.ravel(), (rows, columns.ravel())), shape=(len(owner), size + 2))
    matrix.eliminate_zeros()
    roles = {"target": [size], "forbidden": [size + 1], "start": 0}
    return {"transitions": matrix, "pair_state": owner, "cost": cost, "resources": resources, **roles}


def robot(width, seed, tightness=0.6, slip=0.2):
    """A slippery grid with the time in its state. Missing the deadline uses the budget `late`."""
    rng, cells, steps = np.random.default_rng(seed), width * width, 3 * width
    cell, careful, there, chance, crash = _walk(width, slip, rng)
    toll, terrain = rng.uniform(0.5, 2, (2, cells))
    step, pair = np.divmod(np.arange(steps * len(cell)), len(cell))
    arrives, last = there[pair] == cells - 1, step == steps - 1
    after = np.where(arrives | last[:, None], steps * cells, (step[:, None] + 1) * cells + there[pair])
    late = last * (chance[pair] * (1 - crash[pair]) * ~arrives).sum(axis=1)
    energy = (terrain[cell] * np.where(careful, 1.0, 1.6))[pair]
    cost = (toll[cell] * np.where(careful, 2.0, 1.0))[pair] + 4 * width * late
    resources = {"energy": energy, "late": late}
    arrays = _assembled(step * cells + cell[pair], after, chance[pair], crash[pair], cost, resources)
    return _between(arrays, rng, tightness)


def grid(width, budgets, seed, tightness=0.6, slip=0.2):
    """The same grid without the time, so with cycles, and with a random terrain for each budget."""
    rng, cells = np.random.default_rng(seed), width * width
    cell, careful, there, chance, crash = _walk(width, slip, rng)
    cost = rng.uniform(0.5, 2, cells)[cell] * np.where(careful, 2.0, 1.0)
    resources = {f"r{i}": rng.uniform(0.2, 2, (cells, 2))[cell, 1 * careful] for i in range(budgets)}
    after = np.where(there == cells - 1, cells, there)
    return _between(_assembled(cell, after, chance, crash * 3 / width, cost, resources), rng, tightness)


def garnet(size, budgets, seed, tightness=0.6, stop=0.01, signed=False):
    """Four actions with three random successors each. A high chance to `stop` makes the start count most."""
    rng, pairs = np.random.default_rng(seed), 4 * size
    there = np.column_stack([rng.integers(size, size=(pairs, 3)), np.full(pairs, size)])
    chance = np.column_stack([rng.dirichlet(np.ones(3), pairs) * (1 - stop), np.full(pairs, stop)])
    crash = 0.2 * stop * rng.random((pairs, 1))
    resources = {f"r{i}": rng.random(pairs) - 0.6 * signed for i in range(budgets)}
    arrays = _assembled(np.arange(pairs) // 4, there, chance, crash, 0.2 + rng.random(pairs), resources)
    return _between(arrays, rng, tightness)


def rounded(question):
    """The ledger after the rounding, and its policy's relative distance from the LP's bound."""
    search = Search.of(question, Settings())
    bound, _ = selection.prepare(search)
    return search.ledger, (search.ledger.upper - bound.value) / abs(bound.value)


def pure(mdp, asked, **more):
    return stated(mdp, deterministic=True, **asked | more)


@pytest.mark.parametrize(
    ("family", "arguments", "distance"),
    [
        pytest.param(robot, (9, 0, 0.97), 0.002, id="a robot with a deadline, near the edge of feasibility"),
        pytest.param(grid, (10, 2, 13, 0.95), 0.005, id="cycles"),
        pytest.param(garnet, (60, 2, 2, 0.6, 0.4), 0.2, id="few states with most of the visits"),
        pytest.param(garnet, (300, 3, 2, 0.6, 0.3), 0.02, id="switches alone end far away"),
        pytest.param(garnet, (60, 2, 7, 0.8, 0.05, True), 0.01, id="negative amounts"),
    ],
)
def test_the_rounding_comes_near_the_bound_within_all_limits(family, arguments, distance):
    ledger, gap = rounded(pure(*family(*arguments)))
    assert gap <= distance
    assert ledger.best.holds_strictly and set(ledger.best.probabilities) == {0, 1}


def test_one_limit_gains_from_switching_several_actions_at_once():
    mdp, asked = robot(9, 12, slip=0.1)
    assert rounded(pure(mdp, asked, budgets=None))[1] <= 0.002


def test_budgets_beside_a_bound_at_every_state():
    mdp, asked = garnet(60, 1, 4, stop=0.1)
    bound = 1.25 * asked["max_risk"]
    ledger, gap = rounded(pure(mdp, asked, max_risk=bound, everywhere=True))
    assert gap <= 0.01
    assert ledger.best.by_state[:60].max() <= bound * (1 + 1e-9)


def test_budgets_beside_relative_safety():
    assert rounded(pure(*garnet(300, 2, 13, stop=0.05), relative=0.17))[1] <= 0.001


def subset_sum(weights, total):
    """Take or skip each item in turn. What is taken must weigh exactly `total`."""
    size, pair = len(weights), np.arange(2 * len(weights))
    moves = sp.csr_array((np.ones(2 * size), (pair, pair // 2 + 1)))
    amounts = np.repeat(weights, 2) * (pair % 2.0)
    cost = 1 + amounts * np.random.default_rng(0).uniform(1, 1.2, 2 * size)
    question = pure(sd.MDP.from_arrays(moves, cost, pair_state=pair // 2, target=[size], start=0), {})
    sides = (Constraint(f"{s}", Measure(s * amounts), s * total, Kind.ADDED, two_sided=True) for s in (1, -1))
    return replace(question, constraints=tuple(sides))


def test_an_equation_is_met_exactly():
    ledger, gap = rounded(subset_sum(np.random.default_rng(0).integers(20, 100, 40), 1001.0))
    assert gap <= 0.01
    assert ledger.best.usage.tolist() == [1001, -1001]


def test_it_gives_up_where_only_a_mixture_is_feasible():
    assert rounded(subset_sum(np.full(6, 2), 5.0))[0].status == "unknown"


def test_half_of_the_time_is_left_for_the_milp(monkeypatch):
    search = Search.of(subset_sum(np.full(30, 2), 31.0), Settings(clock=Clock(200)))
    relaxation = solve_convex(Search.of(search.question.relaxed(), Settings()))
    ticks = itertools.count()  # time passes only when the clock is read
    monkeypatch.setattr(Clock, "elapsed", property(lambda _: next(ticks)))
    find_incumbent(search, relaxation, None)
    assert 100 <= next(ticks) <= 110


def test_the_knapsack_combines_items_that_do_not_help_alone_and_takes_one_from_each_group():
    effects = np.array([[-3.0, 1, 0.5], [2, -2, -2]])
    found = improving_item_sets(np.zeros(2), effects, np.array([7, 8, 7]), np.array([10.0]), 0.1)
    assert [items.tolist() for items in found] == [[0, 1]]
