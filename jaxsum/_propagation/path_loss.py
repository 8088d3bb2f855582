"""Gains from what people measure, and the paper's cells."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsum._backend.threads import check_not_forked
from jaxsum._model.arguments import working_dtype
from jaxsum._model.checks import check_argument, check_key, reject
from jaxsum._model.choices import CELL_KM, PATH_LOSS_EXPONENT, check_count
from jaxsum._model.conversion import LEAST_STRONGEST, OUT_OF_REACH, as_numbers, filled
from jaxsum._model.keywords import Numbers
from jaxsum._model.units import amplitude


def gains_from_db(gain_db: Numbers) -> Array:
    """Linear power gains from gains in dB. −inf dB, or a masked entry, is an absent user.

    A path loss is a negative gain: pass `-path_loss_db`.

    Example:
        >>> import jaxsum
        >>> [round(gain, 6) for gain in jaxsum.gains_from_db([0, -30, -float("inf")]).tolist()]
        [1.0, 0.001, 0.0]
    """
    check_not_forked()
    gain_db = as_numbers("gain_db", gain_db, masked=-np.inf)
    check_argument("gain_db", gain_db)
    gains: Array = _from_db(gain_db)
    if gains.dtype == np.float32 and isinstance(gain_db, np.ndarray) and gain_db.size:
        strongest = np.atleast_1d(gain_db).max(-1, keepdims=True)
        # Far lower still, a number is a mark for "none", and 0 is what is meant.
        lost = (gain_db < -375) & (strongest < 10 * np.log10(LEAST_STRONGEST)) & (strongest > -900)
        reject("gain_db", np.atleast_1d(gain_db), lost & (gain_db > -900), OUT_OF_REACH)
    return gains


@jax.jit
def _from_db(gain_db: Array) -> Array:
    gain_db = gain_db.astype(working_dtype(gain_db))
    return jnp.where(gain_db < jnp.inf, amplitude(gain_db) ** 2, jnp.nan)


def gains_from_distances(
    distances: Numbers, exponent: Numbers = PATH_LOSS_EXPONENT, reference: Numbers = 1.0
) -> Array:
    """The paper's path loss, (distance / reference)^−exponent.

    Args:
        distances: `[..., K]`, positive. An infinite or masked distance is an absent user.
        exponent: The path-loss exponent.
        reference: The distance at which the gain is 1, in the unit of `distances`.
            The paper's is 1 km.

    Example:
        >>> import jaxsum
        >>> jaxsum.gains_from_distances([500, 2000], reference=1000).tolist()
        [16.0, 0.0625]
    """
    check_not_forked()
    given = {
        "distances": filled("distances", distances, np.inf),
        "exponent": exponent,
        "reference": reference,
    }
    arrays = [as_numbers(argument, value) for argument, value in given.items()]
    for argument, array in zip(given, arrays, strict=True):
        check_argument(argument, array)
    gains: Array = _from_distances(*arrays)
    return gains


@jax.jit
def _from_distances(*arrays: Array) -> Array:
    dtype = working_dtype(*arrays)
    distances, exponent, reference = jnp.broadcast_arrays(*(x.astype(dtype) for x in arrays))
    absent = distances == jnp.inf
    gains = (jnp.where(absent, reference, distances) / reference) ** -exponent
    return jnp.where(absent, 0, jnp.where(distances > 0, gains, jnp.nan))


def paper_cell(users: int = 10) -> Array:
    """`[users]`, the gains of users spaced evenly from 0.5 to 1.5 km, the nearest first.

    Example:
        >>> import jaxsum
        >>> [round(gain, 3) for gain in jaxsum.paper_cell(3).tolist()]
        [16.0, 1.0, 0.198]
    """
    check_not_forked()
    distances = np.linspace(*CELL_KM, check_count("users", users, 1))
    return jnp.asarray(distances**-PATH_LOSS_EXPONENT)


def random_drops(key: Array, drops: int | Sequence[int], users: int = 10) -> Array:
    """`[drops, users]`, the gains of users at distances uniform from 0.5 to 1.5 km.

    Example:
        >>> import jax, jaxsum
        >>> jaxsum.random_drops(jax.random.key(0), drops=1000, users=10).shape
        (1000, 10)
    """
    check_key(key)
    axes: Any = drops if isinstance(drops, Sequence) else [drops]
    shape = (*(check_count("drops", n, 0) for n in axes), check_count("users", users, 1))
    gains: Array = _drops(key, shape)
    return gains


@functools.partial(jax.jit, static_argnums=1)
def _drops(key: Array, shape: tuple[int, ...]) -> Array:
    distances = jax.random.uniform(key, shape, float, *CELL_KM)
    return distances**-PATH_LOSS_EXPONENT
