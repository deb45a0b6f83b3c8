"""What a certificate proves on a model."""

from dataclasses import asdict, dataclass
from typing import Any


@dataclass(frozen=True, kw_only=True)
class Verification:
    """True if the certificate's claim is proven. Otherwise it has no status and no figures."""

    proven: bool
    message: str
    """What is proven, with one fact on each line, or else the inequality that fails."""
    status: str | None = None
    objective: float | None = None
    """The policy does at least this well."""
    bound: float | None = None
    """No policy within the limits does better."""

    def __bool__(self) -> bool:
        return self.proven

    def __str__(self) -> str:
        return self.message

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        return asdict(self)
