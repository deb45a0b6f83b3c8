"""The built-in instances."""

from fractions import Fraction

import pytest

import safedp_opt as sd
from safedp_opt.instances.catalogue import INSTANCES

from support.model_files import CASES, dynamics, lp_optimum, refusal


@pytest.mark.parametrize("name", INSTANCES)
def test_the_suggested_bound_costs_something(name):
    mdp, bound = sd.read(f"instance:{name}"), float(Fraction(INSTANCES[name].max_risk))
    cost, risk, _ = lp_optimum(mdp, bound)
    if name == "five-states":  # the paper's example, whose cheapest policy is also a safest one
        assert cost == pytest.approx(3.6)
    else:
        assert risk == pytest.approx(bound)
        assert cost > 1.01 * lp_optimum(mdp)[0]


@pytest.mark.parametrize("name", ["tank", "drone", "maintenance"])
def test_failing_on_purpose_does_not_pay(name):
    assert lp_optimum(sd.read(f"instance:{name}"))[1] < 0.6


@pytest.mark.parametrize("name", [name for name, instance in INSTANCES.items() if instance.parameters])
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
        ("grid,width=3", "instance:grid,width=3"),
    ],
)
def test_refusals(source, word):
    assert word in refusal(sd.read, source)
