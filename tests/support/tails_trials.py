"""One random question on tails, put to the product and judged. A wrong answer raises AssertionError."""

from contextlib import ExitStack, contextmanager, suppress
from fractions import Fraction
from typing import NamedTuple
from unittest.mock import patch

import safedp_opt as sd

from support.general_judging import judge_figures
from support.general_oracle import best_pure
from support.general_play import COST
from support.general_trials import METHODS, UNLIMITED
from support.tails_judging import judge_cautious_figures, judge_distribution, judge_solution
from support.tails_models import COUNTED, padded, random_question, reachable, steps_of, tails_mdp, tails_model
from support.tails_oracle import optimum
from support.tails_play import TooLargeError, pure_figures

OTHERS = ("total", "total", "reach", "chance", "within")
TAILS = ("chance", "within", "cvar")
LAYER_LIMITS = (
    "safedp_opt._reductions.layers._FEWEST_MOVES",
    "safedp_opt._methods.tails.solving._MOST_WRITTEN",
    "safedp_opt._methods.tails.solving.MOST_PRODUCT_TRANSITIONS",
)


class Kind(NamedTuple):
    """A kind of question. The numbers are the shares of its questions that have each feature."""

    tails: tuple = TAILS
    two_amounts: float = 0.3
    horizon: float = 0
    forever: float = 0
    average: bool = False
    rounded: bool = False
    pure: bool = False
    layered: bool = False


TAILS_QUESTIONS = {
    "chance": Kind(("chance",)),
    "within": Kind(("within",), two_amounts=0.6),
    "cvar": Kind(("cvar",)),
    "tail-horizon": Kind(horizon=1),
    "tail-forever": Kind(forever=1),
    "tail-average": Kind(average=True),
    "tail-rounded": Kind(horizon=0.2, forever=0.2, rounded=True),
    "tail-pure": Kind(horizon=0.3, forever=0.2, pure=True),
    "layers": Kind(("chance", "within"), two_amounts=0, layered=True),
    "layers-cvar": Kind(("cvar",), two_amounts=0, layered=True),
    "layers-forever": Kind(two_amounts=0, forever=1, layered=True),
    "layers-rounded": Kind(two_amounts=0, forever=0.2, rounded=True, layered=True),
}


@contextmanager
def by_layers():
    """Every explicit product counts as too large, so that a question is priced layer by layer."""
    with ExitStack() as stack:
        for name in LAYER_LIMITS:
            stack.enter_context(patch(name, 0))
        yield


def _number_text(x):
    return str(x) if x.denominator % 3 == 0 and x.denominator < 1000 else repr(float(x))


def measure_text(measure):
    kind, subject = measure
    if kind in ("chance", "within"):
        inside, bounds = ([], [subject]) if kind == "chance" else ([subject[0]], subject[1])
        parts = [*inside, *(f"{name} {sense} {_number_text(level)}" for name, sense, level in bounds)]
        return f"{'reach' if inside else kind}({', '.join(parts)})"
    if kind == "cvar":
        return f"cvar({subject[0]}, {100 * subject[1]}%)"
    return subject if kind == "total" else f"{kind}({subject})"


def arguments(question):
    """The question as the keywords of `solve`, with none that it does not need."""
    limits = [limit for limit in question.limits if not limit.short]
    options = {
        "minimize" if question.sign > 0 else "maximize": measure_text(question.objective),
        "subject_to": [f"{measure_text(c.measure)} {c.sense} {_number_text(c.limit)}" for c in limits]
        or None,
        "max_risk": next((float(limit.limit) for limit in question.limits if limit.short), None),
        "horizon": question.horizon,
        "may_run_forever": question.forever or None,
    }
    return {key: value for key, value in options.items() if value is not None}


def _enters_both_ends(model):
    """A table names only the states that its rows do."""
    return {"E", "U"} <= {j for row in model["states"].values() for a in row.values() for j in a["next"]}


def _ignores_terminal_costs(question):
    """The product refuses terminal costs beside another amount, unless the cost is limited."""
    counted = (subject[0] for name, subject in question.measures if name in ("chance", "cvar"))
    is_amount = question.objective[0] in ("total", "average", "cvar")
    return is_amount and COST not in question.measures and "cost" not in counted


