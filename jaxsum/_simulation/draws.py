"""A block of transmissions on freshly drawn channels."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsum._machine.folds import scaled
from jaxsum._machine.fusion import kept_apart
from jaxsum._model.choices import Model
from jaxsum._model.scenarios import Scenarios
from jaxsum._model.units import mean_snr
from jaxsum._simulation.arrays import Fading
from jaxsum._simulation.channels import Links, estimated, normalise
from jaxsum._simulation.fading import rayleigh_fading
from jaxsum._simulation.reception import rate_of, sinrs
from jaxsum._simulation.scheduling import serve


class World(NamedTuple):
    """What the simulator knows, and the exact model does not."""

    fading: Fading | None = None
    """None for independent Rayleigh fading."""
    receiver: str = "bound"


USUAL_WORLD = World()


def draw_block(
    key: Array, always: Array, scenario: Scenarios, size: int, model: Model, world: World, room: int
) -> tuple[Array, Array]:
    """The users served in each of `size` draws, and their rates: twice `[max_users, size]`."""
    gains, error = scenario.gains, scenario.csi_error
    for_fading, for_order = jax.random.split(key)
    shape = len(gains), model.antennas, size
    fading = kept_apart(lambda: _fading(for_fading, shape, gains.dtype, world), always)
    direction, strength = kept_apart(lambda: normalise(fading), always)
    snr = mean_snr(gains, scenario.snr_db)[:, None]
    links = Links(direction, snr * strength)
    if error is not None:
        links = estimated(Links(direction, links.snr * (1 - error[:, None])), snr, error[:, None])
    rank = jnp.where(gains[:, None] > 0, _rank(for_order, scenario, strength, model), -1)
    rate = rate_of(*jax.tree.map(lambda x: x[:, None], (scenario.sinr_db, scenario.link_rates)))
    users, sent = serve(links, rank, scenario.alpha[None], model, rate, room)
    if error is None or world.receiver == "bound":
        return users, sent.rates
    missed = rayleigh_fading(jax.random.fold_in(key, 2), shape, gains.dtype)
    true = scaled(fading, _root(1 - error)) + scaled(missed, _root(error))
    direction, strength = normalise(true)
    return users, rate(sinrs(Links(direction, snr * strength).of(users), sent.aims, sent.powers))


def _root(share: Array) -> Array:
    """With the derivative 0, not infinity, at 0."""
    return jnp.where(share > 0, jnp.sqrt(jnp.where(share > 0, share, 1)), 0)[:, None, None]


def _fading(key: Array, shape: tuple[int, int, int], dtype: np.dtype, world: World) -> Array:
    if world.fading is None:
        return rayleigh_fading(key, shape, dtype)
    drawn = jnp.asarray(world.fading(key, (shape[2], *shape[:2])))
    return jnp.moveaxis(drawn, 0, -1).astype(np.result_type(dtype, np.complex64))


def _rank(key: Array, scenario: Scenarios, strength: Array, model: Model) -> Array:
    """`strength` is the fading of the estimate, in units of its own mean."""
    if model.scheme == "rus":
        return jax.random.uniform(key, strength.shape, strength.dtype)
    weights = scenario.weights
    if model.scheme == "cus":
        weights = jnp.ones_like(scenario.gains)
    elif weights is None:
        error = scenario.csi_error
        weights = scenario.gains if error is None else scenario.gains * (1 - error)
    return (weights / weights.max())[:, None] * strength
