"""A Gymnasium environment behind a shield. This is the only module that imports Gymnasium."""

import copy
from collections.abc import Hashable, Sequence
from typing import Any, Protocol, SupportsFloat

import gymnasium
import numpy as np

from safedp_opt._model.errors import ModelError, quoted
from safedp_opt._model.types import Mask


class _Shield(Protocol):
    def reset(self) -> None: ...

    def allowed(self, state: Hashable) -> list[Hashable]: ...

    def take(self, action: Hashable) -> None: ...

    def end(self, state: Hashable) -> None: ...


class ShieldedEnv(gymnasium.Wrapper[Any, Any, Any, Any], gymnasium.utils.RecordConstructorArgs):
    """Each `info` has `action_mask`. After a step it also has `action`, as it was taken, and `replaced`."""

    def __init__(self, env: gymnasium.Env[Any, Any], shield: _Shield) -> None:
        gymnasium.utils.RecordConstructorArgs.__init__(self, shield=shield)
        super().__init__(env)
        actions, observations = env.action_space, env.observation_space
        if not isinstance(actions, gymnasium.spaces.Discrete):
            raise ModelError(f"the environment's actions are {actions}, and a shield needs Discrete ones.")
        if not isinstance(observations, gymnasium.spaces.Discrete | gymnasium.spaces.Tuple):
            raise ModelError(
                f"the environment's observations are {observations}, which are not the model's states. Wrap "
                "the environment in the shield first, and change its observations outside of that."
            )
        self.shield = copy.copy(shield)
        self._actions = range(int(actions.start), int(actions.start + actions.n))
        self._by_text = {str(action): action for action in self._actions}
        self._allowed: list[int] | None = None
        """Safest first. It is empty once the model's run has stopped, and None between episodes."""
        self._mask: Mask = np.ones(len(self._actions), dtype=bool)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        self.shield.reset()
        self._allowed = None  # until the shield has accepted the state
        self._allowed = self._numbers(self.shield.allowed(observation))
        return observation, self._with_mask(info)

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        if (allowed := self._allowed) is None:
            raise gymnasium.error.ResetNeeded("Call reset() before the first step of each episode.")
        [asked] = self._numbers([int(action)])
        taken = asked if asked in allowed or not allowed else allowed[0]
        if allowed:
            self.shield.take(taken)
        self._allowed = None
        observation, reward, terminated, truncated, info = self.env.step(taken)
        if allowed and terminated:
            self.shield.end(observation)
        self._allowed = self._numbers(self.shield.allowed(observation)) if allowed and not terminated else []
        info = self._with_mask(info) | {"action": taken, "replaced": taken != asked}
        if terminated or truncated:
            self._allowed = None
        return observation, reward, terminated, truncated, info

    def action_masks(self) -> Mask:
        """Marks the allowed actions. Once the model's run has stopped, all are."""
        return self._mask.copy()

    def _with_mask(self, info: dict[str, Any]) -> dict[str, Any]:
        """An environment's own mask, such as Taxi's, still counts, unless it would leave no action."""
        self._mask = np.array([not self._allowed or action in self._allowed for action in self._actions])
        if "action_mask" in info and (both := self._mask & np.asarray(info["action_mask"], dtype=bool)).any():
            self._mask = both
        return {**info, "action_mask": self._mask.astype(np.int8)}

    def _numbers(self, actions: Sequence[Hashable]) -> list[int]:
        if strange := [action for action in actions if str(action) not in self._by_text]:
            raise ModelError(
                f"the action {quoted(strange[0])} is not one of the environment's, {self._actions[0]} to "
                f"{self._actions[-1]}. Both the agent and the model must number the actions as it does."
            )
        return [self._by_text[str(action)] for action in actions]
