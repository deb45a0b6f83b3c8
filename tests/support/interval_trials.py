"""One random question within intervals, judged exactly. A wrong answer raises AssertionError."""

import math
from fractions import Fraction

import pytest

import safedp_opt as sd

from support.corner_oracle import START, corners, outcomes, pure_policies, within_horizon

INTERVAL_QUESTIONS = (
    "alone",
    "forever",
    "discounted",
    "horizon",
    "limited",
    "limited horizon",
    "limited discounted",
    "safest",
    "best",
    "best limited",
    "evaluate",
)
MEASURES = {"cost": "cost", "U": "reach(forbidden)", "E": "reach(target)"}


def interval_model(rng):
    """About half of the lower ends are 0, and half of the actions are free."""
    states = [f"s{k}" for k in range(rng.randint(1, 3))]

    def action():
        successors = rng.sample([*states, "E", "U"], rng.randint(1, 3))
        cuts = [0, *sorted(rng.sample(range(1, 20), len(successors) - 1)), 20]
        intervals = {}
        for successor, low, high in zip(successors, cuts, cuts[1:], strict=False):
            down, up = rng.choice([0, 1, 2, 20, 20]), rng.choice([0, 1, 3, 20])
            intervals[successor] = (
                Fraction(max(high - low - down, 0), 20),
                Fraction(min(high - low + up, 20), 20),
            )
        return Fraction(rng.choice([0, 0, 1, 2, 5])), intervals

    return {state: {f"a{k}": action() for k in range(rng.choice([1, 2, 2]))} for state in states}


def built(model, discount=1):
    """Every state is kept, whether or not the start can reach it."""

    def successors(state):
        return {
            name: {
                "cost": float(cost),
                "next": {
                    j: tuple(map(float, p)) if isinstance(p, tuple) else float(p) for j, p in moves.items()
                },
            }
            for name, (cost, moves) in model[state].items()
        }

    mdp = sd.MDP.from_function(
        [*model, "E", "U"], successors, target="E", forbidden="U", discount=float(discount)
    )
    return mdp.replace(start=START)


def _near(found, exact, tolerance=1e-9):
    assert found is not None and math.isclose(found, exact, rel_tol=tolerance, abs_tol=1e-13), (
        found,
        float(exact),
    )


def _policy_of(result):
    policy = {}
    for state, action, share in result.policy[["state", "action", "probability"]].itertuples(index=False):
        policy.setdefault(state, {})[action] = Fraction(share)
    return {
        state: {a: share / sum(own.values()) for a, share in own.items()} for state, own in policy.items()
    }


def _worst(model, policy, measure, sign, must_stop, discount=1):
    """With the sign under which it is minimised. Infinite for a policy that does not count."""
    found = list(outcomes(model, policy, discount))
    if any((must_stop and not each["stops"]) or each[measure] == math.inf for each in found):
        return math.inf
    return max(sign * each[measure] for each in found)


def _best(model, policy, measure, sign, must_stop, discount=1):
    found = (each for each in outcomes(model, policy, discount) if each["stops"] or not must_stop)
    return min((sign * each[measure] for each in found if each[measure] < math.inf), default=math.inf)


def _judge(best, optimum, sign=1):
    """`optimum` is that of the minimised objective."""
    best.to_dict()  # with its warnings
    if best.status == "infeasible":
        assert optimum == math.inf
    if best.bound is not None and optimum < math.inf:
        assert sign * best.bound <= optimum + 1e-9 * abs(optimum) + 1e-13
    if best.objective is not None:
        assert sign * best.objective >= optimum - 1e-9 * abs(optimum) - 1e-13
    if best.status == "optimal":
        _near(sign * best.objective, optimum, 2e-7)


def _objective(rng):
    measure = rng.choice(["cost", "cost", "U", "U", "E"])
    sign = 1 if measure == "cost" else rng.choice([1, 1, -1]) * (-1 if measure == "E" else 1)
    return measure, sign, {"minimize" if sign > 0 else "maximize": MEASURES[measure]}


def _alone(rng, model, forever=False, discount=1, best_case=False):
    measure, sign, asked = _objective(rng)
    best = sd.solve(built(model, discount), **asked, may_run_forever=forever, best_case=best_case)
    value, rest = _best if best_case else _worst, (measure, sign, discount == 1 and not forever, discount)
    _judge(best, min(value(model, policy, *rest) for policy in pure_policies(model)), sign)
    if best.objective is not None and not best._has_memory:
        if not best_case:
            _near(sign * best.objective, _worst(model, _policy_of(best), *rest))
        if best._worst is not None:
            _near(
                sd.evaluate(best.worst_model(), best.policy, **asked, may_run_forever=forever).objective,
                best.objective,
            )
    return best


