"""Check a certificate of safedp-opt in exact arithmetic.

    python verifier.py MODEL.json CERTIFICATE.json

The exit status is 0 if the claim is proven, 1 if it is not, and 2 if a file is malformed. This file needs
only the standard library, and solves nothing: it checks inequalities that each look one step ahead.
docs/certificate-format.md describes the format. The parts below are meant to be read in order:

    1. Numbers and files
    2. The model
    3. The question, and the product of the model with the memory that the question needs
    4. Evidence for a policy: it counts, and each of its measures is at most some number
    5. Evidence against all policies: feasible points of the dual linear program
    6. The claim, and the report of what is proven

Notation. A *measure* is the objective or the left side of a constraint. A measure that is maximised or
bounded from below is negated, so that less is always better. A *node* is a state of the product, and a
*move* is an action at a node. X(t) is the node after t steps. For a vector x by node, Qx is the expectation
of x after one step, times the discount; x is zero once the run has ended. c is what a step adds to a total
or a probability, and a is what it adds to an average. K and L are the probabilities that a step ends in a
forbidden state and in a target.

Policies may randomise and may use their whole history. With a horizon or a discount, all of them *count*.
Otherwise a policy counts if, within a finite expected number of steps, its run stops or *settles*. A run has
settled once it takes only *quiet* moves; `Question.is_quiet` says which those are.

A model may give each probability as an interval, within which nature picks a distribution anew at every step.
Part 4 then takes each inequality at its worst distribution, and part 5 takes one model that the certificate
names: a policy that is feasible in every model is feasible in that one.

Part 5 is weak duality for the linear programs of constrained MDPs (Altman, Constrained Markov Decision
Processes), with the multichain program of Hordijk and Kallenberg for averages.
"""

import gc
import json
import math
import re
import sys
import unicodedata
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from decimal import ROUND_CEILING, Context
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

ZERO = Fraction(0)
ONE = Fraction(1)

TOLERANCE = Fraction(1, 10**9)
"""A policy may exceed a limit by this share of it."""
NEGLIGIBLE = Fraction(1, 10**12)
"""This share of the objective's smallest amount is an acceptable gap, even where the optimum is zero."""
POWER_DENOMINATOR = 2**400
"""The powers of a discount are rounded, down and up, to multiples of one over this."""

# A file that needs more than this is refused, since it would exhaust the time or the memory.
MOST_STEPS = 10**6
MOST_MOVES = 5 * 10**6
MOST_BITS = 13_000


# 1. Numbers and files ---------------------------------------------------------------------------------------


class Refuted(Exception):
    """The certificate does not prove its claim on this model. The claim itself may still be true."""


class NotPlain(ValueError):
    """The model's file has a part whose meaning depends on a convention of safedp-opt's own reader."""


MALFORMED = (ValueError, TypeError, LookupError, AttributeError, ArithmeticError, RecursionError, OSError)
"""What a file raises that is no model or no certificate."""

NUMBER = re.compile(
    r"""[+-]? (
        \d{1,4000} / [1-9]\d{0,3999}                                 # a fraction
      | (?=\.?\d) \d{0,999} (\.\d{0,999})? ([eE][+-]?\d{1,3})?       # or a decimal
    )""",
    re.VERBOSE | re.ASCII,
)


def load(path: Path) -> Any:
    """Read JSON. Numbers stay text, so that none is rounded, and a repeated key is refused."""

    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        table = dict(pairs)
        if len(table) < len(pairs):
            raise ValueError("a key is repeated")
        return table

    return json.loads(path.read_bytes(), parse_int=str, parse_float=str, object_pairs_hook=without_repeats)


def number(text: str) -> Fraction:
    """A number of the certificate is exactly what its text says."""
    if not NUMBER.fullmatch(text):
        raise ValueError(f"{text[:40]!r} is no number, or has too many digits")
    return Fraction(text)


def double(value: str | float) -> float:
    """A number of the model is the double that is nearest to its text, such as 0.05, 1/20 or 5%."""
    if isinstance(value, float):
        return value
    if "/" not in value and NUMBER.fullmatch(value):
        return float(value)
    numerator, _, denominator = value.replace("%", "/100").partition("/")
    return float(number(numerator.strip()) / number(denominator.strip() or "1"))


def plain_double(value: str | float, what: str) -> float:
    """For a number of which 5% might mean 5, or a rate, as well as 0.05."""
    if isinstance(value, str) and "%" in value:
        raise NotPlain(f"{what} is written as a percentage")
    return double(value)


def step_count(text: str | None) -> int | None:
    if text is None:
        return None
    steps = number(text)
    if steps.denominator != 1 or not 1 <= steps <= MOST_STEPS:
        raise ValueError(f"a number of steps must be a whole number from 1 to {MOST_STEPS}")
    return int(steps)


def one_of(value: Any, *allowed: Any) -> Any:
    if value not in allowed:
        raise ValueError(f"{str(value)[:40]!r} is none of {allowed}")
    return value


def listed(names: Any) -> list[Any]:
    """A list of names, which a file may also give as one name or as null."""
    if names is None:
        return []
    if isinstance(names, str):
        return [names]
    if not isinstance(names, list):
        raise ValueError(f"{str(names)[:40]!r} is neither a name nor a list of names")
    return names


def refuse_unknown_keys(table: dict[str, Any], known: Collection[str]) -> None:
    """A key that was passed over would let the file seem to ask something else than what is proven."""
    for key in table:
        if key not in known:
            raise ValueError(f"the question has the key {key[:40]!r} where the format has none")


def rounded_up(x: Fraction, sign: int = 1) -> str:
    """The text of sign times x, after x is rounded up. So an upper bound is still one as it is printed."""
    rounded = Context(13, ROUND_CEILING).divide(x.numerator, x.denominator)
    signed = (sign * rounded + 0).normalize()  # adding 0 turns -0 into 0
    if -7 < signed.adjusted() < 15:
        return f"{signed:f}"
    return f"{signed:e}"


def require_at_most(
    left: Fraction, right: Fraction, inequality: str, node: str | None = None, action: str | None = None
) -> None:
    """Refute the certificate unless left <= right."""
    if left.numerator * right.denominator <= right.numerator * left.denominator:  # faster than Fraction's <=
        return
    place = ""
    if node is not None:
        place += f" at {node!r}"
    if action is not None:
        place += f", action {action!r}"
    raise Refuted(f"{inequality} fails{place}, by {rounded_up(left - right)}")


# 2. The model -----------------------------------------------------------------------------------------------

Start = dict[str, Fraction]
"""The probability of starting in each state."""


class Interval(NamedTuple):
    low: Fraction
    high: Fraction


def worst_distribution(intervals: list[Interval], scores: list[Fraction]) -> list[Fraction]:
    """The distribution of highest mean score: the lower ends, and the rest to the highest scores first."""
    chances = [interval.low for interval in intervals]
    left = 1 - exact_sum(chances)
    for j in sorted(range(len(scores)), key=scores.__getitem__, reverse=True):
        added = min(left, intervals[j].high - intervals[j].low)
        chances[j] += added
        left -= added
    return chances


def in_proportion(chances: dict[str, Fraction]) -> dict[str, int]:
    """Positive integers in proportion to the chances that are not zero."""
    common = math.lcm(*(p.denominator for p in chances.values()))
    return {state: int(p * common) for state, p in chances.items() if p != 0}


