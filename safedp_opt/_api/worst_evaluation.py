"""`evaluate` on an interval model: each figure of a given policy at its own worst case."""

from dataclasses import replace

import numpy as np

from safedp_opt._checks.robust_ledger import Limit, Trial
from safedp_opt._markov.arena import Aim
from safedp_opt._markov.deadline import Inaccurate
from safedp_opt._model.errors import ModelError
from safedp_opt._model.measures import Term
from safedp_opt._model.naming import listed_states
from safedp_opt._model.request import COST
from safedp_opt._reductions.arenas import arena_of
from safedp_opt._results.evaluation import Evaluation
from safedp_opt._results.worst_cases import WorstCases

_NOTE = (
    "Each total and probability is at its own worst case. The visits and the ends are those of the nominal "
    "model."
)


def at_worst(nominal: Evaluation) -> Evaluation:
    rules, request, base = nominal._rules, nominal._request, nominal._rules.mdp
    arena, policy = arena_of(rules, request)
    # A policy that may never stop still has its probabilities.
    trial = Trial(replace(arena, must_stop=False), policy, rules)
    risk, success = (
        Term("reach", name, discounted=nominal._discounted_risk) for name in ("forbidden", "target")
    )
    cases, limits = WorstCases(trial, rules, request, risk), list(map(Limit.of, request.requirements))
    stops = base.discount < 1 or trial.stops
    is_admissible = stops or not arena.must_stop
    try:
        worst = [trial.worst(limit.aim).value for limit in limits]
        for aim in [Aim(risk)] + [cases.aim(request.objective)] * (nominal.objective is not None):
            trial.worst(aim)
    except Inaccurate as error:
        raise ModelError(f"{error}. Add a discount, or give the policy a likelier way to stop.") from error

    def value(term: Term, sign: int | None = None) -> float | None:
        return None if term.criterion == "total" and not is_admissible else cases.value(term, sign)

    rows = tuple(
        row._replace(
            value=limit.as_asked(x) if np.isfinite(x) else None, holds=is_admissible and limit.holds(x)
        )
        for row, limit, x in zip(nominal._constraints, limits, worst, strict=True)
    )
    columns = {"value": COST, "risk": risk, "success": success}
    states = nominal.states.assign(
        **{name: cases.by_state(term)[base.is_running] for name, term in columns.items()}, relative=np.nan
    )
    trapped = np.unique(arena.memory.state[trial.trapped])
    return replace(
        nominal,
        stops=stops,
        objective=value(request.objective),
        cost=value(COST),
        risk=None if nominal.risk is None else value(risk, 1),
        plain_risk=None if nominal.risk is None else value(risk._replace(discounted=False), 1),
        success=value(success, -1) or 0.0,
        resources={
            name: value(Term("total", name)) if name in base.amounts and name not in base.only_means else None
            for name in base.resources
        },
        least_relative=None,
        residual=None,
        states=states,
        message=nominal.message
        if stops == nominal.stops
        else f"In some model within the intervals, a run from {listed_states(base, trapped)} may never stop.",
        notes=(*nominal.notes, _NOTE),
        _constraints=rows,
        _worst=cases,
    )