def _by_table(best):
    """The policy as the oracle's `choose`. A situation without a rule cannot occur."""
    table = best.policy if "step" in best.policy else best.policy.assign(step=0)
    rules, last = {}, table["step"].max()
    for step, state, action, share in table[["step", "state", "action", "probability"]].itertuples(
        index=False
    ):
        rules.setdefault((step, state), {})[action] = Fraction(share)
    return lambda step, state, worth: sum(
        p * worth[a] for a, p in rules.get((min(step, last), state), {}).items()
    )


def _horizon(rng, model):
    (measure, sign, asked), steps, discount = (
        _objective(rng),
        rng.randint(1, 6),
        rng.choice([1, Fraction(9, 10)]),
    )
    best = sd.solve(built(model, discount), **asked, horizon=steps)
    nature, own = (max, min) if sign > 0 else (min, max)
    _judge(
        best,
        sign
        * within_horizon(model, measure, steps, nature, lambda _, __, worth: own(worth.values()), discount),
        sign,
    )
    _near(best.objective, within_horizon(model, measure, steps, nature, _by_table(best), discount))
    _near(sd.evaluate(best.mdp, best.policy, **asked, horizon=steps).objective, best.objective)
    return best


def _limit(rng, risks):
    """Mostly between the least and the greatest risk of a policy, and now and then just at one."""
    low, high = min(risks, default=0), max(risks, default=1)
    return min(
        max(
            low
            + (high - low) * Fraction(rng.choice([0, 1, 3, 5, 8]), 10)
            - Fraction(rng.random() < 0.1, 100),
            0,
        ),
        1,
    )


def rule_of_thumb(mdp, limit, **asked):
    """The worst-case cost of the nominal optimum, at about the loosest bound that keeps its worst risk."""
    nominal = sd.MDP(
        transitions=mdp.transitions,
        pair_state=mdp.pair_state,
        cost=mdp.cost,
        states=mdp.states,
        actions=mdp.actions,
        target=list(mdp.target),
        forbidden=list(mdp.forbidden),
        start=mdp.start,
        discount=mdp.discount,
    )
    low, high, cost = 0, limit, math.inf
    for bound in [limit, *[None] * 12]:
        found = sd.solve(nominal, tried := bound or (low + high) / 2, **asked)
        played = None if found.cost is None else sd.evaluate(mdp, found.policy, **asked)
        if played is not None and played.stops and played.risk <= limit:
            cost = played.cost
        low, high = (tried, high) if played is None or played.risk <= limit else (low, tried)
        if low == high:
            break
    return cost


def _limited(rng, model, is_safest=False):
    policies = list(pure_policies(model))
    figures = [[_worst(model, policy, measure, 1, True) for measure in ("cost", "U")] for policy in policies]
    risks = [risk for _, risk in figures if risk < math.inf]
    limit = min(risks, default=1) if is_safest else _limit(rng, risks)
    best = sd.safest(mdp := built(model)) if is_safest else sd.solve(mdp := built(model), float(limit))
    cheapest = min((cost for cost, risk in figures if risk <= limit), default=math.inf)
    if best.status == "infeasible":
        assert cheapest == math.inf
    if best.least_risk is not None:
        _near(best.least_risk, min(risks), 2e-7)
    if best.bound is not None:
        assert best.bound <= cheapest * (1 + 1e-9)
    if best.objective is not None:
        _near(best.cost, _worst(model, _policy_of(best), "cost", 1, True))
        _near(best.risk, risk := _worst(model, _policy_of(best), "U", 1, True))
        assert risk <= limit * (1 + (2e-7 if is_safest else 1e-9))
    if best.status == "feasible" and not is_safest and rng.random() < 0.3:
        assert best.cost <= rule_of_thumb(mdp, float(limit)) * (1 + 1e-6), "dearer than the rule of thumb"
    return best


