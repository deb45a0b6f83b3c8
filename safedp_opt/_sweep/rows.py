"""A job, its answer, and the row of the table that the two make."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from safedp_opt._model.errors import ModelError
from safedp_opt._model.imports import pd
from safedp_opt._model.measures import Requirement

ERROR = "error"
"""The status of a job that gave no answer."""

NUMBERS = (
    *("max_risk", "cost", "risk", "lower_bound", "price", "least_risk", "seconds", "time_limit"),
    *("limit", "limit_price", "objective", "bound"),
)
_LONGEST_FAILURE = 2000


class Row(NamedTuple):
    model: str
    max_risk: float | None
    method: str
    solver: str
    status: str
    cost: float | None
    risk: float | None
    lower_bound: float | None
    price: float | None
    least_risk: float | None
    seconds: float | None
    message: str
    notes: str
    method_used: str
    solver_used: str
    time_limit: float | None
    settings: str
    subject_to: str
    limit: float | None
    limit_price: float | None
    objective: float | None
    bound: float | None
    fingerprint: str


COLUMNS = Row._fields[:-1]
"""What users see; the fingerprint matters only in the file."""


class Answer(NamedTuple):
    """All that comes back from a worker: a `Solution` would bring its model along."""

    status: str
    message: str
    cost: float | None = None
    risk: float | None = None
    lower_bound: float | None = None
    price: float | None = None
    least_risk: float | None = None
    seconds: float | None = None
    notes: str = ""
    method_used: str = ""
    solver_used: str = ""
    limit_price: float | None = None
    objective: float | None = None
    bound: float | None = None


@dataclass(frozen=True, eq=False)
class Job:
    """One call of `solve`. It only names its model, which travels separately."""

    model: str
    max_risk: float | None
    method: str
    solver: str
    time_limit: float | None
    options: Mapping[str, Any]
    """The other arguments of `solve`, and the solver if it was named."""
    settings: str
    """Those of them that differ from the defaults, as text."""
    fingerprint: str
    requirements: tuple[Requirement, ...] = ()
    lead: int | None = None
    """The position of the requirement whose limit and price the row shows."""
    margin: Mapping[str, float] = field(default_factory=dict)
    """`margin` or `relative_margin`, by which the model is widened first."""

    @property
    def subject_to(self) -> str:
        return "; ".join(map(str, self.requirements))

    @property
    def limit(self) -> float | None:
        return None if self.lead is None else self.requirements[self.lead].limit

    def row(self, answer: Answer) -> Row:
        asked = {name: getattr(self, name) for name in Row._fields if name not in Answer._fields}
        answer = answer._replace(message=_storable(answer.message), notes=_storable(answer.notes))
        return Row(**asked, **answer._asdict())


def failure(error: BaseException) -> Answer:
    message = str(error) if isinstance(error, ModelError) else f"{type(error).__name__}: {error}"
    return Answer(ERROR, message.removesuffix(": ")[:_LONGEST_FAILURE])


def frame_of(rows: Sequence[Row], labels: Mapping[str, Hashable]) -> pd.DataFrame:
    """`labels` turns each model's name back into the user's own key."""
    columns: dict[str, Any] = {
        name: pd.Series([getattr(row, name) for row in rows], dtype=float if name in NUMBERS else None)
        for name in COLUMNS
    }
    plain = all(isinstance(label, str) for label in labels.values())
    if not plain:
        columns["model"] = pd.Series([labels[row.model] for row in rows], dtype=object)
    return pd.DataFrame(columns)


def _storable(text: str) -> str:
    return text.encode(errors="backslashreplace").decode().replace("\0", "\\x00")
