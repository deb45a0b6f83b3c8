"""Counts and logs drawn from a known model, and the true figures of a policy that was learnt from them."""

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

import safedp_opt as sd


def press() -> sd.MDP:
    """A press must finish a batch. Speed finishes it sooner, but heats the die, and a hot die cracks."""
    grades = ["cool", "warm", "hot"]

    def successors(grade: str) -> dict[str, object]:
        heat, actions = grades.index(grade), {}
        for speed, done, cracks, warms in [("slow", 0.25, 0.002, 0.1), ("fast", 0.5, 0.02, 0.6)]:
            cracks *= 1 + 2 * heat
            rest = 1 - done - cracks
            outcomes = [("done", done), ("cracked", cracks), (grade, (1 - warms) * rest)]
            actions[speed] = {"cost": 1, "next": [*outcomes, (grades[min(heat + 1, 2)], warms * rest)]}
        return actions

    return sd.MDP.from_function("cool", successors, target="done", forbidden="cracked")


def levers() -> sd.MDP:
    """One step, by any of 100 actions that each fail with the probability 0.052."""
    moves = np.zeros((3, 100, 3))
    moves[0, :, 1:] = 0.948, 0.052
    return sd.MDP.from_arrays(moves, np.ones((3, 100)), target=1, forbidden=2, start=0)


def table_of(true: sd.MDP, pairs: np.ndarray, successors: np.ndarray, **columns: np.ndarray) -> pd.DataFrame:
    states, actions = (np.fromiter(labels, dtype=object) for labels in (true.states, true.actions))
    steps = {
        "state": states[true.pair_state[pairs]],
        "action": actions[pairs],
        "next_state": states[successors],
    }
    return pd.DataFrame(columns | steps | {"cost": true.cost[pairs]})


def model_of(true: sd.MDP, table: pd.DataFrame, **options: object) -> sd.MDP:
    start = {} if "episode" in table else {"start": true.start}
    return sd.MDP.from_frame(table, target=true.target, forbidden=true.forbidden, **start | options)


def counts(true: sd.MDP, each: int, rng: np.random.Generator) -> pd.DataFrame:
    """So many independent observations of every state-action pair."""
    moves = true.transitions
    drawn = np.concatenate([rng.multinomial(each, row) for row in np.split(moves.data, moves.indptr[1:-1])])
    pairs = np.repeat(np.arange(moves.shape[0]), np.diff(moves.indptr))
    return table_of(true, pairs, moves.indices, count=drawn)[drawn > 0]


def operator(true: sd.MDP, max_risk: float, curiosity: float = 0.3) -> np.ndarray:
    """By pair: the optimum at this bound, mixed with a uniform choice."""
    uniform = 1 / np.bincount(true.pair_state)[true.pair_state]
    return (1 - curiosity) * shares_of(true, sd.solve(true, max_risk).policy) + curiosity * uniform


def log(
    true: sd.MDP, shares: np.ndarray, episodes: int, rng: np.random.Generator, most_steps: int = 100_000
) -> pd.DataFrame:
    """Runs of the policy with these `shares` by pair. They are cut off after `most_steps`."""
    moves, first = true.transitions, np.searchsorted(true.pair_state, np.arange(len(true.states) + 1))
    by_action, by_successor = (np.append(0, np.cumsum(weights)) for weights in (shares, moves.data))

    def drawn(sums: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        return np.clip(np.searchsorted(sums, sums[low] + rng.random(len(low)), "right") - 1, low, high - 1)

    episode, state, steps = np.arange(episodes), rng.choice(len(first) - 1, episodes, p=start_of(true)), []
    while (goes_on := first[state] < first[state + 1]).any() and len(steps) < most_steps:
        episode, state = episode[goes_on], state[goes_on]
        pair = drawn(by_action, first[state], first[state + 1])
        state = moves.indices[drawn(by_successor, moves.indptr[pair], moves.indptr[pair + 1])]
        steps.append(np.stack([episode, pair, state]))
    rows = np.hstack(steps)
    episode, pairs, successors = rows[:, np.argsort(rows[0], kind="stable")]
    return table_of(true, pairs, successors, episode=episode)


def start_of(true: sd.MDP) -> np.ndarray:
    start = true.start
    return np.array([start.get(state, 0.0) for state in true.states])


def shares_of(true: sd.MDP, policy: pd.DataFrame) -> np.ndarray:
    given = dict(zip(zip(policy.state, policy.action, strict=True), policy.probability, strict=True))
    pairs = zip(true.pair_state.tolist(), true.actions, strict=True)
    return np.array([given.get((true.states[state], action), 0.0) for state, action in pairs])


def true_figures(true: sd.MDP, policy: pd.DataFrame) -> tuple[float, float]:
    """The cost and the risk of a stationary policy. Every run that misses the target counts as failed."""
    size, shares = len(true.states), shares_of(true, policy)
    choice = sp.csr_array((shares, (true.pair_state, np.arange(len(shares)))), shape=(size, len(shares)))
    visits = spsolve((sp.eye_array(size) - (1 - 1e-12) * choice @ true.transitions).T.tocsc(), start_of(true))
    targets = set(true.target)
    return float(visits @ (choice @ true.cost)), 1 - float(
        visits @ [state in targets for state in true.states]
    )
