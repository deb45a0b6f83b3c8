"""An action whose "next" lists its outcomes, each with amounts of its own, which add to the action's.

{"cost": 1, "next": [{"state": "end", "probability": 0.1, "cost": 20}, ...]}
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from safedp_opt._model import arguments
from safedp_opt._model.costs import with_reward
from safedp_opt._model.errors import ModelError, unknown
from safedp_opt._model.numbers import parse_number
from safedp_opt._model.spelling import as_spelt
from safedp_opt._model.transitions import Transitions
from safedp_opt._model.types import Floats, Sparse

AMOUNT_KEYS = ("cost", "reward")
_OUTCOME_KEYS = ("state", "probability", *AMOUNT_KEYS, "resources")


class OwnAmounts:
    """Collects the amounts of single outcomes, by their position among all the model's transitions."""

    def __init__(self) -> None:
        self._amounts: dict[str, dict[int, float]] = {}
        self._resources: dict[str, dict[int, float]] = {}

    def take(self, outcome: Mapping[str, Any], position: int) -> None:
        for key in AMOUNT_KEYS:
            if key in outcome:
                self._amounts.setdefault(key, {})[position] = parse_number(outcome[key], f"the {key}")
        for name, amount in arguments.named_amounts(outcome.get("resources")).items():
            self._resources.setdefault(name, {})[position] = parse_number(amount, f"resource {name!r}")

    def parts(
        self, matrix: Sparse, cost: Floats | None, reward: Floats | None, resources: Mapping[str, Floats]
    ) -> dict[str, Any]:
        """As `with_reward`, from the actions' amounts. If any outcome has its own, all are by outcome."""
        if not (self._amounts or self._resources):
            return with_reward(cost, reward, resources)
        moves = Transitions.of(matrix)
        own = {"cost": cost, "reward": reward}
        amounts = {key: values[moves.pairs] for key, values in own.items() if values is not None}
        used = {name: values[moves.pairs] for name, values in resources.items()}
        for totals, extras in ((amounts, self._amounts), (used, self._resources)):
            for name, by_position in extras.items():
                np.add.at(totals[as_spelt(name, totals)], list(by_position), list(by_position.values()))
        return with_reward(amounts.get("cost"), amounts.get("reward"), used) | {"outcomes": moves}


def with_zeros(action: Mapping[str, Any], outcomes: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """The action, with a zero for each amount that only its outcomes have."""
    zeros: dict[str, Any] = {}
    resources = arguments.named_amounts(action.get("resources"))
    for outcome in outcomes:
        for key in outcome:
            if key not in _OUTCOME_KEYS:
                raise unknown("key", key, _OUTCOME_KEYS)
        if "state" not in outcome or "probability" not in outcome:
            raise ModelError('each outcome needs a "state" and a "probability".')
        zeros |= {key: "0" for key in AMOUNT_KEYS if key in outcome}
        for name in arguments.named_amounts(outcome.get("resources")):
            resources.setdefault(as_spelt(name, resources), "0")
    return {**zeros, **action, "resources": resources}
