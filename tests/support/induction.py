"""A discounted cost under a plain risk bound, by textbook backward induction and bisection on the price."""

import math

import numpy as np


def plain_induction(mdp, max_risk, digits=7):
    """Return the optimum of a model with one start, whose running states have equally many actions.

    The steps end once the discount has faded, and the least risk from each state stands for the rest.
    """
    is_forbidden = np.isin(np.arange(len(mdp.states)), [mdp.states.index(s) for s in mdp.forbidden])
    running = np.unique(mdp.pair_state)
    steps = math.ceil(math.log(10.0**-digits) / math.log(mdp.discount))

    least, before = is_forbidden * 1.0, np.inf
    while np.abs(least - before).max() > 1e-15:
        before = least.copy()
        least[running] = (mdp.transitions @ least).reshape(len(running), -1).min(axis=1)

    def best_response(price):
        totals, rows = np.column_stack([0 * least, least]), np.arange(len(running))
        for step in reversed(range(steps)):
            after = mdp.transitions @ totals
            after[:, 0] += mdp.discount**step * mdp.cost
            after = after.reshape(len(running), -1, 2)
            totals[running] = after[rows, (after @ [1, price]).argmin(axis=1)]
        return totals[mdp.states.index(*mdp.start)]

    low, high = (0.0, *best_response(0.0)), (1.0, *best_response(1.0))
    while high[2] > max_risk:
        low, high = high, (4 * high[0], *best_response(4 * high[0]))
    while low[2] > max_risk:
        mixed = np.interp(max_risk, [high[2], low[2]], [high[1], low[1]])
        price = (low[0] + high[0]) / 2
        cost, risk = best_response(price)
        if mixed - (cost + price * (risk - max_risk)) <= 10.0**-digits * mixed:
            return mixed
        low, high = ((price, cost, risk), high) if risk > max_risk else (low, (price, cost, risk))
    return low[1]
