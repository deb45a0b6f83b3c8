"""Small models whose amounts depend on the outcome, and questions on their tails with limits on the edge."""

import math
from collections import defaultdict
from fractions import Fraction

import pandas as pd

import safedp_opt as sd

from support.general_play import COST, RISK, Limit, Question
from support.tails_oracle import optimum
from support.tails_play import Bound, Outcome

COUNTED = ("cost", "fuel")
NAMES = (*COUNTED, "wear")  # wear is never counted, so it may be negative
POOLS = [
    [Fraction(x) for x in text.split()]
    for text in (
        "0 1 2 3 5",
        "0 0 0 1 4",
        "0 0 1",
        "1 1 2",
        "0 0.37 0.74 1",
        "0 12.5 5 25",
        "0 1/3 2/3 1",
        "0 0.1 0.2 0.3 0.7",
        "0 0.37 1/3 1.25",
        "0 2000 3000 7000",
    )
]
WEAR = ([0, 1, 2, 5], [0, 0, 0, 1], [-1, 0, 0, 1, 3])
SHARES = [Fraction(x) for x in ("0.05", "0.1", "0.25", "0.25", "0.5", "0.5", "0.9", "1")]


def action_of(outcomes):
    """The action with these outcomes, and with their means as its own amounts."""
    moves = defaultdict(int)
    for outcome in outcomes:
        moves[outcome.state] += outcome.probability
    means = {name: sum(o.probability * o.amounts[name] for o in outcomes) for name in NAMES}
    return {"cost": means.pop("cost"), "resources": means, "next": dict(moves), "outcomes": outcomes}


def tails_model(rng, horizon=False, endless=False):
    """Free cycles and self-loops, outcomes that share a successor, and starts that have already stopped."""
    states = [f"s{i}" for i in range(rng.choice([2, 2, 3, 3, 4, 4, 5, 6]))]
    pools = {name: rng.choice(POOLS) for name in COUNTED} | {"wear": rng.choice(WEAR)}
    forward, rare = rng.choice([0, 0.5, 0.9]), rng.random() < 0.1

    def action(place):
        kind, onward = rng.random(), [*states[place + 1 :], *states[place + 1 :], "E", "E", "U"]
        if kind < (0.35 if endless else 0.15):
            successors = rng.choice([[states[place]], [rng.choice(states)], rng.choices(states, k=2)])
        else:
            pool = onward if rng.random() < forward else states + onward
            successors = rng.choices(pool, k=rng.choice([1, 2, 2, 3]))
            successors += successors[:1] * (rng.random() < 0.3)
        parts = rng.choice([4, 4, 10, 10, 20, 6])
        cuts = sorted(rng.sample(range(1, parts), len(successors) - 1))
        chances = [Fraction(b - a, parts) for a, b in zip([0, *cuts], [*cuts, parts], strict=True)]
        if rare and len(chances) > 1 and rng.random() < 0.4:
            small = Fraction(1, 10 ** rng.choice([3, 6]))
            chances[:2] = small, chances[0] + chances[1] - small
        free = rng.random() < (0.5 if kind < 0.15 else 0.1)
        shared = {name: Fraction(0 if free else rng.choice(pool)) for name, pool in pools.items()}
        varying = [name for name in COUNTED if not free and rng.random() < 0.45]
        return action_of(
            [
                Outcome(state, p, shared | {name: rng.choice(pools[name]) for name in varying})
                for state, p in zip(successors, chances, strict=True)
            ]
        )

    labels = [*states, "E", "U"]
    first = rng.choice(["E", "U"]) if rng.random() < 0.02 else "s0"
    others = rng.sample(labels, rng.choice([0, 0, 0, 1, 2]))
    ends = rng.sample(labels if horizon else ["E", "U"], rng.choice([0, 0, 1, 2]))
    return {
        "target": ["E"],
        "forbidden": ["U"],
        "start": {state: Fraction(rng.choice([1, 1, 3])) for state in [first, *others]},
        "sets": {name: rng.sample(labels, rng.choice([1, 2])) for name in ("wet", "hot")},
        "terminal_cost": {i: rng.choice([*pools["cost"][1:], 2 * max(pools["cost"])]) for i in ends},
        "states": {
            state: {f"a{j}": action(place) for j in range(rng.choice([1, 2, 2, 2, 3]))}
            for place, state in enumerate(states)
        },
    }


def steps_of(model, name):
    """The positive amounts that one step can add."""
    actions = (action for row in model["states"].values() for action in row.values())
    return sorted({o.amounts[name] for action in actions for o in action["outcomes"]} - {0}) or [Fraction(1)]


def _random_bound(rng, model, name, senses):
    """Most levels are totals that a run may have, where < and ≤ differ."""
    steps = steps_of(model, name)
    level = sum(rng.choices(steps, k=rng.choice([0, 1, 1, 2, 2, 2, 3, 3, 4])), Fraction(0))
    return Bound(name, rng.choice(senses), level + steps[0] * rng.choice([0, 0, 0, Fraction(1, 2)]))


