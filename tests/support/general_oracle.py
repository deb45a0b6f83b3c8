"""Exact optima of general questions on tiny models, over all policies. It shares no code with the product.

States are paired with the step and the sets seen. A flow on that product is a mixture of pure policies that
stop or settle, plus loops. The simplex method finds the best, and policy iteration supplies its columns.
"""

import math
from collections import defaultdict
from fractions import Fraction
from typing import NamedTuple

from support.general_play import (
    RISK,
    amount,
    discount,
    entering,
    occupation,
    reach_sets,
    start_of,
    terminal,
)
from support.general_simplex import Pair, infimum

SIGNS = {"<=": [1], ">=": [-1], "==": [1, -1]}
TAIL = Fraction(1, 10**9)


class Interval(NamedTuple):
    low: Fraction
    high: Fraction


def optimum(model, question, tail=TAIL):
    """The Interval that holds the best objective. It is a point unless the question fades.

    An infeasible minimum is +∞ and an unbounded one −∞; for a maximum it is the other way round.
    """
    worst = attainable(model, question, tail)
    best = question.sign * _Product(model, question, tail, min).least() if question.fades(model) else worst
    return Interval(*sorted([best, worst]))


def attainable(model, question, tail=TAIL):
    """The worse end of `optimum`: policies within the limits come as near to it as one likes, or beat it."""
    return question.sign * _Product(model, question, tail, max).least()


def best_pure(figures, question):
    """The best objective among `pure_figures` within the question's limits."""
    allowed = (
        question.sign * objective
        for objective, *values in figures
        if all(
            sign * (value - limit.limit) <= 0
            for value, limit in zip(values, question.limits, strict=True)
            for sign in SIGNS[limit.sense]
        )
    )
    return question.sign * min(allowed, default=math.inf)


def recurrent_classes(model):
    """Each closed class of a pure policy, as {(state, action): long-run frequency}."""
    table, found = model["states"], []
    for first in table:
        partial = [{}]
        while partial:
            chosen = partial.pop()
            needed = {first}.union(*(table[i][u]["next"] for i, u in chosen.items())) - chosen.keys()
            if not needed:
                moves = {i: table[i][u]["next"] for i, u in chosen.items()}
                passing, long_run = occupation(moves, {first: Fraction(1)})
                found += [] if passing else [{(i, chosen[i]): x for i, x in long_run.items()}]
            elif all(i in table and i >= first for i in needed):
                partial += [chosen | {min(needed): u} for u in table[min(needed)]]
    return found


