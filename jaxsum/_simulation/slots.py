"""Scheduling slot after slot, with fading that evolves and each user's running throughput."""

import functools
from typing import Any, TypeVar, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsum._backend.folds import scaled
from jaxsum._backend.keywords import declared, lists_keywords
from jaxsum._model.arguments import ARGUMENTS, Scenarios, standardise
from jaxsum._model.calling import with_array_gain
from jaxsum._model.checks import check_argument, check_key, check_scenarios, concrete
from jaxsum._model.choices import check_array, check_count
from jaxsum._model.conversion import as_numbers, as_weights
from jaxsum._model.keywords import ChannelKeywords, Numbers, ServiceKeywords, as_scenarios
from jaxsum._model.links import LinkTable
from jaxsum._model.units import amplitude, mean_snr
from jaxsum._simulation.api import schedule
from jaxsum._simulation.checks import as_priorities
from jaxsum._simulation.evolution import IndependentLayers, LayeredFading, correlated
from jaxsum._simulation.fading import rayleigh_fading
from jaxsum._simulation.layers import of_users
from jaxsum._simulation.policy import Policy, Scheduler, Sent, as_scheduler
from jaxsum._simulation.queues import Queues
from jaxsum._simulation.scheduling import Schedule
from jaxsum._simulation.states import (
    LayeredState,
    QueuedState,
    ReducedState,
    State,
    places,
    running_mean,
)

AnyStateT = TypeVar("AnyStateT", State, QueuedState)


