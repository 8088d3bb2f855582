"""The table c, for each number of users, threshold and layer. It is a sum over the ranks r:

    c = Σ_r (the fading z of a layer at rank r) ⊗ Σ_(i,n) W[r, i, n] · (β / n in place i of n)

W are the chances of `groups/chain.py`, and a `Basis` supplies the product ⊗. The first factor
depends on the layers' gains and not on α, and the second the other way round.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsum._backend.fusion import at_run_time, stored
from jaxsum._exact.common.fading import density, distribution, highest_fading, survival
from jaxsum._exact.common.polynomials import shifted, table_product
from jaxsum._exact.common.quadrature import Rule
from jaxsum._exact.groups.chain import final_chances, joining_chances, make_test
from jaxsum._exact.lookup.bases import Basis
from jaxsum._model.choices import Model


def make_table(
    bound: Array,
    slack: Array,
    layer_gains: Array,
    users: int,
    rule: Rule,
    basis: Basis,
    model: Model,
) -> Array:
    """`[K + 1, A, L, Q]`, for 0 to K `users` and A bounds a = α², whose `slack` is 1 − a.

    `rule` has the nodes of z.
    """
    layers, antennas = len(layer_gains), model.antennas
    z = at_run_time(rule.fadings, layer_gains[0])
    ranks = (_by_chance if model.scheme == "rus" else _by_fading)(z, layer_gains, users, antennas)
    fading = stored(ranks * (rule.step * z * density(z, antennas))[None, None, None])
    share_among = _share_by_rank(bound, slack, users * layers, basis, model)

    def of_one_size(size: tuple[Array, Array]) -> Array:
        present, fading = size
        return basis.combine(share_among(present * layers), fading)

    table = lax.map(of_one_size, (jnp.arange(1, users + 1, dtype=jnp.int32), fading))
    return jnp.concatenate([jnp.zeros_like(table[:1]), table])


def _by_fading(z: Array, layer_gains: Array, users: int, antennas: int) -> Array:
    """`[K, ranks, L, nodes]`: under `cus`, the chance of each rank for a layer with the fading z.

    The number of rivals above it is a sum of independent trials. So from one size of cell to the
    next, its generating polynomial gains a factor for each layer of the new user.
    """
    layers = len(layer_gains)
    ratios = layer_gains[None] / layer_gains[:, None]  # By the rival's layer, and then its own.
    level = jnp.minimum(ratios[..., None] * z[None, None], highest_fading(z, antennas))
    above, below = (stored(chance(level, antennas)) for chance in (survival, distribution))

    def add_user(chances: Array, is_first: Array) -> tuple[Array, Array]:
        for rival in range(layers):
            is_itself = is_first & (np.arange(layers) == rival)[None, :, None]
            passed = chances * below[rival][None] + shifted(chances) * above[rival][None]
            chances = jnp.where(is_itself, chances, passed)
        return chances, chances

    alone = jnp.zeros((users * layers, layers, len(z)), z.dtype).at[0].set(1)
    return lax.scan(add_user, alone, np.arange(users) == 0)[1]


def _by_chance(z: Array, layer_gains: Array, users: int, _antennas: int) -> Array:
    """The counterpart under `rus` of the ranks by fading: every rank is as likely."""
    present = len(layer_gains) * np.arange(1, users + 1)[:, None, None, None]
    chances = (np.arange(present.max())[:, None, None] < present) / present
    return at_run_time(chances, z[0]) * jnp.ones((1, 1, len(layer_gains), len(z)), z.dtype)


def _share_by_rank(
    bound: Array, slack: Array, ranks: int, basis: Basis, model: Model
) -> Callable[[Array], Array]:
    """A function from the number of layers present to the numbers for β / n, `[A, ranks, J]`."""
    test = make_test(bound, slack, model.antennas, model.max_users)
    joining = joining_chances(test, ranks)
    final = final_chances(test, jnp.ones((ranks, 1, 1), bool))
    final = jnp.concatenate([final, jnp.zeros_like(final)])
    by_position = table_product(basis.series, basis.warp.basis(slack, basis.series.shape[-1]))
    joining, final, by_position = (
        stored(jnp.moveaxis(x, -1, 0)) for x in (joining, final, by_position)
    )

    def among(present: Array) -> Array:
        # What follows a rank depends only on how many ranks come after it.
        chances = joining * lax.dynamic_slice_in_dim(final, ranks - present, ranks, 1)
        return jnp.matmul(chances, by_position, precision="highest")

    return among
