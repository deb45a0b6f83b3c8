"""Models of seven shapes, with limits that lie between what the cheapest policy uses and the thriftiest."""

import numpy as np
import scipy.sparse as sp

import safedp_opt as sd

from support import families


def parts(mdp):
    return mdp.transitions, mdp.pair_state, mdp.cost, list(mdp.resources.values())


def moving(successors, chances, actions):
    """From a row of successors for each pair."""
    pairs, width = successors.shape
    entries = (
        np.broadcast_to(chances, successors.shape).ravel(),
        (np.arange(pairs).repeat(width), successors.ravel()),
    )
    return sp.csr_array(entries, shape=(pairs, pairs // actions)), np.arange(pairs) // actions


def graph(states, rng):
    """Certain moves: round a ring, or by one of two shortcuts."""
    successors = np.column_stack([(np.arange(states) + 1) % states, rng.integers(states, size=(states, 2))])
    return *moving(successors.reshape(-1, 1), 1.0, 3), rng.random(3 * states), []


def plane(states, rng):
    """A slippery square whose cells have random costs, so that the best places lie far apart."""
    steps = np.vstack([np.eye(2), -np.eye(2)]).astype(int)
    transitions, cells = families.walk(round(states**0.5), steps, 0.05 + 0.8 * np.eye(4))
    cost = rng.random(len(cells)).repeat(4) + 0.2 * rng.random(4 * len(cells))
    return transitions, np.arange(len(cost)) // 4, cost, []


def inventory(states, rng):
    order, demand = np.tile(2 * np.arange(5), states), rng.dirichlet(np.full(6, 3))
    stock = np.minimum(np.arange(states).repeat(5) + order, states - 1)
    left = stock[:, None] - np.arange(6)
    return (
        *moving(np.maximum(left, 0), demand, 5),
        0.1 * stock + 3 * (order > 0),
        [np.maximum(-left, 0) @ demand],
    )


def machine(states, rng):
    """It wears, and may be run, serviced or replaced."""
    wear = np.arange(states)
    after = np.column_stack([np.minimum(wear + 1, states - 1), np.maximum(wear - 3, 0), 0 * wear]).ravel()
    works = np.tile([0.3, 0.8, 0.99], states)
    moves = moving(np.column_stack([after, wear.repeat(3)]), np.column_stack([works, 1 - works]), 3)
    return *moves, 10 * wear.repeat(3) / states + np.tile([0, 1, 4], states), [np.tile([0.0, 1, 1], states)]


SHAPES = {
    "many": lambda states, rng: parts(families.many(states, 1, rng.integers(1000))),
    "graph": graph,
    "queue": lambda states, rng: parts(families.tandem(states, 1)),
    "tandem": lambda states, rng: parts(families.tandem(round(states**0.5))),
    "plane": plane,
    "inventory": inventory,
    "machine": machine,
}


def posed(shape, states, average, count, share, rng):
    """A function that builds the model afresh, the question, and the same as a plain LP."""
    transitions, owner, cost, amounts = SHAPES[shape](states, rng)
    amounts = [*amounts, *rng.random((count, len(cost)))][:count]
    discount = 1 if average else rng.choice([0.95, 0.999])

    def build(cost=cost):
        resources = {f"r{i}": each for i, each in enumerate(amounts)}
        return sd.MDP.from_arrays(
            transitions, cost, pair_state=owner, resources=resources, discount=discount, start=0
        )

    cheap, thrifty = (
        sd.solve(mdp, **families.question(mdp, 1e6, average)).constraints.value.to_numpy(float)
        for mdp in (build(), build(sum(amounts)))
    )
    limits = thrifty + share * (cheap - thrifty) + 1e-4 if share > 0 else thrifty * (1 + share) - 1e-3
    return build, families.question(build(), limits, average), families.plain_lp(build(), limits, average)
