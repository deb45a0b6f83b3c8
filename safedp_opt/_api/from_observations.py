"""`solve` and `safest` on a model that is estimated from observations."""

import contextlib
import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from safedp_opt._api import advice
from safedp_opt._api.explain import model_notes
from safedp_opt._checks import holdout
from safedp_opt._checks.gap import Status
from safedp_opt._checks.policies import CheckedPolicy
from safedp_opt._checks.replay import replay
from safedp_opt._checks.safety_test import Candidate, Tally, Verdict, fixed_sequence_test, logged_tally
from safedp_opt._clock import OutOfTime, report_stage
from safedp_opt._markov.deadline import Inaccurate, ending_in
from safedp_opt._markov.playing import Play
from safedp_opt._methods.observed.ladder import MOST_RUNGS, Ladder
from safedp_opt._methods.observed.policies import with_fallbacks
from safedp_opt._methods.observed.shortage import shortage_of
from safedp_opt._methods.settings import Settings
from safedp_opt._model.asking import Asked
from safedp_opt._model.assurance import Assurance, Chance, chance_of, no_guarantee
from safedp_opt._model.errors import ModelError
from safedp_opt._model.mdp import MDP
from safedp_opt._model.measures import Term
from safedp_opt._model.memory import Memory
from safedp_opt._model.naming import listed_states
from safedp_opt._model.open_choices import refuse_open_choices
from safedp_opt._model.question import Goal, Measure, Question
from safedp_opt._model.request import NOTHING, amounts_named, certainty
from safedp_opt._results import played
from safedp_opt._results.constraints import ConstraintRow
from safedp_opt._results.guarantee import Guarantee, Mean, Tested
from safedp_opt._results.solution import Account, Solution

_NO_TEST = Tally(0, 0, 0, 1.0)


def guaranteed_solution(
    mdp: MDP, asked: Asked, assurance: Assurance, settings: Settings, is_safest: bool = False
) -> Solution:
    """Search on one part of the data, and test on the other. `is_safest` stops at the first rung."""
    names, limits = _limits(asked, settings)
    horizon = asked.request.horizon
    training, held = holdout.split(asked.mdp, assurance.for_split())
    blind = replace(asked, mdp=training.mdp)  # the question, without the estimate from all the data
    ladder = _reported(lambda: Ladder(training, blind, limits, assurance.confidence, settings))
    # Small counts have few likely values, each with its one split, and a lucky split would pass a policy that
    # the data as a whole speaks against. So each must pass on all the data too.
    queues = [held, holdout.hold_out_all(asked.mdp, assurance.for_split())]
    with ending_in(settings.clock.remaining):
        verdict = fixed_sequence_test(
            queues, itertools.islice(ladder, 1 if is_safest else None), limits, horizon, assurance
        )

    found = verdict.tallies if verdict else [_NO_TEST] * len(limits)
    bounds = verdict.guaranteed if verdict and verdict.guaranteed else [None] * len(limits)
    guarantee = Guarantee(
        assurance,
        [Tested(*parts) for parts in zip(names, limits, found, bounds, strict=True)],
        held.observations.extent,
        len(held.rows),
        logged=logged_tally(held, limits[0], horizon, assurance) if len(limits) == 1 else None,
    )
    if verdict is not None and verdict.guaranteed:
        with contextlib.suppress(Inaccurate), ending_in(settings.clock.remaining):
            guarantee = guarantee._replace(objective=_held_out_objective(held, verdict, asked, assurance))
        message = advice.on_passing(guarantee, is_safest)
        return _solution(mdp, asked, guarantee, verdict.candidate, message, settings, is_safest)

    shortage = None
    with contextlib.suppress(OutOfTime, Inaccurate):
        shortage = verdict and shortage_of(
            held, asked, limits, np.array([tally.bound for tally in found]), assurance.confidence, settings
        )
    guarantee = guarantee._replace(needs=advice.needs(held, shortage))
    message = advice.on_failing(guarantee, held, shortage, has_time=settings.clock.remaining > 0)
    return _solution(mdp, asked, guarantee, None, message, settings, is_safest)


def as_estimate(best: Solution) -> Solution:
    """The answer to a question without limits. What holds of the estimate need not hold in reality."""
    has_policy = best._checked is not None
    if best.status is Status.OPTIMAL:
        message = (
            "This is the optimum of the estimate. On the real system it may do worse, and others better."
        )
    else:
        message = (
            f"Nothing is known of the real system. On the estimate the status is {best.status}. "
            f"{best.message}"
        )
    return replace(
        best,
        status=Status.FEASIBLE if has_policy else Status.UNKNOWN,
        bound=None,
        lower_bound=None,
        bound_is_checked=None,
        _explain=partial(Account, message, None),
    )