class Model:
    """An MDP from its JSON. A run stops in a target or a forbidden state; the other states are *running*."""

    def __init__(self, file: Any) -> None:
        if file.get("format") is not None:
            one_of(double(file["format"]), 1, 2, 3)
        if "observations" in file or "means" in file:
            raise NotPlain("it has observations, or only the means of some amounts")
        self.target = set(listed(file.get("target")))
        self.forbidden = set(listed(file.get("forbidden")))
        self.sets = {name: set(listed(states)) for name, states in (file.get("sets") or {}).items()}
        self.sets |= {"target": self.target, "forbidden": self.forbidden}

        stopping = self.target | self.forbidden
        self.running = {state: own for state, own in file["states"].items() if state not in stopping}
        """The actions of each running state, as the file has them."""
        self.states = stopping | set(self.running)
        if not all(self.running.values()):
            raise ValueError("a state of the model has no action, and is neither target nor forbidden")

        rows = [action["next"] for own in self.running.values() for action in own.values()]
        if any(isinstance(row, list) for row in rows):
            raise NotPlain("an action lists its outcomes")
        self.has_intervals = any(isinstance(p, list) for row in rows for p in row.values())

        self.discount = ONE
        if file.get("discount") is not None:
            self.discount = Fraction(plain_double(file["discount"], "the discount"))
        if not 0 <= self.discount <= 1:
            raise ValueError("the model's discount is not from 0 to 1")

        self.start = self._read_start(file.get("start"))
        self.terminal_costs = self._read_terminal_costs(file.get("terminal_cost") or {})
        self._require_one_spelling(file["states"])
        if file.get("terminal_cost") is None:
            for state in sorted(stopping & file["states"].keys()):
                self._require_no_amounts(state, file["states"][state])

    def _require_one_spelling(self, entries: dict[str, Any]) -> None:
        """Names are compared letter by letter here, but safedp-opt may take two spellings for one name."""
        for name, members in self.sets.items():
            if not members <= self.states:
                raise NotPlain(f"the set {name!r} names {min(members - self.states)!r}, which is no state")
        resources = [
            action.get("resources") or {} for own in self.running.values() for action in own.values()
        ]
        refuse_two_spellings(self.states, [entries])
        refuse_two_spellings({name for amounts in resources for name in amounts}, resources)
        refuse_two_spellings(self.sets, [])

    @staticmethod
    def _require_no_amounts(state: str, actions: dict[str, Any]) -> None:
        for action in actions.values():
            if any(amount != 0 for name, amount in amounts_of(action).items() if name is not None):
                raise NotPlain(f"the run stops in {state!r}, and the amounts there might be meant to be paid")

    def _read_start(self, given: Any) -> Start:
        """A list of states is the uniform distribution on them. The default is all running states."""
        if given is None:
            given = list(self.running or self.states)
        if not isinstance(given, dict):
            given = dict.fromkeys(listed(given), 1.0)
        weights = self.weights(given)
        total = sum(weights.values())
        return {state: Fraction(weight, total) for state, weight in weights.items()}

    def _read_terminal_costs(self, given: dict[str, Any]) -> dict[str, Fraction]:
        """Each key is a state or a set. A state's own entry overrides that of a set."""
        by_state = {}
        by_set: dict[str, set[Fraction]] = {}
        for name, cost in given.items():
            if name in self.states:
                by_state[name] = Fraction(double(cost))
            else:
                for state in self.sets[name]:
                    by_set.setdefault(state, set()).add(Fraction(double(cost)))
        for state, costs in by_set.items():
            if state not in by_state and len(costs) > 1:
                raise NotPlain(f"{state!r} is in two sets whose terminal costs differ")
        return {state: min(costs) for state, costs in by_set.items()} | by_state

    def weights(self, probabilities: dict[str, Any]) -> dict[str, int]:
        """Positive integers in exact proportion to the doubles. Divided by their sum, they add up to 1."""
        ratios = {state: double(p).as_integer_ratio() for state, p in probabilities.items()}
        common = max(denominator for _, denominator in ratios.values())  # all are powers of 2
        weights = {
            state: numerator * (common // denominator)
            for state, (numerator, denominator) in ratios.items()
            if numerator != 0
        }
        if not weights or min(weights.values()) < 0 or not weights.keys() <= self.states:
            raise ValueError("a row of the model is no distribution on its states")
        return weights

    def intervals(self, probabilities: dict[str, Any]) -> dict[str, Interval]:
        """The possible successors in a row of an interval model.

        An end is the shortest decimal that gives its double, so that upper ends of 0.3 and 0.7 add up to
        exactly 1. Lower ends that reach 1, and upper ends that only just do, are the row's one distribution.
        """
        row = {}
        for state, given in probabilities.items():
            low, high = (
                Fraction(repr(double(end))) for end in (given if isinstance(given, list) else [given] * 2)
            )
            if not 0 <= low <= high or state not in self.states:
                raise ValueError("an interval of the model is empty, or leads to no state")
            row[state] = Interval(low, high)
        least, most = sum(low for low, _ in row.values()), sum(high for _, high in row.values())
        if least >= 1:
            row = {state: Interval(low / least, low / least) for state, (low, _) in row.items()}
        elif most <= 1:
            row = {state: Interval(high / most, high / most) for state, (_, high) in row.items()}
        return {state: interval for state, interval in row.items() if interval.high > 0}

    def members(self, names: list[str]) -> frozenset[str]:
        """The union of these sets and single states. A name that is both means the set."""
        states: set[str] = set()
        for name in names:
            if name in self.sets:
                states |= self.sets[name]
            elif name in self.states:
                states.add(name)
            else:
                raise Refuted(f"the model has no set {name!r}")
        return frozenset(states)

    def has_amounts(self, name: str | None) -> bool:
        return any(name in amounts_of(action) for own in self.running.values() for action in own.values())


def refuse_two_spellings(names: Iterable[str], tables: list[dict[str, Any]]) -> None:
    """Two names that look alike in Unicode are surely different only if one of the tables has both."""
    spellings: dict[str, list[str]] = {}
    for name in names:
        visible = name if name.isascii() else "".join(c for c in name if unicodedata.category(c) != "Cf")
        spellings.setdefault(unicodedata.normalize("NFKC", visible), []).append(name)
    for alike in spellings.values():
        if len(alike) > 1 and not any(table.keys() >= set(alike) for table in tables):
            raise NotPlain(f"{sorted(alike)!a} might be spellings of one name")


def amounts_of(action: Any) -> dict[str | None, float]:
    """What one use of an action adds, by name. The name None counts the steps."""
    amounts: dict[str | None, float] = {None: 1.0}
    resources = action.get("resources") or {}
    if resources.keys() >= {"cost", "original_cost"} or ("reward" in resources and "reward" in action):
        raise NotPlain("an action has two amounts for the name 'reward' or 'original_cost'")
    for name, amount in resources.items():
        if name == "cost":  # the name is taken by the action's own cost
            name = "original_cost"
        amounts[name] = plain_double(amount, "a resource")
    if "reward" in action:
        amounts["reward"] = double(action["reward"])
        amounts["cost"] = -amounts["reward"]
    if "cost" in action:
        amounts["cost"] = double(action["cost"])
    return amounts


# 3. The question, and the product of the model with its memory ----------------------------------------------


class Measure:
    """The objective, or the left side of a constraint, signed so that less is better.

    total     the expected sum of some amounts, discounted with the model; `cost` includes terminal costs
    average   the expected amount per step in the long run, which is zero after stopping; never discounted
    reach     the probability of ever being in a set, or with `missed` of never being there; never discounted
    risk      the probability of stopping in a forbidden state, discounted with the model

    If the means over the first n steps do not converge, the average is the limit superior of the signed ones.
    All but an average are a constant of the start, plus the expected sum of an amount for each move.
    """

    KEYS = ("criterion", "of", "sense", "until", "within", "missed")

    def __init__(self, model: Model, part: Any, sign: int, horizon: int | None) -> None:
        self.model = model
        self.sign = sign
        self.criterion = one_of(part["criterion"], "total", "average", "reach", "risk")
        self.is_probability = self.criterion in ("reach", "risk")
        self.discount = model.discount if self.criterion in ("total", "risk") else ONE

        self.missed = one_of(part.get("missed", False), False, True)
        if self.missed and self.criterion != "reach":
            raise ValueError("only a measure of reach can be missed")

        if self.criterion == "risk":
            self.of = one_of(listed(part.get("of", "forbidden")), ["forbidden"])
        else:
            self.of = listed(part["of"])
        self.goal: frozenset[str] = frozenset()
        """For a probability: the states whose entry it counts."""
        if self.is_probability:
            self.goal = model.members(self.of)
        elif model.running:
            for name in self.of:
                if not model.has_amounts(name):
                    raise Refuted(f"the model has no amounts named {name!r}")

        self.until = listed(part.get("until"))
        self.ending_states = model.members(self.until)
        """The step that first enters one of these states is the last that the measure counts."""
        if self.criterion == "reach":
            self.ending_states |= self.goal

        self.within = step_count(part.get("within"))
        self.step_limit = min((n for n in (self.within, horizon) if n is not None), default=None)
        """The number of steps that the measure counts, if that is limited."""
        if self.criterion == "average" and (self.until or self.step_limit is not None):
            raise ValueError("an average cannot have a horizon, until or within")

        self.terminal_costs: dict[str, Fraction] = {}
        if self.criterion == "total" and "cost" in self.of:
            times = self.of.count("cost")
            self.terminal_costs = {state: times * cost for state, cost in model.terminal_costs.items()}

        self.name = self._describe()

    def _describe(self) -> str:
        """All that the certificate says about the measure, but for its sense."""
        terms = ["1 a step" if name is None else repr(name) for name in self.of]
        name = f"{self.criterion}({' + '.join(terms)})"
        if self.discount < 1:
            name = f"discounted {name}"
        elif self.model.discount < 1:
            name = f"undiscounted {name}"
        if self.until:
            name += f" until {' or '.join(map(repr, self.until))}"
        if self.within is not None:
            name += f" within {with_noun(self.within, 'step')}"
        if self.missed:
            name = f"1 - {name}"
        return name

    def initial_amount(self, start: Start) -> Fraction:
        """What the measure has before the first step."""
        total = ZERO
        for state, probability in start.items():
            if self.is_probability:
                if (state in self.goal) != self.missed:
                    total += probability
            elif state not in self.model.running:
                total += probability * self.terminal_costs.get(state, ZERO)
        return self.sign * total

    def step_amount(self, step: int, amounts: dict[str | None, float], weights: dict[str, int]) -> Fraction:
        """What an action adds in expectation, if the measure has not ended. `weights` is its row."""
        if self.is_probability:
            entering = sum(weight for state, weight in weights.items() if state in self.goal)
            if entering == 0:
                return ZERO
            amount = Fraction(entering, sum(weights.values()))
            if self.missed:
                amount = -amount
        else:
            amount = exact_sum([Fraction(amounts.get(name, 0)) for name in self.of])
            if self.terminal_costs:
                amount += self.discount * self._expected_terminal_cost(step, weights)
        return amount if self.sign > 0 else -amount

    def _expected_terminal_cost(self, step: int, weights: dict[str, int]) -> Fraction:
        """It is paid where the run stops, and wherever the run is after the measure's last step."""
        is_last_step = step + 1 == self.step_limit
        total = ZERO
        for state, weight in weights.items():
            if state in self.terminal_costs and (is_last_step or state not in self.model.running):
                total += weight * self.terminal_costs[state]
        return total / sum(weights.values())


def exact_sum(terms: list[Fraction]) -> Fraction:
    """As `sum`, without the slow addition of zero to a single term."""
    if not terms:
        return ZERO
    return sum(terms[1:], terms[0])


class Node(NamedTuple):
    """A running state, with the memory that the measures need."""

    state: str
    step: int
    """The number of steps taken. The count stops at `Question.last_step`."""
    seen: int
    """A bit for each of `Question.sets` that the run has entered, the present state included."""
    second_phase: bool
    """One more bit of memory, which a policy may set once, so as to act differently from then on.

    A certificate calls the two phases "transient" and "settled". These are only names: no amount depends on
    the phase, and whether a run has really settled is decided by `check_expected_steps` alone.
    """


class Outcome(NamedTuple):
    """One successor of a move in an interval model."""

    state: str
    node: str | None
    """None if the run ends."""
    interval: Interval
    amounts: list[Fraction]


class Move(NamedTuple):
    """An action at a node. It leads to node j with probability weights[j] / denominator, or ends the run."""

    weights: dict[str, int]
    denominator: int
    amounts: list[Fraction]
    """By measure: c for a total or a probability, and a for an average."""
    to_forbidden: int
    """K times the denominator."""
    to_target: int
    """L times the denominator."""
    is_quiet: bool
    outcomes: tuple[Outcome, ...] = ()
    """Present while nature has a choice. Then `weights` only tell which nodes can follow."""


class Vector:
    """A number for each node, which is zero where the table gives none."""

    def __init__(self, table: Any, read: Callable[[Any], Fraction] = number) -> None:
        self.values = {node: read(x) for node, x in table.items()}
        # Sums of integers over one common denominator are much faster than sums of fractions.
        self._denominator = 1
        for denominator in {x.denominator for x in self.values.values()}:
            self._denominator = math.lcm(self._denominator, denominator)
            if self._denominator.bit_length() > MOST_BITS:
                raise ValueError("a vector needs too many digits")
        self._numerators = {
            node: x.numerator * (self._denominator // x.denominator) for node, x in self.values.items()
        }

    def __getitem__(self, node: str) -> Fraction:
        return self.values.get(node, ZERO)

    def drift(self, node: str, move: Move, discount: Fraction = ONE) -> Fraction:
        """Qx - x: the discounted expectation after the move, less the value before it."""
        x = self._numerators
        after = discount.numerator * sum([weight * x.get(j, 0) for j, weight in move.weights.items()])
        scale = discount.denominator * move.denominator
        before = scale * x.get(node, 0)
        if after == before:
            return ZERO
        return Fraction(after - before, scale * self._denominator)


class UpperBounds(NamedTuple):
    """An upper bound on each signed measure, and the q of K <= qL if the question has one.

    They are either the limits that a question asks for, or the bounds that a policy is proven to meet.
    """

    values: list[Fraction]
    relative: Fraction | None


Label = TypeVar("Label")


class Question:
    """A question on a model, and the product MDP that it induces.

    The nodes and moves are built here on demand, from the model alone. A certificate only refers to them by
    name, so it cannot misstate what a run remembers or what a move adds.
    """

    KEYS = (
        *("objective", "constraints", "runs", "horizon", "relative", "safe_from"),
        *("deterministic", "gap", "steps", "property"),
    )

    def __init__(self, model: Model, asked: Any, nature: Any = None) -> None:
        """`nature` fixes an interval model: it has a distribution by node or else by state, and by action."""
        refuse_unknown_keys(asked, self.KEYS)
        self.model = model
        self.nature = nature
        self.horizon = step_count(asked.get("horizon"))
        self.runs = one_of(asked["runs"], "stop", "may run forever", "may earn forever")
        self.is_deterministic = one_of(asked.get("deterministic", False), False, True)
        self.measures, self.limits = self._read_measures(asked)
        """The objective comes first. It has no limit, and its entry in `limits` is zero."""
        self.safe_from = self._read_safe_from(asked)
        if model.has_intervals and (
            "relative" in asked or any(m.criterion == "average" for m in self.measures)
        ):
            raise Refuted("within intervals, averages and relative safety are not checked")

        self.gamma = max(measure.discount for measure in self.measures)
        """The discount in Q: that of the model if it applies to every measure, and otherwise 1."""
        self.has_mixed_discounts = any(measure.discount < self.gamma for measure in self.measures)
        if self.runs == "stop" and self.horizon is None and model.discount < self.gamma:
            # With a horizon, or with a discount in Q, every policy counts whatever `runs` says.
            raise Refuted("with a discount every policy counts, but the question counts only those that stop")

        self.last_step = self._last_step(step_count(asked.get("steps")))
        if self.last_step * sum(len(actions) for actions in model.running.values()) > MOST_MOVES:
            raise ValueError("the question has too many moves")
        self.powers: list[tuple[int, int]] = []
        if self.has_mixed_discounts:
            self.powers = enclosed_powers(model.discount, self.last_step)

        self.sets = list(dict.fromkeys(m.ending_states for m in self.measures if m.ending_states))
        """The sets that end a measure, and so have a bit in `Node.seen`."""
        self._bits = [1 << self.sets.index(m.ending_states) if m.ending_states else 0 for m in self.measures]

        self.nodes: dict[str, Node] = {}
        self.moves: dict[tuple[str, str, bool], Move] = {}

    def _read_measures(self, asked: Any) -> tuple[list[Measure], UpperBounds]:
        objective = asked["objective"]
        refuse_unknown_keys(objective, Measure.KEYS)
        sign = 1 if one_of(objective["sense"], "minimize", "maximize") == "minimize" else -1
        measures = [Measure(self.model, objective, sign, self.horizon)]
        limits = [ZERO]
        for constraint in asked["constraints"]:
            refuse_unknown_keys(constraint, (*Measure.KEYS, "limit"))
            sign = 1 if one_of(constraint["sense"], "<=", ">=") == "<=" else -1
            measures.append(Measure(self.model, constraint, sign, self.horizon))
            limits.append(sign * number(constraint["limit"]))
        relative = number(asked["relative"]) if "relative" in asked else None
        return measures, UpperBounds(limits, relative)

    def _read_safe_from(self, asked: Any) -> dict[str, None]:
        """The further states from which a policy must count, and meet K <= qL and the limits on `risk`."""
        states = dict.fromkeys(listed(asked.get("safe_from")))
        if not states.keys() <= self.model.states:
            raise Refuted("the model lacks a state of safe_from")
        has_risk_limit = any(measure.criterion == "risk" for measure in self.measures[1:])
        if states and not has_risk_limit and self.limits.relative is None:
            raise ValueError("safe_from needs a relative bound, or a limit whose criterion is risk")
        return states

    def _last_step(self, discounted_steps: int | None) -> int:
        """The count of steps must reach every step at which something changes. It stays at 0 if none does."""
        needed = [self.horizon, *(measure.step_limit for measure in self.measures)]
        if self.has_mixed_discounts:
            needed.append(discounted_steps or 1)
        return max((steps for steps in needed if steps is not None), default=0)

    def holds_from_each_state(self, index: int) -> bool:
        """Whether this measure is limited from each state of `safe_from`, instead of from the start."""
        return bool(self.safe_from) and index > 0 and self.measures[index].criterion == "risk"

    def node(self, state: str, step: int = 0, seen: int = 0, second_phase: bool = False) -> str:
        """The name of the node at which a run arrives. By default, the run begins there.

        All names of one question have the same suffixes, so different nodes have different names.
        """
        for bit, members in enumerate(self.sets):
            if state in members:
                seen |= 1 << bit
        name = state
        if self.last_step > 0:
            name += f" | step {step}"
        if self.sets:
            name += f" | seen {seen}"
        if self.runs == "stop":
            second_phase = False
        else:
            name += " | settled" if second_phase else " | transient"
        if name not in self.nodes:
            self.nodes[name] = Node(state, step, seen, second_phase)
        return name

    def is_open(self, index: int, node: str) -> bool:
        """Whether this measure still counts the step that is taken at the node."""
        _, step, seen, _ = self.nodes[node]
        step_limit = self.measures[index].step_limit
        has_seen_its_end = seen & self._bits[index] != 0
        return not has_seen_its_end and (step_limit is None or step < step_limit)

    def is_quiet(self, amounts: list[Fraction]) -> bool:
        """Whether a policy that counts may take a move with these amounts for ever.

        No move is quiet if runs must stop. Otherwise the move must add nothing to any undiscounted sum, or,
        if runs may earn forever, nothing that makes one worse.
        """
        if self.runs == "stop":
            return False
        for measure, amount in zip(self.measures, amounts, strict=True):
            if amount == 0 or measure.criterion == "average" or measure.discount < 1:
                continue
            if amount > 0 or self.runs != "may earn forever":
                return False
        return True

    def move(self, node: str, action: str, second_phase: bool = False) -> Move:
        """The move that takes this action, and leads to nodes of the first phase or of the second."""
        key = (node, action, second_phase)
        if key not in self.moves:
            if len(self.moves) > MOST_MOVES:
                raise ValueError("the question has too many moves")
            self.moves[key] = self._build_move(node, action, second_phase)
        return self.moves[key]

    def _build_move(self, node: str, action: str, second_phase: bool) -> Move:
        model = self.model
        state = self.nodes[node].state
        if action not in model.running[state]:
            raise Refuted(f"state {state!r} has no action {action!r}")
        named_amounts = amounts_of(model.running[state][action])

        def move_by(row: dict[str, int]) -> Move:
            return self._move_by(node, named_amounts, row, second_phase)

        if not model.has_intervals:
            return move_by(model.weights(model.running[state][action]["next"]))
        intervals = model.intervals(model.running[state][action]["next"])
        if self.nature is not None:
            return move_by(self._natures_row(node, action, intervals))
        certain = {successor: move_by({successor: 1}) for successor in intervals}
        outcomes = tuple(
            Outcome(successor, next(iter(move.weights), None), intervals[successor], move.amounts)
            for successor, move in certain.items()
        )
        is_quiet = all(move.is_quiet for move in certain.values())
        return move_by(dict.fromkeys(intervals, 1))._replace(is_quiet=is_quiet, outcomes=outcomes)

    def _natures_row(self, node: str, action: str, intervals: dict[str, Interval]) -> dict[str, int]:
        given = self.nature[node if node in self.nature else self.nodes[node].state][action]
        chances = {state: number(p) for state, p in given.items()}
        is_within = all(low <= chances.get(state, ZERO) <= high for state, (low, high) in intervals.items())
        if not is_within or not chances.keys() <= intervals.keys() or sum(chances.values()) != 1:
            raise Refuted(f"nature has no distribution within the intervals at {node!r}, action {action!r}")
        return in_proportion(chances)

    def _move_by(
        self, node: str, named_amounts: dict[str | None, float], row: dict[str, int], second_phase: bool
    ) -> Move:
        model = self.model
        _, step, seen, _ = self.nodes[node]
        amounts = [
            measure.step_amount(step, named_amounts, row) if self.is_open(index, node) else ZERO
            for index, measure in enumerate(self.measures)
        ]

        # If every measure has a discount of 0, only the first step matters, as with a horizon of 1.
        goes_on = step + 1 != self.horizon and self.gamma != 0
        next_step = min(step + 1, self.last_step)
        weights = {}
        to_forbidden = to_target = 0
        for successor, weight in row.items():
            if successor in model.forbidden:
                to_forbidden += weight
            if successor in model.target:
                to_target += weight
            if goes_on and successor in model.running:
                weights[self.node(successor, next_step, seen, second_phase)] = weight
        return Move(weights, sum(row.values()), amounts, to_forbidden, to_target, self.is_quiet(amounts))

    def can_end(self, move: Move) -> bool:
        """Whether the move can end the run. A discount in Q acts as a chance that any step does so."""
        return self.gamma < 1 or sum(move.weights.values()) < move.denominator

    def mean_at_start(self, start: Start, x: Vector) -> Fraction:
        """The expectation of x(X(0)). A run that starts in a stopping state has already ended."""
        running = self.model.running
        return exact_sum([p * x[self.node(state)] for state, p in start.items() if state in running])

    def walk(
        self, states: Iterable[str], moves_at: Callable[[str], list[tuple[Label, Move]]]
    ) -> Iterator[tuple[str, list[tuple[Label, Move]]]]:
        """Yield each node that a run from these states can reach by the given moves, with its moves."""
        queue = [self.node(state) for state in dict.fromkeys(states) if state in self.model.running]
        found = set(queue)
        for node in queue:  # the queue grows meanwhile
            moves = moves_at(node)
            yield node, moves
            for _, move in moves:
                for successor in move.weights:
                    if successor not in found:
                        found.add(successor)
                        queue.append(successor)


def enclosed_powers(discount: Fraction, last: int) -> list[tuple[int, int]]:
    """For t from 0 to `last`, integers with low <= POWER_DENOMINATOR * discount**t <= high."""
    powers = [(POWER_DENOMINATOR, POWER_DENOMINATOR)]
    for _ in range(last):
        low, high = powers[-1]
        powers.append((math.floor(discount * low), math.ceil(discount * high)))
    return powers


# 4. Evidence for a policy -----------------------------------------------------------------------------------
#
# The policy chooses by node, so it makes a Markov chain of the product. In this part Q, c and a are those of
# that chain, and each inequality is checked at every node that the chain can reach.

Mixture = list[tuple[Fraction, Move]]
"""The moves of a policy at one node, each with its probability."""


def mean(mixture: Mixture, values: list[Fraction]) -> Fraction:
    """The expectation of one value for each move. By `check_distribution`, a single move is certain."""
    if len(mixture) == 1:
        return values[0]
    return exact_sum([p * value for (p, _), value in zip(mixture, values, strict=True)])


def mean_amount(mixture: Mixture, index: int) -> Fraction:
    """The c or a of one measure."""
    return mean(mixture, [move.amounts[index] for _, move in mixture])


def mean_drift(node: str, mixture: Mixture, x: Vector, discount: Fraction = ONE) -> Fraction:
    """Qx - x."""
    return mean(mixture, [x.drift(node, move, discount) for _, move in mixture])


def worst_step(node: str, mixture: Mixture, index: int | None, x: Vector, discount: Fraction) -> Fraction:
    """c + Qx - x, at nature's worst distribution for each move. With no `index` of a measure, c is zero."""
    values = []
    for _, move in mixture:
        if move.outcomes:
            scores = [
                (ZERO if index is None else outcome.amounts[index])
                + (ZERO if outcome.node is None else discount * x[outcome.node])
                for outcome in move.outcomes
            ]
            chances = worst_distribution([outcome.interval for outcome in move.outcomes], scores)
            values.append(exact_sum([p * score for p, score in zip(chances, scores, strict=True)]) - x[node])
        else:
            drift = x.drift(node, move, discount)
            values.append(drift if index is None else move.amounts[index] + drift)
    return mean(mixture, values)


def by_measure(question: Question, entries: Any, key: str) -> list[Any]:
    if not isinstance(entries, list) or len(entries) != len(question.measures):
        raise ValueError(f"{key} must list one entry for the objective and one for each constraint")
    return entries


def check_policy(question: Question, policy: Any) -> UpperBounds:
    """Prove that the policy counts, and return bounds that it meets exactly, the objective's included."""
    steps = Vector(policy["N"])
    bounds = [Vector(table) for table in by_measure(question, policy["B"], "B")]
    no_biases: list[Any] = [{} for _ in question.measures]
    biases = [Vector(table) for table in by_measure(question, policy.get("h", no_biases), "h")]
    relative = question.limits.relative

    def mixture_at(node: str) -> Mixture:
        mixture = []
        for action, probability, *phase in policy["choices"].get(node, []):
            switches = one_of(phase, [], ["settled"]) == ["settled"]
            move = question.move(node, action, switches or question.nodes[node].second_phase)
            mixture.append((number(probability), move))
        return mixture

    for node, mixture in question.walk([*question.model.start, *question.safe_from], mixture_at):
        check_distribution(question, node, mixture)
        has_settled = check_expected_steps(question, node, mixture, steps)
        for index, measure in enumerate(question.measures):
            if measure.criterion == "average":
                check_gain(question, index, node, mixture, bounds[index])
                if has_settled:
                    check_bias(question, index, node, mixture, bounds[index], biases[index])
            else:
                check_total(question, index, node, mixture, bounds[index])
                if has_settled and measure.discount == 1:
                    check_remainder(question, index, node, bounds[index])
        if relative is not None:
            relative = max(relative, check_relative_safety(question, node, mixture))
    return UpperBounds([policy_value(question, index, bound) for index, bound in enumerate(bounds)], relative)


def check_distribution(question: Question, node: str, mixture: Mixture) -> None:
    """The probabilities at a node are positive and add up to 1; a deterministic policy has only one."""
    probabilities = [probability for probability, _ in mixture]
    if exact_sum(probabilities) != 1 or min(probabilities) <= 0:
        raise Refuted(f"the policy has no distribution at {node!r}")
    if question.is_deterministic and len(mixture) > 1:
        raise Refuted(f"the policy is not deterministic at {node!r}")


def check_expected_steps(question: Question, node: str, mixture: Mixture, steps: Vector) -> bool:
    """N >= 0, and 1 + QN <= N until the run has settled, and then QN <= N. Return whether it has settled.

    It has settled at a node where N is zero and the policy's moves are quiet. Since N >= 0, QN <= 0 makes N
    zero at the successors, where 1 + QN <= N cannot hold. So their moves are quiet too, and so on for ever.

    Each step from any other node lowers the expectation of N by at least 1, and N never falls below zero. So
    at most N(start) such steps are expected, and the policy counts. With a discount in Q this bounds only the
    discounted number of steps, but then every policy counts.
    """
    require_at_most(ZERO, steps[node], "0 <= N", node)
    drift = worst_step(node, mixture, None, steps, question.gamma)
    has_settled = steps[node] == 0 and all(move.is_quiet for _, move in mixture)
    if has_settled:
        require_at_most(drift, ZERO, "Q N <= N", node)
    else:
        require_at_most(drift, -ONE, "1 + Q N <= N", node)
    return has_settled


def check_total(question: Question, index: int, node: str, mixture: Mixture, bound: Vector) -> None:
    """c + QB <= B, for a total or a probability, with the measure's own discount in Q.

    Applied n times, this shows that the expected sum over n steps, plus the remainder Q^n B, is at most B.
    With a discount the remainder tends to zero; without one, `check_remainder` shows that its limit is not
    negative. So the whole sum is at most B.
    """
    measure = question.measures[index]
    excess = worst_step(node, mixture, index, bound, measure.discount)
    require_at_most(excess, ZERO, f"c + Q B <= B for {measure.name}", node)


def check_remainder(question: Question, index: int, node: str, bound: Vector) -> None:
    """B >= 0 where the run has settled, for an undiscounted total or probability.

    By `check_expected_steps`, the probability of being at any other node after n steps tends to zero. So in
    the limit the remainder Q^n B is a mean of B over settled and ended runs, and is not negative.
    """
    require_at_most(ZERO, bound[node], f"0 <= B for {question.measures[index].name}", node)


def check_gain(question: Question, index: int, node: str, mixture: Mixture, gain: Vector) -> None:
    """QB <= B, for an average.

    So the expectation of B(X(t)) never exceeds B(start). By `check_bias`, neither does the average.
    """
    drift = mean_drift(node, mixture, gain)
    require_at_most(drift, ZERO, f"Q B <= B for {question.measures[index].name}", node)


def check_bias(
    question: Question, index: int, node: str, mixture: Mixture, gain: Vector, bias: Vector
) -> None:
    """a + Qh <= B + h where the run has settled, for an average.

    Sum this over n steps and divide by n. The terms in h telescope to something bounded, and the steps at
    other nodes are finite in expectation, so both vanish as n grows. What remains is that the long-run
    average of a is at most that of B(X(t)). After the run has ended, a and B are both zero.
    """
    left = mean_amount(mixture, index) + mean_drift(node, mixture, bias)
    require_at_most(left, gain[node], f"a + Q h <= B + h for {question.measures[index].name}", node)


def check_relative_safety(question: Question, node: str, mixture: Mixture) -> Fraction:
    """K <= qL, to the tolerance. Return the ratio K / L, or q where the step cannot stop the run."""
    q = question.limits.relative
    assert q is not None
    to_forbidden = mean(mixture, [Fraction(move.to_forbidden, move.denominator) for _, move in mixture])
    to_target = mean(mixture, [Fraction(move.to_target, move.denominator) for _, move in mixture])
    require_at_most(to_forbidden, (1 + TOLERANCE) * q * to_target, "K <= q L", node)
    if to_target == 0:
        return q
    return to_forbidden / to_target


def policy_value(question: Question, index: int, bound: Vector) -> Fraction:
    """The upper bound that B gives on a measure: from the start, or from the worst state of `safe_from`."""
    starts = [question.model.start]
    if question.holds_from_each_state(index):
        starts = [{state: ONE} for state in question.safe_from]
    measure = question.measures[index]
    return max(measure.initial_amount(start) + question.mean_at_start(start, bound) for start in starts)


# 5. Evidence against all policies ---------------------------------------------------------------------------
#
# Call a policy *feasible* if it counts and meets the limits. In this part Q, c and a belong to one move, and
# each inequality is checked at every move that a feasible policy might take. c and a are now the sums of the
# measures' amounts, each times its price.
#
# The *frequency* of a move is the expected share of the first n steps that take it, in the limit along any
# sequence of n on which these shares converge. Frequencies are stationary: as much enters a node as leaves
# it. So the moves of positive frequency form end components, which are strongly connected sets of nodes
# with moves that neither leave the set nor end the run. Here a discount in Q is read as the probability that
# the run survives each step, which changes no measure and makes every frequency zero.

Pair = tuple[str, str]
"""A node and an action."""


@dataclass(frozen=True)
class FeasiblePolicies:
    """What the duals so far have shown about the runs of every feasible policy."""

    question: Question
    limits: UpperBounds
    origin: str | None = None
    """The state of `safe_from` at which these runs begin. None is the model's start."""
    unused: frozenset[Pair] = frozenset()
    """The moves that are taken with probability zero."""
    transient: frozenset[Pair] = frozenset()
    """Further moves whose frequency is zero."""

    def __post_init__(self) -> None:
        if self.origin is not None and self.origin not in self.question.safe_from:
            raise Refuted(f"{self.origin!r} is no state of safe_from")

    @property
    def start(self) -> Start:
        if self.origin is None:
            return self.question.model.start
        return {self.origin: ONE}

    def walk(self) -> Iterator[tuple[str, list[tuple[str, Move]]]]:
        """Yield each node that such a run might reach, with the actions that it might take there."""
        question = self.question

        def moves_at(node: str) -> list[tuple[str, Move]]:
            actions = question.model.running[question.nodes[node].state]
            return [(a, question.move(node, a)) for a in actions if (node, a) not in self.unused]

        return question.walk(self.start, moves_at)

    def right_hand_side(self, index: int) -> Fraction:
        """The most that the moves of these runs may add to a measure: its limit, less its initial amount.

        The objective and the ordinary limits speak of the model's start alone. A limit that holds from each
        state of `safe_from` also holds for any mixture of those states, in proportion to its mass. Runs that
        start in a stopping state make no move, so those outside `safe_from` can be left out of the mixture.
        """
        question = self.question
        measure = question.measures[index]
        start = self.start
        if question.holds_from_each_state(index):
            applies = all(state in question.safe_from for state in start if state in question.model.running)
            start = {state: p for state, p in start.items() if state in question.safe_from}
        else:
            applies = self.origin is None
        if not applies:
            raise Refuted(f"{measure.name} does not count from this start, and so has no price")
        return self.limits.values[index] * sum(start.values()) - measure.initial_amount(start)

    def relative_excess(self, move: Move) -> Fraction:
        """K - qL. At each step, its expectation under a feasible policy is at most zero."""
        assert self.limits.relative is not None
        return (move.to_forbidden - self.limits.relative * move.to_target) / move.denominator


class DualSolution:
    """One entry of the certificate's `duals`."""

    def __init__(self, question: Question, entry: Any) -> None:
        self.prices = [number(price) for price in by_measure(question, entry["prices"], "prices")]
        self.floor = number(entry.get("floor", "0"))
        self.l = Vector(entry.get("l", {}))
        self.largest_l = max(map(abs, self.l.values.values()), default=ZERO)
        self.h = Vector(entry.get("h", {}))
        self.nu = Vector(entry.get("nu", {}))
        self.level = Vector(entry.get("level", {}))
        self.rank = Vector(entry.get("rank", {}))

        # The measures by the way in which they enter the inequalities, each with its price.
        self.totals: list[tuple[int, Fraction]] = []
        self.averages: list[tuple[int, Fraction]] = []
        self.separately_discounted: list[tuple[int, Fraction]] = []
        for index, (measure, price) in enumerate(zip(question.measures, self.prices, strict=True)):
            if price == 0:
                continue
            if measure.criterion == "average":
                self.averages.append((index, price))
            elif measure.discount == question.gamma:
                self.totals.append((index, price))
            else:
                self.separately_discounted.append((index, price))


def priced_amount(prices: list[tuple[int, Fraction]], move: Move) -> Fraction:
    return exact_sum([price * move.amounts[index] for index, price in prices if move.amounts[index]])


class DualBound(NamedTuple):
    """Every feasible policy has weight times objective >= value, and is among `policies`."""

    weight: Fraction
    value: Fraction
    policies: FeasiblePolicies


def check_dual(policies: FeasiblePolicies, entry: Any) -> DualBound:
    """Prove that w times the objective is at least v, for every feasible policy.

    Here w is the objective's price, and v is l(start) less the prices times the right-hand sides. The
    largest shortfall of each counted step is taken off v too; `check_shortfall` says why.

    Take a feasible policy. By `bellman_slack`, its priced totals over t steps are at least
    l(start) less the expectation of l(X(t)). Average that over t. By `check_average_inequality`, the long-run
    average of l(X(t)) is at most the priced averages. So all the priced measures together are at least
    l(start). The constraints take at most their prices times their right-hand sides, which leaves v to the
    objective. More exactly,

        w * objective >= v + the slack of the first inequality, summed over the moves that are expected
                           + the slack of the second, weighted by the frequencies.

    If w = 0 and v >= 0, both sums must be zero (complementary slackness). Then a move with slack in the first
    inequality is never taken, and one with slack in the second has frequency zero. Later duals may use that.
    """
    question = policies.question
    dual = DualSolution(question, entry)
    check_signs(dual)
    policies = without_ranked_nodes(policies, dual)

    value = question.mean_at_start(policies.start, dual.l)
    for index, price in enumerate(dual.prices):
        if price != 0:
            value -= price * policies.right_hand_side(index)

    with_slack: set[Pair] = set()
    with_average_slack: set[Pair] = set()
    shortfalls: dict[int, Fraction] = {}
    for node, moves in policies.walk():
        step = question.nodes[node].step
        for action, move in moves:
            slack = bellman_slack(policies, dual, node, action, move)
            if slack > 0:
                with_slack.add((node, action))
            if shortfall := check_shortfall(question, dual, node, action, slack):
                shortfalls[step] = max(shortfall, shortfalls.get(step, ZERO))
            if question.has_mixed_discounts and check_floor(question, dual, node, action, move):
                with_slack.add((node, action))
            if not can_recur(policies, dual.level, node, action, move):
                continue
            if check_average_inequality(dual, node, action, move):
                with_average_slack.add((node, action))
    value -= sum(shortfalls.values())

    weight = dual.prices[0]
    if weight == 0 and value >= 0:
        unused = policies.unused | with_slack
        transient = policies.transient | with_average_slack
        policies = replace(policies, unused=unused, transient=transient)
    return DualBound(weight, value, policies)


def check_signs(dual: DualSolution) -> None:
    """Prices and nu multiply inequalities, so none may be negative. `check_floor` needs floor <= 0."""
    for price in dual.prices:
        require_at_most(ZERO, price, "0 <= prices")
    for node, multiplier in dual.nu.values.items():
        require_at_most(ZERO, multiplier, "0 <= nu", node)
    require_at_most(dual.floor, ZERO, "floor <= 0")


def bellman_slack(
    policies: FeasiblePolicies, dual: DualSolution, node: str, action: str, move: Move
) -> Fraction:
    """The slack in l <= c + nu (K - qL) + Ql, which is negative where the inequality fails.

    If it holds, a step adds at least as much as it lowers the expectation of l, whatever is chosen. Summed
    over t steps, the priced totals are at least l(start) less the discounted expectation of l(X(t)). With a
    discount in Q, or if the runs end, that last term tends to zero. The terms in nu can be left out of the
    sum, since under a feasible policy their expectation is at most zero.
    """
    question = policies.question
    slack = priced_amount(dual.totals, move) + dual.l.drift(node, move, question.gamma)
    if question.has_mixed_discounts:
        amount = priced_amount(dual.separately_discounted, move)
        slack += discounted_from_below(question, node, move, amount, dual.floor)
    if policies.limits.relative is not None:
        slack += dual.nu[node] * policies.relative_excess(move)
    return slack


def check_shortfall(
    question: Question, dual: DualSolution, node: str, action: str, slack: Fraction
) -> Fraction:
    """The slack may be negative only before the count of steps stops. Return by how much it is.

    A run takes each of those steps at most once. Add the largest shortfall of a step to c at all its moves:
    then the inequality holds, and no run's total has risen by more than the sum of those shortfalls, which
    `check_dual` takes off the bound. So backward induction, which leaves no slack, survives a change in the
    model's last digit. A shortfall beyond rounding is refused here, so that the message can name its place.
    """
    shortfall = ZERO
    if slack < 0 and question.nodes[node].step < question.last_step:
        shortfall = min(-slack, TOLERANCE * dual.largest_l)
    require_at_most(-shortfall, slack, "l <= c + Q l", node, action)
    return shortfall


def discounted_from_below(
    question: Question, node: str, move: Move, amount: Fraction, floor: Fraction
) -> Fraction:
    """What a move is charged for a discounted amount, where other measures keep the discount out of Q.

    Over a run, these charges add up to at most the discounted total. Before the last step T, the amount at
    step t is weighted by discount**t, rounded in the direction that lowers the product. From T on the step is
    no longer known, and nothing is charged. Instead the move that reaches step T is charged the least that
    the whole tail can add, which by `check_floor` is floor * discount**T / (1 - discount).
    """
    step = question.nodes[node].step
    if step == question.last_step:
        return ZERO
    low, high = question.powers[step]
    charge = amount * Fraction(low if amount >= 0 else high, POWER_DENOMINATOR)
    if step + 1 == question.last_step:
        _, high = question.powers[question.last_step]
        least_tail = floor * Fraction(high, POWER_DENOMINATOR) / (1 - question.model.discount)
        charge += least_tail * Fraction(sum(move.weights.values()), move.denominator)
    return charge


def check_floor(question: Question, dual: DualSolution, node: str, action: str, move: Move) -> bool:
    """floor <= c at the last step, for the separately discounted part of c. Return whether there is slack.

    Since floor <= 0, it also bounds the zeros that follow the end of a run. So the tail is at least the
    geometric series that `discounted_from_below` charges. A run that takes a move with c > 0 has a tail
    strictly above that, unless the discount is zero.
    """
    if question.nodes[node].step < question.last_step:
        return False
    amount = priced_amount(dual.separately_discounted, move)
    require_at_most(dual.floor, amount, "floor <= c", node, action)
    return amount > 0 and question.model.discount > 0


def can_recur(policies: FeasiblePolicies, level: Vector, node: str, action: str, move: Move) -> bool:
    """False if the move has frequency zero under every feasible policy.

    That is so if it is not quiet or can end the run, since a policy that counts expects to take such moves
    finitely often; and if an earlier dual has shown it.

    Every other move must keep to its level, or be able to descend. Consider the nodes of the lowest level in
    an end component. Their moves in it cannot descend, so they keep to that level, and as the component is
    strongly connected it has no other level. So a move that can descend lies in no end component.
    """
    if not move.is_quiet or policies.question.can_end(move) or (node, action) in policies.transient:
        return False
    next_levels = [level[successor] for successor in move.weights]
    if min(next_levels) < level[node]:
        return False
    if max(next_levels) > level[node]:
        raise Refuted(f"level fails at {node!r}, action {action!r}")
    return True


def check_average_inequality(dual: DualSolution, node: str, action: str, move: Move) -> bool:
    """l + h <= a + Qh, at a move that can recur. Return whether it has slack.

    Weight this by the frequencies of a feasible policy, which are zero at all other moves. They are
    stationary, so the terms in h cancel: the long-run average of l(X(t)) is at most that of a. Without priced
    averages a is zero, and this says that a run gains nothing by going on for ever.
    """
    slack = priced_amount(dual.averages, move) + dual.h.drift(node, move) - dual.l[node]
    require_at_most(ZERO, slack, "l + h <= a + Q h", node, action)
    return slack > 0


def without_ranked_nodes(policies: FeasiblePolicies, dual: DualSolution) -> FeasiblePolicies:
    """Rule out each move that can lead to a node of positive rank. `check_rank` shows why."""
    if not dual.rank.values:
        return policies
    entering: set[Pair] = set()
    for node, moves in policies.walk():
        for action, move in moves:
            if dual.rank[node] > 0:
                check_rank(policies, dual, node, action, move)
            if any(dual.rank[successor] > 0 for successor in move.weights):
                entering.add((node, action))
    return replace(policies, unused=policies.unused | entering)


def check_rank(policies: FeasiblePolicies, dual: DualSolution, node: str, action: str, move: Move) -> None:
    """A move at a positive rank can fall to a lower positive rank, or stays at its rank and cannot recur.

    Suppose that a feasible policy visits nodes of positive rank, and take the lowest such rank. No move that
    it takes there can fall, so the run stays at that rank for ever, and the moves there have a positive
    frequency in all. But none of them can recur. So no feasible policy visits a node of positive rank.
    """
    rank = dual.rank[node]
    next_ranks = {dual.rank[successor] for successor in move.weights}
    if any(0 < next_rank < rank for next_rank in next_ranks):
        return
    stays = next_ranks == {rank} and not policies.question.can_end(move)
    if not stays or can_recur(policies, dual.level, node, action, move):
        raise Refuted(f"rank fails at {node!r}, action {action!r}")


def check_duals(question: Question, limits: UpperBounds, certificate: Any) -> DualBound:
    """Check the duals in order, each with what the earlier ones have ruled out. The last one is the proof."""
    if not certificate["duals"]:
        raise ValueError("the list of duals is empty")
    policies = FeasiblePolicies(question, limits, certificate.get("from"))
    for entry in certificate["duals"]:
        proven = check_dual(policies, entry)
        policies = proven.policies
    return proven


# 6. The claim, and the report of what is proven -------------------------------------------------------------


def verify(model_file: Any, certificate: Any) -> list[str]:
    """Return what is proven, a fact to a line. Raise `Refuted`, or one of `MALFORMED`."""
    one_of(certificate["format"], "1")
    asked, claim = certificate["question"], certificate["claim"]
    question = Question(Model(model_file), asked)
    status = one_of(claim["status"], "optimal", "feasible", "infeasible")
    report = describe_question(question, asked)

    def on_one_model() -> Question:
        if not question.model.has_intervals:
            return question
        return Question(question.model, asked, dict(certificate["nature"]))

    if status == "infeasible":
        check_infeasibility(on_one_model(), certificate)
        return ["Proven: infeasible.", *report, "No policy that counts meets the limits exactly."]

    objective = question.measures[0]
    upper = None if claim["objective"] is None else objective.sign * number(claim["objective"])
    lower = None if claim["bound"] is None else objective.sign * number(claim["bound"])

    achieved = check_policy(question, certificate["policy"])
    if upper is not None:
        require_at_most(
            achieved.values[0], upper, describe_bound(question, 0, rounded_up(upper, objective.sign))
        )
    check_limits(question, achieved)
    report += describe_policy(question, achieved)

    if lower is not None:
        check_lower_bound(on_one_model(), widened_limits(question, achieved), certificate, lower)
        best = rounded_up(-lower, -objective.sign)
        report.append(f"None within the limits has a better {objective.name} than {best}.")
    if status == "feasible":
        return ["Proven: feasible.", *report]

    if upper is None or lower is None:
        raise Refuted("an optimum needs an objective and a bound")
    check_gap(question, upper, lower, number(asked["gap"]))
    report.append(f"The question accepts a relative gap of {asked['gap']} as optimal.")
    return [f"Proven: optimal, to within {rounded_up(upper - lower)}.", *report]


def tolerated_limit(question: Question, index: int) -> Fraction:
    """A limit with its tolerance. A limit of 0 has none, and nor has a probability of at least 1."""
    limit = question.limits.values[index]
    size = abs(limit)
    if question.measures[index].is_probability:
        size = min(size, abs(limit + 1))  # "at least p" has the signed limit -p, so this is 1 - p
    return limit + TOLERANCE * size


def check_limits(question: Question, achieved: UpperBounds) -> None:
    """The policy's upper bound on each constrained measure is within the limit, to the tolerance."""
    for index in range(1, len(question.measures)):
        limit = rounded_up(question.limits.values[index], question.measures[index].sign)
        inequality = describe_bound(question, index, limit)
        require_at_most(achieved.values[index], tolerated_limit(question, index), inequality)


def widened_limits(question: Question, achieved: UpperBounds) -> UpperBounds:
    """The limits for which a lower bound must hold: each as wide as the policy has needed it.

    If the policy meets a limit only by the tolerance, there may be no policy that meets it exactly, and any
    number would be a lower bound for those. With these limits, the policy itself is among the feasible ones.
    """
    values = [ZERO]
    for index in range(1, len(question.measures)):
        values.append(max(question.limits.values[index], achieved.values[index]))
    return UpperBounds(values, achieved.relative)


def check_lower_bound(question: Question, limits: UpperBounds, certificate: Any, lower: Fraction) -> None:
    """bound <= v / w, with w > 0. By `check_dual`, no feasible policy has an objective below v / w."""
    weight, value, _ = check_duals(question, limits, certificate)
    if weight == 0:
        raise Refuted("the last dual has no price on the objective")
    require_at_most(lower, value / weight, "bound <= l(start) - prices x limits")


def check_infeasibility(question: Question, certificate: Any) -> None:
    """w = 0 and v > 0. By `check_dual`, a feasible policy would have 0 >= v, so there is none (Farkas)."""
    weight, value, _ = check_duals(question, question.limits, certificate)
    if weight != 0 or value <= 0:
        raise Refuted("0 < l(start) - prices x limits fails, with no price on the objective")


def check_gap(question: Question, upper: Fraction, lower: Fraction, gap: Fraction) -> None:
    """objective - bound <= gap |objective|, or the difference is negligible.

    A gap of 1 is refused, because a bound of zero would then make every policy of positive cost optimal.
    """
    if not 0 <= gap < 1:
        raise ValueError("the gap must be at least 0 and below 1")
    if upper - lower > gap * abs(upper):
        require_at_most(upper - lower, negligible_gap(question), "objective - bound <= gap")


def negligible_gap(question: Question) -> Fraction:
    """A tiny share of the objective's smallest amount, among the moves that have been looked at."""
    sizes = (abs(move.amounts[0]) for move in question.moves.values() if move.amounts[0] != 0)
    return NEGLIGIBLE * min(sizes, default=ZERO)


def describe_question(question: Question, asked: Any) -> list[str]:
    """The question comes from the certificate, so all that bears on its meaning must be shown here."""
    model = question.model
    objective = question.measures[0]
    lines = [
        f"States: {len(model.states)}, {len(model.target)} target, {len(model.forbidden)} forbidden. "
        f"Discount: {float(model.discount)}.",
        f"Start: {describe_start(model)}.",
        describe_counted_policies(question),
    ]
    if model.has_intervals:
        lines.append("Probabilities lie within intervals. Each measure is taken at its own worst case.")
    for index, constraint in enumerate(asked["constraints"], 1):
        lines.append(f"Limit: {describe_bound(question, index, constraint['limit'])}.")
    if question.limits.relative is not None:
        where = "at the first step" if question.gamma == 0 else "at each state visited"
        lines.append(f"Limit: K <= {asked['relative']} L {where}.")
    lines.append(f"Objective: {asked['objective']['sense']} {objective.name}.")

    if any(measure.criterion == "risk" and measure.discount < 1 for measure in question.measures):
        lines.append("The risk is discounted. The plain probability of a forbidden state can be far higher.")
    if any(measure.criterion == "reach" for measure in question.measures) and model.discount < 1:
        lines.append("An undiscounted reach is the plain probability of ever being in the set.")
    if question.safe_from:
        lines.append(
            f"States of safe_from: {describe_states(model, question.safe_from)}. "
            "A policy must also count, and meet any relative bound, when it starts in one of them."
        )
    lines += describe_sets(question)
    if one_of(asked.get("property", False), False, True):
        lines.append("The question is a property, for which a model may be read without stopping at labels.")
    return lines


def describe_start(model: Model) -> str:
    start = model.start
    if len(start) == 1:
        return repr(next(iter(start)))
    if start.keys() == model.running.keys() and len(set(start.values())) == 1:
        return f"any of the {len(start)} running states with equal chance, as by default if none is named"
    likeliest = sorted(start, key=lambda state: -start[state])[:3]
    text = ", ".join(f"{state!r} ({float(start[state]):.6g})" for state in likeliest)
    if len(start) > len(likeliest):
        text += f" and {len(start) - len(likeliest)} more"
    return text


def describe_counted_policies(question: Question) -> str:
    if question.horizon is not None:
        return f"Horizon: {question.horizon}. Every policy counts."
    if question.model.discount < 1:
        return "Every policy counts."
    if question.runs == "stop":
        return "A policy counts if it stops."
    # A probability, or a total within some steps, has finitely many expected moves that are not quiet.
    totals = [m.name for m in question.measures if m.criterion == "total" and m.of and m.within is None]
    if not totals:
        return "Every policy counts."
    names = " or ".join(dict.fromkeys(totals))
    if question.runs == "may earn forever":
        return f"A policy counts if it stops, or settles where no step worsens {names}."
    return f"A policy counts if it stops, or settles where no step changes {names}."


def describe_bound(question: Question, index: int, bound: str) -> str:
    measure = question.measures[index]
    relation = "<=" if measure.sign > 0 else ">="
    if question.holds_from_each_state(index):
        return f"{measure.name} from each state of safe_from {relation} {bound}"
    return f"{measure.name} {relation} {bound}"


def describe_states(model: Model, states: Collection[str]) -> str:
    """In full, by the shorter of two lists."""
    others = model.states.difference(states)
    if len(others) < len(states):
        return f"all but {sorted(others)}"
    return str(sorted(states))


def describe_sets(question: Question) -> list[str]:
    """The sizes show a set that is empty, and a name that means a set where a state might be expected."""
    model = question.model
    names = []
    for measure in question.measures:
        names += measure.until
        if measure.is_probability:
            names += measure.of
    return [
        f"The set {name!r} has {with_noun(len(model.sets[name]), 'state')}."
        for name in dict.fromkeys(names)
        if name in model.sets and name not in ("target", "forbidden")
    ]


def describe_policy(question: Question, achieved: UpperBounds) -> list[str]:
    lines = []
    for index, measure in enumerate(question.measures):
        if measure.of:  # a question that asks for any feasible policy has the empty sum as its objective
            value = rounded_up(achieved.values[index], measure.sign)
            lines.append(f"The policy has {describe_bound(question, index, value)}.")
    lines.append("It counts, and meets each limit to 1e-9 of it.")
    if question.is_deterministic:
        memory = ["the state"]
        if question.last_step > 0:
            memory.append(f"the step up to {question.last_step}")
        if question.sets:
            memory.append("the sets entered")
        if question.runs != "stop":
            memory.append("whether it has settled")
        lines.append(f"It is deterministic, given {' and '.join(memory)}.")
    return lines


def with_noun(count: int, noun: str) -> str:
    """Such as "1 step" or "3 steps"."""
    if count == 1:
        return f"1 {noun}"
    return f"{count} {noun}s"


def main(arguments: list[str]) -> int:
    gc.disable()  # it would search millions of objects for cycles, over and over
    try:
        model_path, certificate_path = arguments
        report = verify(load(Path(model_path)), load(Path(certificate_path)))
    except Refuted as fault:
        print(f"Not proven: {fault}.", file=sys.stderr)
        return 1
    except NotPlain as fault:
        remedy = "`safedp verify MODEL CERTIFICATE -o plain.json` writes the model plainly; give that file."
        print(f"The model can be read in more than one way: {fault}. {remedy}", file=sys.stderr)
        return 2
    except MALFORMED as error:
        print(f"Malformed: {error!r:.200}. Give MODEL.json, then CERTIFICATE.json.", file=sys.stderr)
        return 2
    print("\n".join(report))
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
