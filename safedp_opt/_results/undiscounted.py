"""With a discount, a risk bound is on the discounted risk. The plain probability may be far above it."""

from typing import NamedTuple

import numpy as np

from safedp_opt._markov.deadline import Inaccurate
from safedp_opt._markov.evaluation import PolicyChain
from safedp_opt._model.question import Question
from safedp_opt._model.types import Floats
from safedp_opt._tolerances import LIMIT_TOLERANCE


class Undiscounted(NamedTuple):
    """A policy's probability of ever entering the forbidden set; None if floating point cannot tell."""

    from_start: float | None
    bounded: float | None
    """The same, or the worst over the guarded states if the bound is on those."""

    @property
    def summary(self) -> str:
        if self.bounded is None:
            return "undiscounted it is unknown, and may be above the bound"
        return f"undiscounted it is {self.bounded:.6g}, above the bound"

    def warning(self, max_risk: float) -> str | None:
        if self.bounded is not None and self.bounded <= max_risk * (1 + LIMIT_TOLERANCE):
            return None
        return f"Warning: the bound of {max_risk:.6g} is on the discounted risk; {self.summary}."


def undiscounted(question: Question, probabilities: Floats) -> Undiscounted:
    try:
        chain = PolicyChain(question.mdp, probabilities, question.sources, discount=1)
        from_start = chain.from_start(chain.risk)
    except Inaccurate:
        return Undiscounted(None, None)
    return Undiscounted(
        from_start, float(np.max(chain.risk[question.guarded])) if question.per_state else from_start
    )
