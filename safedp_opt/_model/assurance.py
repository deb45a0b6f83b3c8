"""What can be guaranteed from observations: limits on probabilities, at a confidence."""

from numbers import Integral
from typing import NamedTuple

import numpy as np

from safedp_opt._model.errors import ModelError, quoted
from safedp_opt._model.indexed import Indexed
from safedp_opt._model.mdp import MDP, believed, indexed
from safedp_opt._model.measures import Requirement, Term
from safedp_opt._model.numbers import parse_number, rounded_away
from safedp_opt._model.observations import TRUST
from safedp_opt._model.request import Request
from safedp_opt._model.sums import complement

CONFIDENCE = 0.95


class Assurance(NamedTuple):
    confidence: float = CONFIDENCE
    seed: int = 0
    data: int = 0
    """A hash of the observations. With the seed alone, a lucky draw would be lucky for every set of data."""

    def for_split(self) -> np.random.Generator:
        return np.random.default_rng([0, self.seed, self.data])

    def for_replay(self) -> np.random.Generator:
        """The same draws for every policy, so that their tallies differ as little as possible by chance."""
        return np.random.default_rng([1, self.seed, self.data])


class Chance(NamedTuple):
    """A limit, as an event that may have at most some probability."""

    event: Term
    most: float
    asked: Requirement

    @property
    def is_of_risk(self) -> bool:
        return self.event._replace(discounted=False) == Term("reach", "forbidden")

    def as_asked(self, probability: float) -> float:
        """Convert a probability of the event to one of the measure that the user limited."""
        return complement(1.0, probability) if self.asked.sense == ">=" else probability

    def in_words(self, bound: float) -> str:
        """A bound on the event in the user's terms, such as "at least 0.9"."""
        is_upper = self.asked.sense == "<="
        return f"at {'most' if is_upper else 'least'} {rounded_away(self.as_asked(bound), is_upper)}"


def assurance_of(mdp: Indexed, confidence: float | str | None, seed: int | None) -> Assurance:
    """Validate the two options. They must not be given in vain, since that would suggest a guarantee."""
    if not mdp.is_estimate and (confidence is not None or seed is not None):
        why = "the estimate is trusted" if mdp.observations else "this model gives its probabilities"
        option = "--seed (seed=)" if confidence is None else "--confidence (confidence=)"
        raise ModelError(f"{option} applies to a guarantee from counts or a log, but {why}. Leave it out.")
    level = CONFIDENCE if confidence is None else parse_number(confidence, "the confidence")
    if not 0.5 <= level < 1:
        raise ModelError(
            f"the confidence is {level:.12g}. It must be from 0.5 to below 1, such as 0.95 or 95%."
        )
    if seed is not None and (not isinstance(seed, Integral) or seed < 0):
        raise ModelError(f"the seed is {quoted(seed)}. It must be a whole number, 0 or more.")
    return Assurance(level, int(seed or 0), int(mdp.data_digest or "0", 16))


def chance_of(requirement: Requirement) -> Chance:
    term, sense, limit = requirement
    if term.criterion != "reach":
        raise no_guarantee(f"the limit on {quoted(term)}, which is no probability")
    if sense == "==":
        raise no_guarantee(f"the equation for {quoted(term)}")
    if sense == "<=":
        return Chance(term, limit, requirement)
    return Chance(term._replace(missed=not term.missed), complement(1.0, limit), requirement)


def no_guarantee(what: str) -> ModelError:
    return ModelError(
        f"the probabilities are estimated from observations, which give no guarantee for {what}. To treat "
        f"the estimate as the truth, pass {TRUST}."
    )


def not_within_intervals(what: str) -> ModelError:
    return ModelError(
        f"not available on a model with intervals or a margin: {what}. There, solve, safest and evaluate "
        "take totals and reach(...); and in Python, a result's worst_model is an ordinary model."
    )


def check_has_worst_case(request: Request) -> None:
    for term in request.terms:
        if term.counted or term.criterion == "average":
            raise not_within_intervals(str(term))
    for requirement in request.requirements:
        if requirement.sense == "==":
            raise not_within_intervals(f"the equation for {requirement.term}")


def with_known_probabilities(mdp: MDP, trust_estimate: bool, what: str) -> MDP:
    """For a function that takes neither observations nor intervals. `what` names its result."""
    if indexed(mdp).intervals is not None:
        raise not_within_intervals(what)
    if indexed(mdp := believed(mdp, trust_estimate)).is_estimate:
        raise no_guarantee(what)
    return mdp
