"""The public functions on channels."""

import functools
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsum._backend.folds import scaled
from jaxsum._backend.keywords import lists_keywords
from jaxsum._model.arguments import Scenarios, standardise, working_dtype
from jaxsum._model.checks import (
    check_argument,
    check_key,
    check_scenarios,
)
from jaxsum._model.choices import (
    PRIORITISED,
    RECEIVERS,
    Model,
    channel_model,
    check_array,
    check_count,
    check_name,
    fading_model,
    refuse_in_the_uplink,
)
from jaxsum._model.conversion import as_gains
from jaxsum._model.keywords import ModelKeywords, Numbers, ScheduleKeywords, as_scenarios
from jaxsum._simulation.checks import as_channels, as_priorities, check_channels, count_layers
from jaxsum._simulation.draws import Propagation
from jaxsum._simulation.fading import Fading, local_scattering, rayleigh_fading, rician_fading
from jaxsum._simulation.layers import schedule_layers, strongest_layers
from jaxsum._simulation.monte_carlo import Simulation, simulate_batch
from jaxsum._simulation.scheduling import Schedule, schedule_batch
from jaxsum._simulation.selection import check_set_count


@lists_keywords
def simulate(
    key: Array,
    gains: Numbers,
    alpha: Numbers,
    snr_db: Numbers,
    *,
    draws: int = 100_000,
    power: str = "equal",
    priorities: Numbers | None = None,
    receiver: str = "bound",
    fading: Fading | None = None,
    **keywords: Unpack[ModelKeywords],
) -> Simulation:
    """The ergodic rates by Monte Carlo: draw channels, select, precode, measure the SINR.

    Each row of `gains` has its own channels. All settings of α, SNR and weights that broadcast
    against that row see the same ones, and so do other schemes and beamformers under the same key.
    Derivatives hold the choice of users fixed, so they are not those of the ergodic rate.

    Args:
        key: One JAX random key.
        gains, alpha, snr_db, antennas, dimensions, weights, csi_error, link, layer_gains,
            direction: As for `sum_rate`.
        draws: Channel matrices a scenario, at least 2. Memory does not grow with it.
        scheme: Those of `sum_rate`, "sus", "greedy" or "exhaustive". See `schedule`.
        beamformer: "zf", "mrt", or regularised zero forcing, "rzf".
        max_users: The most users served at once, from 1 to `antennas`.
        admit, power, priorities: As for `schedule`.
        receiver: With `csi_error`, users are chosen and beams built on the estimates. "bound" then
            counts all error as noise, like the exact functions. "informed" gives the rate at the
            true SINR.
        fading: Called as `fading(key, (draws, K, M))`, it gives complex channels of that shape with
            a mean power of 1, without path loss. See `rician_fading` and `local_scattering`. It is
            static: a new function compiles anew. With `csi_error`, it draws the estimates.

    Example:
        >>> import jax, jaxsum
        >>> gains = jaxsum.paper_cell(10)
        >>> simulated = jaxsum.simulate(jax.random.key(0), gains, alpha=0.5, snr_db=10)
        >>> bool(abs(simulated.rate - jaxsum.sum_rate(gains, 0.5, 10)) < 4 * simulated.stderr)
        True
    """
    check_key(key)
    model = fading_model({**keywords, "power": power})
    draws = check_count("draws", draws, 2, 10**12)
    propagation = Propagation(fading, check_name("receiver", receiver, RECEIVERS))
    scenarios = _prioritised(as_scenarios(gains, alpha, snr_db, keywords), priorities, model)
    users = jax.eval_shape(standardise, scenarios).users * scenarios.layers
    check_set_count(users, model)
    check_scenarios(scenarios)
    if fading is not None:
        _check_fading(fading, (3, users, model.antennas))
    result: Simulation = simulate_batch(key, scenarios, draws, model, propagation)
    return result


def _prioritised(scenarios: Scenarios, priorities: Any, model: Model) -> Scenarios:
    """The scenarios with any priorities, checked, in the place of weights."""
    if priorities is None:
        return scenarios
    if model.scheme not in PRIORITISED:
        raise ValueError(
            f"scheme {model.scheme!r} takes no priorities: choose from {', '.join(PRIORITISED)}, "
            "or pass weights with scheme='weighted'"
        )
    return scenarios._replace(weights=as_priorities(priorities))


def _check_fading(fading: Any, shape: tuple[int, int, int]) -> None:
    usage = "fading(key, (draws, K, M)) must give complex channels of that shape"
    if not callable(fading) or fading in (rician_fading, local_scattering):
        raise ValueError(f"{usage}, got {fading!r}: pass a function, such as rician_fading(4.0)")
    drawn = jax.eval_shape(lambda: jnp.asarray(fading(jax.random.key(0), shape)))
    if drawn.shape != shape or drawn.dtype.kind != "c":
        raise ValueError(f"{usage}, but for {shape} it gave {drawn.dtype} of shape {drawn.shape}")


