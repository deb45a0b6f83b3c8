"""Hostile models for the general questions, limits on their edges, and padding that changes no answer."""

import math
from fractions import Fraction

import scipy.sparse as sp

import safedp_opt as sd

from support.general_oracle import attainable
from support.general_play import COST, RISK, Limit, Question, discount

RESOURCES = ("fuel", "wear")
SIZES = (50, 50, 120, 310, 420, 650, 1500)
AMOUNTS = ([0, 1, 2, 3, 5, 9], [0, 0, 0, 1, 4], [0, 0, 0, 0, 1], [1, 1, 2], [-2, -1, 0, 0, 1, 1, 5])


def _chances(rng, successors, rare):
    parts = rng.choice([4, 4, 10, 10, 20] if rare else [4, 4, 10, 10, 20, 6, 7])
    cuts = sorted(rng.sample(range(1, parts), len(successors) - 1))
    chances = [Fraction(b - a, parts) for a, b in zip([0, *cuts], [*cuts, parts], strict=True)]
    for i in range(1, len(chances)):
        if rare and rng.random() < 0.4:
            small = Fraction(1, 10 ** rng.choice([3, 6, 9, 12]))
            chances[0], chances[i] = chances[0] + chances[i] - small, small
    return dict(zip(successors, chances, strict=True))


def general_model(rng, extreme=True, most=5, discounts=(1,), endless=False, horizon=False):
    """Several end components, periodic classes, free loops, ties and signed amounts.

    If `extreme`, some have rare probabilities or amounts far from one, and are then marked `delicate`.
    """
    states = [f"s{i}" for i in range(min(most, rng.choice([1, 2, 2, 3, 3, 4, 4, 5])))]
    rare = extreme and rng.random() < 0.3
    scales = rng.choice([[0], [0], [0], [0], [-9], [12], [-6, 0, 0, 6]]) if extreme else [0]
    amounts = {name: rng.choice(AMOUNTS) for name in ("cost", *RESOURCES)}
    cut = rng.randint(0, len(states) - 1)
    rooms = [room for room in (states[:cut], states[cut:]) if room]
    exits = rng.choice([[], [], ["E", "U"]] if endless else [["E", "E", "U"], ["E", "U"]])

    def priced(moves, free=False):
        drawn = {
            name: (not free) * rng.choice(pool) * Fraction(10) ** rng.choice(scales)
            for name, pool in amounts.items()
        }
        return {"cost": drawn.pop("cost"), "next": moves, "resources": drawn}

    def action(state, room):
        kind = rng.random()
        if kind < 0.25:
            successors = [state if kind < 0.12 else room[(room.index(state) + 1) % len(room)]]
        else:
            pool = room if kind < 0.4 else [*room, *rooms[-1], *exits] if kind < 0.6 else states + exits
            successors = rng.choices(pool, k=rng.randint(1, 3))
            successors = [successors[0], *exits] if exits and kind > 0.75 else successors
        moves = _chances(rng, list(dict.fromkeys(successors)), rare)
        return priced(moves, free=kind < 0.4 and rng.random() < 0.3)

    table = {}
    for room in rooms:
        for state in room:
            actions = [action(state, room) for _ in range(rng.choice([1, 2, 2, 2, 3, 3]))]
            if len(actions) > 1 and rng.random() < 0.1:
                actions[-1] = {**actions[0], "cost": rng.choice([actions[0]["cost"], actions[-1]["cost"]])}
            table[state] = {f"a{j}": action for j, action in enumerate(actions)}
    if len(states) < most and rng.random() < 0.2:  # a loop that only a risky action feeds
        table["s0"]["dare"] = priced({"mill": Fraction(1, 2), "U": Fraction(1, 2)})
        table["mill"] = {"spin": priced({"mill": Fraction(1)}), "quit": priced({"E": Fraction(1)})}
    labels = [*table, "E", "U"]
    ends = rng.sample(labels if horizon else ["E", "U"], rng.choice([0, 0, 1, 2]))
    first = rng.choice(["E", "U"]) if rng.random() < 0.02 else "s0"
    others = rng.sample(labels, rng.choice([0, 0, 0, 1, 2]))
    return {
        "target": ["E"],
        "forbidden": ["U"],
        "start": {state: Fraction(rng.choice([1, 1, 3])) for state in [first, *others]},
        "discount": Fraction(rng.choice(discounts)),
        "sets": {
            name: rng.sample(labels[rng.random() < 0.7 :], rng.choice([1, 2])) for name in ("wet", "hot")
        },
        "terminal_cost": {i: rng.choice([-3, 1, 4, 10]) * Fraction(10) ** rng.choice(scales) for i in ends},
        "states": table,
        "delicate": rare or len(scales) > 1,
    }


