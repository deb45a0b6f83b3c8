"""The verifier as a judge: of the answers that the oracle sees, and on models that are too large for it."""

import contextlib
import math
import tempfile
from pathlib import Path

import numpy as np
import scipy.sparse as sp

import safedp_opt as sd

SIZES = (30, 100, 300, 1000, 3000)
METHODS = ("auto", "auto", "primal", "dual", "lagrangian", "vi")
AGREEMENT = 2e-7  # the gap, from either side
_recordings = []


@contextlib.contextmanager
def recording():
    """While it lasts, `judge_if_recording` adds (whether the question is linear, outcome) to the list."""
    _recordings.append([])
    try:
        yield _recordings[-1]
    finally:
        _recordings.pop()


def judge_if_recording(answer):
    if _recordings and answer.status in ("optimal", "feasible", "infeasible"):
        _recordings[-1].append((answer._question.is_convex and not answer._is_edited, certified(answer)[0]))


def certified(answer):
    """The outcome (proven, weaker, or why there is no certificate); and the verdict, if there is one."""
    with tempfile.TemporaryDirectory() as folder:
        try:
            verdict = answer.certificate(Path(folder, "certificate.json"))
        except sd.ModelError as error:
            assert "verifier refuses" not in str(error), error
            return str(error), None
    if verdict.objective is not None:
        room = AGREEMENT * abs(answer.objective) + 1e-12 * answer._checked.gross + 1e-12
        worse = answer._question.goal.sign * (verdict.objective - answer.objective)
        # Beside a discounted tail, the reported figure counts the most that any action could add.
        tail = answer._question.objective.tail_error
        assert -room - (0 if tail is None else tail.max(initial=0)) <= worse <= room, (
            f"{answer!r}, but {verdict}"
        )
    return "proven" if verdict.status == answer.status else "weaker", verdict


def large_model(rng, size, endless=False, discount=1.0):
    """Mostly local moves on a ring, with free loops, traps, rare jumps and a few negative costs."""
    draw = np.random.default_rng(rng.getrandbits(32))
    owner = np.repeat(np.arange(size), draw.integers(1, 5, size))
    pairs, reach = len(owner), rng.choice([2, 5, 30])
    onward = (owner[:, None] + draw.integers(-reach, reach + 2, (pairs, 3))) % size
    weights = np.column_stack([draw.random((pairs, 3)), np.zeros((pairs, 2))])
    weights[:, 1:3] *= draw.choice([0, 1, 1, 1e-6], (pairs, 2))
    weights[:, 3:] = draw.random((pairs, 2)) * [0.3, 0.05] * (draw.random((pairs, 2)) < 0.2 * (not endless))
    successors = np.column_stack([onward, np.full((pairs, 2), [size, size + 1])])
    rows = (
        (weights / weights.sum(axis=1, keepdims=True)).ravel(),
        successors.ravel(),
        np.arange(pairs + 1) * 5,
    )
    cost, fuel = draw.random((2, pairs)) * 10.0 ** draw.integers(-2, 3, (2, 1)) * (draw.random(pairs) < 0.8)
    cost[(draw.random(pairs) < 0.1) & (weights[:, 3] > 0)] *= -rng.choice([0, 0.1])
    return sd.MDP.from_arrays(
        sp.csr_array(rows, shape=(pairs, size + 2)),
        cost,
        pair_state=owner,
        resources={"fuel": fuel},
        target=size,
        forbidden=size + 1,
        start=draw.choice(size, rng.choice([1, 3])).tolist(),
        discount=discount,
        sets={"wet": draw.choice(size, size // 20 + 1).tolist()},
    )


def _limit(rng, mdp, measure, **options):
    """Between the least that can be had and what the cheapest policy takes; now and then just below."""
    least = sd.solve(mdp, minimize=measure, **options).objective or 0
    free = sd.solve(mdp, subject_to=f"{measure} <= {1 if 'reach' in measure else 1e9}", **options)
    used = free.constraints.value[0] if free.objective is not None else least
    return f"{measure} <= {max(float(least + rng.choice([-0.01, 0.01, 0.3, 0.7]) * (used - least)), 0)}"


def _totals(rng, size):
    mdp = large_model(rng, size, discount=rng.choice([1, 1, 0.99]))
    measures = ["fuel", "reach(forbidden)"] if mdp.discount == 1 else ["fuel"]
    return mdp, {"subject_to": [_limit(rng, mdp, m) for m in measures]}


def _relative(rng, size):
    return large_model(rng, size), {"relative": rng.choice([0.05, 0.2, 1])}


def _reach(rng, size):
    mdp, options = large_model(rng, size), {"may_run_forever": rng.random() < 0.5}
    wanted = f"reach(target) >= {rng.choice([0.3, 0.6, 0.9])}"
    return mdp, options | {"subject_to": [_limit(rng, mdp, "reach(wet)", **options), wanted]}


def _horizon(rng, size):
    mdp, options = large_model(rng, size, discount=rng.choice([1, 0.9])), {"horizon": rng.choice([3, 10])}
    return mdp, options | {"subject_to": _limit(rng, mdp, rng.choice(["fuel", "reach(wet)"]), **options)}


def _average(rng, size):
    mdp = large_model(rng, size, endless=True)
    least = sd.solve(mdp, minimize="average(fuel)").objective or 0
    limit = least * rng.choice([0.9, 1.1, 2]) + rng.choice([0, 1e-3])
    return mdp, {"maximize": "average(cost)", "subject_to": f"average(fuel) <= {limit}"}


LARGE_QUESTIONS = {
    "totals": _totals,
    "relative": _relative,
    "reach": _reach,
    "horizon": _horizon,
    "average": _average,
}


def large_trial(rng, question, solvers=("highs",), pad=False, sizes=SIZES):
    """What a certificate proves, the answer of a second method may not contradict."""
    mdp, options = LARGE_QUESTIONS[question](rng, rng.choice(sizes))
    first, second = (sd.solve(mdp, **options, method=m, time_limit=20) for m in rng.sample(METHODS, 2))
    if first.status not in ("optimal", "feasible", "infeasible"):
        return str(first.status)
    outcome, verdict = certified(first)
    for outcomes in _recordings[-1:]:
        outcomes.append((True, outcome))
    if verdict and verdict.status == "infeasible":
        assert second.status in ("infeasible", "unknown"), f"{second!r}, but {verdict}"
    elif verdict:
        sign, room = -1 if "maximize" in options else 1, AGREEMENT * abs(verdict.objective) + 1e-12
        assert second.status != "infeasible", f"{second!r}, but {verdict}"
        for claimed, proven, side in (
            (second.objective, verdict.bound, 1),
            (second.bound, verdict.objective, -1),
        ):
            holds = None in (claimed, proven) or side * sign * (claimed - proven) >= -room
            assert holds and not math.isnan(claimed or 0), f"{second!r}, but {verdict}"
    return str(first.status)
