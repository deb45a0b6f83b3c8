"""State elimination in long decimals or in fractions, for systems that doubles cannot solve."""

import heapq
from collections.abc import Callable
from fractions import Fraction
from typing import Any

from safedp_opt._clock import Clock
from safedp_opt._markov.rational import work_with


def solve_by_elimination(
    moves: list[dict[int, Fraction]], amounts: list[Fraction], number: Callable[[Fraction], Any], clock: Clock
) -> list[Fraction]:
    """Solve x(i) = amounts(i) + Σ moves(i, j) x(j) by Gaussian elimination.

    As in the Grassmann-Taksar-Heyman (GTH) algorithm, each pivot is the sum of the probabilities of leaving
    the state, which avoids cancellation. `number` converts a fraction to the type to compute in.
    """
    exits = [number(1 - sum(row.values(), Fraction(0))) for row in moves]
    rows = [{j: number(p) for j, p in row.items() if j != i} for i, row in enumerate(moves)]
    x, predecessors = list(map(number, amounts)), [set[int]() for _ in rows]
    for i, row in enumerate(rows):
        for j in row:
            predecessors[j].add(i)
    queue, order = [(0, i) for i in range(len(rows))], []
    while queue:
        known, k = heapq.heappop(queue)
        if (fill := len(rows[k]) * len(predecessors[k])) > known:  # prefer the pivot with the least fill-in
            heapq.heappush(queue, (fill, k))
            continue
        order.append(k)
        leave = sum(rows[k].values(), exits[k])
        clock.check(work=(1 + fill) * (work_with(leave) if isinstance(leave, Fraction) else 1))
        rows[k], exits[k], x[k] = {j: p / leave for j, p in rows[k].items()}, exits[k] / leave, x[k] / leave
        for j in rows[k]:
            predecessors[j] |= predecessors[k]
            predecessors[j] -= {j, k}
        for i in predecessors[k]:
            share = rows[i].pop(k)
            exits[i], x[i] = exits[i] + share * exits[k], x[i] + share * x[k]
            rows[i] |= {j: rows[i].get(j, 0) + share * p for j, p in rows[k].items() if j != i}
    for k in reversed(order):
        x[k] = sum((p * x[j] for j, p in rows[k].items()), x[k])
    return list(map(Fraction, x))