def random_measure(rng, model, kinds):
    kind = rng.choice(kinds)
    if kind == "reach":
        return kind, rng.choice(
            ["wet", "wet", "hot", "target", "forbidden", rng.choice(list(model["states"]))]
        )
    return kind, rng.choice(["cost", *RESOURCES])


def edgy_limit(rng, model, question, measure, sense):
    """The least or greatest there is, alone or within the limits so far; or between, beyond, 0 or 1."""
    held = () if discount(model) < 1 or rng.random() < 0.4 else question.limits
    alone = question._replace(objective=measure, limits=held, forever=not question.must_stop(model))
    ends = [attainable(model, alone._replace(sign=sign)) for sign in (1, -1)]
    finite = [Fraction(end) for end in ends if math.isfinite(end)] or [Fraction(1)]
    low, high = finite[0] - 3 * (ends[0] == -math.inf), finite[-1] + 3 * (ends[1] == math.inf)
    tight, loose = (high, low) if sense == ">=" else (low, high)
    between = [tight + (loose - tight) * Fraction(n, 10) for n in (1, 3, 5, 5, 8)]
    short = [Fraction(f"{float(x):.2g}") for x in between]
    limit = rng.choice([tight, tight, tight, loose, *between, *short, tight - (loose - tight) / 4, 0, 1])
    if measure[0] in ("reach", "risk"):
        limit = 1 if float(limit) >= 1 else max(limit, 0)
    return Fraction(limit)


def random_question(rng, model, kinds, needed=(), horizon=None, forever=False, counts=(0, 1, 1, 1, 2, 2, 3)):
    """Its measures are of these `kinds`, and one is of each kind that is `needed`."""
    count = max(1 + rng.choice(counts), len(needed))
    measures = [random_measure(rng, model, [kind]) for kind in needed]
    measures += [random_measure(rng, model, kinds) for _ in range(count - len(needed))]
    rng.shuffle(measures)
    objective = COST if measures[0][0] == "total" and rng.random() < 0.5 else measures[0]
    averaged = any(kind == "average" for kind, _ in measures)
    question = Question(objective, rng.choice([1, 1, -1]), (), horizon, forever or averaged)
    wanted = [(measure, rng.choice(["<=", "<=", "<=", ">=", ">=", "=="]), False) for measure in measures[1:]]
    wanted += [(RISK, "<=", True)] * (count < 4 and rng.random() < 0.25)
    wanted += [(("total", rng.choice(RESOURCES)), "<=", True)] * (count < 3 and rng.random() < 0.12)
    for measure, sense, short in wanted:
        limit = Limit(measure, sense, edgy_limit(rng, model, question, measure, sense), short)
        question = question._replace(limits=(*question.limits, limit))
    return question._replace(forever=forever)


