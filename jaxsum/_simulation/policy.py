"""How the simulators run a policy, which is any function from channels and priorities to beams.

    policy(channels[K, M], priorities[K]) -> beams[M, K]

It sees one cell in one slot, scaled so that the noise and the cell's whole power are both 1.
"""

import abc
import dataclasses
import functools
import inspect
import uuid
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsum._backend.folds import scaled
from jaxsum._model.arguments import ARGUMENTS, working_dtype
from jaxsum._model.links import LinkTable
from jaxsum._simulation.beams import MOST_POWER, check_spent, rates_of_beams, spent_by
from jaxsum._simulation.channels import power
from jaxsum._simulation.checks import as_channels, as_priorities, check_channels
from jaxsum._simulation.scheduling import Schedule, with_powers

Policy: TypeAlias = Callable[[Array, Array], Array]


class Sent(NamedTuple):
    """What a batch of cells send in one slot, in n places of which some are used."""

    rows: Array
    """`[..., n]`, the row of the channels that each beam is for, or −1."""
    beams: Array
    """`[..., M, n]`, with their powers. NaN in a cell whose policy broke the rules."""
    spent: Array
    """`[...]`, the sum of the squares of the beams that the policy gave."""

    def spread(self, values: Array, count: int) -> Array:
        """`[..., n]` by beam, with any axes between, as `[..., count]` by row."""
        is_for = self.rows[..., None] == jnp.expand_dims(jnp.arange(count), range(self.rows.ndim))
        between = range(self.rows.ndim - 1, values.ndim - 1)
        return scaled(values[..., None], jnp.expand_dims(is_for, between)).sum(-2)

    def rates(self, channels: Array, link: LinkTable | None) -> Array:
        """`[..., K]`, each row's rate on these channels, with no other cell heard."""
        own = jnp.take_along_axis(channels, jnp.maximum(self.rows, 0)[..., None], -2)
        rates = rates_of_beams(own, self.beams, jnp.zeros((), self.spent.dtype), link)
        is_bad = jnp.isnan(rates).any(-1, keepdims=True)
        return jnp.where(is_bad, jnp.nan, self.spread(rates, channels.shape[-2]))

    def schedule(self, rates: Array) -> Schedule:
        """As `schedule` gives it, with unit beams and those served first."""
        order = jnp.argsort(self.rows < 0, -1)
        beams = jnp.take_along_axis(self.beams, order[..., None, :], -1)
        powers = power(beams).sum(-2)
        size = jnp.where(powers > 0, jax.lax.rsqrt(jnp.where(powers > 0, powers, 1)), 0)
        users = jnp.take_along_axis(self.rows, order, -1)
        return with_powers(users, scaled(beams, size[..., None, :]), rates, powers)


class Scheduler(abc.ABC):
    """A policy in the form that the simulators take: a pytree that serves a batch of cells."""

    @property
    @abc.abstractmethod
    def name(self) -> str:
        """What tables and errors call it."""

    @abc.abstractmethod
    def send(self, channels: Array, priorities: Array) -> Sent:
        """For channels `[..., K, M]` and priorities `[..., K]`, with the same leading axes."""

    def check(self, spent: Any) -> None:
        """Raise if the `spent` of its beams is concrete, and shows a fault."""
        check_spent(spent, f"the policy {self.name} gave beams with")

    def __call__(self, channels: Any, priorities: Any = 1.0) -> Array:
        """The beams `[..., M, K]`, for channels `[..., K, M]` and priorities `[..., K]`."""
        channels, priorities = as_channels(channels), as_priorities(priorities)
        check_channels(channels, snr_db=0.0, weights=priorities)
        beams: Array = _all_beams(self, channels, priorities)
        return beams


@jax.jit
def _all_beams(scheduler: Scheduler, channels: Array, priorities: Array) -> Array:
    channels, priorities = jnp.asarray(channels), jnp.asarray(priorities)
    dtype = working_dtype(channels.real, priorities)
    shape = np.broadcast_shapes(channels.shape[:-1], priorities.shape)
    channels = jnp.broadcast_to(channels, (*shape, channels.shape[-1]))
    channels = channels.astype(np.result_type(dtype, np.complex64))
    sent = scheduler.send(channels, jnp.broadcast_to(priorities, shape).astype(dtype))
    return sent.spread(sent.beams, shape[-1])


