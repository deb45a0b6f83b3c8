"""Judge the answer to a general question by the oracle. A wrong answer raises AssertionError."""

import itertools
import math
from collections import defaultdict
from fractions import Fraction

from support.general_oracle import SIGNS, attainable
from support.general_play import COST, Limit, Play, amount, terminal

PROMISE = Fraction(1, 10**9)
GAP = Fraction(11, 10**8)
CANCELLED = Fraction(1, 10**12)
LAST_DIGITS = Fraction(1, 10**14)  # a limit reaches the product as a float
TAIL_SHARE = Fraction(5, 10**14)
EXACT_UP_TO = 10  # states; a larger model's chain is solved to 60 digits
MEMORY = ("step", "seen", "phase")


def absent(x):
    return x is None or math.isnan(x)


def largest_amount(model, measure):
    if measure[0] in ("reach", "risk", "chance", "within"):
        return 1
    actions = (a for row in model["states"].values() for u, a in row.items() if u != "dominated")
    ends = [abs(terminal(model, i, measure)) for i in model.get("terminal_cost", ())]
    return max(ends + [abs(amount(model, action, measure)) for action in actions])


def _tail(model, measure):
    """What a reported figure may count for a discounted tail. The manual's share of the smallest amount
    is the larger only where the policy has nothing to pay, and a dominated action has."""
    sizes = (abs(amount(model, a, measure)) for row in model["states"].values() for a in row.values())
    return max(CANCELLED * largest_amount(model, measure), TAIL_SHARE * min(filter(None, sizes), default=0))


def _choices(rules, keys):
    """{memory: {(action, next phase): probability}}"""
    table = defaultdict(dict)
    for rule in rules:
        assert list(rule.get("seen", ())) == sorted(set(rule.get("seen", ()))), (
            f"`seen` is unsorted in {rule}"
        )
        assert {rule.get("phase"), rule.get("next_phase")} <= {None, "transient", "settled"}, (
            f"the rule {rule}"
        )
        assert rule["probability"] >= 0, f"the rule {rule}"
        mix = table[tuple(frozenset(rule[key]) if key == "seen" else rule[key] for key in keys)]
        choice = rule["action"], rule.get("next_phase")
        assert choice not in mix, f"the rule {rule} is repeated"
        if rule["probability"]:
            mix[choice] = Fraction(rule["probability"])
    return dict(table)


def _judge_columns(table, keys):
    for place, key in list(enumerate(keys))[1:]:
        choices = defaultdict(set)
        for memory, mix in table.items():
            shares = defaultdict(int)
            for (action, phase), share in mix.items():
                shares[action, None if key == "phase" else phase] += share
            choices[memory[:place] + memory[place + 1 :]].add(frozenset(shares.items()))
        assert any(len(mixes) > 1 for mixes in choices.values()), f"the column `{key}` changes no choice"


def play_rules(model, question, frame, pure=False):
    """The Play of a table of rules, which must be well formed."""
    rules, keys = frame.to_dict("records"), ["state", *(key for key in MEMORY if key in frame.columns)]
    assert ("phase" in keys) == ("next_phase" in frame.columns), "`phase` and `next_phase` go together"
    table = _choices(rules, keys)
    _judge_columns(table, keys)
    last = max((rule.get("step", 0) for rule in rules), default=0)
    remembered = {name for rule in rules for name in rule.get("seen", ())}

    def choose(state, step, seen, phase):
        memory = {"state": state, "step": min(step, last), "seen": seen & remembered, "phase": phase}
        mix = table.get(tuple(memory[key] for key in keys), {})
        total = sum(mix.values())
        assert abs(total - 1) <= PROMISE, f"no distribution at {memory}"
        assert all(action in model["states"][state] for action, _ in mix), f"no such action at {memory}"
        assert not pure or len(mix) == 1, f"the policy randomises at {memory}"
        return [(action, share / total, later or phase) for (action, later), share in mix.items()]

    return Play(model, question, choose, last, exact=len(model["states"]) <= EXACT_UP_TO)


def _judge_number(play, question, measure, reported, what):
    figure = play.figure(measure)
    if figure is None or absent(reported):
        assert figure is None and absent(reported), (
            f"{what} {reported}, truly {figure and float(figure.value)}"
        )
        return
    cut = _tail(play.model, measure) if question.fades(play.model) and measure[0] in ("total", "risk") else 0
    allowed = PROMISE * abs(figure.value) + CANCELLED * figure.cancelled + cut + Fraction(1, 10**300)
    assert abs(reported - figure.value) <= allowed, f"{what} {reported}, truly {float(figure.value)}"


def judge_figures(play, question, result):
    """The objective and the table of constraints of a Solution or an Evaluation."""
    _judge_number(play, question, question.objective, result.objective, "objective")
    rows = list(result.constraints.itertuples())
    assert len(rows) == len(question.limits), f"{len(rows)} constraints are reported"
    for row, limit in zip(rows, question.limits, strict=True):
        _judge_number(play, question, limit.measure, row.value, row.constraint)
        assert row.sense == limit.sense and math.isclose(row.limit, limit.limit), f"the constraint {row}"
        assert row.holds, f"{row.constraint} is said not to hold"


def judge_rules(model, question, frame, pure=False):
    """The Play of a policy, which must count and be within the limits."""
    play = play_rules(model, question, frame, pure)
    assert play.stops or not question.must_stop(model), "the policy may never stop"
    figures = [play.figure(measure) for measure in question.measures]
    assert None not in figures, f"the total of {question.measures[figures.index(None)][1]} never ends"
    for figure, (measure, sense, limit, _) in zip(figures[1:], question.limits, strict=True):
        excess = max(sign * (figure.value - limit) for sign in SIGNS[sense])
        holds = excess <= PROMISE * abs(limit) + CANCELLED * figure.cancelled
        if measure[0] == "reach" and limit == 1 and sense != "<=":
            holds = figure.certain
        assert holds, f"{measure} is {float(figure.value)}, not {sense} {float(limit)}"
    return play


