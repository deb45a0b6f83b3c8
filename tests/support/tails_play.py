"""What the tail of a total means, and what a policy that counts achieves. It shares no code with the product.

A model is as in `general_play`, and each action also lists its `outcomes`. Its own amounts are their means.
The further measures are ("chance", Bound), ("within", (set, Bounds)) and ("cvar", (name, share)).
"""

import math
import operator
from collections import defaultdict
from fractions import Fraction
from typing import NamedTuple

from support.general_play import RISK, Figure, amount, members, occupation, start_of, terminal

COMPARISONS = {">": operator.gt, ">=": operator.ge, "<": operator.lt, "<=": operator.le}
MOST_PLAYED = 4000  # nodes of a policy's chain


class TooLargeError(Exception):
    """Exact arithmetic would take too long."""


class Outcome(NamedTuple):
    state: str
    probability: Fraction
    amounts: dict  # the whole step's, by name


class Bound(NamedTuple):
    name: str
    sense: str
    level: Fraction

    def holds(self, total):
        return COMPARISONS[self.sense](total, self.level)


class Count(NamedTuple):
    """A running total, which is infinite once it is above `top`."""

    name: str
    top: Fraction
    rounding: tuple = ()  # (math.ceil or math.floor, the grid)

    def add(self, total, step):
        if self.rounding:
            direction, grid = self.rounding
            step = direction(step / grid) * grid
        return total + step if total + step <= self.top else math.inf


class Memory(NamedTuple):
    totals: tuple
    seen: frozenset


def event_of(measure):
    """(set, bounds) for a measure that is the probability of entering a set, and None for any other."""
    kind, subject = measure
    return subject if kind == "within" else (subject, ()) if kind in ("reach", "risk") else None


def bounds_of(measure):
    kind, subject = measure
    return (subject,) if kind == "chance" else subject[1] if kind == "within" else ()


def highest_levels(bounds):
    return {b.name: max(other.level for other in bounds if other.name == b.name) for b in bounds}


class Recorder:
    """Keeps some totals along a run, and the events that have happened."""

    def __init__(self, model, counts, events):
        self.counts, self.place = counts, {count.name: i for i, count in enumerate(counts)}
        self.events = {event: members(model, event[0]) for event in events}

    @classmethod
    def of(cls, model, measures, also=()):
        """The recorder that decides these measures, and `also` these bounds."""
        levels = highest_levels([*also, *(bound for measure in measures for bound in bounds_of(measure))])
        counts = [Count(name, top) for name, top in levels.items()]
        return cls(model, counts, filter(None, map(event_of, measures)))

    def total(self, memory, name):
        return memory.totals[self.place[name]]

    def first(self, state):
        return self._entering(state, (0,) * len(self.counts), frozenset())

    def after(self, memory, outcome):
        pairs = zip(self.counts, memory.totals, strict=True)
        totals = tuple(count.add(total, outcome.amounts[count.name]) for count, total in pairs)
        return self._entering(outcome.state, totals, memory.seen)

    def _entering(self, state, totals, seen):
        happen = (
            event
            for event, inside in self.events.items()
            if state in inside and all(bound.holds(totals[self.place[bound.name]]) for bound in event[1])
        )
        return Memory(totals, seen.union(happen))


class Policy(NamedTuple):
    """`choose(state, step, memory, phase)` gives [(action, share, next phase)], from its own recorder."""

    choose: object
    recorder: Recorder
    last_step: int = 0


class Node(NamedTuple):
    state: str
    step: int
    phase: str
    known: Memory  # what the policy remembers
    true: Memory  # what the measure depends on


