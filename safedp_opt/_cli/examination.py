"""The optional parts of `evaluate`: a bound to test, a simulation, the iterates and the Green operator."""

from __future__ import annotations

import numpy as np

from safedp_opt._checks.policies import check_policy
from safedp_opt._markov.deadline import Inaccurate
from safedp_opt._model.asking import ask, checked_risk
from safedp_opt._model.errors import ModelError
from safedp_opt._model.mdp import indexed
from safedp_opt._results.evaluation import Evaluation
from safedp_opt._results.examination import Examination
from safedp_opt._results.undiscounted import Undiscounted, undiscounted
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
) -> Examination:
    mdp = indexed(evaluation.mdp)
    bound = None if max_risk is None else checked_risk(max_risk)
    transient = np.flatnonzero(mdp.is_transient)
    guarded = transient if everywhere else mdp.index.indices(safe_from, "safe-from state")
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
    holds, summary, notes = False, "", evaluation.notes
    request = evaluation._request
    stops = evaluation.stops or request.may_run_forever or request.has_averages
    if bound is not None and not guarded.size and not (evaluation._is_chain and evaluation.stops == stops):
        holds = stops and evaluation.risk <= bound * (1 + LIMIT_TOLERANCE)
        plain: Undiscounted | None = Undiscounted(evaluation.plain_risk, evaluation.plain_risk)
    elif bound is not None:
        question = ask(
            evaluation.mdp,
            max_risk=bound,
            safe_from=safe_from or None,
            everywhere=everywhere,
            needs_cost=False,
        )
        try:
            policy = check_policy(question, evaluation._probabilities)
        except Inaccurate as error:
            raise ModelError(f"{error}, so the bound cannot be tested. Leave --max-risk out.") from error
        holds = policy is not None and policy.holds
        plain = undiscounted(question, evaluation._probabilities) if mdp.discount < 1 else None
    if bound is not None and mdp.discount < 1 and plain and (warning := plain.warning(bound)):
        summary, notes = plain.summary, (*notes, warning)
    return Examination(
        evaluation,
        guarded,
        bound,
        risk=evaluation.worst_risk(safe_from) if guarded.size else evaluation.risk,
        stops=stops and not np.isin(guarded, endless).any(),
        tables=tables,
        holds=holds,
        undiscounted=summary,
        notes=notes,
    )