def random_measure(rng, model, kind, counted):
    name, inside = rng.choice(counted), rng.choice(["wet", "hot", "target", "target", "forbidden", "s1"])
    if kind == "chance":
        return kind, _random_bound(rng, model, name, [">", ">", ">=", "<", "<="])
    if kind == "within":
        names = [name, *rng.choices(counted, k=rng.random() < 0.35)]
        return kind, (inside, tuple(_random_bound(rng, model, n, ["<=", "<=", ">="]) for n in names))
    if kind == "cvar":
        return kind, (name, rng.choice(SHARES))
    return kind, inside if kind == "reach" else rng.choice(["cost", *NAMES])


def _edgy_limit(rng, model, question, measure, sense):
    """The least or greatest there is, alone or within the limits so far; or between, beyond, 0 or 1."""
    alone = question._replace(objective=measure, limits=question.limits if rng.random() < 0.6 else ())
    signs = (1,) if measure[0] == "cvar" else (1, -1)
    ends = [optimum(model, alone._replace(sign=sign)) for sign in signs]
    finite = [Fraction(end) for end in ends if math.isfinite(end)] or [Fraction(1)]
    low, high = finite[0] - 3 * (ends[0] == -math.inf), finite[-1] + 3 * (ends[-1] == math.inf)
    high = low * Fraction(3, 2) if measure[0] == "cvar" else high
    tight, loose = (high, low) if sense == ">=" else (low, high)
    between = [tight + (loose - tight) * Fraction(n, 10) for n in (1, 3, 5, 5, 8)]
    short = [Fraction(f"{float(x):.2g}") for x in between]
    limit = rng.choice([tight, tight, loose, *between, *short, tight - (loose - tight) / 4, 0, 1])
    if measure[0] not in ("total", "average", "cvar"):
        limit = 1 if float(limit) >= 1 else max(limit, 0)
    return Fraction(limit)


def random_question(rng, model, needed, kinds, counted, horizon=None, forever=False):
    """One measure is of each kind that is `needed`, and any others are of these `kinds`."""
    chosen = [*needed, *rng.choices(kinds, k=rng.choice([0, 1, 1, 1, 2]))]
    measures = [random_measure(rng, model, kind, counted) for kind in chosen]
    rng.shuffle(measures)
    objective = COST if measures[0][0] == "total" and rng.random() < 0.5 else measures[0]
    sign = 1 if objective[0] == "cvar" else rng.choice([1, 1, -1] if objective[0] == "total" else [1, -1])
    question = Question(objective, sign, (), horizon, forever or "average" in chosen)
    senses = ["<=", "<=", "<=", ">=", ">=", "=="]
    wanted = [(measure, "<=" if measure[0] == "cvar" else rng.choice(senses)) for measure in measures[1:]]
    for measure, sense in wanted + [(RISK, "<=")] * (len(measures) < 3 and rng.random() < 0.2):
        limit = Limit(measure, sense, _edgy_limit(rng, model, question, measure, sense), measure == RISK)
        if 0.999 < limit.limit < 1:  # the chance of missing is judged as it is typed, to its last digit
            limit = limit._replace(limit=Fraction(repr(float(limit.limit))))
        question = question._replace(limits=(*question.limits, limit))
    return question._replace(forever=forever)


def padded(model, copies=10):
    """The model beside copies of its states that no run can reach."""
    spare = {f"{i}_{c}": actions for c in range(copies) for i, actions in model["states"].items()}
    return model | {"states": model["states"] | spare}


def tails_mdp(model, as_table=True):
    """The product's model, from a table with a row for each outcome, or from a function."""
    options = {
        "start": {state: float(weight) for state, weight in model["start"].items()},
        "target": model["target"],
        "forbidden": model["forbidden"],
        "sets": model["sets"],
        "terminal_cost": {state: float(x) for state, x in model["terminal_cost"].items()},
    }
    if not as_table:
        actions = {i: {u: _as_json(a) for u, a in row.items()} for i, row in model["states"].items()}
        return sd.MDP.from_function(successors=actions.__getitem__, **options)
    rows = [
        (i, u, outcome.state, float(outcome.probability), *(float(outcome.amounts[name]) for name in NAMES))
        for i, actions in model["states"].items()
        for u, action in actions.items()
        for outcome in action["outcomes"]
    ]
    frame = pd.DataFrame(rows, columns=["state", "action", "next_state", "probability", *NAMES])
    return sd.MDP.from_frame(frame, **options)


def _as_json(action):
    """The action bears the least amount of its outcomes, and each outcome the rest."""
    least = {name: min(outcome.amounts[name] for outcome in action["outcomes"]) for name in NAMES}

    def priced(amounts):
        return {"cost": float(amounts["cost"]), "resources": {n: float(amounts[n]) for n in NAMES[1:]}}

    outcomes = [
        {"state": state, "probability": float(p), **priced({n: amounts[n] - least[n] for n in NAMES})}
        for state, p, amounts in action["outcomes"]
    ]
    return {**priced(least), "next": outcomes}


def reachable(model):
    found = list(model["start"])
    for state in found:
        successors = (j for action in model["states"].get(state, {}).values() for j in action["next"])
        found += [j for j in dict.fromkeys(successors) if j not in found]
    return found