def to_every_row(beams: Array, is_wanted: Array) -> Sent:
    """From a beam for each row. It is dropped where that row is not wanted."""
    spent = spent_by(beams)
    beams = scaled(beams, is_wanted[..., None, :])
    every = jax.lax.broadcasted_iota(jnp.int32, is_wanted.shape, is_wanted.ndim - 1)
    rows = jnp.where(power(beams).sum(-2) > 0, every, -1)
    return Sent(rows, jnp.where((spent <= MOST_POWER)[..., None, None], beams, jnp.nan), spent)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class OwnPolicy(Scheduler):
    """A caller's function, mapped over the cells and checked."""

    function: Any
    """A pytree that can be called."""
    label: str = dataclasses.field(metadata={"static": True})

    @property
    def name(self) -> str:
        return self.label

    def send(self, channels: Array, priorities: Array) -> Sent:
        is_wanted = (priorities > 0) & (channels != 0).any(-1)
        each = functools.reduce(lambda inner, _: jax.vmap(inner), channels.shape[:-2], self._of_one)
        beams = each(scaled(channels, is_wanted[..., None]), jnp.where(is_wanted, priorities, 0))
        sent, is_good = to_every_row(beams, is_wanted), ARGUMENTS["priorities"].holds(priorities)
        return sent._replace(beams=jnp.where(is_good.all(-1)[..., None, None], sent.beams, jnp.nan))

    def _of_one(self, channels: Array, priorities: Array) -> Array:
        try:
            beams = self.function(channels, priorities)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise ValueError(
                f"the policy {self.name} cannot be traced: write it with jax.numpy, in fixed "
                f"shapes and with no `if` on an array. {str(error).splitlines()[0]}"
            ) from error
        if getattr(beams, "shape", None) != channels.shape[::-1]:
            given = getattr(beams, "shape", type(beams).__name__)
            raise ValueError(
                f"the policy {self.name} gave {given} for channels {channels.shape}: it must give "
                f"one array of beams {channels.shape[::-1]}, with a column for each user"
            )
        return jnp.asarray(beams).astype(channels.dtype)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Fixed:
    """A function as a pytree with no leaves. Those of one identity share compiled programs."""

    function: Policy = dataclasses.field(compare=False)
    identity: Any

    def __call__(self, channels: Array, priorities: Array) -> Array:
        return self.function(channels, priorities)


def as_scheduler(policy: Any, anew: bool = False) -> Scheduler:
    """A caller's policy. The arrays of one that is a pytree may change, and compile nothing.

    With `anew` it is traced again, so it sees any change in what it reads from outside.
    """
    if isinstance(policy, Scheduler):
        return policy
    if not callable(policy):
        raise ValueError(
            f"a policy is a function of channels and priorities, got {policy!r}: "
            "see jaxsum.policies"
        )
    if inspect.isfunction(policy) and str(policy.__module__).startswith("jaxsum."):
        raise ValueError(
            f"{policy.__name__} is not a policy. Those of jaxsum.policies are made by a call, "
            "as in policies.greedy()"
        )
    if not anew and all(isinstance(x, Array | np.ndarray | float) for x in jax.tree.leaves(policy)):
        return OwnPolicy(policy, _name_of(policy))
    # An object may hold parameters that training has changed since it was last traced.
    is_same = not anew and (inspect.isfunction(policy) or isinstance(policy, jax.stages.Wrapped))
    return OwnPolicy(_Fixed(policy, policy if is_same else uuid.uuid4()), _name_of(policy))


@jax.jit
def policy_rates(scheduler: Scheduler, channels: Array, priorities: Array) -> tuple[Array, Array]:
    """Shannon's rates under a policy, `[..., K]`, and the power that each cell spent."""
    sent = scheduler.send(channels, priorities)
    return sent.rates(channels, None), sent.spent


def _name_of(policy: Any) -> str:
    """A function's own name, or that of the one which it wraps."""
    own = getattr(policy, "func", policy)
    return str(getattr(own, "__name__", type(own).__name__)).strip("<>")
