"""Whether a general question suits a model, found out without pairing the model with memory."""

from safedp_opt._model.asking import Asked
from safedp_opt._model.errors import ModelError
from safedp_opt._model.increments import increments
from safedp_opt._model.request import amounts_named, check_reached_sets, set_named
from safedp_opt._reductions.remember import can_be_left


def check_fit(asked: Asked) -> None:
    """Raise a `ModelError` if the model lacks a measure of the request, or the options exclude each other."""
    request = asked.request
    check_reached_sets(asked.mdp, request.terms)
    remembers = request.horizon is not None or bool(request.tails)
    for term in request.terms:
        for name in term.counted:
            increments(asked.mdp, name)
        if term.criterion == "reach":
            remembers |= can_be_left(asked.mdp, set_named(asked.mdp, term.name))
        else:
            amounts_named(asked.mdp, term.name)
    if remembers and (asked.relative is not None or asked.guarded.size):
        option = "--relative" if asked.relative is not None else "--safe-from or --everywhere"
        raise ModelError(
            f"{option} is not combined with a policy that needs memory, as it does for --horizon, "
            "a tail, or reach(...) of a set that can be left. Use --max-risk alone."
        )
