"""A forger of certificates, whose successes the exact oracle judges. A false proof raises AssertionError.

The forger does not know the verifier's inequalities. It runs a copy of the verifier that notes their slack
instead of enforcing them, once for each entry of the evidence. That gives a linear program, whose optimum is
the strongest claim that those inequalities admit, true or not. Levels and ranks are found by trial.
"""

import contextlib
import copy
import functools
import importlib.util
import math
from fractions import Fraction

import numpy as np
from scipy.optimize import linprog

from safedp_opt._certificates import verifier

from support.forging_oracle import Oracle, sign

LARGEST = 512  # the size of an entry of the evidence
SLIGHT_VIOLATION = Fraction(1, 10**6)
SETS = ("wet", "hot", "target", "forbidden", "s0")
AMOUNTS = ([0, 1, 2, 3], [0, 0, 0, 1, 4], [0, 0, 0, -1], [1, 1, 2], [-2, -1, 0, 0, 1, 3])
SUMS = (["cost"], ["cost"], ["cost"], ["fuel"], ["fuel"], ["cost", "fuel"], ["cost", "cost"], [None], [])
ROWS = ([4], [4], [2, 2], [1, 3], [1, 1, 2])  # in quarters, which doubles hold exactly


def random_model(rng):
    states = [f"s{i}" for i in range(rng.choice([1, 2, 2, 3, 3]))]
    labels, costs, fuels = [*states, "E", "U"], rng.choice(AMOUNTS), rng.choice(AMOUNTS)
    is_endless = rng.random() < 0.25

    def action():
        pool = states if is_endless or rng.random() < 0.45 else labels
        quarters = rng.choice([row for row in ROWS if len(row) <= len(pool)])
        row = dict(zip(rng.sample(pool, len(quarters)), (Fraction(n, 4) for n in quarters), strict=True))
        return {"cost": rng.choice(costs), "resources": {"fuel": rng.choice(fuels)}, "next": row}

    first = ["s0", *rng.sample(labels[1:], rng.choice([0, 0, 1]))]
    return {
        "target": ["E"],
        "forbidden": ["U"],
        "start": dict.fromkeys(first, 1),
        "discount": Fraction(rng.choice([1, 1, 1, 1, 1, 1, "1/2", "1/4", "1/4", "1/8", 0])),
        "sets": {name: rng.sample(labels, rng.choice([0, 1, 1, 1, 2])) for name in ("wet", "hot")},
        "terminal_cost": {
            state: rng.choice([-3, 1, 4]) for state in rng.sample(labels, rng.choice([0, 0, 2]))
        },
        "states": {state: {f"a{k}": action() for k in range(rng.choice([1, 2, 2, 3]))} for state in states},
    }


def random_measure(rng, senses, has_horizon, chance_of_within):
    criteria = ["total", "total", "total", "reach", "reach", "risk"]
    criterion = rng.choice(criteria if has_horizon else [*criteria, "average", "average"])
    measure = {"criterion": criterion, "sense": rng.choice(senses)}
    if criterion in ("total", "average"):
        measure["of"] = rng.choice(SUMS)
    if criterion == "reach":
        measure |= {"of": rng.choice(SETS), "missed": rng.random() < 0.25}
    if criterion != "average" and rng.random() < 0.25:
        measure["until"] = rng.choice(SETS)
    if criterion != "average" and rng.random() < chance_of_within:
        measure["within"] = str(rng.choice([1, 1, 2, 3]))
    return measure


def random_question(rng, model):
    """Any mix of the format's parts, most of which `solve` never writes. The limits are still to be set."""
    asked = {"horizon": str(rng.choice([1, 2, 3, 4, 5, 5]))} if rng.random() < 0.25 else {}
    shape = ("horizon" in asked, rng.choice([0, 0.3, 1] if "horizon" in asked else [0, 0.2, 0.5]))
    count = rng.choice([0, 1, 1, 1, 2, 2])
    asked |= {
        "objective": random_measure(rng, ["minimize", "minimize", "maximize"], *shape),
        "constraints": [random_measure(rng, ["<=", "<=", ">="], *shape) for _ in range(count)],
        "runs": rng.choice(["stop", "stop", "may run forever", "may earn forever"]),
        "steps": str(rng.randint(1, 3)),
        "gap": "0",
    }
    if rng.random() < 0.12:
        asked["relative"] = rng.choice(["0", "1/4", "1", "3"])
    if rng.random() < 0.15:
        asked["safe_from"] = rng.sample([*model["states"], "E", "U"], rng.choice([1, 1, 2]))
        if "relative" not in asked or rng.random() < 0.5:
            asked["constraints"].append({"criterion": "risk", "sense": rng.choice(["<=", "<=", ">="])})
    for measure in asked["constraints"]:
        measure["limit"] = "0"
    return asked


