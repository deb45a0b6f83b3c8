"""Trees, exported modules and shields on random hostile models, judged in exact arithmetic."""

import copy
import math
import runpy
import tempfile
from fractions import Fraction
from pathlib import Path
from types import SimpleNamespace

import safedp_opt as sd

from . import general_judging, general_trials, tails_judging, tails_trials
from .corner_oracle import corners, outcomes, pure_policies
from .general_models import general_mdp
from .interval_trials import START, built, interval_model
from .tails_models import tails_mdp
from .tails_play import TooLargeError

CASES = {
    "measures": general_trials.measures_case,
    "horizon": general_trials.horizon_case,
    "forever": general_trials.forever_case,
    "average": general_trials.average_case,
    "fading": general_trials.fading_case,
    "plain-risk": general_trials.plain_risk_case,
    "pure": general_trials.pure_case,
}
HANDOVER_QUESTIONS = (*CASES, "chance", "within", "shield", "shield within intervals")


def exported(result):
    """The names in the module that `export` writes."""
    with tempfile.TemporaryDirectory() as folder:
        result.export(path := Path(folder) / "policy.py")
        return runpy.run_path(str(path))


def _options(agent, state, amounts, force):
    """{(action, next phase): (probability, the agent after it)}. `force` makes it draw its k-th choice."""
    options, shares, k = {}, [1], 0

    def draw(weights):
        shares[:] = weights
        return k

    while k < len(shares):
        action, phase = force(after := copy.copy(agent), draw, state, amounts)
        options[action, phase] = shares[k], after
        k += 1
    return options


def _force_module(policy, draw, state, amounts):
    policy._random = SimpleNamespace(choices=lambda _, weights: [draw(weights)])
    return policy.act(state, amounts), policy._settled


def _force_player(player, draw, state, amounts):
    player._rng = SimpleNamespace(choice=lambda _, p: draw(p))
    return player.act(state, amounts), player._phase


def judge_export(rng, model, answer, horizon):
    """Along random runs, the module must offer each action with the probability that the player does."""
    module = exported(answer)
    for _ in range(10):
        policy, player = module["Policy"](), answer.player()
        state, amounts = rng.choice(list(model["start"])), None
        for _ in range(horizon or 12):
            if state not in model["states"]:
                break
            own, given = (
                _options(policy, state, amounts, _force_module),
                _options(player, state, amounts, _force_player),
            )
            assert own.keys() == given.keys()
            assert all(math.isclose(own[key][0], given[key][0], rel_tol=1e-12) for key in own)
            key = rng.choice(sorted(own))
            policy, player, action = own[key][1], given[key][1], model["states"][state][key[0]]
            if "outcomes" not in action:
                state = rng.choice(list(action["next"]))
                continue
            outcome = rng.choice(action["outcomes"])
            state, is_shown = (
                outcome.state,
                [other.state for other in action["outcomes"]].count(outcome.state) == 1,
            )
            amounts = None if is_shown else {name: float(x) for name, x in outcome.amounts.items()}


def _policy_trial(rng, kind):
    if kind in CASES:
        model, question = CASES[kind](rng, rng.random() < 0.3)
        model = general_trials._without_ignored_terminal_costs(model, question)
        mdp, options, judge = (
            general_mdp(model),
            general_trials.arguments(question),
            general_judging.judge_rules,
        )
    else:
        model, question, _ = tails_trials.tails_case(rng, tails_trials.TAILS_QUESTIONS[kind])
        mdp, options, judge = tails_mdp(model), tails_trials.arguments(question), tails_judging.judge_policy
    best = sd.solve(mdp, **options, deterministic=kind == "pure", time_limit=3)
    if best.status not in ("optimal", "feasible"):
        return str(best.status)
    str(best)
    judge_export(rng, model, best, question.horizon)
    if best._is_bracketed:
        return str(best.status)
    simple = best.simplify(rules := rng.choice([1, 2, 3, 5]))
    str(simple)
    if simple.status != "unknown":
        assert 1 <= len(simple.tree) <= rules
        general_judging.judge_figures(judge(model, question, simple.policy, kind == "pure"), question, simple)
        judge_export(rng, model, simple, question.horizon)
    if simple.status == "optimal":
        assert math.isclose(simple.objective, best.objective, rel_tol=3e-7, abs_tol=1e-12)
    return str(simple.status)


def worst_agent(shield, model, state, steps):
    """The greatest risk within so many steps, over all agents behind the shield and all corners."""
    if state not in model or not steps:
        return Fraction(state == "U")
    allowed = shield.allowed(state)
    assert allowed, "the safest action is always allowed"
    risks = []
    for action in allowed:
        (after := copy.copy(shield)).take(action)
        moves = model[state][action][1]
        later = {j: worst_agent(copy.copy(after), model, j, steps - 1) for j in moves}
        ends = corners(moves) if isinstance(next(iter(moves.values())), tuple) else [moves]
        risks += [sum(p * later[j] for j, p in dict(corner).items()) for corner in ends]
    return max(risks)


def _shield_trial(rng, has_intervals):
    model = given = interval_model(rng)
    if not has_intervals:
        points = {
            i: {a: (c, dict(rng.choice(corners(moves)))) for a, (c, moves) in own.items()}
            for i, own in model.items()
        }
        given = {
            i: {a: (c, {j: p for j, p in moves.items() if p}) for a, (c, moves) in own.items()}
            for i, own in points.items()
        }
        model = {
            i: {a: (c, {j: (p, p) for j, p in moves.items()}) for a, (c, moves) in own.items()}
            for i, own in given.items()
        }
    least = min(max(each["U"] for each in outcomes(model, policy)) for policy in pure_policies(model))
    bound = rng.choice(
        [least, least + (1 - least) * Fraction(rng.randint(0, 9), 20), least * Fraction(999, 1000)]
    )
    try:
        shield = sd.shield(built(given), float(bound))
    except sd.ModelError:
        assert bound < least
        return "infeasible"
    assert bound >= least
    assert worst_agent(shield, model, START, 5) <= bound * (1 + Fraction(1, 10**9))
    return "feasible"


def handover_trial(rng, question, solvers=(), pad=False):
    """The status of the tree, or of the full policy if there can be none. A shield counts as feasible."""
    if question.startswith("shield"):
        return _shield_trial(rng, question != "shield")
    try:
        return _policy_trial(rng, question)
    except TooLargeError:
        return "unknown"
