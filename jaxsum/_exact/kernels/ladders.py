"""The pooled sum rate in float32, on the fewest nodes and exponentials.

It has the values of the plain integral in `pooled.py`, which gives the derivatives in the gains.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsum._exact.formulas import shortcuts
from jaxsum._exact.formulas.band import rivals_in
from jaxsum._exact.formulas.integrands import MOST_SNR, rate_if_above
from jaxsum._exact.formulas.lattice import Lattice, make_lattice
from jaxsum._exact.formulas.ranking import Headcount, Rivals, add_user_briefly
from jaxsum._exact.formulas.threshold import Threshold, make_threshold
from jaxsum._exact.kernels import pooled, rates
from jaxsum._exact.kernels.tails import served
from jaxsum._machine.elementary import at_most
from jaxsum._machine.folds import groups_of, unrolled
from jaxsum._machine.fusion import by_lane, is_few, kept_apart, stored
from jaxsum._machine.layout import current_layout, on_cpu
from jaxsum._machine.lines import in_tiles
from jaxsum._machine.series import sum_over_table
from jaxsum._model.choices import Model
from jaxsum._model.scenarios import Scenarios

_RUNGS = 5  # Each squaring doubles the rounding error.
_ABSENT = 1e4  # A fading that nobody reaches, yet finite at any level.
_Served = tuple[Array, Array]
"""The chance that the first user is above a level, and the mean number in a pair who are."""


def lattice_for(users: int, model: Model) -> Lattice:
    """Ladders round the step down. That pays where exponentials are most of the work."""
    climbs = model.scheme == "mus" and model.antennas <= 4 and users > 4 and is_few(users)
    rivals, rungs = rivals_in(users, model), _RUNGS if climbs else 1
    return make_lattice(rivals, model.antennas, model.beamformer, pooled.SPAN, rungs)


def pays(users: int, model: Model, once: bool) -> bool:
    """On a GPU, only true ladders are leaner, and a scan of thresholds would spill registers."""
    return on_cpu() or (once and lattice_for(users, model).rungs > 1)


class _Cell(NamedTuple):
    inverse: Array
    """The anchor over each user's scale."""
    anchor: Array
    """The SNR at level 1."""
    present: Headcount
    counts: Array
    """The ladders that it needs."""


class LadderCurve:
    """Lays the nodes once, for any number of thresholds. Its rates are in nats."""

    def __init__(self, scenarios: Scenarios, model: Model) -> None:
        self._model, gains = model, scenarios.gains
        self._lattice = lattice_for(len(gains), model)
        lowest = self._lattice.lowest_fading
        inverse, anchor, top_snr = pooled.in_anchors(
            gains, scenarios.snr_db, lowest, lambda weakest, _: lowest * weakest
        )
        inverse = at_most(inverse, _ABSENT)
        counts, present = self._lattice.count(1 / anchor), pooled.count_users(gains)
        self._cell = _Cell(inverse, stored(anchor * top_snr), present, counts.astype(gains.dtype))
        self.most = counts.max()

    def at(self, alpha: Array) -> Array:
        return self._rate(self._cell, alpha, is_shared=False)

    def with_slope_at(self, alpha: Array) -> tuple[Array, Array]:
        return jax.jvp(self.at, (alpha,), (jnp.ones_like(alpha),))

    def across(self, alpha: Array) -> Array:
        rate = functools.partial(self._rate, is_shared=True)
        return in_tiles(rate, self._cell, alpha)

    def in_bits(self, rate: Array) -> Array:
        return rates.in_bits(rate, self._cell.present)

    def _rate(self, cell: _Cell, alpha: Array, is_shared: bool) -> Array:
        lattice, model, users = self._lattice, self._model, len(cell.inverse)
        threshold = make_threshold(alpha, cell.present.number, users, model.antennas)
        above_first_node = sum_over_table(
            functools.partial(_ladder, lattice=lattice, model=model, is_shared=is_shared),
            table_of(lattice),
            self.most,
            (cell, threshold, shortcuts.paired_growth(threshold.alignment, model)),
            per_trip=current_layout().terms_a_trip(threshold.alone.size, users, lattice.rungs),
            width=threshold.alone.size * groups_of(users),
            name="ladders",
        )
        below = functools.partial(rate_if_above, lattice.edge * cell.anchor, threshold, model)
        return lattice.step * above_first_node + kept_apart(below, self.most > 0)


def table_of(lattice: Lattice) -> np.ndarray:
    """Each ladder's place and level. One more, which no scenario reaches, can pad it."""
    place = np.arange(len(lattice.levels) + 1)
    return np.column_stack([place, lattice.levels.take(place, mode="clip")]).astype(np.float32)


def weighed(served: _Served, weight: Array, counted: Array, threshold: Threshold) -> _Served:
    """Less what the closed form has counted."""
    first, in_pair = served
    both = 2 * threshold.passing * threshold.tested
    return weight * first - counted, weight * in_pair - counted * both


def _ladder(row: Array, inputs: Any, lattice: Lattice, model: Model, is_shared: bool) -> Array:
    cell, threshold, growth = inputs
    place, level = jnp.unstack(row)
    served_on = _served_on_rungs if lattice.rungs > 1 else _served_at_one_node
    lowest = at_most(level * cell.anchor, MOST_SNR)
    alone = paired = jnp.zeros_like(lowest)
    for rung, found in enumerate(served_on(level, cell, threshold, model, is_shared)):
        if not lattice.is_plain(rung):
            found = weighed(found, *lattice.weights(by_lane(place, cell.counts), rung), threshold)
        snr = lowest * 2**rung
        alone, paired = alone + found[0] * (snr / (0.5 + snr)), paired + found[1] * growth(snr)
    return (threshold.alone * alone + paired) * (place < cell.counts).astype(level.dtype)


def _served_at_one_node(
    level: Array, cell: _Cell, threshold: Threshold, model: Model, is_shared: bool
) -> list[_Served]:
    """Under any of the paper's schemes."""

    def above(inverse: Array) -> Array:
        return shortcuts.survival(level * inverse, model.antennas)

    above_of, users = (
        (lambda x: x, stored(above(cell.inverse))) if is_shared else (above, cell.inverse)
    )
    tails = served(model.scheme, above_of, users, cell.present, threshold)
    return [(tails.first, threshold.in_pair(*tails))]


def _served_on_rungs(
    level: Array, cell: _Cell, threshold: Threshold, model: Model, is_shared: bool
) -> list[_Served]:
    """Under `mus`, at the level and at its doubles."""

    def on_rungs(inverse: Array) -> list[Array]:
        return shortcuts.survival_on_rungs(level * inverse, model.antennas, _RUNGS)

    def add(seen: list[Rivals], user: Any) -> list[Rivals]:
        pairs = zip(seen, user if is_shared else on_rungs(user), strict=True)
        return [add_user_briefly(*x, threshold.passing) for x in pairs]

    # U does not depend on α, so many thresholds share it.
    users = [stored(x) for x in on_rungs(cell.inverse)] if is_shared else cell.inverse
    nobody = Rivals(jnp.ones_like(threshold.alone), jnp.zeros_like(threshold.alone))
    found = unrolled(add, [nobody] * _RUNGS, users)
    return [(1 - none, (2 - threshold.alone) * (1 - none) - unpaired) for none, unpaired in found]
