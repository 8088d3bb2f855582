"""The slot loop as a Gymnasium environment. Importing this registers "jaxsum/Scheduler-v0"."""

import typing as _typing
from typing import Any

import numpy as np

from jaxsum._backend.extras import require as _require
from jaxsum._bridges import episodes as _episodes
from jaxsum._bridges.real_cells import with_real_cells as _with_real_cells
from jaxsum._model.choices import check_count as _check_count

if _typing.TYPE_CHECKING:
    import gymnasium
else:
    gymnasium = _require("gymnasium", "gym", "jaxsum.gym")

from jaxsum._bridges import time_limit as _time_limit

__all__ = ["SchedulerEnv", "SchedulerVectorEnv"]


class SchedulerEnv(gymnasium.Env):
    """One cell, in which an agent chooses the weights and α of every slot.

    An observation is `[2K]`: the SNR in dB that each user would have alone in this slot, and then
    each one's throughput in bit/s/Hz. An action is `[K + 1]`, in [0, 1]: the weights, and then α.
    Users are ranked by weight times fading. The reward is the rise in the throughputs' mean of
    order 1 − `fairness`, and `info["rates"]` has the slot's rates.

    With `arrivals`, an observation is `[3K]` and ends in each user's backlog. The reward is minus
    the backlog that the slot leaves, over the cell's mean arrivals, and `info` also has the
    `backlog` and the `delay`. With a `policy`, an action is its K priorities. With either, a user
    whose action is 0 is not served. Otherwise that user ranks last.

    Args:
        gains: `[K]`, or `[cells, K]` of which each reset draws one. By default, it draws a cell
            like the paper's.
        users: K of such a cell, 10 by default.
        scenario: "uma", "umi" or "rma". Each reset then draws a sector's users, on 3GPP's channels.
        array, ports: Its panel, "8x8x2" with 32 ports by default.
        user_antennas, layers, speed_kmh, slot_s, carrier_ghz, walls: As for
            `tr38901.moving_channels`.
        snr_db: 10 by default, or the scenario's power over the noise of 20 MHz.
        fairness: As for `fair_weights`, 1 by default.
        slots: An episode is truncated after so many, or with None never. The default of 1,000
            gives way to Gymnasium's `max_episode_steps`.
        antennas, dimensions, layer_gains, correlation, memory, csi_error, link, arrivals, packet:
            As for `slots.reset`.
        beamformer, max_users, admit, power, policy: As for `slots.step`.

    Example:
        >>> import gymnasium, jaxsum.gym
        >>> env = gymnasium.make("jaxsum/Scheduler-v0", gains=[4, 1, 0.25])
        >>> observation, info = env.reset(seed=0)
        >>> observation, reward, *_ = env.step([1, 1, 1, 0.5])
        >>> observation.shape, reward > 0
        ((6,), True)
    """

    def __init__(self, render_mode: None = None, **settings: Any) -> None:
        _refuse(render_mode=render_mode)
        self._episodes = _episodes.Episodes(1, **_with_real_cells(settings))
        self.observation_space, self.action_space = _spaces(self._episodes)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        """Start an episode."""
        _refuse(options=options)
        super().reset(seed=seed)
        return self._episodes.reset(self.np_random)[0], {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """Serve one slot."""
        observation, reward, info = self._episodes.step(np.asarray(action)[None])
        own = {name: values[0] for name, values in info.items()}
        return observation[0], float(reward[0]), False, self._episodes.is_over, own


class SchedulerVectorEnv(gymnasium.vector.VectorEnv):
    """Many of `SchedulerEnv` in one JAX program, which `gymnasium.make_vec` gives by default.

    The step after an episode's last resets all copies, as is usual in Gymnasium.
    """

    metadata = {"autoreset_mode": gymnasium.vector.AutoresetMode.NEXT_STEP}  # noqa: RUF012

    def __init__(
        self,
        num_envs: int = 1,
        render_mode: None = None,
        max_episode_steps: int | None = None,
        **settings: Any,
    ) -> None:
        _refuse(render_mode=render_mode)
        self.num_envs = _check_count("num_envs", num_envs, 1)
        settings = _with_real_cells(_time_limit.limited(settings, max_episode_steps))
        self._episodes = _episodes.Episodes(self.num_envs, **settings)
        single = self.single_observation_space, self.single_action_space = _spaces(self._episodes)
        batched = (gymnasium.vector.utils.batch_space(space, self.num_envs) for space in single)
        self.observation_space, self.action_space = batched

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        """Start an episode in every copy, from one seed."""
        _refuse(options=options)
        super().reset(seed=seed)
        return self._episodes.reset(self.np_random), {}

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        """Serve one slot in every copy."""
        never, also_never = np.zeros((2, self.num_envs), bool)
        if self._episodes.is_over:
            return self.reset()[0], np.zeros(self.num_envs), never, also_never, {}
        observation, reward, info = self._episodes.step(actions)
        truncated = np.full(self.num_envs, self._episodes.is_over)
        return (
            observation,
            reward.astype(float),
            never,
            truncated,
            info | {f"_{name}": ~never for name in info},
        )


_make = SchedulerEnv  # Saved specs name the entry point so.


def _refuse(**unused: Any) -> None:
    for name, value in unused.items():
        if value:
            raise ValueError(f"this environment takes no {name}, got {value!r}")


def _spaces(episodes: Any) -> tuple[Any, Any]:
    return gymnasium.spaces.Box(*episodes.bounds), gymnasium.spaces.Box(0, 1, (episodes.actions,))


_time_limit.register("jaxsum/Scheduler-v0", f"{__name__}:_make", f"{__name__}:SchedulerVectorEnv")