@lists_keywords
def schedule(
    channels: Numbers,
    alpha: Numbers,
    snr_db: Numbers,
    *,
    gains: Numbers | None = None,
    key: Array | None = None,
    antennas: int | None = None,
    dimensions: int | None = None,
    layers: int | None = None,
    power: str = "equal",
    priorities: Numbers | None = None,
    **keywords: Unpack[ScheduleKeywords],
) -> Schedule:
    """Choose users and beams for given channels, and work out the rates.

    Derivatives hold the choice of users fixed.

    Args:
        channels: `[..., K, M]`, complex amplitudes with path loss included, as in
            `y = channels @ x`. A row of zeros is an absent user. With `layers`, `[..., K, N, M]`.
        alpha: `[...]`, in [0, 1]. The largest normalised inner product among those served.
            Greedy and exhaustive search have no such test.
        snr_db: `[...]`, total transmit power over noise power, in dB.
        gains: `[..., K]`, each user's mean power gain an antenna, which "cus" and "weighted"
            need to tell fading from path loss. Under any scheme, a gain of 0 is an absent user.
        key: One JAX random key, for the order of "rus". The other schemes draw nothing.
        scheme: "rus", "mus", "cus" or "weighted" rank the users, and serve the next who passes
            the test that `admit` names. "sus" is Yoo and Goldsmith's semi-orthogonal
            selection. "greedy" adds the user who raises the sum rate most, until none does.
            "exhaustive" tries every set, and refuses past 1,000,000 of them.
        beamformer: "mrt", "zf", or "rzf", which regularises with (users served) / snr.
        antennas: If given, it must equal M.
        dimensions: If given, at most so many users are served, as in every other function.
        layers: For users with N antennas, the most layers of each. A layer is a row σ·vᴴ of the
            user's SVD, received by its own singular vector, and is ranked and tested like a user.
            `max_users` counts layers, a user may stand in `users` more than once, and its rate is
            the sum over its layers.
        layer_gains: If given, their number is `layers`. The channels show the gains themselves.
        weights: `[..., K]`, for the scheme "weighted" only. A user of weight 0 is not served.
        priorities: `[..., K]`, for "sus", "greedy" and "exhaustive", which then count each rate
            times its user's priority. A user of priority 0 is not served.
        max_users: The most users served at once, from 1 to M.
        admit: What the ranked schemes test a candidate against: each user served ("pairwise"), or
            their span ("span"), in which at most α² of its power may lie.
        csi_error: As for `sum_rate`. `channels` are then the estimates, `gains` are needed, and the
            rates count all error as noise.
        link, direction: As for `sum_rate`. In the uplink the beams receive, and each power is 1.
        power: "equal", or with "zf" the shares that maximise Σ priority·log(1 + SINR),
            "waterfilling". A user who is chosen may then get none. The result's `powers` shows
            them.

    Example:
        >>> import jaxsum
        >>> plan = jaxsum.schedule([[2, 0], [1.9, 0.1], [0, 1j]], alpha=0.3, snr_db=10)
        >>> plan.users.tolist()
        [0, 2]
    """
    given = as_scenarios(1.0 if gains is None else gains, alpha, snr_db, keywords)
    if given.layer_gains is not None:
        if layers not in (None, given.layers):
            raise ValueError(f"layers={layers}, but layer_gains has {given.layers}: drop one")
        layers, given = given.layers, given._replace(layer_gains=None)
    channels = as_channels(channels)
    shape = np.shape(channels)
    if layers is not None:
        layers = count_layers(layers, shape)
    if keywords["direction"] == "uplink":
        refuse_in_the_uplink({"layers": (layers or 1) > 1})
    if antennas is not None and antennas != shape[-1]:
        raise ValueError(
            f"antennas={antennas}, but channels {shape} has {shape[-1]} on its last axis: "
            "channels are [..., users, antennas]"
        )
    model = channel_model({**keywords, "power": power}, shape[-1])
    given = _prioritised(given, priorities, model)
    if dimensions is not None:
        limited = model.in_dimensions(check_array(shape[-1], dimensions)[1])
        model = model._replace(max_users=limited.max_users, admit=limited.admit)
    check_set_count(shape[-2] if layers is None else shape[-3] * layers, model)
    if gains is None and model.scheme in ("cus", "weighted"):
        raise ValueError(
            f"scheme {model.scheme!r} ranks by fading: pass each user's mean gain as gains"
        )
    if key is None and model.scheme == "rus":
        raise ValueError("scheme 'rus' ranks by chance: pass key=jax.random.key(seed)")
    if key is not None:
        check_key(key)
    if gains is None:
        if given.csi_error is not None:
            raise ValueError("csi_error is a share of each user's mean gain: pass those as gains")
        given = given._replace(gains=None)  # type: ignore[arg-type]
    if layers is None:
        check_channels(channels, **given.of_cells)
        result: Schedule = schedule_batch(channels, given, key, model)
    else:
        check_channels(channels.reshape(*shape[:-2], shape[-2] * shape[-1]), **given.of_cells)
        result = schedule_layers(strongest_layers(channels, layers), given, key, model)
    return result


def rayleigh_channels(
    key: Array, gains: Numbers, *, antennas: int = 2, draws: int | None = None
) -> Array:
    """Independent Rayleigh channels with path loss included, ready for `schedule`.

    Args:
        key: One JAX random key.
        gains: `[..., K]`, each user's mean power gain an antenna.
        antennas: The base station's antennas M.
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
    gains = as_gains(gains)
    if np.ndim(gains) == 0:
        raise ValueError("gains must be [..., K], got a scalar: for one user, pass [gain]")
    check_argument("gains", gains)
    leading = () if draws is None else (check_count("draws", draws, 0),)
    shape = (*leading, *np.shape(gains), check_count("antennas", antennas, 1))
    channels: Array = _rayleigh_channels(key, gains, shape)
    return channels


@functools.partial(jax.jit, static_argnums=2)
def _rayleigh_channels(key: Array, gains: Array, shape: tuple[int, ...]) -> Array:
    dtype = working_dtype(gains)
    size = jnp.where(gains == 0, 0, jnp.sqrt(jnp.where(gains == 0, 1, gains).astype(dtype)))
    size = jnp.broadcast_to(size[..., None], shape)
    return scaled(rayleigh_fading(key, shape, dtype), size)
