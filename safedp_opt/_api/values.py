"""`values`: the constrained optimum from every start at once."""

from dataclasses import replace

import numpy as np

from safedp_opt._api.explain import bound_notes, discount_notes
from safedp_opt._clock import Progress
from safedp_opt._methods.parametric.safest import least_risks
from safedp_opt._methods.parametric.starts import from_every_start
from safedp_opt._methods.running import running
from safedp_opt._methods.settings import start_iteration
from safedp_opt._model.asking import ask, risk_bound
from safedp_opt._model.assurance import with_known_probabilities
from safedp_opt._model.errors import ModelError
from safedp_opt._model.mdp import MDP
from safedp_opt._model.open_choices import cannot_bound_plain_risk, refuse_ignored_amounts
from safedp_opt._reductions.posing import lay_out, model_of_risk
from safedp_opt._results import tables
from safedp_opt._results.values import Values
from safedp_opt._tolerances import DEFAULT_GAP


def values(
    mdp: MDP,
    max_risk: float | str | None = None,
    *,
    discounted_risk: bool = False,
    relative: float | str | None = None,
    trust_estimate: bool = False,
    method: str = "auto",
    time_limit: float | None = None,
    gap: float = DEFAULT_GAP,
    progress: Progress | None = None,
) -> Values:
    """The optimum, its price and the least risk with each state in turn as the start.

    `method` is auto, lagrangian or vi. The other arguments are those of `solve`.
    """
    mdp = with_known_probabilities(mdp, trust_estimate, "the values of every state")
    settings = start_iteration("values", method, time_limit, gap, progress)
    asked = ask(mdp, max_risk=max_risk, discounted_risk=discounted_risk, relative=relative)
    if asked.bounds_plain_risk_beside_discount:
        raise cannot_bound_plain_risk("values")
    refuse_ignored_amounts(asked)
    if asked.mdp.step_limit is not None:
        raise ModelError(
            f"the environment ends each episode after {asked.mdp.step_limit:,} steps, which values cannot "
            "count. Build the model from env.unwrapped, which has no such limit, or use solve with a horizon."
        )
    stated = lay_out(asked)
    model, bound = stated.mdp, stated.risk_bound
    transient = np.flatnonzero(model.is_running)
    each = risk_bound(stated, bound.limit if bound else 1, per_state=True)
    question = replace(stated, constraints=(each,), guarded=transient)
    with running(settings.clock):
        ledger = from_every_start(question, transient, settings)
        least = least_risks(model_of_risk(question), transient, settings.for_side_question())[
            : len(model.states)
        ]
    value, lower = ledger.reported
    notes = model.notes + bound_notes(replace(stated, guarded=transient))
    notes += discount_notes(question)
    if not settings.clock.remaining:
        notes += ("The time limit was reached, so some states are undecided.",)
    table = tables.state_table(
        model,
        value=value,
        price=np.where(np.isfinite(value) & ledger.is_decided, ledger.prices, np.nan),
        least_risk=least,
        lower_bound=lower,
        status=np.array(list(map(str, ledger.statuses)), dtype=object),
    )
    return Values(
        states=table,
        max_risk=bound.limit if bound else None,
        relative=asked.relative,
        seconds=settings.clock.elapsed,
        notes=notes,
        mdp=mdp,
        _discounted_risk=asked.discounted_risk,
    )
