"""What each cell hears of the other cells' users: equation (25) of docs/uplink.md."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsum._model.rejection import LEAST_NULLING, Term, after_mmse, unrejected
from jaxsum._model.units import amplitude
from jaxsum._network.attachment import Attachment, attach
from jaxsum._network.directions import beam_factors
from jaxsum._network.links import USERS_A_BLOCK, AnyLinks, LoudLinks, Transmitters
from jaxsum._network.uplink.control import PowerControl, Powers

_NEWTON_STEPS = 8


class _Runs(NamedTuple):
    """Links in runs that end at one cell, which are summed before they are sorted by cell."""

    power: Array
    """`[rows, runs, users]`, each user's mean power at a port of that cell, over its noise."""
    share: Array
    """`[1, runs, users]`."""
    cell: Array
    """`[rows, runs]`."""


class _OtherUsers(NamedTuple):
    parts: list[_Runs]
    nobody: Array
    """`[C]`, zeros."""

    def total(self, term: Term, scale: Array | None = None) -> Array:
        found = self.nobody
        for power, share, cell in self.parts:
            terms = share * term(power if scale is None else power * scale[cell][..., None])
            found = found.at[cell].add(terms.sum(-1))
        return found


class Hearing(NamedTuple):
    """A drop's users in their cells, before any sends."""

    loud: LoudLinks
    users: Attachment
    """Their gains are the links' own, with no interference counted."""
    cells: int

    @classmethod
    def of(cls, links: AnyLinks, bias_db: Array) -> "Hearing":
        """A user belongs to the cell with the most gain in dB plus `bias_db`, `[C]`."""
        silent = Transmitters(jnp.zeros_like(bias_db), jnp.zeros_like(bias_db), bias_db)
        loud = links.loudest(silent)
        return cls(loud, attach(links, loud, silent), len(bias_db))

    def by_cell(self, values: Array) -> Array:
        """`[C]`, the sum over each cell's users."""
        return jax.ops.segment_sum(values, self.users.cell, self.cells)

    def powers(self, control: PowerControl, share: Array | float) -> Powers:
        """What the users send, if each holds this `share` of the band."""
        return Powers.of(control, self.users.cell, self.users.gain, share)

    def rises(self, control: PowerControl, share: Array, ports: int) -> tuple[Array, Array]:
        """Each cell's noise and interference over its noise: at a port, and after MMSE. `[C]`."""
        loud, unused = self.loud, jnp.maximum(ports - self.by_cell(share), 0)
        spare = unused + 1
        at_a_port = in_a_beam = self._other_users(loud, control, share)
        if loud.signatures is not None:  # A cell listens in the directions of its own users.
            spare = jnp.maximum(unused, LEAST_NULLING)  # Their own directions null nobody.
            aimed = loud.gains * beam_factors(loud, self.cells, ports, aimed=1.0)
            in_a_beam = self._other_users(loud._replace(gains=aimed), control, share)
        return unrejected(at_a_port), after_mmse(in_a_beam, spare, _NEWTON_STEPS)

    def _other_users(self, loud: LoudLinks, control: PowerControl, share: Array) -> _OtherUsers:
        least_dbm = jax.lax.stop_gradient(control.noise_dbm.min())
        half = amplitude(self.powers(control, share).block_dbm - least_dbm)
        quieter = amplitude(least_dbm - control.noise_dbm) ** 2

        def in_runs(gains: Array, cell: Array, length: int) -> _Runs:
            def split(values: Array) -> Array:
                padded = jnp.pad(values, ((0, 0), (0, cell.shape[1] * length - len(share))))
                return padded.reshape(len(values), -1, length)

            power = split(jnp.minimum(gains * half[None] * half[None], 1e25))
            return _Runs(power * quieter[cell][..., None], split(share[None]), cell)

        others = jnp.where(loud.cell == self.users.cell[None], 0, loud.gains)
        parts = [in_runs(others, loud.cell, len(share) // loud.cell.shape[1])]
        if loud.far is not None:
            parts.append(in_runs(loud.far.gains, jnp.maximum(loud.far.cell, 0), USERS_A_BLOCK))
        return _OtherUsers(parts, jnp.zeros_like(quieter))
