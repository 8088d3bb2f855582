"""Gymnasium environments. Importing this registers "jaxsum/Scheduler-v0" and "Network-v0"."""

import typing as _typing
from typing import Any

from jaxsum._backend.extras import require as _require
from jaxsum._bridges import episodes as _episodes
from jaxsum._bridges.days import Days as _Days
from jaxsum._bridges.real_cells import with_real_cells as _with_real_cells
from jaxsum._model.choices import check_count as _check_count

if _typing.TYPE_CHECKING:
    import gymnasium
else:
    gymnasium = _require("gymnasium", "gym", "jaxsum.gym")

from jaxsum._bridges import environments as _environments
from jaxsum._bridges import time_limit as _time_limit

__all__ = ["NetworkEnv", "NetworkVectorEnv", "SchedulerEnv", "SchedulerVectorEnv"]


class SchedulerEnv(_environments.OneCopy):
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
        _environments.refuse(render_mode=render_mode)
        super().__init__(_episodes.Episodes(1, **_with_real_cells(settings)))


class SchedulerVectorEnv(_environments.ManyCopies):
    """Many of `SchedulerEnv` in one JAX program, which `gymnasium.make_vec` gives by default.

    The step after an episode's last resets all copies, as is usual in Gymnasium.
    """

    def __init__(
        self,
        num_envs: int = 1,
        render_mode: None = None,
        max_episode_steps: int | None = None,
        **settings: Any,
    ) -> None:
        _environments.refuse(render_mode=render_mode)
        count = _check_count("num_envs", num_envs, 1)
        settings = _with_real_cells(_time_limit.limited(settings, max_episode_steps))
        super().__init__(_episodes.Episodes(count, **settings), count)


class NetworkEnv(_environments.OneCopy):
    """A network through one day, in which an agent sets each cell's power, bias and sleep.

    Each step is `cellular.traffic` at one hour, with a `border_db` of 1. Traffic peaks at 13:00 in
    the west and at 20:00 in the east, and falls to a tenth twelve hours later.

    An action is `[3C]`, in [0, 1]: the powers from −20 dB to full, the biases from −6 to 6 dB, and
    then a sleep for each entry above 0.5. An observation is `[3C + 2]`: the traffic that is about
    to arrive where each cell is the loudest, the last loads, who slept, and the sine and cosine of
    the time of day.

    The reward is the mean over the traffic of log₂(throughput + 0.01), less `energy_price` times
    the cells' mean share of their full draw. Traffic that is blocked or uncovered has no
    throughput. `info` has the places' `throughput` and `offered`, and the cells' `load`,
    `blocked`, `carried`, `draw` and `asleep`.

    Args:
        scenario, rings: As for `tr38901.hex_layout`. By default, 21 cells of "uma".
        places: Each reset draws so many, 10 a cell by default.
        array, ports, user_antennas: A panel, as for `network`. By default, columns of 8 elements.
        snr_db, alpha: The full power over the noise (the scenario's), and the threshold (0.6).
        peak_traffic: A cell's mean traffic in bit/s/Hz if all places were at their peak, 2.
        steps: The steps of a day, which is an episode: 24.
        energy_price, idle_share: By default 5, and TR 38.864's 55/280 of the full draw.
        model: The keywords of `cellular.traffic`, such as `antennas` and `link`.
    """

    def __init__(self, render_mode: None = None, **settings: Any) -> None:
        _environments.refuse(render_mode=render_mode)
        super().__init__(_Days(1, **settings))

    def reward_model(self) -> Any:
        """The coming step's reward, as a JAX function of the action, for a policy that plans.

        It is differentiable in the powers and the biases. It is a pytree, so a function under
        `jit` that takes it as an argument compiles once for all steps.
        """
        return self._episodes.reward_model()


class NetworkVectorEnv(_environments.ManyCopies):
    """Many of `NetworkEnv` in one JAX program, each with its own places."""

    def __init__(
        self,
        num_envs: int = 1,
        render_mode: None = None,
        max_episode_steps: int | None = None,
        **settings: Any,
    ) -> None:
        _environments.refuse(render_mode=render_mode)
        days = _Days(count := _check_count("num_envs", num_envs, 1), **settings)
        if max_episode_steps not in (None, -1):  # Gymnasium wraps no vector in its own limit.
            days.length = min(days.length, _check_count("max_episode_steps", max_episode_steps, 1))
        super().__init__(days, count)


_make = SchedulerEnv  # Saved specs name the entry point so.
_time_limit.register("jaxsum/Scheduler-v0", f"{__name__}:_make", f"{__name__}:SchedulerVectorEnv")
gymnasium.register(
    "jaxsum/Network-v0", f"{__name__}:NetworkEnv", vector_entry_point=f"{__name__}:NetworkVectorEnv"
)
