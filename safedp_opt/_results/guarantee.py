"""What a test on held-out observations has shown, as a part of a `Solution` or an `Evaluation`."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from safedp_opt._checks.safety_test import Tally
from safedp_opt._model.assurance import Assurance, Chance
from safedp_opt._model.imports import pd
from safedp_opt._results.constraints import ConstraintRow, constraint_table


class Tested(NamedTuple):
    """One limit's test."""

    name: str
    limit: Chance
    tally: Tally
    bound: float | None
    """What is guaranteed of the limit's event; None if nothing is."""

    @property
    def guaranteed(self) -> float | None:
        """In the user's terms, so that for a lower limit it is a lower bound."""
        return None if self.bound is None else self.limit.as_asked(self.bound)


class Mean(NamedTuple):
    """Of the objective over replayed runs. An unfinished run counts with what it has accrued."""

    value: float
    error: float
    """The standard error."""
    unfinished: int


class Guarantee(NamedTuple):
    assurance: Assurance
    tests: Sequence[Tested]
    """One for each constraint in turn. A test of the risk that no constraint asks for comes last."""
    extent: str
    """Of all the data, in words."""
    held_out_steps: int
    objective: Mean | None = None
    logged: Tally | None = None
    """Of the logged episodes themselves, for a single limit."""
    needs: Sequence[tuple[int, float, float]] = ()
    """Where more data would help: a pair, the observations that it has, and those that it needs."""

    @property
    def risk(self) -> Tested | None:
        return next((test for test in self.tests if test.limit.is_of_risk), None)

    @property
    def guaranteed_risk(self) -> float | None:
        return self.risk and self.risk.guaranteed

    def to_dict(self) -> dict[str, Any]:
        return {
            "confidence": self.assurance.confidence,
            "seed": self.assurance.seed,
            "guaranteed_risk": self.guaranteed_risk,
            "held_out_objective": self.objective and self.objective.value,
        }


class Guaranteed:
    """A result that may have a guarantee from observations."""

    _guarantee: Guarantee | None

    @property
    def confidence(self) -> float | None:
        """The probability, over the observations, with which each guaranteed bound holds."""
        return self._guarantee and self._guarantee.assurance.confidence

    @property
    def guaranteed_risk(self) -> float | None:
        """The bound on the real system's risk that holds at the `confidence`."""
        return self._guarantee and self._guarantee.guaranteed_risk


def constraint_records(rows: Iterable[ConstraintRow], guarantee: Guarantee | None) -> list[dict[str, Any]]:
    """With a guarantee, each also has its bound and the tally behind that."""
    if guarantee is None:
        return [row._asdict() for row in rows]
    return [
        row._asdict() | {"guaranteed": test.guaranteed} | {key: getattr(test.tally, key) for key in _TALLY}
        for row, test in zip(rows, guarantee.tests, strict=False)
    ]


def table_with_guarantees(rows: Sequence[ConstraintRow], guarantee: Guarantee | None) -> pd.DataFrame:
    table = constraint_table(rows)
    if guarantee is None:
        return table
    tests = pd.DataFrame(constraint_records(rows, guarantee), columns=["guaranteed", *_TALLY])
    return table.join(tests.astype({"guaranteed": float}))


_TALLY = ("runs", "failures", "undecided")
