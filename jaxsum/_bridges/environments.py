"""Gymnasium's two interfaces, over episodes that run many copies in one program."""

from typing import Any, Protocol

import gymnasium
import numpy as np

from jaxsum._bridges.episodes import Slot


class Copies(Protocol):
    """Episodes that start and end together."""

    @property
    def actions(self) -> int:
        """The length of an action."""

    @property
    def bounds(self) -> np.ndarray:
        """`[2, n]`, the least and the most of each entry of an observation."""

    @property
    def is_over(self) -> bool:
        """Whether the last step has passed."""

    def reset(self, random: np.random.Generator) -> np.ndarray:
        """Start anew, and give each copy's observation."""

    def step(self, actions: Any) -> Slot:
        """Take each copy's action."""


def refuse(**unused: Any) -> None:
    """Raise for an argument that Gymnasium passes on, and that has no effect here."""
    for name, value in unused.items():
        if value:
            raise ValueError(f"this environment takes no {name}, got {value!r}")


def _spaces(episodes: Copies) -> tuple[Any, Any]:
    return gymnasium.spaces.Box(*episodes.bounds), gymnasium.spaces.Box(0, 1, (episodes.actions,))


class OneCopy(gymnasium.Env):
    """An environment on episodes of one copy."""

    def __init__(self, episodes: Copies) -> None:
        self._episodes: Any = episodes
        self.observation_space, self.action_space = _spaces(episodes)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        """Start an episode."""
        refuse(options=options)
        super().reset(seed=seed)
        return self._episodes.reset(self.np_random)[0], {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """Take one step."""
        observation, reward, info = self._episodes.step(np.asarray(action)[None])
        own = {name: values[0] for name, values in info.items()}
        return observation[0], float(reward[0]), False, self._episodes.is_over, own


class ManyCopies(gymnasium.vector.VectorEnv):
    """A vector environment. The step after an episode's last resets all copies."""

    metadata = {"autoreset_mode": gymnasium.vector.AutoresetMode.NEXT_STEP}  # noqa: RUF012

    def __init__(self, episodes: Copies, count: int) -> None:
        self._episodes, self.num_envs = episodes, count
        single = self.single_observation_space, self.single_action_space = _spaces(episodes)
        batched = (gymnasium.vector.utils.batch_space(space, count) for space in single)
        self.observation_space, self.action_space = batched

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        """Start an episode in every copy, from one seed."""
        refuse(options=options)
        super().reset(seed=seed)
        return self._episodes.reset(self.np_random), {}

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        """Take one step in every copy."""
        never, also_never = np.zeros((2, self.num_envs), bool)
        if self._episodes.is_over:
            return self.reset()[0], np.zeros(self.num_envs), never, also_never, {}
        observation, reward, info = self._episodes.step(actions)
        truncated = np.full(self.num_envs, self._episodes.is_over)
        masks = {f"_{name}": ~never for name in info}
        return observation, reward.astype(float), never, truncated, info | masks
