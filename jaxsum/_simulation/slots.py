"""Scheduling slot after slot, with fading that evolves and each user's running throughput."""

import functools
from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsum._backend.folds import scaled
from jaxsum._backend.keywords import lists_keywords
from jaxsum._model.arguments import ARGUMENTS, Scenarios, standardise
from jaxsum._model.calling import with_array_gain
from jaxsum._model.checks import check_argument, check_key, check_scenarios, concrete
from jaxsum._model.choices import check_array, check_count
from jaxsum._model.conversion import as_numbers, as_weights
from jaxsum._model.keywords import ChannelKeywords, Numbers, ServiceKeywords, as_scenarios
from jaxsum._model.links import LinkTable
from jaxsum._model.units import BITS_PER_NAT, mean_snr
from jaxsum._simulation.api import schedule
from jaxsum._simulation.channels import power
from jaxsum._simulation.evolution import IndependentLayers, LayeredFading, correlated
from jaxsum._simulation.fading import rayleigh_fading
from jaxsum._simulation.layers import of_users
from jaxsum._simulation.scheduling import Schedule

LEAST_THROUGHPUT = 1e-3
"""In bit/s/Hz. It is added where a throughput of 0 would be divided by."""


class State(NamedTuple):
    """Cells just before a slot."""

    key: Array
    slot: Array
    """The slots that have passed."""
    fading: Array
    """`[..., K, M]`, with a mean power of 1. With `csi_error`, that of the estimate."""
    throughput: Array
    """`[..., K]`, each user's running mean rate in bit/s/Hz."""
    waited: Array
    """`[..., K]`, the slots since each was last served."""
    gains: Array
    snr_db: Array
    correlation: Any
    """A channel's correlation from one slot to the next, or for layers, their `LayeredFading`."""
    memory: Array
    csi_error: Array | None
    link: LinkTable | None

    @property
    def strength(self) -> Array:
        """`[..., K]`, the fading's squared norm z. Users are ranked by weight times z."""
        return power(self.fading).sum(-1)

    @property
    def snr(self) -> Array:
        """`[..., K]`, the linear SNR that each user would have in this slot, if served alone."""
        mean = mean_snr(self.gains, self.snr_db[..., None])
        if self.csi_error is not None:
            mean *= (1 - self.csi_error) / (1 + self.csi_error * mean)
        return mean * self.strength


class _ReducedState(State):
    """Cells whose fading has fewer dimensions than their arrays have antennas."""


class _LayeredState(State):
    """Cells whose users have layers. `fading` is then `[..., K, L, M]`."""

    @property
    def strength(self) -> Array:
        """`[..., K]`, the squared norm of each user's first layer."""
        return power(self.fading[..., 0, :]).sum(-1)


@lists_keywords
def reset(
    key: Array,
    gains: Numbers,
    snr_db: Numbers,
    *,
    correlation: Numbers = 0.0,
    memory: Numbers = 100.0,
    fading: LayeredFading | None = None,
    **keywords: Unpack[ChannelKeywords],
) -> State:
    """Cells with fresh fading and no throughput yet.

    Args:
        key: One JAX random key. Each cell of a batch has its own fading.
        gains, snr_db, keywords: As for `sum_rate`. With `dimensions`, the state is that of D
            antennas and the gains g·M / D.
        correlation: `[...]`, in [0, 1], that of a channel's entries in two successive slots.
        memory: `[...]`, at least 1. A throughput is the plain mean of the slots so far, and after
            so many, a moving one that gives the newest the weight 1 / memory. It may be infinite.
        fading: Real channels that move in time, from `tr38901.moving_channels`, in place of
            Rayleigh fading. They have their own antennas, layers and correlation.

    Example:
        >>> import jax, jaxsum
        >>> from jaxsum import slots
        >>> def serve(state, _):
        ...     state, sent = slots.step(state, slots.round_robin(state), alpha=0.0)
        ...     return state, sent.users[0]
        >>> start = slots.reset(jax.random.key(0), jaxsum.paper_cell(3), snr_db=10)
        >>> jax.lax.scan(serve, start, length=5)[1].tolist()
        [0, 1, 2, 0, 1]
    """
    check_key(key)
    cells = as_scenarios(gains, 0.0, snr_db, keywords)
    check_scenarios(cells)
    correlation, memory = as_numbers("correlation", correlation), as_numbers("memory", memory)
    check_argument("correlation", correlation)
    check_argument("memory", memory)
    antennas, dimensions = check_array(keywords["antennas"], keywords["dimensions"])
    if fading is not None:
        _check_fading(fading, cells, keywords, correlation)
    elif cells.layer_gains is not None:
        fading = IndependentLayers(cells.layer_gains, correlation)
    state: State = _reset(
        key, cells, correlation, memory, fading, dimensions, antennas / dimensions
    )
    return state


def _check_fading(fading: Any, cells: Scenarios, keywords: Any, correlation: Any) -> None:
    if not isinstance(fading, LayeredFading):
        raise ValueError(f"fading must come from tr38901.moving_channels, got {fading!r}")
    is_set = keywords["dimensions"] is not None or cells.layer_gains is not None
    if is_set or keywords["antennas"] not in (2, fading.antennas) or np.any(concrete(correlation)):
        raise ValueError("fading has its own antennas, dimensions, layers and correlation")