def _is_offered(kind, question):
    """Pure policies are not sought beside CVaR and limits. Layers keep no memory but the total."""
    if kind.pure:
        return not (question.limits and "cvar" in question.kinds)
    events = [subject for name, subject in question.measures if name == "within"]
    return not kind.layered or all(
        inside in ("target", "forbidden") and all(bound.sense == "<=" for bound in bounds)
        for inside, bounds in events
    )


def tails_case(rng, kind):
    """(model, question, its optimum). Models are drawn until one is small enough for the oracle."""
    while True:
        horizon = rng.choice([1, 2, 3, 3, 4, 5]) if rng.random() < kind.horizon else None
        forever = not horizon and rng.random() < kind.forever
        model = tails_model(rng, bool(horizon), endless=forever or kind.average)
        if len(reachable(model)) < len(model["states"]) + 2 or not _enters_both_ends(model):
            continue
        counted = COUNTED if rng.random() < kind.two_amounts else [rng.choice(["cost", *COUNTED])]
        needed = [rng.choice(kind.tails), *["average"] * kind.average]
        with suppress(TooLargeError):
            question = random_question(rng, model, needed, OTHERS, counted, horizon, forever)
            if not _is_offered(kind, question):
                continue
            if _ignores_terminal_costs(question):
                model |= {"terminal_cost": {}}
            return model, question, optimum(model, question)


def _solve(mdp, options, layered):
    """A question that cannot be rounded safely may be refused. It is then asked without rounding."""
    with by_layers() if layered else ExitStack():
        try:
            return sd.solve(mdp, **options)
        except sd.ModelError as error:
            if "resolution" not in options or "round" not in str(error):
                raise
        del options["resolution"]
        return sd.solve(mdp, **options)


def _judge_distribution(play, name, result):
    """A policy that loops millions of times has too many totals for a table, and may be refused."""
    try:
        judge_distribution(play, name, result.distribution(name))
    except sd.ModelError:
        assert result.states.visits.sum() > 10_000 or result.policy.probability.min() < 1e-6


def _read_back(rng, mdp, answer, play, question):
    name = rng.choice(COUNTED)
    _judge_distribution(play, name, answer)
    question = question._replace(limits=tuple(limit for limit in question.limits if not limit.short))
    evaluation = sd.evaluate(mdp, rng.choice([answer, answer.policy]), **arguments(question))
    is_rounded = any(column.startswith("rounding_") for column in answer.policy.columns)
    (judge_cautious_figures if is_rounded else judge_figures)(play, question, evaluation)
    _judge_distribution(play, name, evaluation)


def tails_trial(rng, question, solvers=("highs",), pad=False):
    """The status of the answer to one question on one new model."""
    kind = TAILS_QUESTIONS[question]
    model, question, exact = tails_case(rng, kind)
    options, as_table = arguments(question) | {"time_limit": 3}, rng.random() < 0.5 or pad
    if not kind.layered:  # a named solver is given the explicit product
        options["solver"] = rng.choice([name for name in solvers if name in UNLIMITED] or ["highs"])
    if kind.pure:
        options["deterministic"] = True
    elif not kind.layered:
        options["method"] = rng.choice(METHODS)
    if kind.rounded:
        step = rng.choice(steps_of(model, rng.choice(COUNTED)))
        options["resolution"] = float(f"{float(step * rng.choice([Fraction(3, 10), Fraction(3, 4), 2])):.1g}")

    def best(asked):
        if kind.pure and asked.limits and answer.status != "unbounded":
            return best_pure(pure_figures(model, asked), asked)
        return exact if asked == question else optimum(model, asked)

    try:
        mdp = tails_mdp(padded(model) if pad else model, as_table)
        answer = _solve(mdp, options, kind.layered)
        play = judge_solution(model, question, answer, best, kind.pure, "resolution" in options)
        if play and rng.random() < 0.5:
            with suppress(TooLargeError):
                _read_back(rng, mdp, answer, play, question)
    except Exception as error:
        raise AssertionError(f"{error!r}; solve({options}) on {describe(model)}") from error
    return str(answer.status)


def describe(model):
    """The model in brief. Each outcome is its state, its probability, and then its cost, fuel and wear."""
    actions = [
        f"{i} {u}: " + ", ".join(" ".join(map(str, [j, p, *x.values()])) for j, p, x in action["outcomes"])
        for i, row in model["states"].items()
        for u, action in row.items()
    ]
    start, ends = ({i: str(x) for i, x in model[key].items()} for key in ("start", "terminal_cost"))
    return "; ".join([f"start {start}", f"sets {model['sets']}", f"terminal costs {ends}", *actions])
