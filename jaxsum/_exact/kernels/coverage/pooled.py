"""The mean number of users served above each level, for pairs under the paper's schemes."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsum._exact.formulas.band import make_band
from jaxsum._exact.formulas.ranking import Tails
from jaxsum._exact.formulas.threshold import Parts, Threshold, make_threshold
from jaxsum._exact.kernels.coverage.loss import mean_over_loss
from jaxsum._exact.kernels.fading import Scales, growth, make_scales
from jaxsum._exact.kernels.pooled import count_users
from jaxsum._exact.kernels.tails import cell_tails
from jaxsum._machine.fusion import stored
from jaxsum._model.choices import Model
from jaxsum._model.scenarios import Scenarios, for_each_user
from jaxsum._model.units import mean_snr, sinr_level

T = TypeVar("T")


class PooledCoverage:
    """A paired user is above θ if its SNR is above θ / β, so the cell's tails are all it takes."""

    def __init__(self, scenarios: Scenarios, model: Model) -> None:
        assert scenarios.sinr_db is not None
        gains, self._alpha, self._model = stored(scenarios.gains), scenarios.alpha, model
        snr = mean_snr(gains, scenarios.snr_db[None])[:, None] / 2
        scales = make_scales(1 / lax.stop_gradient(snr), growth(snr))
        present = count_users(lax.stop_gradient(gains))
        self.threshold = make_threshold(self._alpha, present.number, len(gains), model.antennas)
        self._levels = stored(sinr_level(scenarios.sinr_db))
        self._inputs = self._levels, scales, *for_each_user((present, self.threshold))
        self._band = make_band(len(gains), model, gains.dtype)

    def in_all(self) -> Array:
        """`[T, B]`."""
        paired = self._paired(lambda tails, x: x.passing * (x.tested * tails.first + tails.second))
        return self.threshold.alone[None] * self._single() + paired

    def parts(self) -> Parts:
        """Three times `[T, B]`."""
        return Parts(self._single(), *self._paired(lambda tails, _: tails))

    def _single(self) -> Array:
        return _tails_at(jnp.full_like(self._levels, 2), self._inputs, self._model).first

    def _paired(self, part: Callable[[Tails, Threshold], T]) -> T:
        model = self._model

        def value(kept: Array, chance: Array, inputs: Any) -> T:
            tails = _tails_at(kept, inputs, model)
            found: T = jax.tree.map(lambda x: chance * x, part(tails, inputs[-1]))
            return found

        return mean_over_loss(value, self._inputs, self._alpha, self._levels, self._band, model, 1)


def _tails_at(kept: Array, inputs: Any, model: Model) -> Tails:
    levels, scales, present, threshold = inputs
    snr = levels / kept
    # The logarithm of a scale carries all derivatives, and so those of the level too.
    moved = Scales(scales.inverse, scales.log - jnp.log(growth(snr))[None])
    return cell_tails(model, snr, moved, present, threshold)
