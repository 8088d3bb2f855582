"""What a scenario holds in the kernels of coverage, in values."""

import numpy as np

from jaxsum._exact.formulas.band import make_band
from jaxsum._exact.kernels import footprints
from jaxsum._exact.kernels.coverage.spectra import NODES_A_BLOCK
from jaxsum._machine.layout import GPU_KEPT_TERMS_A_TRIP, Footprint
from jaxsum._model.choices import Model


def by_user(users: int, levels: int, model: Model, dtype: np.dtype) -> Footprint:
    """Of the transforms and their inversion."""
    waves = 2 * len(make_band(users, model, dtype).cycles)
    roles = users if model.serves_groups else 2
    held = users * roles * (4 * waves + 8 * NODES_A_BLOCK) + 12 * users * levels
    if model.serves_groups:
        held += (model.max_users**2 + 4 * users) * (waves + users)
    else:
        held += 4 * GPU_KEPT_TERMS_A_TRIP * waves * (levels if model.beamformer == "mrt" else 1)
    return Footprint(held // 2, held)


def pooled(users: int, levels: int, model: Model) -> Footprint:
    """Of the whole cell's tails at every level."""
    on_gpu = footprints.whole_cell(users, model._replace(antennas=2)).on_gpu
    return Footprint(16 * users + 2 * levels * max(8, users), on_gpu * (1 + levels))
