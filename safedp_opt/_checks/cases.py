"""A tree of evidence for pure policies: cases that cover them all, each with a checked bound."""

import itertools
import math

import numpy as np

from safedp_opt._checks.gap import Status
from safedp_opt._checks.ledger import Bound, Ledger
from safedp_opt._model.types import Mask


class Cases:
    """The leaves of a branch and bound, by number. The search chooses where to split, and nothing else."""

    def __init__(self, ledger: Ledger) -> None:
        assert ledger.question.deterministic  # a mixture would fall between two cases
        self._ledger, self._numbers = ledger, itertools.count(1)
        self._allowed: dict[int, Mask] = {0: ledger.scope.usable}
        self._bounds = {0: ledger.checked.value}

    def bound(self, case: int) -> float:
        """Infinite if no policy of the case meets the limits."""
        return self._bounds[case]

    def ledger(self, case: int) -> Ledger:
        """An empty ledger for the policies of a case."""
        return Ledger(self._ledger.question, self._ledger.gap, self._allowed[case])

    def settle(self, case: int, ledger: Ledger, pair: int | None) -> list[int]:
        """Record what the case's ledger proves. With a `pair`, split it: its state takes it, or does not."""
        allowed = self._allowed.pop(case)
        assert ledger.question is self._ledger.question and ledger.scope.allowed is allowed
        proven = math.inf if ledger.status is Status.INFEASIBLE else ledger.checked.value
        self._bounds[case] = max(self._bounds[case], proven)
        if pair is None:
            return []
        owner, others = ledger.question.mdp.pair_state, np.arange(len(allowed)) != pair
        parts = {next(self._numbers): allowed & kept for kept in (others, ~others | (owner != owner[pair]))}
        self._allowed |= parts
        self._bounds |= dict.fromkeys(parts, self._bounds.pop(case))
        return list(parts)

    def conclude(self) -> None:
        """Give the ledger the least bound of all cases."""
        self._ledger._accept(Bound(min(self._bounds.values())))