def as_text(part):
    """As `verifier.load` would give it."""
    if isinstance(part, dict):
        return {key: as_text(value) for key, value in part.items()}
    if isinstance(part, list):
        return [as_text(value) for value in part]
    return str(part) if isinstance(part, int | Fraction) else part


@functools.cache
def lenient_verifier():
    """A copy of the module, in which an inequality only appends its slack to `slacks`."""
    spec = importlib.util.find_spec(verifier.__name__)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    module.slacks = []
    module.require_at_most = lambda left, right, *_: module.slacks.append(right - left)
    return module


def maximised(evaluate, origin, least_gain=-math.inf):
    """The vector that has the greatest score while no slack is negative; None if there is none.

    `evaluate(vector)` runs the lenient verifier, and returns (gain, score). These and the slacks must be
    affine in the vector. The gain must reach `least_gain`.
    """

    def figures(vector):
        lenient_verifier().slacks.clear()
        gain, score = evaluate(vector)
        surplus = gain - least_gain if math.isfinite(least_gain) else 0
        return np.array([score, surplus, *lenient_verifier().slacks], dtype=float)

    base = figures(origin)
    if not origin:
        return []
    shifted = ([x + (i == k) for i, x in enumerate(origin)] for k in range(len(origin)))
    slopes = np.column_stack([figures(vector) - base for vector in shifted])
    found = linprog(-slopes[0], -slopes[1:], base[1:], bounds=(-LARGEST, LARGEST), method="highs-ds")
    if found.x is None:
        return None
    return [x + Fraction(shift).limit_denominator(10**5) for x, shift in zip(origin, found.x, strict=True)]


def tables(keys, nodes, entries):
    """{key: {node: number as text}}, taken from an iterator."""
    return {key: {node: str(next(entries)) for node in nodes} for key in keys}


def random_policy(rng, model, question):
    """By state, by whether it is the first step (if the verifier counts steps), and by phase."""

    @functools.cache
    def rows(state, _is_first, settled):
        actions = list(model["states"][state])
        shares = rng.choice([[1], [1], [1], [Fraction(1, 4), Fraction(3, 4)]])
        settles = [settled or (question.runs != "stop" and rng.random() < 0.4) for _ in shares]
        return [(rng.choice(actions), Fraction(p), then) for p, then in zip(shares, settles, strict=True)]

    return lambda state, step, settled: rows(state, step == 0 and question.last_step > 0, settled)


def forged_policy(rng, question, choose):
    """The evidence with the lowest vectors B that the inequalities admit; None if they admit none."""
    lenient, choices = lenient_verifier(), {}

    def moves_at(node):
        state, step, _, settled = question.nodes[node]
        rows = choose(state, step, settled)
        choices[node] = [[a, str(p), "settled"] if settles else [a, str(p)] for a, p, settles in rows]
        return [(p, question.move(node, action, settles)) for action, p, settles in rows]

    chain = dict(question.walk([*question.model.start, *question.safe_from], moves_at))
    ahead = {node: {j for _, move in moves for j in move.weights} for node, moves in chain.items()}
    for _ in chain:
        ahead = {node: later.union(*(ahead[j] for j in later)) for node, later in ahead.items()}
    recurrent = [node for node in chain if ahead[node] and all(node in ahead[j] for j in ahead[node])]
    quiet = [
        node for node in chain if all(move.is_quiet for j in {node, *ahead[node]} for _, move in chain[j])
    ]
    # Which inequalities apply depends on where N is zero, so that is chosen first.
    final = rng.choice([quiet, quiet, quiet, recurrent, [], [node for node in chain if rng.random() < 0.5]])
    passing, indices = [node for node in chain if node not in final], range(len(question.measures))
    averages = [index for index in indices if question.measures[index].criterion == "average"]

    def evidence(vector):
        entries = iter(vector)
        bounds = tables(indices, chain, entries)
        biases = tables(averages, chain, entries)
        parts = {"B": list(bounds.values()), "h": [biases.get(index, {}) for index in indices]}
        return {"choices": choices, **parts, **tables(["N"], passing, entries)}

    def evaluate(vector):
        lenient.check_policy(question, evidence(vector))
        return 0, -sum(vector[: len(indices) * len(chain)])

    vector = maximised(evaluate, [0] * (len(indices) + len(averages)) * len(chain) + [1] * len(passing))
    return None if vector is None else evidence(vector)


