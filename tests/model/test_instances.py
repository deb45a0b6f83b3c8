"""The built-in instances."""

from fractions import Fraction

import numpy as np
import pytest
from scipy.optimize import linprog

import safedp_opt as sd
from safedp_opt._model.mdp import indexed
from safedp_opt.instances.catalogue import INSTANCES

from support.model_files import CASES, dynamics, lp_optimum, refusal, saved


@pytest.mark.parametrize("name", [name for name in INSTANCES if "--max-risk" in INSTANCES[name].question])
def test_the_suggested_bound_costs_something(name):
    mdp, bound = sd.read(f"instance:{name}"), float(Fraction(INSTANCES[name].question.split()[-1]))
    cost, risk, _ = lp_optimum(mdp, bound)
    if name == "five-states":  # the paper's example, whose cheapest policy is also a safest one
        assert cost == pytest.approx(3.6)
    else:
        assert risk == pytest.approx(bound)
        assert cost > 1.01 * lp_optimum(mdp)[0]


@pytest.mark.parametrize("name", ["tank", "drone", "maintenance"])
def test_failing_on_purpose_does_not_pay(name):
    assert lp_optimum(sd.read(f"instance:{name}"))[1] < 0.6


@pytest.mark.parametrize(
    "name", [name for name, instance in INSTANCES.items() if instance.parameters and not instance.optional]
)
def test_sizes_run_from_the_least_upwards(name):
    least = ",".join(f"{key}={parameter.least}" for key, parameter in INSTANCES[name].parameters.items())
    assert len(sd.read(f"instance:{name},{least}").states) < len(sd.read(f"instance:{name}").states)


@pytest.mark.parametrize("name", ["five-states", "two-roads"])
def test_the_small_examples_are_the_test_cases(name):
    assert dynamics(sd.read(f"instance:{name}")) == dynamics(sd.read(CASES / f"{name}.json"))


def test_grid_moves_by_hand():
    mdp = sd.read("instance:grid, width=3")
    assert dynamics(mdp)[4, 0] == (1, {5: 0.9, 7: 0.05, 1: 0.05})
    assert dynamics(mdp)[0, 3][1] == pytest.approx({0: 0.95, 1: 0.05})
    assert (mdp.start, mdp.target, mdp.coordinates[5].tolist()) == ({0: 1}, (8,), [1, 2])


def balance(mdp):
    return np.equal.outer(np.arange(len(mdp.states)), mdp.pair_state) - mdp.transitions.T.toarray()


def test_queue_moves_by_hand():
    mdp = sd.read("instance:queue,size=2,arrivals=50")
    assert dynamics(mdp)[0, "off"] == (0, {0: 0.5, 1: 0.5})
    assert dynamics(mdp)[1, "normal"] == (1, pytest.approx({0: 0.3, 1: 0.5, 2: 0.2}))
    assert dynamics(mdp)[2, "normal"] == (2, pytest.approx({1: 0.3, 2: 0.7}))
    assert mdp.resources["lost"] == pytest.approx([0, 0, 0, 0, 0, 0.5, 0.325, 0.2, 0.075])
    assert (mdp.target, mdp.forbidden, mdp.sets) == ((), (), {"full": (2,)})


def test_the_queues_limit_on_power_has_a_price():
    mdp = sd.read("instance:queue")
    rows = np.vstack([balance(mdp), np.ones(len(mdp.cost))])
    best = linprog(mdp.cost, [mdp.resources["power"]], [2], rows, np.eye(len(rows))[-1])
    assert best.ineqlin.marginals[0] < -0.1


def test_both_of_the_clinics_limits_have_a_price():
    mdp = indexed(sd.read("instance:clinic"))
    risks = [(mdp.transitions @ mask) * ~mask[mdp.pair_state] for mask in mdp.sets.values()]
    assert [risk[0] for risk in risks] == pytest.approx([0.015, 0.004])
    going = mdp.is_running
    best = linprog(-mdp.resources["qaly"], risks, [0.13, 0.11], balance(mdp)[going], mdp.start[going])
    assert (best.ineqlin.marginals < -1).all()


def test_robot_moves_by_hand(tmp_path):
    path = saved(tmp_path, "map.txt", "S#G\r\n.H.\r\n.\r\n".encode("utf-16"))
    mdp = sd.read(f"instance:robot,slip=20,map={path}")
    assert dynamics(mdp)["r1c1", "east"] == (1, pytest.approx({"r1c2": 0.8, "r1c1": 0.2}))
    assert dynamics(mdp)["r1c0", "east"] == (1, pytest.approx({"r1c1": 0.8, "r0c0": 0.1, "r2c0": 0.1}))
    assert (mdp.start, mdp.target, mdp.forbidden) == ({"r0c0": 1}, ("r0c2",), ())
    assert (mdp.sets, mdp.coordinates[1].tolist()) == ({"hazard": ("r1c1",)}, [0, 2])


@pytest.mark.parametrize(
    ("text", "words"),
    [("S.G\n.x.", "line 2 of the map has 'x' in column 2"), ("S..", "no G"), ("\n.G", "no S")],
)
def test_bad_maps(tmp_path, text, words):
    assert words in refusal(sd.read, f"instance:robot,map={saved(tmp_path, 'map.txt', text)}")


@pytest.mark.parametrize("source", ["instance:robot", "instance:robot,width=10", "instance:robot,width=21"])
def test_the_robots_safe_way_is_long(source):
    """With the hazards forbidden, the risk is the chance of a scrape."""
    fastest = lp_optimum(sd.read(source))[0]
    assert lp_optimum(sd.read(source, forbidden="hazard"), 0)[0] > 1.5 * fastest


def test_a_seed_fixes_the_model():
    first, again, other = (dynamics(sd.read(f"instance:garnet,n=5,seed={seed}")) for seed in (1, 1, 2))
    assert first == again != other


def test_options_override_an_instance():
    mdp = sd.read("instance:grid,width=3", target=4, start="8")
    assert (mdp.target, mdp.start) == ((4,), {8: 1})


@pytest.mark.parametrize(
    ("source", "word"),
    [
        ("instance:gird", "Did you mean 'grid'"),
        ("instance:grid,widht=3", "Did you mean 'width'"),
        ("instance:grid,width=2.5", "whole number"),
        ("instance:grid,width=3,width=4", "twice"),
        ("instance:two-roads,n=1", "unknown parameter"),
        ("instance:robot,mpa=a", "Did you mean 'map'"),
        ("instance:robot,map=", "names no file"),
        ("instance:robot,seed=1", "Add width="),
        ("grid,width=3", "instance:grid,width=3"),
    ],
)
def test_refusals(source, word):
    assert word in refusal(sd.read, source)
