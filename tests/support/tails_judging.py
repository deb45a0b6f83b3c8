"""Judge the answer to a question on tails by the oracle. A wrong answer raises AssertionError."""

import math
from collections import defaultdict
from fractions import Fraction

from support.general_judging import CANCELLED, GAP, PROMISE, absent, judge_claim, judge_figures
from support.general_oracle import SIGNS
from support.general_play import COST, RISK
from support.tails_models import steps_of
from support.tails_play import Bound, Count, Play, Policy, Recorder, highest_levels

DIRECTIONS = {"up": math.ceil, "down": math.floor}
ROWS_COMPARED = 12  # of a distribution; the rest are compared by their mass and their mean


def _meant(number):
    """The short fraction that a float or its text stands for."""
    return Fraction(number).limit_denominator(10**5)


def _event(name):
    """As in "goal, fuel >= 3"."""
    inside, *bounds = name.split(", ")
    return inside, tuple(Bound(n, sense, _meant(level)) for n, sense, level in map(str.split, bounds))


def _rounding(frame, name):
    if f"rounding_{name}" not in frame.columns:
        return ()
    (text,) = set(frame[f"rounding_{name}"])
    direction, _, grid = text.split()
    return DIRECTIONS[direction], _meant(grid)


def read_policy(model, frame, pure=False):
    """The Policy of a table of rules, which must be well formed."""
    rules, table = frame.to_dict("records"), defaultdict(dict)
    names = [column.removeprefix("spent_") for column in frame.columns if column.startswith("spent_")]
    largest = {name: _meant(max(frame[f"spent_{name}"])) for name in names}
    last = max((rule.get("step", 0) for rule in rules), default=0)
    events = {_event(name) for rule in rules for name in rule.get("seen", ())}
    bounds = [bound for _, own in events for bound in own]
    tops = highest_levels([*bounds, *(Bound(name, "<=", top) for name, top in largest.items())])
    recorder = Recorder(model, [Count(n, top, _rounding(frame, n)) for n, top in tops.items()], events)
    for rule in rules:
        seen, spent = map(_event, rule.get("seen", ())), (_meant(rule[f"spent_{name}"]) for name in names)
        mix = table[rule["state"], rule.get("step", 0), frozenset(seen), rule.get("phase"), *spent]
        choice = rule["action"], rule.get("next_phase")
        assert choice not in mix and rule["probability"] >= 0, f"the rule {rule} is repeated or negative"
        if rule["probability"]:
            mix[choice] = Fraction(rule["probability"])

    def choose(state, step, memory, phase):
        spent = (min(recorder.total(memory, name), largest[name]) for name in names)
        key = state, min(step, last), memory.seen, phase if "phase" in frame.columns else None, *spent
        total = sum((mix := table.get(key, {})).values())
        assert abs(total - 1) <= PROMISE, f"no distribution at {key}"
        assert not pure or len(mix) == 1, f"the policy randomises at {key}"
        return [(action, share / total, later or phase) for (action, later), share in mix.items()]

    return Policy(choose, recorder, last)


def judge_policy(model, question, frame, pure=False):
    """The Play of a policy, which must count and be within the limits."""
    play = Play(model, question.horizon, read_policy(model, frame, pure))
    assert play.stops or not question.must_stop(model), "the policy may never stop"
    figures = [play.figure(measure) for measure in question.measures]
    assert None not in figures, f"{question.measures[figures.index(None)]} never ends"
    for figure, (measure, sense, limit, _) in zip(figures[1:], question.limits, strict=True):
        excess = max(sign * (figure.value - limit) for sign in SIGNS[sense])
        holds = excess <= PROMISE * abs(limit) + CANCELLED * figure.cancelled
        if measure[0] in ("reach", "within", "chance") and limit == 1 and sense != "<=":
            holds = figure.certain
        assert holds, f"{measure} is {float(figure.value)}, not {sense} {float(limit)}"
    return play


def judge_cautious_figures(play, question, answer):
    """With rounded amounts, each figure may be worse than the truth, but never better."""
    reported = [(question.objective, [question.sign], answer.objective)]
    for limit, value in zip(question.limits, answer.constraints.value, strict=True):
        reported.append((limit.measure, SIGNS[limit.sense], value))
    for measure, signs, value in reported:
        truth, cancelled, _ = play.figure(measure)
        allowed = PROMISE * abs(truth) + CANCELLED * cancelled
        assert all(sign * (truth - value) <= allowed for sign in signs), (
            f"{measure} is given as {value}, but is truly {float(truth)}"
        )
    assert all(answer.constraints.holds), "a constraint is said not to hold"


def judge_solution(model, question, answer, best, pure=False, rounded=False):
    """`best` is as in `judge_claim`. Returns the Play of the answer's policy, if it has one."""
    play, cancelled = None, 0
    if answer.status in ("optimal", "feasible"):
        play = judge_policy(model, question, answer.policy, pure)
        (judge_cautious_figures if rounded else judge_figures)(play, question, answer)
        for measure, reported in ((COST, answer.cost), (RISK, answer.risk)):
            figure = play.figure(measure)
            assert absent(reported) if figure is None else math.isclose(reported, figure.value), (
                f"{measure} is given as {reported}, but is truly {figure and float(figure.value)}"
            )
        cancelled = play.figure(question.objective).cancelled
    judge_claim(model, question, answer.status, answer.objective, answer.bound, best, cancelled)
    if answer.status == "optimal":
        zero = CANCELLED * (cancelled + max(1, *steps_of(model, "cost"), *steps_of(model, "fuel")))
        gap = GAP * max(abs(answer.objective), abs(answer.bound)) + zero
        assert abs(answer.objective - answer.bound) <= gap, "the bound is not within the gap"
    return play


def judge_distribution(play, name, frame):
    """A table that admits to rounding its amounts up must have no lower a mean."""
    rows = list(zip(frame.total, frame.probability, strict=True))
    finite = {_meant(total): p for total, p in rows if total < math.inf}
    assert list(frame.total) == sorted(set(frame.total)), f"the totals of {name} do not rise"
    assert math.isclose(sum(frame.probability), 1), f"the distribution of {name} sums to other than 1"
    endless, truth = sum(p for total, p in rows if total == math.inf), play.plain.growing(name)
    assert math.isclose(endless, truth, abs_tol=1e-11), (
        f"{name} is endless with {float(truth)}, not {endless}"
    )
    mean, figure = sum(total * p for total, p in rows), play.figure(("total", name))
    if figure is not None:
        excess = mean - figure.value
        allowed = 1e-6 * figure.value + 1e-10 * steps_of(play.model, name)[-1]
        assert -allowed <= excess and (excess <= allowed or frame.attrs.get("resolution")), (
            f"the distribution of {name} has the mean {mean}, not {float(figure.value)}"
        )
    if finite and not frame.attrs.get("resolution"):
        top = list(finite)[:ROWS_COMPARED][-1]
        exact = play.distribution(name, top)
        for total in {*exact, *(total for total in finite if total <= top)}:
            given, truth = finite.get(total, 0), float(exact.get(total, 0))
            assert math.isclose(given, truth, abs_tol=1e-12), f"P({name} = {total}) is {truth}, not {given}"
