"""A Gymnasium environment behind a shield. This is the only module that imports Gymnasium."""

import copy
from collections.abc import Hashable
from typing import Any, Protocol, SupportsFloat

import gymnasium
import numpy as np

from safedp_opt._model.errors import ModelError, quoted
from safedp_opt._model.types import Mask


class _Shield(Protocol):
    def reset(self) -> None: ...

    def allowed(self, state: Hashable) -> list[Hashable]: ...

    def take(self, action: Hashable) -> None: ...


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
        self._allowed: list[int] | None = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        self.shield.reset()
        self._arrive(observation)
        return observation, {**info, "action_mask": self.action_masks().astype(np.int8)}

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        if self._allowed is None:
            raise gymnasium.error.ResetNeeded("Call reset() before the first step of each episode.")
        taken = asked = int(action)
        if self._allowed:
            taken = asked if asked in self._allowed else self._allowed[0]
            self.shield.take(taken)
        self._allowed = None
        observation, reward, terminated, truncated, info = self.env.step(taken)
        if not terminated:
            self._arrive(observation)
        own = {
            "action_mask": self.action_masks().astype(np.int8),
            "action": taken,
            "replaced": taken != asked,
        }
        if truncated:
            self._allowed = None
        return observation, reward, terminated, truncated, {**info, **own}

    def action_masks(self) -> Mask:
        """Marks the allowed actions. Once the model's run has stopped, all are."""
        return np.isin(self._actions, self._allowed or self._actions)

    def _arrive(self, observation: Hashable) -> None:
        self._allowed = None
        allowed = self.shield.allowed(observation)
        if strange := [action for action in allowed if str(action) not in map(str, self._actions)]:
            raise ModelError(
                f"the model's action {quoted(strange[0])} is not one of the environment's, "
                f"{self._actions[0]} to {self._actions[-1]}. Build the model with from_gymnasium, or number "
                "its actions alike."
            )
        self._allowed = [int(str(action)) for action in allowed]