def forged_graph(rng, policies):
    """Levels and ranks, changed at random for as long as the verifier lets them pass."""
    lenient, question = lenient_verifier(), policies.question
    nodes, graph = [node for node, _ in policies.walk()], {"level": {}, "rank": {}}
    for _ in range(rng.choice([0, 12]) if nodes else 0):
        key, states = rng.choice(list(graph)), rng.sample(list(question.model.running) * 2, 2)
        chosen = rng.choice([[rng.choice(nodes)], [n for n in nodes if question.nodes[n].state in states]])
        changed = graph | {key: graph[key] | dict.fromkeys(chosen, str(rng.randint(1, 3)))}
        with contextlib.suppress(lenient.Refuted):
            lenient.check_dual(policies, changed | {"prices": ["0"] * len(question.measures)})
            graph = changed
    return graph


def forged_dual(rng, policies, weight, rules_out_moves=False):
    """The dual with the highest value; or, among those with a value near 0, the one with the most slack."""
    lenient, question = lenient_verifier(), policies.question
    graph, nodes = forged_graph(rng, policies), [node for node, _ in policies.walk()]
    keys = ["l"]
    if question.runs != "stop":
        keys.append("h")
    if question.limits.relative is not None:
        keys.append("nu")
    priced = []
    for index in range(1, len(question.measures)):
        with contextlib.suppress(lenient.Refuted):
            policies.right_hand_side(index)
            priced.append(index)

    def evidence(vector):
        entries = iter(vector)
        prices = [next(entries) if index in priced else 0 for index in range(1, len(question.measures))]
        numbers = {"prices": [weight, *prices], "floor": next(entries)}
        return graph | as_text(numbers) | tables(keys, nodes, entries)

    def evaluate(vector):
        value = lenient.check_dual(policies, evidence(vector)).value
        return value, sum(lenient.slacks) if rules_out_moves else value

    origin = [0] * (len(priced) + 1 + len(keys) * len(nodes))
    vector = maximised(evaluate, origin, rng.choice([0, 0, 0, -1]) if rules_out_moves else -math.inf)
    return None if vector is None else evidence(vector)


def forged_duals(rng, policies, weight):
    """Up to two duals that rule moves out, and one for the claim. Returns them, and the value of the last."""
    lenient, duals = lenient_verifier(), []
    for _ in range(rng.choice([0, 1, 1, 2])):
        if (dual := forged_dual(rng, policies, 0, rules_out_moves=True)) is not None:
            lenient.slacks.clear()
            narrower = lenient.check_dual(policies, dual).policies
            if min(lenient.slacks) >= 0:
                duals.append(dual)
                policies = narrower
    if (dual := forged_dual(rng, policies, weight)) is None:
        return [], None
    return [*duals, dual], lenient.check_dual(policies, dual).value


def is_accepted(model, certificate):
    try:
        return bool(verifier.verify(as_text(model), certificate))
    except verifier.Refuted:
        return False


def certificate_of(asked, status, objective=None, bound=None, **evidence):
    """The objective and the bound are signed."""
    claim = {"status": status, "objective": objective, "bound": bound}
    for key in ("objective", "bound"):
        if claim[key] is not None:
            claim[key] = str(sign(asked["objective"]) * claim[key])
    return {"format": "1", "question": asked, "claim": claim, **evidence}


def lenient_question(model, asked):
    lenient = lenient_verifier()
    return lenient.Question(lenient.Model(as_text(model)), asked)


def set_limits_on_edges(rng, model, asked):
    """Each limit is the least that its measure can have, or near that."""
    for measure in asked["constraints"]:
        alone = copy.deepcopy(asked)
        alone["objective"] = measure | {"sense": "minimize" if sign(measure) > 0 else "maximize"}
        for other in alone["constraints"]:
            other["limit"] = str(sign(other) * LARGEST)
        least = Oracle(model, alone, max).least()
        limit = Fraction(least).limit_denominator(1000) if math.isfinite(least) else 0
        measure["limit"] = str(sign(measure) * (limit + Fraction(rng.choice([0, 0, 0, -1, -4, 1, 8]), 16)))


