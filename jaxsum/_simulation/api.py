"""The public functions on channels."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsum._machine.folds import scaled
from jaxsum._model.calling import Numbers, as_scenarios
from jaxsum._model.checks import (
    as_numbers,
    check_gains,
    check_key,
    check_values,
    check_weights,
    concrete,
    is_out_of_range,
    reject,
    standardise,
    working_dtype,
)
from jaxsum._model.choices import MAX_ANTENNAS, channel_model, check_count
from jaxsum._model.suspicion import (
    any_of,
    check_scenarios,
    has_bad_weights,
    is_cleared,
    looks_wrong,
)
from jaxsum._simulation.fading import rayleigh_fading
from jaxsum._simulation.monte_carlo import Simulation, simulate_batch
from jaxsum._simulation.scheduling import Schedule, schedule_batch
from jaxsum._simulation.selection import check_set_count


def simulate(
    key: Array,
    gains: Numbers,
    alpha: Numbers,
    snr_db: Numbers,
    *,
    draws: int = 100_000,
    scheme: str = "mus",
    beamformer: str = "zf",
    antennas: int = 2,
    weights: Numbers | None = None,
    max_users: int = 2,
    admit: str = "pairwise",
) -> Simulation:
    """The ergodic rates by Monte Carlo: draw Rayleigh channels, select, precode, measure the SINR.

    Each row of `gains` has its own channels. All settings of α, SNR and weights that broadcast
    against that row see the same ones, and so do other schemes and beamformers under the same key.

    Args:
        key: One JAX random key.
        gains, alpha, snr_db, antennas, weights: As for `sum_rate`.
        draws: Channel matrices a scenario, at least 2. Memory does not grow with it.
        scheme: Those of `sum_rate`, "sus" or "exhaustive". See `schedule`.
        beamformer: "zf", "mrt", or regularised zero forcing, "rzf".
        max_users: The most users served at once, from 1 to `antennas`.
        admit: The ranked schemes' test. See `schedule`.

    Example:
        >>> import jax, jaxsum
        >>> gains = jaxsum.paper_cell(10)
        >>> simulated = jaxsum.simulate(jax.random.key(0), gains, alpha=0.5, snr_db=10)
        >>> bool(abs(simulated.rate - jaxsum.sum_rate(gains, 0.5, 10)) < 4 * simulated.stderr)
        True
    """
    check_key(key)
    antennas = check_count("antennas", antennas, 2, MAX_ANTENNAS)
    model = channel_model(scheme, beamformer, antennas, weights, max_users, admit)
    draws = check_count("draws", draws, 2, 10**12)
    scenarios = as_scenarios(gains, alpha, snr_db, weights)
    check_set_count(jax.eval_shape(standardise, scenarios).users, model)
    check_scenarios(scenarios)
    result: Simulation = simulate_batch(key, scenarios, draws, model)
    return result


def schedule(
    channels: Numbers,
    alpha: Numbers,
    snr_db: Numbers,
    *,
    gains: Numbers | None = None,
    key: Array | None = None,
    scheme: str = "mus",
    beamformer: str = "zf",
    antennas: int | None = None,
    weights: Numbers | None = None,
    max_users: int = 2,
    admit: str = "pairwise",
) -> Schedule:
    """Choose users and beams for given channels, and work out the rates.

    Args:
        channels: `[..., K, M]`, complex amplitudes with path loss included, as in
            `y = channels @ x`. A row of zeros is an absent user.
        alpha: `[...]`, in [0, 1]. The largest normalised inner product among those served.
            Exhaustive search has no such test.
        snr_db: `[...]`, total transmit power over noise power, in dB.
        gains: `[..., K]`, each user's mean power gain an antenna, which "cus" and "weighted"
            need to tell fading from path loss. Under any scheme, a gain of 0 is an absent user.
        key: One JAX random key, for the order of "rus". The other schemes draw nothing.
        scheme: "rus", "mus", "cus" or "weighted" rank the users, and serve the next who passes
            the test that `admit` names. "sus" is Yoo and Goldsmith's semi-orthogonal
            selection. "exhaustive" tries every set, and refuses past 1,000,000 of them.
        beamformer: "mrt", "zf", or "rzf", which regularises with (users served) / snr.
        antennas: If given, it must equal M.
        weights: `[..., K]`, positive, for the scheme "weighted" only.
        max_users: The most users served at once, from 1 to M.
        admit: What the ranked schemes test a candidate against: each user served ("pairwise"), or
            their span ("span"), in which at most α² of its power may lie.

    Example:
        >>> import jaxsum
        >>> plan = jaxsum.schedule([[2, 0], [1.9, 0.1], [0, 1j]], alpha=0.3, snr_db=10)
        >>> plan.users.tolist()
        [0, 2]
    """
    channels = as_numbers("channels", channels, "fiuc")
    shape = np.shape(channels)
    if len(shape) < 2 or 0 in shape[-2:]:
        raise ValueError(f"channels must be [..., users, antennas], got shape {shape}")
    if antennas is not None and antennas != shape[-1]:
        raise ValueError(
            f"antennas={antennas}, but channels {shape} has {shape[-1]} on its last axis: "
            "channels are [..., users, antennas]"
        )
    model = channel_model(scheme, beamformer, shape[-1], weights, max_users, admit)
    check_set_count(shape[-2], model)
    if gains is None and scheme in ("cus", "weighted"):
        raise ValueError(f"scheme {scheme!r} ranks by fading: pass each user's mean gain as gains")
    if key is None and scheme == "rus":
        raise ValueError("scheme 'rus' ranks by chance: pass key=jax.random.key(seed)")
    if key is not None:
        check_key(key)
    alpha, snr_db = as_numbers("alpha", alpha), as_numbers("snr_db", snr_db)
    gains = None if gains is None else as_numbers("gains", gains)
    weights = None if weights is None else as_numbers("weights", weights)
    _check_channels(channels, alpha, snr_db, gains, weights)
    result: Schedule = schedule_batch(channels, alpha, snr_db, gains, weights, key, model)
    return result


def _check_channels(channels: Any, alpha: Any, snr_db: Any, gains: Any, weights: Any) -> None:
    given = {"alpha": alpha, "snr_db": snr_db, "gains": gains, "weights": weights}
    shapes = {name: np.shape(x) for name, x in given.items() if x is not None}
    by_user = [(*x, 1) if name in ("alpha", "snr_db") else x for name, x in shapes.items()]
    try:
        fits = np.broadcast_shapes(channels.shape[:-1], *by_user)[-1] == channels.shape[-2]
    except ValueError:
        fits = False
    if not fits:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise ValueError(
            f"shapes do not broadcast: channels {channels.shape}, {listed}. Channels are "
            "[..., K, M], gains and weights [..., K], alpha and snr_db [...]"
        )
    if is_cleared(_channels_look_wrong, channels, alpha, snr_db, gains, weights):
        return None
    known, gains, weights = (concrete(x) for x in (channels, gains, weights))
    if gains is not None:
        check_gains(gains)
    if known is None:
        return check_values(None, alpha, snr_db)
    reject("channels", known, ~np.isfinite(known), "Use a row of zeros for an absent user")
    if gains is not None and weights is not None:
        check_weights(weights, (gains > 0) & known.any(-1))
    # Without mean gains, the channels' own power shows a mistake in units.
    return check_values(np.square(abs(known), dtype=float).mean(-1), alpha, snr_db)


@jax.jit
def _channels_look_wrong(channels: Any, alpha: Any, snr_db: Any, gains: Any, weights: Any) -> Array:
    """Whether `_check_channels` may have something to say of the values."""
    faults = [looks_wrong(None, alpha, snr_db, None)]
    if gains is not None:
        faults.append(looks_wrong(jnp.atleast_1d(gains), None, None, None))
    if channels is not None:
        size = abs(channels.astype(jnp.result_type(channels, jnp.float32)))
        peak = size.max((-2, -1), keepdims=True)
        mean = jnp.square(size / jnp.where(peak > 0, peak, 1)).mean(-1).max(-1)
        faults.append(~jnp.isfinite(size))
        if snr_db is not None:
            strongest_db = 20 * jnp.log10(peak[..., 0, 0]) + 10 * jnp.log10(mean)
            faults.append(is_out_of_range(jnp.add(*jnp.broadcast_arrays(strongest_db, snr_db))))
        if gains is not None and weights is not None:
            present = jnp.logical_and(*jnp.broadcast_arrays(gains > 0, size.max(-1) > 0))
            faults.append(has_bad_weights(weights, present))
    return any_of(faults)


def rayleigh_channels(
    key: Array, gains: Numbers, *, antennas: int = 2, draws: int | None = None
) -> Array:
    """Independent Rayleigh channels with path loss included, ready for `schedule`.

    Args:
        key: One JAX random key.
        gains: `[..., K]`, each user's mean power gain an antenna.
        antennas: M.
        draws: If given, the result gains a leading axis of this length.

    Returns:
        `[..., K, M]` or `[draws, ..., K, M]`, complex.

    Example:
        >>> import jax, jaxsum
        >>> gains = jaxsum.paper_cell(10)
        >>> jaxsum.rayleigh_channels(jax.random.key(0), gains, antennas=4, draws=100).shape
        (100, 10, 4)
    """
    check_key(key)
    gains = as_numbers("gains", gains)
    if np.ndim(gains) == 0:
        raise ValueError("gains must be [..., K], got a scalar: for one user, pass [gain]")
    if not is_cleared(looks_wrong, gains, None, None, None):
        check_values(gains, None, None)
    leading = () if draws is None else (check_count("draws", draws, 0),)
    shape = (*leading, *np.shape(gains), check_count("antennas", antennas, 1))
    channels: Array = _rayleigh_channels(key, gains, shape)
    return channels


@functools.partial(jax.jit, static_argnums=2)
def _rayleigh_channels(key: Array, gains: Array, shape: tuple[int, ...]) -> Array:
    dtype = working_dtype(gains)
    size = jnp.broadcast_to(jnp.sqrt(gains.astype(dtype))[..., None], shape)
    return scaled(rayleigh_fading(key, shape, dtype), size)
