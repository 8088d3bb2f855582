"""A cell's model whose rates are a table, so that another fit to a panel compiles nothing."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsum._backend.threads import once_for_each
from jaxsum._exact.dispatch import looks_up
from jaxsum._exact.kernels import UserRates
from jaxsum._exact.splines.building import SHARPEST, Tabulation
from jaxsum._exact.splines.table import SplineTable
from jaxsum._exact.transforms import effective_snr
from jaxsum._model.choices import Model, check_group_size
from jaxsum._model.units import mean_snr
from jaxsum._network.downlink import CellModel
from jaxsum._search.axis import Axis, for_steps, make_axis
from jaxsum._search.optimum import best_on_curve

_SPARE_POINTS = 4  # In small cells, a few models scan more points than the sharpest.
_tabulation = once_for_each(Tabulation, most=8)


def with_table(model: CellModel, users: int, precision: Any, crowd: int | None = None) -> CellModel:
    """A model of known numbers as a `TabulatedModel`, if its rates come from a table.

    Cells are padded to so many `users`. If none has more than a `crowd`, the table ends there.
    """
    own, arrays = model.choices._replace(array_gain=1.0), model.arrays
    if not looks_up(own, precision):
        return model
    check_group_size(users, own, arrays.layers)
    layer_gains, *columns = (
        None if values is None else tuple(np.asarray(values, float).tolist())
        for values in (arrays.layer_gains, arrays.sinr_db, arrays.link_rates)
    )
    link = None if arrays.link_rates is None else tuple(columns)
    tabulation = _tabulation(own, users, layer_gains or (1.0,), link)
    scan, longest = (_axis(x, users * arrays.layers, bool(link)).scan for x in (own, SHARPEST))
    served = max(model.layers_alone, 3)
    return TabulatedModel(
        arrays,
        own._replace(antennas=served, max_users=served),
        tabulation.up_to(users if crowd is None else crowd),
        np.append(scan, scan[-1] + np.arange(1, len(longest) + _SPARE_POINTS - len(scan) + 1)),
        np.array([model.dimensions, model.array_gain]),
    )


@functools.cache
def _axis(model: Model, layers: int, has_link: bool) -> Axis:
    axis = make_axis(layers, model, single=True)
    return for_steps(axis, model, single=True) if has_link else axis


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TabulatedModel(CellModel):
    """The counts in its `choices` only say that groups are served. The true ones made the table."""

    table: SplineTable
    scan: Any
    """Where the search for α looks first."""
    fit: Any
    """The dimensions, and the array gain."""

    @property
    def dimensions(self) -> Any:
        return self.fit[0]

    @property
    def array_gain(self) -> Any:
        return self.fit[1]

    @property
    def ports(self) -> Any:
        return jnp.round(self.dimensions * self.array_gain)

    def user_rates(self, gains: Array, alpha: Any, snr_db: Any) -> UserRates:
        """For `gains` of `[cells, users]`."""
        alpha = jnp.broadcast_to(alpha, len(gains))
        rates = self.table.user_rates(self._layer_snrs(gains, snr_db), _crowds(gains), alpha)
        return UserRates(rates.T, self.shares(gains, alpha))

    def shares(self, gains: Array, alpha: Array) -> Array:
        return jnp.where(gains > 0, self.table.share(_crowds(gains), alpha)[:, None], 0)

    def best_alpha(self, gains: Array, snr_db: Array) -> Array:
        curve = self.table.curve(self._layer_snrs(gains, snr_db), _crowds(gains))
        axis = _axis(SHARPEST, 1, self.arrays.link_rates is not None)._replace(scan=self.scan)
        return best_on_curve(curve, axis, "golden", like=gains[:, 0]).alpha

    def rates_by_crowd(self, gains: Array, alpha: Array, most: int) -> Array:
        snr = self._layer_snrs(gains[:, None], jnp.zeros((), gains.dtype))[0]
        return self.table.rates_by_crowd(snr, alpha)[..., :most]

    def rate_of_one_layer(self, snr: Array) -> Array:
        return self.table.rate_alone(snr)

    def _layer_snrs(self, gains: Array, snr_db: Array) -> Array:
        """`[users, L, cells]`, each layer's mean SNR under any error of estimation."""
        factors, error = self.arrays.layer_gains, self.arrays.csi_error
        factors = self.array_gain * (jnp.ones(1, gains.dtype) if factors is None else factors)
        snr_db = jnp.broadcast_to(snr_db, len(gains))
        snr = mean_snr(gains.T[:, None] * factors[None, :, None], snr_db[None, None])
        if error is None:
            return snr
        return effective_snr(snr, jnp.broadcast_to(error, gains.shape).T[:, None])


def _crowds(gains: Array) -> Array:
    return (gains > 0).sum(1, dtype=jnp.int32)