def _is_rounded(limit):
    near_one = limit.measure[0] in ("reach", "risk") and 0 < 1 - limit.limit < Fraction(1, 1000)
    return near_one or Fraction(repr(float(limit.limit))) != limit.limit


def _nearby(question, by):
    """The question with its rounded limits relaxed by this share. An equation moves both ways."""
    options = [
        [limit._replace(limit=limit.limit + sign * by * abs(limit.limit)) for sign in SIGNS[limit.sense]]
        if _is_rounded(limit)
        else [limit]
        for limit in question.limits
    ]
    return [question._replace(limits=limits) for limits in itertools.product(*options)]


def judge_claim(model, question, status, objective, bound, best, cancelled=0):
    """`best` maps a question to its true optimum, or to what some policy within its limits can have."""
    sign, exact = question.sign, best(question)
    if status == "infeasible":
        assert sign * exact == math.inf, f"called infeasible, but {float(exact)} can be had"
    if status == "unbounded":
        assert sign * exact == -math.inf or any(
            sign * best(near) == -math.inf for near in _nearby(question, LAST_DIGITS)
        ), f"called unbounded, but is {float(exact)}"
    if status == "optimal":
        assert not absent(objective) and not absent(bound), "optimal, with no objective or no bound"

    def stands(claim, truth, slack):
        if not math.isfinite(truth) or not math.isfinite(claim):
            return sign * claim <= sign * truth
        zero = largest_amount(model, question.objective) * (truth == 0 or question.fades(model))
        return sign * (Fraction(claim) - truth) <= slack * abs(truth) + CANCELLED * (cancelled + zero)

    for name, claim, slack in (("bound", bound, PROMISE), ("optimum", objective, GAP)):
        if absent(claim) or (name == "optimum" and status != "optimal") or stands(claim, exact, slack):
            continue
        tighter = _nearby(question, -LAST_DIGITS) if model.get("delicate") else ()
        assert any(stands(claim, best(near), slack) for near in tighter), (
            f"{name} {claim}, but {float(exact)} can be had"
        )


def judge_solution(model, large, question, answer, best, pure=False):
    """`answer` is for `large`, which is `model` or a padding of it. Returns its policy's Play, if any."""
    play, cancelled = None, 0
    if answer.status in ("optimal", "feasible"):
        play = judge_rules(large, question, answer.policy, pure)
        judge_figures(play, question, answer)
        _judge_number(play, question, COST, answer.cost, "cost")
        _judge_number(play, question, question.risk, answer.risk, "risk")
        cancelled = play.figure(question.objective).cancelled
    judge_claim(model, question, answer.status, answer.objective, answer.bound, best, cancelled)
    if answer.status == "optimal":
        zero = CANCELLED * (cancelled + largest_amount(model, question.objective))
        gap = GAP * max(abs(answer.objective), abs(answer.bound)) + zero
        assert abs(answer.objective - answer.bound) <= gap, "the bound is not within the gap"
    return play


def judge_front(model, question, along, front):
    """Each point must be attainable; with no error, the line through the points must be the true curve.

    The question must not fade.
    """
    sign, points = question.sign, list(zip(front.points.limit, front.points.objective, strict=True))
    zero = {measure: CANCELLED * largest_amount(model, measure) for measure in (along, question.objective)}

    def best(limit):
        tighter = _nearby(question, -LAST_DIGITS) if model.get("delicate") else [question]
        return max(sign * attainable(model, _within(near, along, limit)) for near in tighter)

    least = attainable(model, _within(question, question.objective, None)._replace(objective=along, sign=1))
    if not points:
        assert front.error is None or least == math.inf, "an empty front"
        return "infeasible" if least == math.inf else "unknown"
    curve = [(Fraction(limit), sign * Fraction(objective)) for limit, objective in points]
    assert all(a[0] < b[0] and a[1] > b[1] for a, b in itertools.pairwise(curve)), "a point is dominated"
    for limit, objective in curve:
        loose = _loosened(_within(question, along, limit + zero[along]))
        assert (
            sign * attainable(model, loose) <= objective + GAP * abs(objective) + zero[question.objective]
        ), f"the point {float(limit), float(sign * objective)} cannot be had"
    if front.error is None or front.error > 1e-7:
        return "feasible"
    first = curve[0][0] - PROMISE * abs(curve[0][0]) - zero[along]
    assert first <= least or least == -math.inf, f"the front misses the limit {float(least)}"
    # The gap under a chord is concave, so at its middle it is at least half of its greatest.
    chords = [(a, a) for a in curve] + list(itertools.pairwise(curve))
    probes = [((a[0] + b[0]) / 2, (a[1] + b[1]) / 2, max(abs(a[1]), abs(b[1]))) for a, b in chords]
    for limit, objective, size in [*probes, (None, curve[-1][1], abs(curve[-1][1]))]:
        truth = best(None if limit is None else max(least, limit - PROMISE * abs(limit) - zero[along]))
        assert objective - 2 * GAP * size - zero[question.objective] <= truth, (
            f"the front misses {float(sign * truth)} at the limit {limit and float(limit)}"
        )
    return "optimal"


def _within(question, measure, limit):
    return question._replace(limits=(*question.limits, Limit(measure, "<=", limit)))


def _loosened(question):
    limits = [
        Limit(measure, "<=" if sign > 0 else ">=", limit + sign * PROMISE * abs(limit))
        for measure, sense, limit, _ in question.limits
        for sign in SIGNS[sense]
    ]
    return question._replace(limits=tuple(limits))
