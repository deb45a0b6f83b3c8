"""The optional parts of `evaluate`: a bound to test, a simulation, the iterates and the Green operator."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from safedp_opt._checks.policies import check_policy
from safedp_opt._markov.deadline import Inaccurate
from safedp_opt._model.asking import Asked, ask, checked_risk, require_forbidden
from safedp_opt._model.assurance import no_guarantee, not_within_intervals
from safedp_opt._model.errors import ModelError
from safedp_opt._model.mdp import indexed
from safedp_opt._model.open_choices import require_start
from safedp_opt._model.request import resolve_states
from safedp_opt._reductions.posing import lay_out
from safedp_opt._results.evaluation import Evaluation
from safedp_opt._results.examination import Examination
from safedp_opt._tolerances import LIMIT_TOLERANCE


def examine(
    evaluation: Evaluation,
    *,
    max_risk: str | None,
    safe_from: list[str] | None,
    everywhere: bool,
    episodes: int | None,
    seed: int,
    steps: int | None,
    green: bool,
    distributions: list[str],
    largest_margin: bool,
) -> Examination:
    mdp = indexed(evaluation.mdp)
    bound = None if max_risk is None else checked_risk(max_risk)
    if evaluation._is_estimate and (safe_from or everywhere):
        raise no_guarantee("--safe-from or --everywhere")
    if mdp.hides_risk and (bound is not None or safe_from or everywhere):
        require_forbidden(mdp)
    transient = np.flatnonzero(mdp.is_running)
    guarded = (
        transient if everywhere else mdp.index.indices(resolve_states(mdp, safe_from), "safe-from state")
    )
    endless = transient[evaluation.states["value"].isna().to_numpy()]
    tables = {}
    if bound is not None and everywhere and not evaluation.stuck:
        tables["cone_weights"] = evaluation.cone_weights(bound).to_frame()
    if green:
        tables["green"] = evaluation.green_table()
    if steps is not None:
        tables["iterates"] = evaluation.iterates(steps)
    if episodes is not None:
        tables["simulation"] = evaluation.simulate(episodes, seed=seed)
    margins = None
    if largest_margin:
        if safe_from or everywhere:
            raise not_within_intervals("--safe-from or --everywhere")
        margins = evaluation.largest_margin(bound), evaluation.largest_margin(bound, relative=True)
    request = evaluation._request
    stops = evaluation.stops or request.may_run_forever or request.has_averages
    examined = Examination(
        evaluation,
        guarded,
        bound,
        risk=evaluation.worst_risk(resolve_states(mdp, safe_from)) if guarded.size else evaluation.risk,
        stops=stops and not np.isin(guarded, endless).any(),
        tables=tables,
        distributions=tuple(distributions),
        margins=margins,
    )
    if bound is None:
        return examined
    asked = ask(
        evaluation.mdp,
        max_risk=bound,
        discounted_risk=evaluation._discounted_risk,
        safe_from=safe_from or None,
        everywhere=everywhere,
        needs_cost=False,
    )
    if not guarded.size:
        require_start(mdp)
    if evaluation._is_estimate:
        return replace(examined, holds=(risk := evaluation.guaranteed_risk) is not None and risk <= bound)
    return replace(examined, holds=_meets_bound(examined, asked, bound))


def _meets_bound(examined: Examination, asked: Asked, bound: float) -> bool:
    """The trusted core judges a stationary policy that has to stop. Any other is judged by its figures."""
    evaluation = examined.evaluation
    has_to_stop = examined.guarded.size > 0 or not evaluation._goes_on
    if (
        not (evaluation._is_chain and has_to_stop)
        or evaluation._worst
        or asked.bounds_plain_risk_beside_discount
    ):
        assert examined.risk is not None  # a bound needs a forbidden state
        return examined.stops and examined.risk <= bound * (1 + LIMIT_TOLERANCE)
    try:
        policy = check_policy(lay_out(asked), evaluation._probabilities)
    except Inaccurate as error:
        raise ModelError(f"{error}, so the bound cannot be tested. Leave --max-risk out.") from error
    return policy is not None and policy.holds
