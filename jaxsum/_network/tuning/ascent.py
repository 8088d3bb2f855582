"""Adam on fresh drops at every step, and the judgement of its result on others."""

import math
import types
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsum._backend.keywords import warn
from jaxsum._network.downlink import Padding
from jaxsum._network.objective import floored, utility
from jaxsum._network.tuning.problem import Controls, Network, Problem
from jaxsum._network.uplink.control import PowerControl
from jaxsum._propagation.layouts import Layout

STEPS = 200
_TEST_STEPS, _PILOT_STEPS = 25, 2
_STEP_SIZES = {"alpha": 0.02, "snr_db": 0.4, "bias_db": 0.2, "tilt_deg": 0.5}
_OF_THE_UPLINK = {"sent_dbm": 0.5, "compensation": 0.01}


class _TuningFields(NamedTuple):
    layout: Layout | None
    """The layout with the tuned tilts. None for a file of gains."""
    snr_db: Array
    """`[C]`, each cell's transmit power over the noise."""
    alpha: Array
    """`[C]`, each cell's threshold."""
    before: float
    """The users' generalised mean rate at the start, at the best α for all cells, in bit/s/Hz."""
    after: float
    """The same mean at the tuned settings."""
    before_stderr: float
    """The standard error of `before`, over the drops."""
    after_stderr: float
    """The standard error of `after`."""
    gain: float
    """The relative gain, `after / before - 1`."""
    gain_stderr: float
    """The gain's standard error. Both sides see the same drops, so it is smaller than theirs."""
    rates_before: np.ndarray
    """`[drops, U]`, each user's rate on those drops."""
    rates_after: np.ndarray
    """`[drops, U]`, the same at the tuned settings."""


class Tuning(_TuningFields):
    """A network's tuned settings, and what they gain on drops that the tuning never saw."""

    bias_db: Any = 0.0
    """`[C]`, each cell's bias. It is no field of the tuple, which programs may unpack."""
    start_alpha: float = math.nan
    """The one threshold of all cells before the tuning. It is no field either."""
    control: PowerControl | None = None
    """In the uplink, the tuned power control, by cell. It is no field either."""
    _own_controls: Mapping[str, Array] = types.MappingProxyType({})


def tuned(
    problem: Problem,
    steps: int,
    key: Array,
    progress: Callable[[int, int], object] | None,
    known: Controls | None = None,
) -> Tuning:
    """The best settings and their gain. Settings that are `known` already are only judged."""
    training, test, start, bounds, layout, is_tuned = problem
    for_pilot, for_training, for_test = jax.random.split(key, 3)
    batch, order = training.drops_a_step, training.order
    pilot = jax.random.split(for_pilot, _PILOT_STEPS * batch)
    unseen = jax.random.split(for_test, _TEST_STEPS * batch)
    padding = training.usual_padding(pilot, start, spare=1.25)

    def rates(network: Network, keys: Array, controls: Controls) -> np.ndarray:
        """Batches of one size share a program."""
        batches = (keys[i : i + batch] for i in range(0, len(keys), batch))
        return np.concatenate([network.rates(batch, controls, padding) for batch in batches])

    def score(controls: Controls) -> Any:
        return utility(floored(rates(training, pilot, controls)), order).mean()

    alphas = (jnp.full_like(start["snr_db"], alpha) for alpha in np.linspace(0.1, 0.9, 9))
    start = max([start | {"alpha": alpha} for alpha in alphas], key=score)
    bounds = {
        name: tuple(jnp.where(is_tuned, end, start[name]) for end in ends)
        for name, ends in {**bounds, "alpha": (0.02, 1.0)}.items()
    }
    best = start | (
        known or ascend(training, for_training, start, bounds, padding, steps, progress)
    )

    rates_before, rates_after = (rates(test, unseen, controls) for controls in (start, best))
    before, after, gain = compare_rates(rates_before, rates_after, order)
    if gain.mean < 0:
        warn(f"on unseen drops the tuned settings are {-gain.mean:.2%} worse than the start")
    means = before.mean, after.mean, before.stderr, after.stderr
    tilted = layout and layout._replace(tilt_deg=best["tilt_deg"])
    found = Tuning(tilted, best["snr_db"], best["alpha"], *means, *gain, rates_before, rates_after)
    found.bias_db, found.start_alpha = best["bias_db"], float(start["alpha"][0])
    found.control = training.power_control(best)
    found._own_controls = {name: best[name] for name in _OF_THE_UPLINK if name in best}
    return found


def ascend(
    network: Network,
    key: Array,
    start: Controls,
    bounds: Mapping[str, tuple[Any, Any]],
    padding: Padding,
    steps: int,
    progress: Callable[[int, int], object] | None,
) -> Controls:
    """The settings after so many steps on fresh drops. Only those that have `bounds` move."""
    import optax

    def slope_of_drop(moving: Controls, key: Array) -> Controls:
        """That of the users' mean utility. A drop that does not fit the padding has none."""

        def objective(moving: Controls) -> Array:
            return utility(network.mean_rate(key, start | moving, padding), network.order)

        value, slope = jax.value_and_grad(objective)(moving)
        return {name: jnp.where(jnp.isnan(value), 0, x) for name, x in slope.items()}

    adam = optax.adam(optax.cosine_decay_schedule(1.0, steps, 0.02))

    @jax.jit
    def step(moving: Controls, state: Any, key: Array) -> tuple[Controls, Any]:
        keys = jax.random.split(key, network.drops_a_step)
        slopes = jax.vmap(slope_of_drop, (None, 0))(moving, keys)
        change, state = adam.update({name: -x.mean(0) for name, x in slopes.items()}, state)
        return {
            name: jnp.clip(
                value + (_STEP_SIZES | _OF_THE_UPLINK)[name] * change[name], *bounds[name]
            )
            for name, value in moving.items()
        }, state

    moving = {name: jnp.clip(start[name], *bounds[name]) for name in bounds}
    state = adam.init(moving)
    for done in range(steps):
        moving, state = jax.block_until_ready(step(moving, state, jax.random.fold_in(key, done)))
        if progress is not None:
            progress(done + 1, steps)
    return start | moving


class Estimate(NamedTuple):
    """A mean over drops. With one drop, its standard error is NaN."""

    mean: float
    stderr: float


def compare_rates(before: np.ndarray, after: np.ndarray, order: float) -> list[Estimate]:
    """The generalised means of two sets of rates `[drops, U]` on the same drops, and the gain."""
    first, last = (
        np.asarray(utility(floored(found), order), float).mean(1) for found in (before, after)
    )
    # To first order, a drop moves the logarithm of the mean by its utility over 1 + q·mean.
    scales = [1 + order * values.mean() for values in (first, last)]
    old, new = (
        math.exp(values.mean()) if abs(order) < 1e-6 else scale ** (1 / order)
        for values, scale in zip((first, last), scales, strict=True)
    )
    first, last = first / scales[0], last / scales[1]
    errors = [
        float(values.std(ddof=1) / math.sqrt(len(values))) if len(values) > 1 else math.nan
        for values in (first, last, last - first)
    ]
    gain = Estimate(new / old - 1, new / old * errors[2])
    return [Estimate(old, old * errors[0]), Estimate(new, new * errors[1]), gain]