def padded(rng, model, question, size, pure=False):
    """A model of about `size` states with the same answer. Copies would let a `pure` policy toss coins."""
    large = {**model, "states": {i: dict(actions) for i, actions in model["states"].items()}}
    if rng.random() < 0.4:
        _add_dominated_actions(rng, large, question)
    if not pure and rng.random() < 0.8:
        large = _split(rng, large, max(2, size // rng.choice([1, 1, 2]) // len(model["states"])))
    if (missing := size - len(large["states"])) > 5:
        large = _with_unreachable_block(rng, large, missing)
    return large


def _add_dominated_actions(rng, model, question):
    """Worse in the objective alone, and never by so much as makes it free. Failing that, duplicates."""
    kind, name = question.objective
    worsen = kind != "reach" and all(limit.measure[1] != name for limit in question.limits)
    for actions in model["states"].values():
        action = rng.choice(list(actions.values()))
        amounts = {"cost": action["cost"], **action["resources"]}
        if worsen:
            amounts[name] += question.sign * 1000 * (abs(amounts[name]) or 1)
        actions["dominated"] = {"cost": amounts.pop("cost"), "next": action["next"], "resources": amounts}


def _split(rng, model, count):
    """Each state becomes `count` lumpable copies, joined as a ring or as a tree that returns to its root.

    The name of a state becomes that of the set of its copies.
    """
    table, ring = model["states"], rng.random() < 0.3

    def copies(state, numbers=range(count)):
        return [f"{state}_{c}" for c in numbers] if state in table else [state]

    def spread(weights, numbers):
        return {k: p / len(ks) for j, p in weights.items() for ks in [copies(j, numbers)] for k in ks}

    def following(c):
        return [(c + 1) % count] if ring else [d for d in (2 * c + 1, 2 * c + 2) if d < count] or [0]

    sets = model["sets"] | {state: [state] for state in table}
    return {
        **model,
        "start": spread(model["start"], rng.sample(range(count), 2) if rng.random() < 0.5 else range(count)),
        "sets": {name: [k for i in inside for k in copies(i)] for name, inside in sets.items()},
        "terminal_cost": {k: x for i, x in model["terminal_cost"].items() for k in copies(i)},
        "states": {
            f"{i}_{c}": {u: {**a, "next": spread(a["next"], following(c))} for u, a in actions.items()}
            for c in range(count)
            for i, actions in table.items()
        },
    }


def _with_unreachable_block(rng, model, size):
    """Its loops pay in either direction, it leads into the model, and part of it is in the sets."""
    names, ways_out = [f"pad{i}" for i in range(size)], [*model["states"], "E", "U"]

    def action(successors):
        cost, *uses = (Fraction(rng.choice([-1000, 0, 0, 1000])) for _ in range(3))
        moves = dict.fromkeys(successors, Fraction(1, len(successors)))
        return {"cost": cost, "next": moves, "resources": dict(zip(RESOURCES, uses, strict=True))}

    block = {
        name: {"round": action(rng.sample(names, rng.choice([1, 2]))), "out": action([rng.choice(ways_out)])}
        for name in names
    }
    sets = model["sets"] | {name: model["sets"][name] + rng.sample(names, 3) for name in ("wet", "hot")}
    return {**model, "sets": sets, "states": model["states"] | block}


def general_mdp(model):
    labels = [*model["states"], *model["target"], *model["forbidden"]]
    index = {label: i for i, label in enumerate(labels)}
    pairs = [(i, u, action) for i, actions in model["states"].items() for u, action in actions.items()]
    entries = [(float(p), k, index[j]) for k, (*_, a) in enumerate(pairs) for j, p in a["next"].items()]
    chances, *places = zip(*entries, strict=True)
    return sd.MDP(
        transitions=sp.csr_array((chances, places), shape=(len(pairs), len(labels))),
        pair_state=[index[i] for i, _, _ in pairs],
        cost=[float(action["cost"]) for *_, action in pairs],
        resources={name: [float(action["resources"][name]) for *_, action in pairs] for name in RESOURCES},
        states=labels,
        actions=[u for _, u, _ in pairs],
        target=model["target"],
        forbidden=model["forbidden"],
        start={state: float(weight) for state, weight in model["start"].items()},
        discount=float(model["discount"]),
        sets=model["sets"],
        terminal_cost={state: float(x) for state, x in model["terminal_cost"].items()},
    )
