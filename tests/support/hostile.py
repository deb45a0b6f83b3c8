"""Random tiny models built to hurt, in exact numbers, and questions that sit on their edges."""

from fractions import Fraction

import scipy.sparse as sp

import safedp_opt as sd

from support.oracle import Oracle

RESOURCES = ("fuel", "wear")


def _probabilities(rng, successors, tiny):
    parts = rng.choice([2, 4, 5, 10, 10, 3, 7]) * rng.choice([1, 1, 2]) + len(successors)
    parts = rng.choice([4, 10, 20, 100]) if tiny or rng.random() < 0.6 else parts
    cuts = sorted(rng.sample(range(1, parts), len(successors) - 1))
    chances = [Fraction(b - a, parts) for a, b in zip([0, *cuts], [*cuts, parts], strict=True)]
    for i in range(1, len(chances)):
        if tiny and rng.random() < 0.4:
            small = Fraction(1, 10 ** rng.choice([3, 6, 9, 12]))
            chances[0], chances[i] = chances[0] + chances[i] - small, small
    return dict(zip(successors, chances, strict=True))


def hostile_model(rng, extreme=True):
    """Free and negative loops, traps, ties and duplicate actions; if `extreme`, also numbers far from one."""
    states = [f"s{i}" for i in range(rng.choice([1, 2, 2, 3, 3, 4, 4, 5]))]
    tiny = extreme and rng.random() < 0.35
    scales = rng.choice([[0], [0], [0], [-12], [15], [-12, 0, 0, 6, 14]]) if extreme else [0]
    amounts = rng.choice([[0, 1, 2, 3, 5, 9], [0, 0, 0, 1, 4], [1, 1, 2], [-2, -1, 0, 1, 1, 2, 5]])
    uses = rng.choice([[0, 1, 2, 6]] * 4 + [[-1, 0, 1, 3]])

    def action(state):
        kind = rng.random()
        pool = states if kind < 0.3 else [*states, "E", "E", "U"]
        successors = (
            [state]
            if kind < 0.07
            else list(dict.fromkeys(rng.choice(pool) for _ in range(rng.randint(1, 3))))
        )
        if kind > 0.75:
            successors = list(dict.fromkeys([*successors[:1], "E", "U"]))
        return {
            "cost": rng.choice(amounts) * Fraction(10) ** rng.choice(scales),
            "next": _probabilities(rng, successors, tiny),
            "resources": {name: Fraction(rng.choice(uses)) for name in RESOURCES},
        }

    table = {}
    for state in states:
        actions = [action(state) for _ in range(rng.choice([1, 2, 2, 3] if len(states) < 5 else [1, 2, 2]))]
        if len(actions) > 1 and rng.random() < 0.1:
            actions[-1] = {**actions[0], "cost": rng.choice([actions[0]["cost"], actions[-1]["cost"]])}
        table[state] = {f"a{j}": action for j, action in enumerate(actions)}
    if rng.random() < 0.08:  # a loop of negative cost that only a risky action reaches
        free = dict.fromkeys(RESOURCES, Fraction(0))
        gate = {"pump": Fraction(1, 2), "U": Fraction(1, 2)}
        table["s0"]["dare"] = {"cost": Fraction(0), "next": gate, "resources": free}
        table["pump"] = {
            "spin": {
                "cost": Fraction(-1),
                "next": {"pump": Fraction(1)},
                "resources": {**free, "fuel": Fraction(1)},
            },
            "quit": {"cost": Fraction(0), "next": {"E": Fraction(1)}, "resources": free},
        }
    others = rng.sample([*states, "E", "U"], rng.choice([0, 0, 0, 1, 2]))
    start = {state: Fraction(rng.choice([1, 1, 3])) for state in ["s0", *others]}
    discount = rng.choice([1] * 9 + [Fraction(9, 10)])
    return {"target": ["E"], "forbidden": ["U"], "start": start, "discount": discount, "states": table}


def as_mdp(model):
    labels = [*model["states"], *model["target"], *model["forbidden"]]
    pairs = [
        (state, name, action)
        for state, actions in model["states"].items()
        for name, action in actions.items()
    ]
    index = {label: i for i, label in enumerate(labels)}
    entries = [
        (float(p), k, index[j]) for k, (_, _, action) in enumerate(pairs) for j, p in action["next"].items()
    ]
    chances, *places = zip(*entries, strict=True)
    return sd.MDP(
        transitions=sp.csr_array((chances, places), shape=(len(pairs), len(labels))),
        pair_state=[index[state] for state, _, _ in pairs],
        cost=[float(action["cost"]) for _, _, action in pairs],
        resources={name: [float(action["resources"][name]) for _, _, action in pairs] for name in RESOURCES},
        states=labels,
        actions=[name for _, name, _ in pairs],
        target=model["target"],
        forbidden=model["forbidden"],
        start={state: float(weight) for state, weight in model["start"].items()},
        discount=float(model["discount"]),
    )


def edgy_limit(rng, oracle: Oracle, key, start=None):
    """Zero, the least there is, exactly some pure policy's own total, or a point in between."""
    totals = sorted({totals[0] for _, totals in oracle.generators([key], start=start)[0]}) or [Fraction(1, 2)]
    a, b = rng.choice(totals), rng.choice(totals)
    round_number = Fraction(rng.randint(1, 9), 10) * (1 if key == "risk" else 10)
    return rng.choice(
        [Fraction(0), totals[0], totals[0] / 2, a, a, (a + b) / 2, (a + 3 * b) / 4, round_number]
    )