class _Product:
    """Nodes are (state, step, seen). Each row is a measure with a sign: the objective, then the ≤ limits.

    A question that fades is unrolled until the discount is below `tail`. The last layer keeps its cycles,
    and each total is charged on entering it with the `extreme` (min or max) that could still accrue.
    """

    def __init__(self, model, question, tail, extreme):
        self.model, self.question, self.sets = model, question, reach_sets(model, question)
        self.discount, self.last = discount(model), question.horizon or 0
        while question.fades(model) and self.discount**self.last > tail:
            self.last += 1
        self.leaks = self.discount < 1 and question.horizon is None and question.kinds <= {"total", "risk"}
        signed = [
            (limit, sign)
            for limit in question.limits
            if limit.limit is not None
            for sign in SIGNS[limit.sense]
        ]
        self.rows = [(question.objective, question.sign), *((limit.measure, sign) for limit, sign in signed)]
        self.at_start = [sign * self._at_start(measure) for measure, sign in self.rows]
        self.room = [
            sign * limit.limit - used for (limit, sign), used in zip(signed, self.at_start[1:], strict=True)
        ]
        self.totals = [r for r, ((kind, _), _) in enumerate(self.rows) if kind in ("total", "risk")]
        self.tails, self.banned = {}, set()
        if question.fades(model):
            self._bound_tails(extreme)

    def _ended(self, state, step):
        return state not in self.model["states"] or step == self.question.horizon

    def _at_start(self, measure):
        inside = self.sets[measure[1]] if measure[0] == "reach" else ()
        inside = self.model["forbidden"] if measure == RISK else inside
        return sum(
            p * ((i in inside) + self._ended(i, 0) * terminal(self.model, i, measure))
            for i, p in start_of(self.model).items()
        )

    def _accrued(self, action, row, later=None):
        measure, sign = self.rows[row]
        ends = (
            p * terminal(self.model, j, measure) for j, p in action["next"].items() if self._ended(j, later)
        )
        return sign * (amount(self.model, action, measure) + self.discount * sum(ends))

    def _bound_tails(self, extreme):
        """A total with no room bans its pairs, which no bound on a tail could do."""
        actions = {(i, u): action for i, row in self.model["states"].items() for u, action in row.items()}
        steps = {r: {k: self._accrued(action, r, -1) for k, action in actions.items()} for r in self.totals}
        for r, amounts in steps.items():
            if r and not self.room[r - 1] and min(amounts.values()) >= 0:
                self.banned |= {k for k, x in amounts.items() if x}
        for r, amounts in steps.items():
            most = extreme([0, *(x for k, x in amounts.items() if k not in self.banned)])
            self.tails[r] = most * self.discount**self.last / (1 - self.discount)

    def _pair(self, node, action):
        _, step, seen = node
        later = step + 1 if self.question.horizon else min(step + 1, self.last)
        moves, amounts = defaultdict(int), [0] * len(self.rows)
        for j, p in action["next"].items():
            now = entering(self.sets, j, seen)
            moves[None if self._ended(j, later) else (j, later, now)] += (
                p * self.discount if self.leaks else p
            )
            for r, ((kind, name), sign) in enumerate(self.rows):
                amounts[r] += sign * p if kind == "reach" and name in now - seen else 0
        if self.leaks:
            moves[None] += 1 - self.discount
        for r in () if self.tails and step == self.last else self.totals:
            amounts[r] = self.discount**step * self._accrued(action, r, later)
            if self.tails and later == self.last:
                amounts[r] += self.tails[r] * (1 - moves.get(None, 0))
        return Pair(node, dict(moves), amounts)

    def least(self):
        model, start = self.model, defaultdict(int)
        for i, p in start_of(model).items():
            start[None if self._ended(i, 0) else (i, 0, entering(self.sets, i))] += p
        start.pop(None, None)
        nodes, known, pairs, loops = list(start), {None, *start}, {}, []
        for node in nodes:
            for name, action in model["states"][node[0]].items():
                if (node[0], name) not in self.banned:
                    pairs[node, name] = pair = self._pair(node, action)
                    nodes += [j for j in pair.moves if j not in known]
                    known.update(pair.moves)
        cyclic = self.question.horizon is None and not self.leaks
        memories = dict.fromkeys(seen for _, step, seen in nodes if step == self.last)
        for frequencies in recurrent_classes(model) if cyclic else ():
            for seen in memories:
                loop = {((i, self.last, seen), u): x for (i, u), x in frequencies.items()}
                if all(k in pairs and all(j[2] == seen for j in pairs[k].moves) for k in loop):
                    loops.append(loop)
                    if not self.question.must_stop(model) and self._is_quiet(frequencies):
                        node = next(iter(loop))[0]  # the rest of the class leads here for nothing
                        pairs[node, len(loops)] = Pair(node, {None: Fraction(1)}, self._averages(frequencies))
        least = infimum(pairs, loops, dict(start), self.room)
        return least + self.at_start[0] if math.isfinite(least) else least

    def _is_quiet(self, frequencies):
        totals = [
            measure for measure in self.question.measures if measure[0] == "total" and self.discount == 1
        ]
        actions = [self.model["states"][i][u] for i, u in frequencies]
        return not any(amount(self.model, action, measure) for action in actions for measure in totals)

    def _averages(self, frequencies):
        table = self.model["states"]
        return [
            sign * sum(x * amount(self.model, table[i][u], measure) for (i, u), x in frequencies.items())
            if measure[0] == "average"
            else 0
            for measure, sign in self.rows
        ]