def _limits(asked: Asked, settings: Settings) -> tuple[list[str], list[Chance]]:
    """Refuse what no replay can test."""
    request = asked.request
    if asked.relative is not None or asked.guarded.size:
        raise no_guarantee("--relative" if asked.relative is not None else "--safe-from or --everywhere")
    if request.tails:
        raise no_guarantee(f"a question with {request.tails[0]}")
    limits = list(map(chance_of, [*request.requirements, *(each.requirement for each in asked.shorthands)]))
    if request.has_averages or certainty(request.objective):
        kind = "never ends" if request.has_averages else "needs its set to be reached surely"
        raise no_guarantee(f"a limit beside the objective {request.objective}, which {kind}")
    if settings.method not in ("auto", "primal") or not settings.warm_start:
        option = "--cold" if settings.method in ("auto", "primal") else f"--method {settings.method}"
        raise ModelError(f"a guarantee from observations comes from the capped LP alone. Leave out {option}.")
    refuse_open_choices(asked)
    return [*(str(r.term) for r in request.requirements), *(each.name for each in asked.shorthands)], limits


def _reported(make_ladder: Callable[[], Iterable[Candidate]]) -> Iterator[Candidate]:
    report_stage("searching", 0, MOST_RUNGS)
    for rung, candidate in enumerate(make_ladder()):
        report_stage("testing policies", rung, MOST_RUNGS)
        yield candidate


def _held_out_objective(
    held: holdout.HeldOut, verdict: Verdict, asked: Asked, assurance: Assurance
) -> Mean | None:
    (rules, (runs, _)), request = verdict.candidate, asked.request
    if request.objective == NOTHING:
        return None
    value, is_decided = replay(held, rules, request.objective, request.horizon, runs, assurance.for_replay())
    return Mean(float(value.mean()), float(value.std() / np.sqrt(runs)), int((~is_decided).sum()))


def _solution(
    mdp: MDP,
    asked: Asked,
    guarantee: Guarantee,
    chosen: Candidate | None,
    message: str,
    settings: Settings,
    is_safest: bool,
) -> Solution:
    """The figures beside the guarantee are those of the estimate from all the data."""
    model, request = asked.mdp, asked.request
    goal = Goal(
        str(request.objective), -1 if request.maximises else 1, is_absent=request.objective == NOTHING
    )
    question = Question(
        model,
        Measure(np.zeros(len(model.cost))),
        goal=goal,
        request=request,
        memory=Memory.none(model),
        horizon=request.horizon,
        discounted_risk=asked.discounted_risk,
    )
    play = checked = None
    if chosen is not None:
        # The test counts a run that finds no rule as failed, so any rule may be added.
        assert model.observations is not None
        rules = with_fallbacks(replace(chosen.rules, mdp=model), model.observations.tries(len(model.cost)))
        play = Play(rules, request.horizon, asked.discounted_risk)
        checked = CheckedPolicy(played.mean_probabilities(play), played.mean_visits(play), [], None, 0.0)
    rows = tuple(_row(test, play, is_safest) for test in guarantee.tests)
    return Solution(
        status=Status.UNKNOWN if play is None else Status.FEASIBLE,
        objective=None if play is None or goal.is_absent else _estimate(play, request.objective),
        bound=None,
        lower_bound=None,
        bound_is_checked=None,
        price=None,
        max_risk=rows[-1].limit if asked.has_risk_bound and not is_safest else None,
        method="replay",
        solver=settings.solver.name,
        seconds=settings.clock.elapsed,
        _notes=(*model_notes(question), *_on_traps(play)),
        mdp=mdp,
        _explain=partial(Account, message, None),
        _question=question,
        _checked=checked,
        _budgets={},
        _constraints=rows,
        _rules=None if play is None else play.rules,
        _guarantee=guarantee,
    )


def _estimate(play: Play, objective: Term) -> float:
    """A total counts each run until it ends, or is caught in a loop that no observed step leaves."""
    if (value := play.value(objective)) is not None:
        return value
    return float(play.uses(play.mdp.discount).finite @ amounts_named(play.mdp, objective.name))


def _on_traps(play: Play | None) -> list[str]:
    if play is None or play.stops:
        return []
    states = np.unique(play.mdp.pair_state[play.plain.frequencies > 0])
    return [
        f"On the estimate, a share of {play.plain.frequencies.sum():.2g} of the runs is caught in "
        f"{listed_states(play.mdp, states, most=4)}, where no way out was observed. Totals count them until "
        "then."
    ]


def _row(test: Tested, play: Play | None, is_safest: bool) -> ConstraintRow:
    term, sense, limit = test.limit.asked
    if play is None:
        return ConstraintRow(test.name, sense, None, limit + 0.0, None, None)
    value = play.risk if term.discounted else play.value(term)
    return ConstraintRow(test.name, sense, value, test.tally.bound if is_safest else limit + 0.0, None, True)
