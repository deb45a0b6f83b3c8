"""A limit of zero on amounts of both signs: rounding must not turn a policy that meets it into a proof."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog

import safedp_opt as sd
from safedp_opt._checks import policies
from safedp_opt._checks.ledger import Ledger

from support.families import line, many, plain_lp
from support.solving import stated


def balanced_ring(states, seed, surplus=0.0):
    """One policy. It stays a power of two of steps in each state, so whole amounts cancel exactly."""
    rng, here = np.random.default_rng(seed), np.arange(states)
    stays = np.append(2 ** rng.integers(4, size=states - 1), 1)
    amounts = rng.integers(-9, 10, states - 1)
    amounts = np.append(amounts, surplus - stays[:-1] @ amounts)
    entries = np.append(1 / stays, 1 - 1 / stays), (np.tile(here, 2), np.append((here + 1) % states, here))
    return sd.MDP.from_arrays(
        sp.csr_array(entries), np.ones(states), pair_state=here, resources={"r": amounts}, start=0
    )


@pytest.mark.parametrize("deterministic", [False, True])
@pytest.mark.parametrize("states", [2, 7, 70])
def test_an_average_of_exactly_zero_meets_the_limit(states, deterministic):
    question = {
        "minimize": "average(cost)",
        "subject_to": ["average(r) <= 0"],
        "deterministic": deterministic,
    }
    assert {str(sd.solve(balanced_ring(states, seed), **question).status) for seed in range(4)} == {"optimal"}
    assert sd.solve(balanced_ring(states, 0, surplus=1e-6), **question).status == "infeasible"


@pytest.mark.parametrize(
    ("states", "surplus", "status"),
    [
        (101, 0, "optimal"),
        (101, 2**-36, "infeasible"),
        (4001, 0, "optimal"),
        (4001, 2**-30, "unknown"),
        (4001, 2**-16, "infeasible"),
    ],
)
def test_an_excess_that_rounding_could_explain_takes_fractions_or_refutes_nothing(states, surplus, status):
    """Each step of one line has a whole amount, and they add up to the surplus."""
    amounts = np.append(np.tile([12.0, -12.0], states // 2), surplus)
    ledger = Ledger(stated(line(amounts), budgets={"r": 0}), 1e-7)
    ledger.offer_policy(np.ones(states))
    assert ledger.status == status


@pytest.mark.parametrize(("states", "usual"), [(40, 0.35), (200, 0.45)])
@pytest.mark.parametrize("sense", ["<=", "=="])
def test_amounts_of_both_signs_under_a_limit_of_zero_need_no_fractions(monkeypatch, sense, states, usual):
    """One of many random amounts is always tiny. The limit binds, so both senses have one optimum."""
    plain = many(states, 2)
    balance = np.where(plain.pair_state == 0, 1e-9, plain.resources["r0"] - usual)
    given = {"pair_state": plain.pair_state, "discount": plain.discount, "start": 0}
    mdp = sd.MDP.from_arrays(
        plain.transitions, plain.cost, resources={**plain.resources, "r0": balance}, **given
    )
    monkeypatch.setattr(policies, "exact_total", None)
    best = sd.solve(mdp, subject_to=[f"r0 {sense} 0", "r1 <= 47"])
    assert best.status == "optimal"
    assert best.cost == pytest.approx(linprog(**plain_lp(mdp, [0, 47])).fun, rel=1e-7)
    assert -1e-9 < best.constraints.value[0] <= (1e-11 if sense == "==" else 0)


@pytest.mark.parametrize("method", ["auto", "lagrangian"])
@pytest.mark.parametrize("limit", [0, 0.001])
@pytest.mark.parametrize("criterion", ["average", "horizon"])
def test_a_mixture_is_aimed_far_enough_inside_for_its_check(criterion, limit, method):
    for seed in range(4):
        plain, size = many(70, 1, seed), 1500 if criterion == "average" else 150
        balance = {"r": size * (plain.resources["r0"] - 0.35)}
        mdp = sd.MDP.from_arrays(
            plain.transitions, plain.cost, pair_state=plain.pair_state, resources=balance, start=0
        )
        question = {"subject_to": f"r <= {limit}", "horizon": 12}
        if criterion == "average":
            question = {"minimize": "average(cost)", "subject_to": f"average(r) <= {limit}"}
        best = sd.solve(mdp, method=method, **question)
        assert best.status == "optimal"
        assert limit - 1e-9 < best.constraints.value[0] <= limit
