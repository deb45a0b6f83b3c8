"""What is asked of a model: the bounds that a policy must meet."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from safedp_opt._model.errors import ModelError, quoted, unknown
from safedp_opt._model.mdp import MDP
from safedp_opt._model.numbers import parse_number
from safedp_opt._model.types import Floats, Ints


@dataclass(frozen=True, eq=False)
class Limit:
    """The expected total of `amounts`, one per pair, must be at most `limit`."""

    name: str
    amounts: Floats
    limit: float
    two_sided: bool = False
    """Whether it is one half of an equation, which no policy can meet from the inside."""
    added: bool = False
    """Whether it comes from a constraint that the user added to a formulation."""


@dataclass(frozen=True, eq=False)
class Question:
    max_risk: float | None = None
    relative: float | None = None
    budgets: tuple[Limit, ...] = ()
    deterministic: bool = False
    guarded: Ints = field(default_factory=lambda: np.zeros(0, dtype=np.intp))
    """The states at each of which the bound holds; empty if it holds on average over the start."""
    added_risk: float | None = None
    """`max_risk` less the start's mass in the forbidden set, where subtracting would lose it in rounding."""

    @property
    def statewise(self) -> bool:
        return self.max_risk is not None and self.guarded.size > 0


def ask(
    mdp: MDP,
    *,
    max_risk: float | str | None = None,
    relative: float | str | None = None,
    budgets: Mapping[str, float | str] | None = None,
    deterministic: bool = False,
    safe_from: Any = None,
    everywhere: bool = False,
) -> Question:
    """Validate a question against its model."""
    if not isinstance(mdp, MDP):
        raise ModelError(f"the model is a {type(mdp).__name__}, not an MDP. Load it with `read` first.")
    guarded = mdp._index.indices(safe_from, "safe-from state")
    if everywhere and guarded.size:
        raise ModelError("--everywhere already covers every --safe-from state. Give only one of the two.")
    if (everywhere or guarded.size) and max_risk is None and relative is None:
        raise ModelError(
            "--safe-from and --everywhere say where a bound holds. Add --max-risk or --relative."
        )
    if safe_from is not None and not guarded.size and not everywhere:
        raise ModelError(
            "safe_from is empty. Name a state, or leave it out to bound the risk from the start."
        )
    return Question(
        max_risk=None if max_risk is None else checked_risk(max_risk),
        relative=None if relative is None else _checked_ratio(relative),
        budgets=tuple(_budget(mdp, name, limit) for name, limit in (budgets or {}).items()),
        deterministic=bool(deterministic),
        guarded=np.flatnonzero(mdp._is_transient) if everywhere else guarded,
    )


def checked_risk(max_risk: float | str) -> float:
    risk = parse_number(max_risk, "the risk bound")
    if not 0 <= risk <= 1:
        raise ModelError(f"the risk bound is {risk:.12g}. It must be from 0 to 1, such as 0.05 or 5%.")
    return risk


def _checked_ratio(relative: float | str) -> float:
    ratio = parse_number(relative, "the relative bound")
    if ratio < 0:
        raise ModelError(f"the relative bound is {ratio:.12g}. It must be 0 or more.")
    return ratio


def _budget(mdp: MDP, name: str, limit: float | str) -> Limit:
    if name not in mdp.resources:
        raise unknown("resource", name, mdp.resources)
    return Limit(name, mdp.resources[name], parse_number(limit, f"the budget for {quoted(name)}"))


def risk_from_relative(relative: float | str) -> float:
    """The risk p = q / (1 + q) that q-relative safety guarantees."""
    ratio = _checked_ratio(relative)
    return ratio / (1 + ratio)


def relative_from_risk(max_risk: float | str) -> float:
    """The largest q = p / (1 − p) whose relative safety guarantees a risk of at most p."""
    risk = checked_risk(max_risk)
    return risk / (1 - risk) if risk < 1 else float("inf")