@functools.partial(jax.jit, static_argnums=(5, 6))
def _reset(
    key: Array,
    cells: Scenarios,
    correlation: Array,
    memory: Array,
    layered: LayeredFading | None,
    antennas: int,
    array_gain: float,
) -> State:
    correlation, memory = jnp.asarray(correlation), jnp.asarray(memory)
    cells = with_array_gain(standardise(cells), array_gain)
    dtype, batch = (
        cells.gains.dtype,
        np.broadcast_shapes(cells.shape, correlation.shape, memory.shape),
    )
    by_user = (*batch, cells.users)
    snr_db, correlation, memory = (
        jnp.broadcast_to(x.astype(dtype), batch) for x in (cells.snr_db, correlation, memory)
    )
    valid = ARGUMENTS["correlation"].holds(correlation) & ARGUMENTS["memory"].holds(memory)
    key, first = jax.random.split(key)
    kind = State if array_gain == 1 else _ReducedState
    course: Any = correlation
    if layered is None:
        fading = rayleigh_fading(first, (*by_user, antennas), dtype)
    else:
        kind, (course, fading) = _LayeredState, layered.start(first, (*by_user, antennas), dtype)
    return kind(
        key=key,
        slot=jnp.zeros((), jnp.int32),
        fading=fading,
        throughput=jnp.zeros(by_user, dtype),
        waited=jnp.zeros(by_user, jnp.int32),
        gains=jnp.broadcast_to(cells.gains, by_user),
        snr_db=jnp.where(valid, snr_db, jnp.nan),
        correlation=course,
        memory=memory,
        csi_error=None if cells.csi_error is None else jnp.broadcast_to(cells.csi_error, by_user),
        link=None if cells.sinr_db is None else LinkTable(cells.sinr_db, cells.link_rates),
    )


@lists_keywords
def step(
    state: State,
    weights: Numbers,
    alpha: Numbers,
    *,
    power: str = "equal",
    **keywords: Unpack[ServiceKeywords],
) -> tuple[State, Schedule]:
    """Serve one slot under the scheme "weighted". Gives the next state, and what was sent.

    Args:
        state: From `reset` or `step`.
        weights: `[..., K]`, positive.
        alpha, power, keywords: As for `schedule`. At most `dimensions` users are served.
    """
    if isinstance(state, _ReducedState | _LayeredState):
        wanted = check_count("max_users", keywords["max_users"], 1)
        keywords["max_users"] = min(wanted, state.fading.shape[-1])
    channels, gains, error, layers = _channels(state), state.gains, state.csi_error, None
    if isinstance(state, _LayeredState):
        factors, layers = state.correlation.mean_gains, channels.shape[-2]
        channels = channels.reshape(*gains.shape[:-1], -1, channels.shape[-1])
        gains, weights = (_by_layer(x, factors, state) for x in (gains, as_weights(weights)))
        error = None if error is None else jnp.repeat(error, layers, -1)
    sent = schedule(
        channels,
        alpha,
        state.snr_db,
        gains=gains,
        scheme="weighted",
        weights=weights,
        csi_error=0.0 if error is None else error,
        link=state.link,
        power=power,
        **keywords,
    )
    sent = sent if layers is None else of_users(sent, layers)
    if sent.rates.shape != state.gains.shape:
        raise ValueError(
            f"weights {np.shape(weights)} and alpha {np.shape(alpha)} have more cells than the "
            f"state, whose gains are {state.gains.shape}: reset with as many, or use jax.vmap"
        )
    return _advanced(state, sent.users, sent.rates), sent


def _by_layer(values: Any, factors: Array, state: State) -> Array:
    """`[..., K·L]`: each user's value times each layer's factor."""
    values = jnp.broadcast_to(values, (*np.shape(values)[:-1], state.gains.shape[-1]))
    return jnp.kron(values, jnp.expand_dims(factors, range(values.ndim - 1)))


@jax.jit
def _channels(state: State) -> Array:
    known = state.gains if state.csi_error is None else state.gains * (1 - state.csi_error)
    size = jnp.where(known == 0, 0, jnp.sqrt(jnp.where(known == 0, 1, known)))
    return scaled(state.fading, jnp.expand_dims(size, range(size.ndim, state.fading.ndim)))


@jax.jit
def _advanced(state: State, users: Array, rates: Array) -> State:
    key, fresh = jax.random.split(state.key)
    if isinstance(state, _LayeredState):
        fading = state.correlation.advance(fresh, state.fading, state.slot + 1)
    else:
        fading = correlated(fresh, state.fading, state.correlation)
    span = jnp.minimum((state.slot + 1).astype(state.memory.dtype), state.memory)[..., None]
    is_served = (users[..., None] == _places(state)[..., None, :]).any(-2)
    return state._replace(
        key=key,
        slot=state.slot + 1,
        fading=fading,
        throughput=state.throughput + ((rates - state.throughput) / span).astype(span.dtype),
        waited=jnp.where(is_served, 0, state.waited + 1),
    )


def _places(state: State) -> Array:
    return jax.lax.broadcasted_iota(jnp.int32, state.gains.shape, state.gains.ndim - 1)


@jax.jit
def proportional_fair(state: State) -> Array:
    """Weights that rank users by the Shannon rate that each could have, over its throughput."""
    merit = BITS_PER_NAT * jnp.log1p(state.snr) / (state.throughput + LEAST_THROUGHPUT)
    return jnp.maximum(merit, 1e-15) / state.strength


@jax.jit
def round_robin(state: State) -> Array:
    """Weights that rank users by how long they have waited, and then by their order."""
    users = state.gains.shape[-1]
    turn = (state.waited + 1) * users - _places(state)
    return turn.astype(state.gains.dtype) / state.strength
