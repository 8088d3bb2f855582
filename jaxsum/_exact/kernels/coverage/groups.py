"""Each user's coverage, and the throughput by rank, where groups are served."""

import jax.numpy as jnp
from jax import Array, lax

from jaxsum._exact.formulas.loss_spectra import make_loss_spectra
from jaxsum._exact.kernels.coverage import spectra
from jaxsum._exact.kernels.groups import ranks
from jaxsum._exact.kernels.groups.curve import GroupCurve
from jaxsum._exact.kernels.groups.mixture import make_mixture
from jaxsum._model.choices import Model
from jaxsum._model.scenarios import Scenarios


class GroupCoverage:
    """The transforms of a chunk of scenarios by user and rank. They do not depend on α."""

    def __init__(self, scenarios: Scenarios, model: Model, rough: bool = False) -> None:
        self._alpha, self._model = scenarios.alpha, model
        self._lattice = lattice = spectra.lay_lattice(scenarios, model, rough)
        self._table = make_loss_spectra(lattice.band, model.antennas, model.max_users)
        present, by_rank = lattice.cell.present, ranks.rivals_under(model)
        self._by_rank = spectra.transform(lattice, by_rank, present, model.antennas)

    def by_user(self) -> Array:
        """`[K, T, B]`."""
        phi = self._mixed()
        return spectra.as_chance(spectra.invert(self._lattice, [(phi, jnp.ones_like(phi[:, :1]))]))

    def shares(self) -> Array:
        """`[K, B]`, the chance of being served at all."""
        return self._mixed()[0].real

    def curve(self, steps: Array) -> GroupCurve:
        """The throughput of a table whose rate rises by these `steps`, `[T, B]`."""
        worth = spectra.worth(self._lattice, steps)
        by_rank = (self._by_rank * worth[:, :, None]).sum(1).swapaxes(0, 1)
        by_rank = jnp.concatenate([by_rank.real, -by_rank.imag], 1)
        return GroupCurve(by_rank, self._lattice.cell.present, *self._table, self._model, 1.0)

    def _mixed(self) -> Array:
        """`[F, K, B]`, φ."""
        present, users = self._lattice.cell.present.number, self._by_rank.shape[1]
        weights = make_mixture(self._alpha, present, users, *self._table, self._model).weights
        loss = lax.complex(*jnp.split(weights, 2, 1)).swapaxes(0, 1)
        return (self._by_rank * loss[:, None]).sum(2)