@lists_keywords
def reset(
    key: Array,
    gains: Numbers,
    snr_db: Numbers,
    *,
    correlation: Numbers = 0.0,
    memory: Numbers = 100.0,
    fading: LayeredFading | None = None,
    arrivals: Numbers | None = None,
    packet: Numbers | None = None,
    **keywords: Unpack[ChannelKeywords],
) -> Any:
    """Cells with fresh fading and no throughput yet: a `State`, or with traffic a `QueuedState`.

    Args:
        key: One JAX random key. Each cell of a batch has its own fading.
        gains, snr_db, keywords: As for `sum_rate`. With `dimensions`, the state is that of D
            antennas and the gains g·M / D.
        correlation: `[...]`, in [0, 1], that of a channel's entries in two successive slots.
        memory: `[...]`, at least 1. A throughput is the plain mean of the slots so far, and after
            so many, a moving one that gives the newest the weight 1 / memory. It may be infinite.
        fading: Real channels that move in time, from `tr38901.moving_channels`, in place of
            Rayleigh fading. They have their own antennas, layers and correlation.
        arrivals: One for all or `[..., K]`, each user's mean traffic in bit/s/Hz. By default every
            user always has data.
        packet: One for all or `[...]`, a packet's size in bit/s/Hz times slots, 1 by default. The
            packets arrive by a Poisson process. With 0, the traffic is a steady flow.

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
    if arrivals is None:
        if packet is not None:
            raise ValueError("packet has no effect without arrivals: pass those too")
        return state
    return _with_queues(state, *_checked_traffic(arrivals, packet, state.gains.shape))


def _checked_traffic(arrivals: Any, packet: Any, shape: tuple[int, ...]) -> tuple[Any, Any]:
    arrivals = as_numbers("arrivals", arrivals)
    packet = as_numbers("packet", 1.0 if packet is None else packet)
    try:
        fits = np.broadcast_shapes(np.shape(arrivals), (*np.shape(packet), 1), shape) == shape
    except ValueError:
        fits = False
    if not fits:
        raise ValueError(
            f"arrivals {np.shape(arrivals)} and packet {np.shape(packet)} do not match the cells' "
            f"gains {shape}: arrivals are [..., users], and packet [...]"
        )
    check_argument("arrivals", arrivals)
    check_argument("packet", packet)
    return arrivals, packet


@jax.jit
def _with_queues(state: State, arrivals: Array, packet: Array) -> QueuedState:
    arrivals, packet = (
        jnp.broadcast_to(x, state.gains.shape).astype(state.gains.dtype)
        for x in (arrivals, jnp.expand_dims(packet, -1))
    )
    valid = ARGUMENTS["arrivals"].holds(arrivals) & ARGUMENTS["packet"].holds(packet)
    arrivals = jnp.where(valid, jnp.where(state.gains > 0, arrivals, 0), jnp.nan)
    return QueuedState(state, Queues.start(_key_of_arrivals(state), arrivals, packet))


def _key_of_arrivals(state: State) -> Array:
    """A stream apart from the two that `split` gives, so traffic leaves the fading as it is."""
    return jax.random.fold_in(state.key, 2)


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
    kind = State if array_gain == 1 else ReducedState
    course: Any = correlation
    if layered is None:
        fading = rayleigh_fading(first, (*by_user, antennas), dtype)
    else:
        kind, (course, fading) = LayeredState, layered.start(first, (*by_user, antennas), dtype)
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
    state: AnyStateT,
    weights: Numbers,
    alpha: Numbers | None = None,
    *,
    policy: Policy | None = None,
    power: str = "equal",
    **keywords: Unpack[ServiceKeywords],
) -> tuple[AnyStateT, Schedule]:
    """Serve one slot. Gives the next state, and what was sent.

    With queues, a user who has no data is not served, and the rates are those of the data sent.

    Args:
        state: From `reset` or `step`.
        weights: `[..., K]`, those of the scheme "weighted", or a policy's priorities. A user with 0
            is not served.
        alpha, power, keywords: As for `schedule`. At most `dimensions` users are served.
        policy: In place of those, a function from one cell's channels and priorities to its beams:
            see `jaxsum.policies`. It gets a row for each layer. Beams that overspend the power or
            are NaN are an error, or under tracing give NaN.
    """
    cells = state.cells if isinstance(state, QueuedState) else state
    if policy is None and (alpha is None or callable(alpha)):
        raise ValueError("step needs a threshold as alpha, or a function as policy=")
    weights = as_weights(weights) if policy is None else as_priorities(weights)
    _check_shapes(cells.gains.shape, np.shape(weights), np.shape(0 if alpha is None else alpha))
    if isinstance(state, QueuedState):
        weights = _unless_empty(weights, state.queues.backlog)
    if policy is None:
        sent = _by_weights(cells, weights, alpha, {**keywords, "power": power})
    else:
        _refuse_with_a_policy({"alpha": alpha, "power": power, **keywords})
        sent = _by_policy(cells, weights, as_scheduler(policy))
    if isinstance(cells, LayeredState):
        sent = of_users(sent, cells.fading.shape[-2])
    after, rates = _advanced(state, sent.users, sent.rates)
    return after, sent._replace(rates=rates)


def _check_shapes(gains: tuple[int, ...], weights: tuple[int, ...], alpha: tuple[int, ...]) -> None:
    try:
        whole = np.broadcast_shapes(gains, weights, (*alpha, 1))
    except ValueError:
        raise ValueError(
            f"shapes do not broadcast: the state's gains {gains}, weights {weights}, alpha {alpha}"
        ) from None
    if whole != gains:
        raise ValueError(
            f"weights {weights} and alpha {alpha} have more cells than the state, whose gains are "
            f"{gains}: reset with as many, or use jax.vmap"
        )


def _refuse_with_a_policy(given: dict[str, Any]) -> None:
    usual = {name: own.default for name, (_, own) in declared(ServiceKeywords).items()}
    for name, default in (usual | {"alpha": None, "power": "equal"}).items():
        if given[name] is not default and (default is None or given[name] != default):
            raise ValueError(f"a policy chooses its users and beams itself: drop {name}")


@jax.jit
def _unless_empty(weights: Array, backlog: Array) -> Array:
    return jnp.where(backlog > 0, jnp.broadcast_to(weights, backlog.shape), 0 * backlog)


def _by_weights(state: State, weights: Any, alpha: Any, service: dict[str, Any]) -> Schedule:
    if isinstance(state, ReducedState | LayeredState):
        wanted = check_count("max_users", service["max_users"], 1)
        service["max_users"] = min(wanted, state.fading.shape[-1])
    if isinstance(state, LayeredState):
        weights = _by_layer(weights, state.correlation.mean_gains, state)
    channels, gains, error = _rows(state)
    known: Any = {"csi_error": 0.0 if error is None else error, "link": state.link}
    return schedule(
        channels,
        alpha,
        state.snr_db,
        gains=gains,
        scheme="weighted",
        weights=weights,
        **known | service,
    )


def _by_policy(state: State, priorities: Any, scheduler: Scheduler) -> Schedule:
    channels, priorities = _over_the_noise(state, priorities)
    sent = scheduler.send(channels, priorities)
    scheduler.check(sent.spent)
    return _rated(sent, channels, state.link)


@jax.jit
def _over_the_noise(state: State, priorities: Array) -> tuple[Array, Array]:
    """What a policy takes. The noise holds the estimation error, as that of the whole power."""
    channels, gains, error = _rows(state)
    snr_db = state.snr_db[..., None]
    noise = jnp.ones_like(gains) if error is None else 1 + error * mean_snr(gains, snr_db)
    priorities = jnp.broadcast_to(priorities, state.gains.shape).astype(gains.dtype)
    by_row = jnp.repeat(priorities, gains.shape[-1] // priorities.shape[-1], -1)
    return scaled(channels, (amplitude(snr_db) * jax.lax.rsqrt(noise))[..., None]), by_row


@jax.jit
def _rated(sent: Sent, channels: Array, link: LinkTable | None) -> Schedule:
    return sent.schedule(sent.rates(channels, link))


def _by_layer(values: Any, factors: Array, state: State) -> Array:
    """`[..., K·L]`: each user's value times each layer's factor."""
    values = jnp.broadcast_to(values, (*np.shape(values)[:-1], state.gains.shape[-1]))
    return jnp.kron(values, jnp.expand_dims(factors, range(values.ndim - 1)))


@jax.jit
def _rows(state: State) -> tuple[Array, Array, Array | None]:
    """The known channels with a row for each layer, and each row's mean gain and its error."""
    gains, error = state.gains, state.csi_error
    known = gains if error is None else gains * (1 - error)
    size = jnp.where(known == 0, 0, jnp.sqrt(jnp.where(known == 0, 1, known)))
    channels = scaled(state.fading, jnp.expand_dims(size, range(size.ndim, state.fading.ndim)))
    if not isinstance(state, LayeredState):
        return channels, gains, error
    return (
        channels.reshape(*gains.shape[:-1], -1, channels.shape[-1]),
        _by_layer(gains, state.correlation.mean_gains, state),
        None if error is None else jnp.repeat(error, channels.shape[-2], -1),
    )


@jax.jit
def _advanced(state: AnyStateT, users: Array, rates: Array) -> tuple[AnyStateT, Array]:
    """The next state, and the rates of the data that there was to send."""
    if isinstance(state, QueuedState):
        rates = jnp.minimum(rates, state.queues.backlog)
        cells = _advanced(state.cells, users, rates)[0]
        queues = state.queues.after(_key_of_arrivals(cells), rates, state.cells.slot)
        return QueuedState(cells, queues), rates
    key, fresh = jax.random.split(state.key)
    if isinstance(state, LayeredState):
        fading = state.correlation.advance(fresh, state.fading, state.slot + 1)
    else:
        fading = correlated(fresh, state.fading, state.correlation)
    is_served = (users[..., None] == places(state)[..., None, :]).any(-2)
    after = state._replace(
        key=key,
        slot=state.slot + 1,
        fading=fading,
        throughput=running_mean(state.throughput, rates, state.slot, state.memory),
        waited=jnp.where(is_served, 0, state.waited + 1),
    )
    return after, rates