def forge_infeasibility(rng, model, asked):
    set_limits_on_edges(rng, model, asked)
    question, origin = lenient_question(model, asked), rng.choice([None, *asked.get("safe_from", [])])
    duals, _ = forged_duals(rng, lenient_verifier().FeasiblePolicies(question, question.limits, origin), 0)
    forged = certificate_of(asked, "infeasible", duals=duals) | {"from": origin}
    accepted = bool(duals) and is_accepted(model, forged)
    if Oracle(model, asked, max).least() < math.inf:
        assert not accepted, f"a feasible question is proven infeasible: {forged}"
        return [("infeasible", "false, refused")]
    return [("infeasible", "true, proven" if accepted else "true, not proven")]


def forge_policy_and_bound(rng, model, asked):
    lenient, question = lenient_verifier(), lenient_question(model, asked)
    choose = random_policy(rng, model, question)
    policy, values = forged_policy(rng, question, choose), Oracle(model, asked, min).play(choose)
    if policy is None:
        return [("policy", "false, refused" if values is None else "true, not proven")]
    shown = lenient.check_policy(question, policy).values
    for measure, value in zip(asked["constraints"], shown[1:], strict=True):
        measure["limit"] = str(sign(measure) * (value + Fraction(rng.choice([0, 0, 0, 1, 4]), 8)))
    forged = certificate_of(asked, "feasible", shown[0], policy=policy)
    if not is_accepted(model, forged):
        return [("policy", "false, refused" if values is None else "true, not proven")]
    assert values is not None, f"a policy that does not count is accepted: {forged}"
    assert all(x <= most for x, most in zip(values, shown, strict=True)), f"it has {values}: {forged}"
    outcomes = [("policy", "true, proven")]
    for index, value in enumerate(values):
        if math.isfinite(value):
            assert not is_accepted(model, beyond(forged, index, value - SLIGHT_VIOLATION)), (
                f"it has {values}: {forged}"
            )
            outcomes.append(("policy", "false, refused"))

    question = lenient_question(model, asked)
    duals, bound = forged_duals(rng, lenient.FeasiblePolicies(question, question.limits), 1)
    # Beside a discounted tail the optimum is only enclosed, but the policy is within the limits for certain.
    optimum = min(Oracle(model, asked, max).least(), shown[0])

    def proves(status, claimed):
        return is_accepted(
            model, certificate_of(asked, status, shown[0], claimed, policy=policy, duals=duals)
        )

    if duals and proves("feasible", bound):
        assert bound <= optimum, f"a bound of {bound} is proven, above {optimum}: {forged}, {duals}"
        outcomes.append(("bound", "true, proven"))
        if bound == optimum:
            outcomes.append(("bound", "the optimum itself"))
    else:
        outcomes.append(("bound", "true, not proven" if math.isfinite(optimum) else "false, refused"))
    if duals and math.isfinite(optimum):
        assert not proves("feasible", optimum + SLIGHT_VIOLATION), (
            f"a bound above {optimum} is proven: {forged}, {duals}"
        )
        outcomes.append(("bound", "false, refused"))
    if duals and optimum < shown[0]:
        assert not proves("optimal", bound), f"{shown[0]} is proven optimal, above {optimum}: {forged}"
        outcomes.append(("optimal", "false, refused"))
    elif duals:
        outcomes.append(("optimal", "true, proven" if proves("optimal", bound) else "true, not proven"))
    return outcomes


def beyond(certificate, index, value):
    """The same evidence, for the claim that a measure is at most this signed value."""
    changed = copy.deepcopy(certificate)
    asked = changed["question"]
    if index == 0:
        changed["claim"]["objective"] = str(sign(asked["objective"]) * value)
    else:
        measure = asked["constraints"][index - 1]
        measure["limit"] = str(sign(measure) * value)
    return changed


def forging_trial(rng):
    """A list of (claim, outcome), for one random question on one new model."""
    model = random_model(rng)
    asked = random_question(rng, model)
    try:
        lenient_question(model, asked)
    except lenient_verifier().Refuted:
        assert model["discount"] < 1 and asked["runs"] == "stop", f"{asked} is refused on {model}"
        asked["runs"] = "may run forever"
    forge = rng.choice([forge_infeasibility, forge_policy_and_bound])
    try:
        return forge(rng, model, asked)
    except AssertionError as error:
        raise AssertionError(f"{error}, on {as_text(model)}") from None
