"""No agent behind a shield exceeds the bound."""

import pickle
from fractions import Fraction

import pytest
from pytest import approx

import safedp_opt as sd

from support.command_line import CASES
from support.handover_trials import worst_agent
from support.solving import case, model

TENTH = Fraction(1, 10)
GATES = {
    f"g{k}": {"run": (0, {"U": TENTH, following: 1 - TENTH}), "walk": (1, {following: Fraction(1)})}
    for k, following in enumerate(["g1", "g2", "g3", "E"])
}


def test_the_budget_is_shared_by_the_steps_of_a_run():
    """Each step alone is within 0.25, so a test of the action values would allow a risk of 1 − 0.9⁴."""
    shield = sd.shield(model(GATES), 0.25)
    assert worst_agent(shield, GATES, "g0", 4) == 1 - (1 - TENTH) ** 2
    for state, budget in (("g0", 0.25), ("g1", 0.15)):
        assert shield.allowed(state) == ["walk", "run"] and shield.budget == approx(budget)
        shield.take("run")
    assert shield.allowed("g2") == ["walk"]
    with pytest.raises(sd.ModelError, match=r"bars 'run' in state 'g2': its risk of 0.1 .* budget of 0.05"):
        shield.take("run")
    shield.reset()
    assert pickle.loads(pickle.dumps(shield)).allowed("g2") == ["walk", "run"]


@pytest.mark.parametrize(
    ("bound", "allowed"), [(0.04, ["slow"]), (0.1999, ["slow"]), ("20%", ["slow", "fast"])]
)
def test_an_action_is_allowed_up_to_the_very_bound(bound, allowed):
    shield = sd.shield(case("two-roads"), bound)
    assert shield.allowed("s") == allowed
    assert shield.risks.least_risk.tolist() == approx([0.2, 0.04])


def test_the_risk_is_never_discounted_and_a_run_need_not_stop():
    late = {"a": {"on": (0, {"b": 1}), "wait": (1, {"a": 1})}, "b": {"on": (0, {"U": 1e-200, "E": 1})}}
    assert sd.shield(model(late, discount=0.01), 0).allowed("a") == ["wait"]


def test_it_refuses_what_it_cannot_guarantee():
    with pytest.raises(sd.ModelError, match=r"from state 's', where the least risk is 0\.04"):
        sd.shield(case("two-roads"), 0.03)
    log = sd.read(CASES / "press-log.csv", target="done", forbidden="cracked")
    with pytest.raises(sd.ModelError, match="no guarantee for a shield"):
        sd.shield(log, 0.5)
    assert sd.shield(log, 0.5, trust_estimate=True).budget == 0.5
    shield = sd.shield(model(GATES), 0.25)
    with pytest.raises(sd.ModelError, match=r"Call allowed\(state\)"):
        shield.take("walk")
    shield.take(shield.allowed("g0")[1])
    with pytest.raises(sd.ModelError, match="cannot lead to 'g3'"):
        shield.allowed("g3")


def test_the_wrapper_masks_and_replaces_actions():
    gym = pytest.importorskip("gymnasium")
    cliff = gym.make("CliffWalking-v1")
    shield = sd.shield(sd.from_gymnasium(cliff), 0)
    env, right = shield.wrap(cliff), 1
    with pytest.raises(gym.error.ResetNeeded):
        env.step(right)
    assert env.reset(seed=0)[1]["action_mask"].tolist() == env.action_masks().tolist() == [1, 0, 1, 1]
    _, reward, _, _, info = env.step(right)
    assert (reward, info["replaced"], info["action"]) == (-1, True, 0)
    assert not env.step(right)[4]["replaced"]
    with pytest.raises(sd.ModelError, match="not the model's states"):
        shield.wrap(gym.wrappers.FlattenObservation(cliff))


def test_an_environment_that_is_not_the_model_is_noticed():
    gym = pytest.importorskip("gymnasium")
    modelled, real = (gym.make("FrozenLake-v1", desc=[row], is_slippery=False) for row in ("SFFG", "SHFG"))
    env = sd.shield(sd.from_gymnasium(modelled, forbidden=[2]), 0).wrap(real)
    env.reset()
    with pytest.raises(sd.ModelError, match="'17' is not one of the environment's"):
        env.step(17)
    with pytest.raises(sd.ModelError, match="cannot end the run in '1'"):
        env.step(2)


def test_an_episode_may_go_on_after_a_forbidden_step():
    gym = pytest.importorskip("gymnasium")
    lake = gym.make("FrozenLake-v1", desc=["SFFG"], is_slippery=False)
    mdp = sd.from_gymnasium(
        lake, forbidden=lambda state, action, after, reward: after in (1, 2) and state != after
    )
    env = sd.shield(mdp, 1).wrap(lake)
    env.reset()
    assert env.step(2)[0] == 1 and env.step(0)[0] == 0


def test_each_wrapped_environment_has_its_own_budget():
    gym = pytest.importorskip("gymnasium")
    shield = sd.shield(sd.from_gymnasium(gym.make("FrozenLake-v1")), 0.4)
    envs = gym.vector.SyncVectorEnv([lambda: shield.wrap(gym.make("FrozenLake-v1"))] * 4)
    envs.reset(seed=0)
    envs.action_space.seed(0)
    falls = episodes = 0
    while episodes < 100:
        _, rewards, terminated, truncated, _ = envs.step(envs.action_space.sample())
        falls, episodes = (
            falls + (terminated & (rewards == 0)).sum(),
            episodes + (terminated | truncated).sum(),
        )
    assert 10 <= falls <= 52  # unshielded, 99 in 100 fall
    assert shield.budget == 0.4
