"""Exact answers for small interval models, by trying every corner of the intervals. It uses no product code.

A model is {state: {action: (cost, {successor: (low, high)})}}. A run starts in "s0" and stops in E or U.
"""

import itertools
import math
from fractions import Fraction
from functools import cache

START = "s0"


@cache
def _corners(intervals):
    found = set()
    for order in itertools.permutations(intervals):
        left, corner = 1 - sum(low for _, (low, _) in intervals), {}
        for successor, (low, high) in order:
            corner[successor] = low + (added := min(left, high - low))
            left -= added
        found.add(tuple(sorted((j, p) for j, p in corner.items() if p)))
    return [dict(corner) for corner in sorted(found)]


def corners(intervals):
    return _corners(tuple(intervals.items()))


def _reachable(chain, state):
    found, waiting = {state}, [state]
    while waiting:
        new = chain.get(waiting.pop(), {}).keys() - found
        found |= new
        waiting += new
    return found


def _solved(chain, states, amounts, discount):
    """The total from the start, by Gauss-Jordan elimination on these states."""
    if START not in states:
        return Fraction(0)
    rows = [[Fraction(i == j) - discount * chain[i].get(j, 0) for j in states] + [amounts[i]] for i in states]
    for k, pivot in enumerate(rows):
        for row in rows:
            if row is not pivot and row[k]:
                factor = row[k] / pivot[k]
                row[:] = [x - factor * y for x, y in zip(row, pivot, strict=True)]
    return rows[k := states.index(START)][-1] / rows[k][k]


def outcomes(model, policy, discount=1):
    """For each choice of corners: whether the run stops, the cost, and the probabilities of U and of E.

    A cost that accrues for ever is infinite.
    """
    used = [(state, action) for state in model for action, share in policy[state].items() if share]
    costs = {i: sum(share * model[i][a][0] for a, share in policy[i].items()) for i in model}
    for picked in itertools.product(*(corners(model[i][a][1]) for i, a in used)):
        chain = {state: {} for state in model}
        for (i, a), corner in zip(used, picked, strict=True):
            for j, p in corner.items():
                chain[i][j] = chain[i].get(j, 0) + policy[i][a] * p
        ahead = {i: _reachable(chain, i) for i in sorted(_reachable(chain, START) & model.keys())}
        recurrent = [i for i in ahead if all(j in ahead and i in ahead[j] for j in ahead[i])]
        passing = [i for i in ahead if i not in recurrent]
        cost = math.inf
        if discount < 1 or not any(costs[i] for i in recurrent):
            cost = _solved(chain, list(ahead) if discount < 1 else passing, costs, discount)
        ends = {end: _solved(chain, passing, {i: chain[i].get(end, 0) for i in ahead}, 1) for end in "UE"}
        yield {"stops": not recurrent, "cost": cost, **ends}


def pure_policies(model):
    for actions in itertools.product(*model.values()):
        yield {state: {action: Fraction(1)} for state, action in zip(model, actions, strict=True)}


def within_horizon(model, measure, horizon, nature, choose, discount=1):
    """Backward induction. `choose(step, state, {action: value})` is the policy; `nature` is max or min."""
    values = {**dict.fromkeys([*model, "E", "U"], Fraction(0)), **({} if measure == "cost" else {measure: 1})}
    factor = discount if measure == "cost" else 1
    for step in reversed(range(horizon)):
        worth = {
            state: {
                action: cost * (measure == "cost")
                + factor
                * nature(sum(p * values[j] for j, p in corner.items()) for corner in corners(intervals))
                for action, (cost, intervals) in actions.items()
            }
            for state, actions in model.items()
        }
        values |= {state: choose(step, state, worth[state]) for state in model}
    return values[START]
