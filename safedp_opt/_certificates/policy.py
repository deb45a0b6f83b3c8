"""The evidence for a policy: its choices, a bound N on its expected steps, and a bound B on each measure."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from safedp_opt._certificates.digits import Values, rounded, table, text
from safedp_opt._certificates.statement import Names
from safedp_opt._certificates.systems import MOST_EXACT_NODES, LinearSystem, as_process, exact_vector
from safedp_opt._certificates.verifier import (
    ONE,
    ZERO,
    Mixture,
    Question,
    mean_amount,
    mean_drift,
    policy_value,
)
from safedp_opt._markov import longrun, loops
from safedp_opt._model.rules import Rules

Row = tuple[str, Fraction, bool]
"""An action, its probability, and whether the policy is settled afterwards."""
Candidate = tuple[Values, Values]
"""An upper bound B on a measure from each node, and the bias h if the measure is a long-run average."""

_STALL_RATIO = 1000  # refinement has stalled if the distance to the target is this many times the last gain


def choices_of(q: Question, rules: Rules, names: Names) -> Callable[[str], list[Row]]:
    """Return a function that gives the policy's choices at a node.

    The likeliest action absorbs the rounding error, so that the probabilities sum to exactly one.
    """
    index = {state: i for i, state in enumerate(names.states)}
    states = np.array(names.states, dtype=object)
    bits = [q.sets.index(frozenset(states[members].tolist())) for members in rules.sets.values()]
    rows: dict[int, list[Row]] = {}
    columns = (rules.keys, rules.pair, rules.probability, rules.next_phase)
    for key, pair, probability, settles in zip(*(column.tolist() for column in columns), strict=True):
        if probability:
            share = ONE if probability == 1 else Fraction(repr(probability))
            rows.setdefault(key, []).append((names.actions[pair], share, settles))

    def choose(node: str) -> list[Row]:
        state, step, seen, _ = q.nodes[node]
        own = sum((seen >> bit & 1) << b for b, bit in enumerate(bits))
        place = (min(step, rules.last_step) * len(index) + index[state] << len(bits)) + own
        (action, _, settles), *rest = sorted(
            rows[2 * place + q.nodes[node].second_phase], key=lambda row: -row[1]
        )
        return [(action, ONE - sum(p for _, p, _ in rest), settles), *rest]

    return choose


class ExactChain:
    """The Markov chain of a policy on the nodes that it can visit, in exact arithmetic."""

    def __init__(self, q: Question, choose: Callable[[str], list[Row]]) -> None:
        self.q, self.choose, self.choices = q, choose, dict[str, list[list[str]]]()

        def options(node: str) -> Mixture:
            rows, settled = choose(node), q.nodes[node].second_phase
            self.choices[node] = [
                [action, text(p), "settled"] if then and not settled else [action, text(p)]
                for action, p, then in rows
            ]
            return [(p, q.move(node, action, then or settled)) for action, p, then in rows]

        self.mixes: dict[str, Mixture] = dict(q.walk([*q.model.start, *q.safe_from], options))
        self.classes = self._closed_classes() if q.runs != "stop" and self.mixes else []
        """The recurrent classes. For averages, each lists its most frequently visited node first."""
        self.recurrent = set(itertools.chain.from_iterable(self.classes))
        self._transient = self._system(self.mixes.keys() - self.recurrent, q.gamma)

    def _closed_classes(self) -> list[list[str]]:
        nodes = list(self.mixes)
        process = as_process(nodes, list(self.mixes.items()), self.q.gamma)
        if any(m.criterion == "average" for m in self.q.measures):
            label, shares = longrun.stationary(process)
        else:
            label, shares = loops.closed_classes(process), np.zeros(len(nodes))
        order = np.lexsort((-shares, label))
        groups = itertools.groupby(order[label[order] >= 0].tolist(), key=label.__getitem__)
        return [[nodes[i] for i in members] for _, members in groups]

    def _system(self, nodes: set[str], discount: Fraction) -> LinearSystem:
        return LinearSystem({node: mix for node, mix in self.mixes.items() if node in nodes}, discount)

    def evidence(self, targets: Sequence[Fraction]) -> dict[str, Any]:
        """Return the certificate's `policy` entry, refining each bound until it meets its target."""
        best = [self._refine(c, target) for c, target in enumerate(targets)]
        found = {"choices": self.choices, "N": table(self._transient.steps), "B": [table(b) for b, _ in best]}
        return found | ({"h": [table(h) for _, h in best]} if any(h for _, h in best) else {})

    def exact_value(self, c: int) -> Fraction:
        *_, closest = self._candidates(c, ZERO)
        return self._value(c, closest)

    def _candidates(self, c: int, target: Fraction) -> Iterator[Candidate]:
        m = self.q.measures[c]
        amounts = {node: mean_amount(mix, c) for node, mix in self.mixes.items()}
        return (
            self._bounds_on_gain(amounts)
            if m.criterion == "average"
            else self._bounds_on_total(c, amounts, target)
        )

    def _value(self, c: int, candidate: Candidate) -> Fraction:
        return policy_value(self.q, c, exact_vector(candidate[0]))

    def _refine(self, c: int, target: Fraction) -> Candidate:
        """Return the first bound on measure `c` that meets the target, or the one at which it stalls."""
        before = None
        for candidate in self._candidates(c, target):
            value = self._value(c, candidate)
            has_stalled = before is not None and _STALL_RATIO * abs(before - value) < value - target
            # The dual bound must hold for limits relaxed to the proven values. So on a small chain, go on
            # refining a constraint's value even if it will stay above its limit.
            must_go_on = c > 0 and len(self.mixes) <= MOST_EXACT_NODES
            if value <= target or (has_stalled and not must_go_on):
                break
            before = value
        return candidate

    def _bounds_on_total(self, c: int, amounts: Values, target: Fraction) -> Iterator[Candidate]:
        m = self.q.measures[c]
        if m.discount < self.q.gamma:
            bounds: Iterable[Values] = LinearSystem(self.mixes, m.discount).upper_bounds(amounts)
        elif m.criterion == "reach" and (2 * abs(target) > 1) != m.missed:
            # The set is likely to be entered, so it is more accurate to solve for the chance of missing it.
            sign = Fraction(1 if (m.sign > 0) != m.missed else -1)
            bounds = self._correct_guess(
                {n: sign for n in self._transient.nodes if self.q.is_open(c, n)}, amounts
            )
        else:
            bounds = self._transient.upper_bounds({node: amounts[node] for node in self._transient.nodes})
        return ((bound, {}) for bound in bounds)

    def _correct_guess(self, guess: Values, amounts: Values) -> Iterator[Values]:
        """Yield upper bounds of the form guess + correction, where the correction solves for the residual."""
        for bound in self._transient.upper_bounds(self._transient.residual(amounts, guess)):
            yield guess | {node: guess.get(node, ZERO) + x for node, x in bound.items()}

    def _bounds_on_gain(self, amounts: Values) -> Iterator[Candidate]:
        """Yield ever tighter bounds on a long-run average, each with its bias.

        By the renewal-reward theorem, the gain g of a recurrent class is the expected total of a cycle from
        its first node, divided by the cycle's expected length. The bias h is the expected total of a − g
        until that node is reached. For any h, however inexact, max(a + Qh − h) over the class bounds its
        gain.
        """
        between = self._system(self.recurrent - {members[0] for members in self.classes}, ONE)
        totals, times = between.solutions(amounts), between.solutions(dict.fromkeys(between.nodes, ONE))
        total = time = exact_vector({})
        for rounds, (next_total, next_time) in enumerate(itertools.zip_longest(totals, times), 1):
            total, time = (
                exact_vector(next_total[0]) if next_total else total,
                exact_vector(next_time[0]) if next_time else time,
            )
            is_exact = not any(any(found[1].values()) for found in (next_total, next_time) if found)
            digits, bias, gains = 15 * rounds + 3, Values(), Values()
            for anchor, *others in self.classes:
                mix = self.mixes[anchor]
                cycle_length = 1 + mean_drift(anchor, mix, time)
                gain = (amounts[anchor] + mean_drift(anchor, mix, total)) / cycle_length
                gain = gain if is_exact else rounded(gain, digits)
                bias |= {node: total[node] - gain * time[node] for node in others}
            h = exact_vector(bias)
            for members in self.classes:
                gain = max(amounts[node] + mean_drift(node, self.mixes[node], h) for node in members)
                bound_digits = digits + 100 if is_exact else digits
                gains |= dict.fromkeys(members, rounded(gain, bound_digits, +1))
            bounds: Iterable[Values] = self._correct_guess(gains, {})
            if not is_exact:  # refine the transient nodes only as far as the recurrent ones
                bounds = list(itertools.islice(bounds, rounds))[-1:]
            yield from ((b, bias) for b in bounds)
