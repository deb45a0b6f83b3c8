"""The measures that only a property can ask for, against enumeration. They need no Storm."""

import itertools
import math

import numpy as np
import pytest

import safedp_opt as sd
from safedp_opt._api.explain import solution_of
from safedp_opt._markov.simulation import simulate
from safedp_opt._methods.routes import answer
from safedp_opt._methods.settings import new_settings
from safedp_opt._model.measures import Requirement, Term
from safedp_opt._model.request import NOTHING, Request
from safedp_opt._reductions.posing import pose

from support.model_files import refusal
from support.solving import close, model

SIZE = 4
TERMS = [
    Term("reach", "a"),
    Term("reach", "a", missed=True),
    Term("reach", "a", until='"a" | "b"'),
    Term("reach", "a", until='"a" | "b"', within=3),
    Term("reach", "a", within=2, missed=True),
    Term("total", "cost"),
    Term("total", "cost", within=3),
    Term("total", "cost", until="a"),
]


def solved(mdp, term, maximises, *limits, **options):
    request = Request(term, maximises, limits, may_run_forever=True, may_earn_forever=True)
    return solution_of(mdp, answer(pose(mdp, request, **options), new_settings()))


def random_model(seed):
    rng = np.random.default_rng(seed)
    moves = rng.multinomial(2, np.ones(SIZE) / SIZE, (SIZE, 2)) / 2
    moves[-1] = np.eye(SIZE)[-1]
    cost, sets = rng.integers(3, size=(SIZE, 2)) * (rng.random((SIZE, 1)) < 0.5), rng.random((2, SIZE)) < 0.35
    mdp = sd.MDP.from_arrays(moves, cost, start=0, sets=dict(zip("ab", sets, strict=True)))
    return mdp, moves, cost, sets


def by_enumeration(term, best, moves, cost, sets):
    """Alone, each measure has a pure optimum that needs at most the step."""
    over = (
        np.zeros(SIZE, bool)
        if term.stopping_set is None
        else sets[0] | (sets[1] & ("b" in (term.until or "")))
    )
    is_probability = term.criterion == "reach"
    if term.within:
        value = np.where(sets[0] != term.missed, 1.0, 0) * is_probability
        for _ in range(term.within):
            value = np.where(over, value, [best(row) for row in moves @ value + cost * (not is_probability)])
        return value[0]
    values = []
    for policy in itertools.product(range(2), repeat=SIZE):
        chain = np.where(over[:, None], np.eye(SIZE), moves[range(SIZE), policy])
        step, total = cost[range(SIZE), policy] * ~over * 1.0, None
        for _ in range(14):  # 2^14 steps, by doubling
            total, step, chain = step[0], step + chain @ step, chain @ chain
        hit = chain[0] @ sets[0]
        endless = step[0] > total + 1e-6 or (term.until and hit < 1 - 1e-9)
        values.append(abs(term.missed - hit) if is_probability else math.inf if endless else total)
    return best(values)


@pytest.mark.parametrize("term", TERMS, ids=repr)
@pytest.mark.parametrize("best", [min, max])
def test_one_measure(term, best):
    for seed in range(12):
        mdp, *arrays = random_model(seed)
        found, truth = solved(mdp, term, best is max), by_enumeration(term, best, *arrays)
        if truth == math.inf:
            assert found.status == ("unbounded" if best is max else "infeasible"), seed
            continue
        assert (found.status, found.objective) == ("optimal", pytest.approx(truth, abs=1e-9)), seed
        assert found._play.value(term) == pytest.approx(truth, abs=1e-9), seed
        assert term.within or not found._has_memory, seed
        if seed < 3:
            runs = simulate(
                found._play.rules, found._question.run_length, [term], 2000, 0, 60, False
            ).measures[0]
            assert abs(runs.mean() - truth) <= 0.1 * runs.std() + 1e-3, seed


CLERK = model(
    {
        "desk": {"wait": (0, {"desk": 1}), "go": (5, {"shop": 1})},
        "shop": {"rent": (0, {"shop": 1}, {"rent": 1})},
    }
)
FEE, RENT, SHOP = Term("total", "cost", until="shop"), Term("total", "rent"), Term("reach", "shop")


@pytest.mark.parametrize(
    ("term", "limit", "status", "objective"),
    [
        (FEE, Requirement(SHOP, ">=", 0.9), "unbounded", None),
        (FEE, Requirement(SHOP, "<=", 0.5), "unbounded", None),
        (FEE, Requirement(SHOP, ">=", 1), "optimal", 5),
        (RENT, Requirement(SHOP, "<=", 1e-6), "unbounded", None),
        (RENT, Requirement(SHOP, "<=", 0), "optimal", 0),
        (NOTHING, Requirement(RENT, ">=", 1000), "feasible", None),
        (SHOP, Requirement(RENT, "<=", 1000), "optimal", 0),
    ],
)
def test_a_maximum_is_infinite_only_if_the_limits_allow_it(term, limit, status, objective):
    found = solved(CLERK, term, True, limit)
    assert (found.status, found.objective) == (status, objective)


def test_pure_policies_are_refused_where_a_total_can_be_infinite():
    limit = Requirement(RENT, ">=", 1)
    assert "--deterministic" in refusal(solved, CLERK, SHOP, False, limit, deterministic=True)


def test_bounds_that_differ():
    mdp = model({"s": {"wait": (0, {"s": 1}), "try": (1, {"s": 0.5, "E": 0.5})}})
    limits = [Requirement(Term("reach", "E", within=k), ">=", p) for k, p in ((1, 0.25), (3, 0.8))]
    # Each success takes two tries, and only those of the first two steps count: 0.6 by then, 0.8 after.
    assert solved(mdp, Term("total", "cost", within=2), False, *limits).objective == close(1.2)


def test_a_reward_of_both_signs_on_a_loop_is_refused():
    states = {"s": {"quit": (0, {"E": 1}), "enter": (0, {"a": 1})}}
    states |= {"a": {"up": (5, {"b": 1})}, "b": {"down": (-1, {"a": 1})}}
    assert "both signs" in refusal(solved, model(states), Term("total", "cost"), True)


@pytest.mark.parametrize("maximises", [True, False])
def test_a_set_that_is_certain_but_far_off(maximises):
    """A queue fills in the end, if only after some 1e200 steps."""
    size, moves = 450, np.zeros((450, 2, 450))
    for state, (action, up) in itertools.product(range(size), enumerate((0.27, 0.3))):
        moves[state, action, [min(state + 1, size - 1), max(state - 1, 0)]] = up, 1 - up
    mdp = sd.MDP.from_arrays(moves, np.ones((size, 2)), start=0, sets={"full": size - 1})
    found = solved(mdp, Term("reach", "full"), maximises)
    assert (found.status, found.objective) == ("optimal", close(1))
