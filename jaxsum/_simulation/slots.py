"""Scheduling slot after slot, with fading that evolves and each user's running throughput."""

import functools
from typing import NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsum._backend.folds import scaled
from jaxsum._backend.keywords import lists_keywords
from jaxsum._model.arguments import ARGUMENTS, Scenarios, standardise
from jaxsum._model.calling import with_array_gain
from jaxsum._model.checks import check_argument, check_key, check_scenarios
from jaxsum._model.choices import check_array, check_count
from jaxsum._model.conversion import as_numbers
from jaxsum._model.keywords import ChannelKeywords, Numbers, ServiceKeywords, as_scenarios
from jaxsum._model.links import LinkTable
from jaxsum._model.units import BITS_PER_NAT, mean_snr
from jaxsum._simulation.api import schedule
from jaxsum._simulation.channels import power
from jaxsum._simulation.fading import rayleigh_fading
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
    correlation: Array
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


@lists_keywords
def reset(
    key: Array,
    gains: Numbers,
    snr_db: Numbers,
    *,
    correlation: Numbers = 0.0,
    memory: Numbers = 100.0,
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
    state: State = _reset(key, cells, correlation, memory, dimensions, antennas / dimensions)
    return state


@functools.partial(jax.jit, static_argnums=(4, 5))
def _reset(
    key: Array,
    cells: Scenarios,
    correlation: Array,
    memory: Array,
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
    return (State if array_gain == 1 else _ReducedState)(
        key=key,
        slot=jnp.zeros((), jnp.int32),
        fading=rayleigh_fading(first, (*by_user, antennas), dtype),
        throughput=jnp.zeros(by_user, dtype),
        waited=jnp.zeros(by_user, jnp.int32),
        gains=jnp.broadcast_to(cells.gains, by_user),
        snr_db=jnp.where(valid, snr_db, jnp.nan),
        correlation=correlation,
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
    if isinstance(state, _ReducedState):
        wanted = check_count("max_users", keywords["max_users"], 1)
        keywords["max_users"] = min(wanted, state.fading.shape[-1])
    sent = schedule(
        _channels(state),
        alpha,
        state.snr_db,
        gains=state.gains,
        scheme="weighted",
        weights=weights,
        csi_error=0.0 if state.csi_error is None else state.csi_error,
        link=state.link,
        power=power,
        **keywords,
    )
    if sent.rates.shape != state.gains.shape:
        raise ValueError(
            f"weights {np.shape(weights)} and alpha {np.shape(alpha)} have more cells than the "
            f"state, whose gains are {state.gains.shape}: reset with as many, or use jax.vmap"
        )
    return _advanced(state, sent.users, sent.rates), sent


@jax.jit
def _channels(state: State) -> Array:
    known = state.gains if state.csi_error is None else state.gains * (1 - state.csi_error)
    size = jnp.where(known == 0, 0, jnp.sqrt(jnp.where(known == 0, 1, known)))
    return scaled(state.fading, size[..., None])


@jax.jit
def _advanced(state: State, users: Array, rates: Array) -> State:
    key, fresh = jax.random.split(state.key)
    kept = state.correlation[..., None, None]
    news = rayleigh_fading(fresh, state.fading.shape, rates.dtype)
    fading = scaled(state.fading, kept) + scaled(news, jnp.sqrt(1 - kept**2))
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