def _limited_horizon(rng, model):
    steps, choices = (
        rng.randint(1, 5),
        [lambda _, __, worth, pick=pick: pick(worth.values()) for pick in (min, max)],
    )
    risks = [within_horizon(model, "U", steps, max, choose) for choose in choices]
    best = sd.solve(built(model), float(limit := _limit(rng, risks)), horizon=steps)
    if best.status == "infeasible":
        assert risks[0] > limit
        return best
    for policy in pure_policies(model):
        choose = lambda _, state, worth, policy=policy: worth[next(iter(policy[state]))]  # noqa: E731
        if best.bound is not None and within_horizon(model, "U", steps, max, choose) <= limit:
            assert best.bound <= within_horizon(model, "cost", steps, max, choose) * (1 + 1e-9)
    if best.objective is not None:
        _near(best.cost, within_horizon(model, "cost", steps, max, _by_table(best)))
        assert within_horizon(model, "U", steps, max, _by_table(best)) <= limit * (1 + 1e-9)
        _near(sd.evaluate(best.mdp, best).risk, best.risk)
    return best


def _limited_discounted(rng, model):
    """A policy may count its steps, so it is judged on the first 40. They leave 1e-12 of the cost out."""
    half, policies = Fraction(1, 2), list(pure_policies(model))
    figures = [
        [_worst(model, policy, measure, 1, False, half) for measure in ("cost", "U")] for policy in policies
    ]
    limit = _limit(rng, [risk for _, risk in figures])
    best = sd.solve(built(model, half), float(limit))
    cheapest = min((cost for cost, risk in figures if risk <= limit), default=math.inf)
    assert cheapest == math.inf or best.status != "infeasible"
    assert best.bound is None or best.bound <= cheapest * (1 + 1e-9)
    if best.objective is not None and "phase" not in best.policy:
        assert best.cost == pytest.approx(
            within_horizon(model, "cost", 40, max, _by_table(best), half), abs=1e-9
        )
        assert within_horizon(model, "U", 40, max, _by_table(best)) <= limit * (1 + 1e-9)
    return best


def _best_limited(rng, model):
    """The oracle is the ordinary model in which each corner is an action."""
    expanded = {
        state: {
            f"{name}/{k}": (cost, corner)
            for name, (cost, moves) in actions.items()
            for k, corner in enumerate(corners(moves))
        }
        for state, actions in model.items()
    }
    risks = [
        each["U"] for policy in pure_policies(model) for each in outcomes(model, policy) if each["stops"]
    ]
    limit = float(_limit(rng, risks))
    best, exact = sd.solve(built(model), limit, best_case=True), sd.solve(built(expanded), limit, gap=1e-11)
    assert exact.status in ("optimal", "infeasible")
    _judge(best, math.inf if exact.cost is None else exact.cost)
    return best


def _evaluate(rng, model):
    weights = {
        state: {a: Fraction(rng.randint(1, 3)) for a in actions if rng.random() < 0.7} or {"a0": 1}
        for state, actions in model.items()
    }
    policy = {
        state: {a: Fraction(w, sum(own.values())) for a, w in own.items()} for state, own in weights.items()
    }
    played = sd.evaluate(
        built(model), {state: {a: float(p) for a, p in own.items()} for state, own in policy.items()}
    )
    found = list(outcomes(model, policy))
    assert played.stops == all(each["stops"] for each in found)
    _near(played.risk, max(each["U"] for each in found))
    _near(played.success, min(each["E"] for each in found))
    if played.stops:
        _near(played.cost, max(each["cost"] for each in found))
    else:
        assert played.cost is None


def interval_trial(rng, question, solvers=(), pad=False, certificate=None):
    """Returns the status, "optimal" for a given policy. With a path for a `certificate`, also its own.

    The iteration needs no solver, and the models are not padded.
    """
    model = interval_model(rng)
    best = {
        "alone": lambda: _alone(rng, model),
        "forever": lambda: _alone(rng, model, forever=True),
        "discounted": lambda: _alone(rng, model, discount=Fraction(9, 10)),
        "horizon": lambda: _horizon(rng, model),
        "limited": lambda: _limited(rng, model),
        "limited horizon": lambda: _limited_horizon(rng, model),
        "limited discounted": lambda: _limited_discounted(rng, model),
        "safest": lambda: _limited(rng, model, is_safest=True),
        "best": lambda: _alone(rng, model, forever=rng.random() < 0.5, best_case=True),
        "best limited": lambda: _best_limited(rng, model),
        "evaluate": lambda: _evaluate(rng, model),
    }[question]()
    if certificate is not None and best is not None:
        return str(best.status), best.certificate(certificate).status
    return "optimal" if best is None else str(best.status)
