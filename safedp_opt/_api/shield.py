"""`shield`: a guard that keeps any agent within a bound on the risk."""

from dataclasses import replace

from safedp_opt._checks.shield import checked_risks
from safedp_opt._clock import Clock
from safedp_opt._markov.deadline import Inaccurate
from safedp_opt._methods.running import running
from safedp_opt._methods.shielding import safest_policy
from safedp_opt._model.asking import checked_risk, require_forbidden
from safedp_opt._model.assurance import no_guarantee
from safedp_opt._model.errors import ModelError
from safedp_opt._model.mdp import MDP, believed, indexed
from safedp_opt._results.shield import Shield


def shield(mdp: MDP, max_risk: float | str, *, trust_estimate: bool = False) -> Shield:
    """A shield: no agent that keeps to its allowed actions has a risk above `max_risk`, from any start.

    The risk is the plain probability of a forbidden state, in a run of any length. Within intervals, the
    bound holds in every model. Raises `ModelError` if even the safest policy exceeds it from a start.
    """
    model, bound = indexed(believed(mdp, trust_estimate)), checked_risk(max_risk)
    if model.is_estimate:
        raise no_guarantee("a shield")
    require_forbidden(model)
    model = replace(model, discount=1.0)
    try:
        with running(Clock()):
            risks = checked_risks(model, safest_policy(model, bound))
    except Inaccurate as error:
        raise ModelError(f"there is no shield for this model: {error}.") from error
    return Shield(model, bound, risks)
