"""The discount factor, from a factor or from a rate."""

from safedp_opt._model.errors import ModelError
from safedp_opt._model.measures import Percentage, parse_limit


def discount_factor(discount: object, rate: object) -> float:
    """Return γ, given as itself or as a rate R with γ = 1 / (1 + R). With neither, γ = 1: no discount."""
    if discount is not None and rate is not None:
        raise ModelError("--discount and --discount-rate both give the discount. Give only one of the two.")
    if rate is not None:
        return 1 / (1 + _checked_rate(rate))
    factor = parse_limit(1.0 if discount is None else discount, "the discount")
    if not 0 <= factor <= 1:
        raise ModelError(
            f"the discount is {factor:g}. It must be from 0 to 1, where 1 means no discount. "
            "For a rate such as 3% a step, use --discount-rate (discount_rate=)."
        )
    if isinstance(factor, Percentage) and factor < 0.5:
        percent = f"{100 * factor:g}%"
        raise ModelError(
            f"a discount of {percent} could be a rate or a factor. For the rate, which gives the factor "
            f"{1 / (1 + factor):.6g}, write --discount-rate {percent} (discount_rate=) in its place. "
            f"For the factor, write {factor:g}."
        )
    return float(factor)


def _checked_rate(given: object) -> float:
    rate = parse_limit(given, "the discount rate")
    if rate < 0:
        raise ModelError(f"the discount rate is {rate:g}. It must be 0 or more, such as 0.03 or 3%.")
    if rate > 1 and not isinstance(rate, Percentage):
        raise ModelError(f"the discount rate is {rate:g}. Write it as {rate:g}% or as {100 * rate:g}%.")
    return rate
