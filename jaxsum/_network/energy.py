"""What a base station draws, by 3GPP TR 38.864 V18.1.0, section 5.1: its first category and set."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsum._model.arguments import ARGUMENTS, working_dtype
from jaxsum._model.checks import check_argument, concrete, reject
from jaxsum._model.conversion import as_numbers
from jaxsum._model.keywords import Numbers

FULL, IDLE, ASLEEP = 280.0, 55.0, 1.0
"""In the report's relative units: while sending, in a silent slot, and in deep sleep."""
_FIXED_SHARE = 0.4
"""The part of a sending antenna's draw that does not fall with its power."""


def power_draw(
    load: Numbers,
    *,
    antenna_share: Numbers = 1.0,
    power_share: Numbers = 1.0,
    asleep: Numbers = 0.0,
    full: Numbers = FULL,
    idle: Numbers | None = None,
) -> Array:
    """Each cell's mean draw, in the unit of `full`. All arguments broadcast.

        idle + load·(full − idle)·antenna_share·(0.4 + 0.6·power_share)

    Args:
        load: The share of the slots in which the cell sends.
        antenna_share, power_share: The shares of its antennas that are on, and of their power.
        asleep: 1 for a cell in deep sleep, which draws 1/280 of `full`. Or the share of the time.
        full: The draw while sending with all antennas at full power, such as a station's watts. By
            default it is TR 38.864's relative 280.
        idle: The draw in a silent slot. By default it is the report's 55/280 of `full`. A real
            station may draw half.

    Example:
        >>> from jaxsum import cellular
        >>> cellular.power_draw([0, 0.5, 1], full=1200, idle=600).tolist()
        [600.0, 900.0, 1200.0]
    """
    is_flag = isinstance(asleep, bool | list | tuple) or str(getattr(asleep, "dtype", "")) == "bool"
    given = {"load": load, "antenna_share": antenna_share, "power_share": power_share}
    given |= {"asleep": jnp.asarray(asleep) * 1.0 if is_flag else asleep, "full": full}
    arrays = {name: as_numbers(name, values) for name, values in given.items()}
    arrays["idle"] = arrays["full"] * (IDLE / FULL) if idle is None else as_numbers("idle", idle)
    for name, values in arrays.items():
        check_argument(name, values)
    if (
        spare := concrete(jnp.subtract(*jnp.broadcast_arrays(arrays["full"], arrays["idle"])))
    ) is not None:
        reject("full − idle", spare, spare < 0, "Both must be in one unit: pass full too")
    draw: Array = _draw(arrays)
    return draw


def draw_awake(load: Any, antenna_share: Any, power_share: Any, full: Any, idle: Any) -> Any:
    """The formula of `power_draw`, for JAX's arrays or NumPy's."""
    sending = antenna_share * (_FIXED_SHARE + (1 - _FIXED_SHARE) * power_share)
    return idle + load * (full - idle) * sending


@jax.jit
def _draw(given: dict[str, Array]) -> Array:
    arrays = jnp.broadcast_arrays(*given.values())
    own = {name: x.astype(working_dtype(*arrays)) for name, x in zip(given, arrays, strict=True)}
    valid = jnp.stack([ARGUMENTS[name].holds(x) for name, x in own.items()]).all(0)
    awake = draw_awake(*(own[x] for x in ("load", "antenna_share", "power_share", "full", "idle")))
    draw = awake * (1 - own["asleep"]) + own["asleep"] * own["full"] * (ASLEEP / FULL)
    return jnp.where(valid & (own["idle"] <= own["full"]), draw, jnp.nan)
