"""Models of any size that are hard in one way each, and their occupation LP for an independent solver."""

import itertools

import numpy as np
import scipy.sparse as sp

import safedp_opt as sd


def many(states, resources, seed=0, discount=0.99):
    """Four actions with five random successors each. Each resource uses a half per step, on average."""
    rng, pairs = np.random.default_rng(seed), 4 * states
    successors, chances = rng.integers(states, size=5 * pairs), rng.dirichlet(np.ones(5), pairs).ravel()
    transitions = sp.csr_array((chances, successors, np.arange(0, 5 * pairs + 1, 5)), shape=(pairs, states))
    transitions.sum_duplicates()
    cost, *amounts = rng.random((1 + resources, pairs))
    return sd.MDP.from_arrays(
        transitions,
        cost,
        pair_state=np.arange(pairs) // 4,
        resources={f"r{i}": amount for i, amount in enumerate(amounts)},
        discount=discount,
        start=0,
    )


def walk(width, steps, chances):
    """The transitions on a box whose `steps` have a row of `chances` for each action; and the points."""
    shape = (width,) * steps.shape[1]
    points = np.indices(shape).reshape(len(shape), -1).T
    ends = points[:, None] + steps
    ends = np.where((ends < 0).any(axis=2, keepdims=True), points[:, None], ends)
    successors = np.ravel_multi_index(np.moveaxis(ends, 2, 0), shape, mode="clip").repeat(
        len(chances), axis=0
    )
    offsets = np.arange(0, successors.size + 1, len(steps))
    parts = (np.tile(chances.ravel(), len(points)), successors.ravel(), offsets)
    transitions = sp.csr_array(parts, shape=(len(successors), len(points)))
    transitions.sum_duplicates()
    return transitions, points


def cube(width, seed=0):
    """From corner to corner of a slippery cube, of which 8% is forbidden."""
    transitions, points = walk(width, np.vstack([np.eye(3), -np.eye(3)]).astype(int), 0.03 + 0.82 * np.eye(6))
    hazards = np.random.default_rng(seed).random(len(points)) < 0.08
    return sd.MDP.from_arrays(
        transitions,
        np.ones(6 * len(points)),
        pair_state=np.arange(6 * len(points)) // 6,
        target=[len(points) - 1],
        forbidden=(1 + np.flatnonzero(hazards[1:-1])).tolist(),
        start=0,
    )


def torus(width, seed=0, discount=0.99):
    """A slippery plane whose edges are joined, with random costs and nowhere to stop."""
    cells = np.arange(width**2).reshape(width, width)
    neighbours = np.stack(
        [np.roll(cells, *turn).ravel() for turn in ((-1, 1), (-1, 0), (1, 1), (1, 0))], axis=1
    )
    successors = neighbours[:, np.add.outer(np.arange(4), [0, 1, 3]) % 4].ravel()
    parts = (np.tile([0.8, 0.1, 0.1], 4 * cells.size), successors, np.arange(0, successors.size + 1, 3))
    return sd.MDP.from_arrays(
        sp.csr_array(parts, shape=(4 * cells.size, cells.size)),
        np.random.default_rng(seed).random(4 * cells.size),
        pair_state=cells.repeat(4),
        discount=discount,
        start=0,
    )


def tandem(width, queues=2, discount=0.999):
    """Queues in series. Each waiting job costs one, and each server that works fast uses a resource."""
    hurried = np.array(list(itertools.product((0, 1), repeat=queues)))
    rates = np.column_stack([np.full(len(hurried), 0.8), 0.5 + 0.9 * hurried]) / (1 + 1.4 * queues)
    steps = np.eye(queues + 2, queues, dtype=int) - np.eye(queues + 2, queues, -1, dtype=int)
    transitions, lengths = walk(width, steps, np.column_stack([rates, 1 - rates.sum(axis=1)]))
    return sd.MDP.from_arrays(
        transitions,
        lengths.sum(axis=1).repeat(len(hurried)) * 1.0,
        pair_state=np.arange(len(lengths)).repeat(len(hurried)),
        resources={f"fast{i}": np.tile(hurried[:, i], len(lengths)) * 1.0 for i in range(queues)},
        discount=discount,
        start=0,
    )


def rooms(states, resources, size=10, seed=0, discount=1):
    """Many end components, of `size` states. Two actions move within one, and a third to those further on."""
    rng, pairs = np.random.default_rng(seed), 3 * states
    owner = np.arange(pairs) // 3
    successors = (owner // size * size)[:, None] + rng.integers(size, size=(pairs, 2))
    successors[::3, 0] = owner[::3] // size * size + (owner[::3] + 1) % size
    successors[2::3] = owner[2::3, None] + size + rng.integers(states // 50 + 1, size=(states, 2))
    entries = (np.full(2 * pairs, 0.5), (np.arange(pairs).repeat(2), successors.clip(max=states - 1).ravel()))
    cost, *amounts = rng.random((1 + resources, pairs))
    return sd.MDP.from_arrays(
        sp.csr_array(entries, shape=(pairs, states)),
        cost,
        pair_state=owner,
        resources={f"r{i}": amount for i, amount in enumerate(amounts)},
        discount=discount,
        start=0,
    )


def plain_lp(mdp, limit, average=False):
    """Arguments for `linprog`, with a `limit` on each resource, or else on the risk."""
    pairs, states = mdp.transitions.shape
    own = sp.csr_array((np.ones(pairs), mdp.pair_state, np.arange(pairs + 1)), shape=(pairs, states))
    running = np.unique(mdp.pair_state)
    balance = (own - mdp.discount * mdp.transitions)[:, running].T
    start = np.eye(1, states)[0, running]
    if average:
        balance, start = sp.vstack([balance, np.ones((1, pairs))]), np.append(0 * start, 1)
    rows = list(mdp.resources.values()) or [mdp.transitions[:, list(mdp.forbidden)].sum(axis=1)]
    limits = np.broadcast_to(limit, len(rows))
    return {"c": mdp.cost, "A_ub": sp.csr_array(rows), "b_ub": limits, "A_eq": balance, "b_eq": start}


def question(mdp, limit, average=False):
    """The same, as arguments for `solve`."""
    limits = dict(zip(mdp.resources, np.broadcast_to(limit, len(mdp.resources)).tolist(), strict=True))
    if average:
        asked = [f"average({name}) <= {each}" for name, each in limits.items()]
        return {"minimize": "average(cost)", "subject_to": asked}
    return {"budgets": limits} if limits else {"max_risk": limit}


def line(amounts):
    """One policy, which takes each amount once."""
    n = len(amounts)
    resources = {"r": np.array(amounts, dtype=float)}
    steps = sp.eye_array(n, n + 1, k=1)
    return sd.MDP.from_arrays(
        steps, np.ones(n), pair_state=np.arange(n), resources=resources, target=[n], start=0
    )
