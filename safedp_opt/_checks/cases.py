"""The branch-and-bound tree for pure policies: cases that cover them all, each with a checked lower bound."""

import itertools
import math

import numpy as np

from safedp_opt._checks.gap import Status
from safedp_opt._checks.ledger import Bound, Ledger
from safedp_opt._model.types import Mask


class Cases:
    """The numbered leaves of the tree. The search chooses where to branch, but cannot set a bound."""

    def __init__(self, ledger: Ledger) -> None:
        assert ledger.question.deterministic  # the two branches do not cover randomised policies
        self._ledger, self._numbers = ledger, itertools.count(1)
        self._allowed: dict[int, Mask] = {0: ledger.scope.usable}
        self._bounds = {0: ledger.checked_bound.value}

    def bound(self, case: int) -> float:
        """Return the case's lower bound, which is infinite if the case is proven infeasible."""
        return self._bounds[case]

    def ledger(self, case: int) -> Ledger:
        """Return an empty ledger for the policies of a case."""
        return Ledger(self._ledger.question, self._ledger.gap, self._allowed[case])

    def record(self, case: int, ledger: Ledger, pair: int | None) -> list[int]:
        """Record the bound that the case's ledger proves, and branch on `pair` if one is given.

        Returns the new cases. The first forbids the pair, and the second forbids the other pairs of its
        state.
        """
        allowed = self._allowed.pop(case)
        assert ledger.question is self._ledger.question and ledger.scope.allowed is allowed
        proven = math.inf if ledger.status is Status.INFEASIBLE else ledger.checked_bound.value
        self._bounds[case] = max(self._bounds[case], proven)
        if pair is None:
            return []
        owner, others = ledger.question.mdp.pair_state, np.arange(len(allowed)) != pair
        parts = {next(self._numbers): allowed & kept for kept in (others, ~others | (owner != owner[pair]))}
        self._allowed |= parts
        self._bounds |= dict.fromkeys(parts, self._bounds.pop(case))
        return list(parts)

    def conclude(self) -> None:
        """Give the question's ledger the least bound over all leaves."""
        self._ledger._accept(Bound(min(self._bounds.values())))
