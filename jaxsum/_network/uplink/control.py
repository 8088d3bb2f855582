"""3GPP's open-loop power control: equation (24) of docs/uplink.md."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsum._model.noise import HANDSET_DBM
from jaxsum._model.units import amplitude
from jaxsum._network.attachment import Attachment

_LEAST_LOG_WEIGHT = -60.0


class PowerControl(NamedTuple):
    """How handsets set their power. The defaults are those of TR 38.864, in 20 MHz.

    Each field is one value for all or `[C]`, but `max_dbm` is one for all or `[U]`.
    """

    p0_dbm: Any = -80.0
    """P0: what a handset with no path loss would send on one resource block."""
    compensation: Any = 0.8
    """The share of its path loss in dB that a handset makes up for, from 0 to 1."""
    max_dbm: Any = HANDSET_DBM
    """A handset's highest power, over all its blocks."""
    blocks: Any = 106
    """The resource blocks of the band."""
    noise_dbm: Any = -116.4
    """A base station's noise in one block."""


class Powers(NamedTuple):
    """What each handset sends, `[U]`."""

    block_dbm: Array
    """On each of its blocks."""
    whole_dbm: Array
    is_full: Array

    @classmethod
    def of(cls, control: PowerControl, cell: Array, gain: Array, share: Any) -> "Powers":
        """For users with this mean `gain` to their `cell`, who hold this `share` of its band."""

        def own(by_cell: Array) -> Array:
            return by_cell.take(cell, mode="clip")

        loss_db = -10 * jnp.log10(jnp.where(gain > 0, gain, 1))
        wanted = own(control.p0_dbm) + own(control.compensation) * loss_db
        # Whoever sends at all has a whole block.
        spread_db = 10 * jnp.log10(jnp.maximum(share * own(control.blocks), 1))
        most = control.max_dbm - spread_db
        is_full = wanted >= most
        block_dbm = jnp.where(gain > 0, jnp.where(is_full, most, wanted), -jnp.inf)
        return cls(block_dbm, block_dbm + spread_db, is_full & (gain > 0))

    def over_the_noise(self, control: PowerControl, cell: Array) -> Array:
        """A block's power over the noise of each user's own cell, linear."""
        return amplitude(self.block_dbm - control.noise_dbm.take(cell, mode="clip")) ** 2


def ranking_weights(control: PowerControl, users: Attachment, exponent: Any) -> Array:
    """`[U]`, the mean SNR that each user would have on a whole band, to this `exponent`.

    Its true power follows from its share, and so from the ranking.
    """
    snr = users.gain * Powers.of(control, users.cell, users.gain, 1.0).over_the_noise(
        control, users.cell
    )
    logs = exponent * jnp.log(jnp.where(snr > 0, snr, 1))
    return jnp.exp(jnp.maximum(logs - lax.stop_gradient(logs).max(), _LEAST_LOG_WEIGHT))