class Chain:
    """The Markov chain of a policy, paired with what one more recorder keeps."""

    def __init__(self, model, horizon, policy, recorder):
        self.model, self.recorder, self.actions, self.moves = model, recorder, {}, {}
        start = {
            Node(i, 0, "transient", policy.recorder.first(i), recorder.first(i)): p
            for i, p in start_of(model).items()
        }
        nodes, found = list(start), set(start)
        for node in nodes:
            ended = node.state not in model["states"] or node.step == horizon
            choices = [] if ended else policy.choose(node.state, node.step, node.known, node.phase)
            self.actions[node] = [(model["states"][node.state][name], share) for name, share, _ in choices]
            self.moves[node] = row = {None: Fraction(1)} if ended else {}
            later = min(node.step + 1, horizon or policy.last_step)
            for name, share, phase in choices:
                for outcome in model["states"][node.state][name]["outcomes"]:
                    memories = policy.recorder.after(node.known, outcome), recorder.after(node.true, outcome)
                    successor = Node(outcome.state, later, phase, *memories)
                    row[successor] = row.get(successor, 0) + share * outcome.probability
                    if successor not in found:
                        found.add(successor)
                        nodes.append(successor)
            if len(nodes) > MOST_PLAYED:
                raise TooLargeError
        self.visits, self.long_run = occupation(self.moves, start)
        self.fates = {i: x for i, x in self.visits.items() if not self.actions[i]} | self.long_run

    def amounts(self, node, measure):
        if not self.actions[node]:
            return [terminal(self.model, node.state, measure)]
        return [share * amount(self.model, action, measure) for action, share in self.actions[node]]

    def distribution(self, name):
        """{total: probability}. All that the recorder has stopped counting is at infinity."""
        masses = defaultdict(int)
        for node, p in self.fates.items():
            last = 0 if self.actions[node] else terminal(self.model, node.state, ("total", name))
            masses[self.recorder.total(node.true, name) + last] += p
        return masses

    def growing(self, name):
        """The probability that the total grows for ever."""
        nodes = {i for i in self.long_run if any(self.amounts(i, ("total", name)))}
        while new := {j for i in nodes for j in self.moves[i]} - nodes:
            nodes |= new
        return sum(self.long_run[i] for i in nodes)


class Play:
    """The exact figures of one policy. `general_judging` can judge it like its own Play."""

    def __init__(self, model, horizon, policy):
        self.model, self.horizon, self.policy, self._figures = model, horizon, policy, {}
        self.plain = self._chain([])
        self.stops = not self.plain.long_run

    def _chain(self, measures, also=()):
        return Chain(self.model, self.horizon, self.policy, Recorder.of(self.model, measures, also))

    def distribution(self, name, top):
        """{total: probability}, for the totals up to `top`."""
        masses = self._chain([], [Bound(name, "<=", top)]).distribution(name)
        return {total: masses[total] for total in sorted(masses) if total <= top}

    def figure(self, measure):
        """None for a total that never ends."""
        if measure not in self._figures:
            self._figures[measure] = self._figure(("reach", "forbidden") if measure == RISK else measure)
        return self._figures[measure]

    def _figure(self, measure):
        kind, subject = measure
        if kind == "cvar":
            return self._cvar(*subject)
        if kind == "chance":
            masses = self._chain([measure]).distribution(subject.name)
            value = sum(p for total, p in masses.items() if subject.holds(total))
            return Figure(value, certain=value == 1)
        if event := event_of(measure):
            value = sum(p for node, p in self._chain([measure]).fates.items() if event in node.true.seen)
            return Figure(value, certain=value == 1)
        if kind == "total" and self.plain.growing(subject):
            return None
        weights = self.plain.long_run if kind == "average" else self.plain.visits
        terms = [x * a for node, x in weights.items() for a in self.plain.amounts(node, measure)]
        gains, losses = (sum(x for x in terms if sign * x > 0) for sign in (1, -1))
        return Figure(gains + losses, gains - losses if gains and losses else 0)

    def _cvar(self, name, share):
        """The mean, less what the lowest 1 − share of the runs add to it, over the share."""
        if (mean := self.figure(("total", name))) is None:
            return None
        top = mean.value
        while sum((masses := self.distribution(name, top)).values()) < 1 - share:
            top *= Fraction(3, 2)
        left, lowest = 1 - share, 0
        for total, p in masses.items():
            lowest, left = lowest + total * min(p, left), left - min(p, left)
        return Figure((mean.value - lowest) / share)


def pure_figures(model, question, most=40):
    """The question's measures under up to `most` policies that are pure given the step and the totals."""
    counts = Recorder.of(model, question.measures).counts
    recorder, partial, found = Recorder(model, counts, ()), [{}], set()
    while partial and most:
        chosen = partial.pop()

        def choose(state, step, memory, phase, chosen=chosen):
            totals = (min(total, count.top) for total, count in zip(memory.totals, counts, strict=True))
            return [(chosen[state, step, *totals], 1, phase)]

        try:
            play = Play(model, question.horizon, Policy(choose, recorder))
        except KeyError as missing:
            key = missing.args[0]
            partial += [chosen | {key: name} for name in model["states"][key[0]]]
            continue
        most -= 1
        figures = [play.figure(measure) for measure in question.measures]
        if None not in figures and (play.stops or not question.must_stop(model)):
            found.add(tuple(figure.value for figure in figures))
    return sorted(found)
