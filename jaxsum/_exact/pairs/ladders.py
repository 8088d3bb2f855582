"""A faster sum rate of pairs in float32: equation (3) of docs/model.md, with fewer exponentials.

The nodes are even in log x, with a step that divides log 2. They then fall into *ladders*
x, 2x, 4x, ..., whose nodes are the *rungs*. On each rung exp(−x) is the square of that on the one
below, so a whole ladder costs one exponential a user. Where that does not pay, a ladder has one
rung. The `Lattice` is the table of all ladders.

No node lies far below the weakest user. The tails are nearly 1 there, so those nodes add up to the
rate itself, less a small part that follows from the first few nodes.

The plain integral of `rates.py` gives the derivatives in the gains, and tests hold this one to it.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsum._backend.elementary import at_most
from jaxsum._backend.folds import groups_of, unrolled
from jaxsum._backend.fusion import by_lane, in_tiles, is_few, stored, unfused
from jaxsum._backend.series import sum_over_table
from jaxsum._backend.tiling import current_tiling
from jaxsum._exact.common.fading import tails_on_host
from jaxsum._exact.common.placement import MOST_SNR, SPAN, in_anchors
from jaxsum._exact.common.quadrature import SINGLE_TOLERANCE, step_and_reach
from jaxsum._exact.common.ranking import Headcount, Rivals, add_user_fused, count_users, rivals_in
from jaxsum._exact.common.threshold import Threshold, make_threshold
from jaxsum._exact.pairs import approximations
from jaxsum._exact.pairs.integrands import rate_if_above
from jaxsum._exact.pairs.rates import in_bits
from jaxsum._exact.pairs.tails import served
from jaxsum._model.arguments import Scenarios
from jaxsum._model.choices import Model
from jaxsum._model.power import power_rule

_RUNGS = 5  # Each squaring doubles the rounding error.
_ABSENT = 1e4  # A fading that nobody reaches, yet finite at any level.

_EULER_MACLAURIN = np.array([5777, 5469, 291, -17, 0]) / 5760
"""The nodes below the first give the rate at the `edge`, less these parts of the first five."""
_EXTRAPOLATED = 5
_MOST_LACKING = 1.3e-3
_ROUNDING = 1e-7


@dataclasses.dataclass(frozen=True, eq=False)
class Lattice:
    """A static table of ladders for float32, in units of a scenario's anchor."""

    levels: np.ndarray
    """`[ladders]`, that of each one's lowest rung."""
    rungs: int
    step: float
    beyond: np.ndarray
    """The first nodes' further weight, in steps, which stands for the nodes before them."""
    per_octave: int
    """How many ladders interleave."""
    lowest_fading: float
    """A user of scale c is resolved if the anchor is at most c times this."""
    highest_fading: float

    def is_plain(self, rung: int) -> bool:
        """Whether this rung has the `weights` 1 and 0 on every ladder."""
        return rung * self.per_octave >= len(self.beyond)

    def weights(self, ladder: Array, rung: int) -> tuple[Array, Array]:
        """A node's weight in steps, and the weight with which the closed form has counted it."""
        weight, counted = jnp.ones_like(ladder), jnp.zeros_like(ladder)
        for node, more in enumerate(self.beyond):
            above, place = divmod(node, self.per_octave)
            if above % self.rungs == rung:
                is_it = ladder == above // self.rungs * self.per_octave + place
                weight = jnp.where(is_it, float(1 + more), weight)
                counted = jnp.where(is_it, float(more + _EULER_MACLAURIN[node]), counted)
        return weight, counted

    @property
    def edge(self) -> float:
        """The level up to which the rate is taken in closed form."""
        return math.exp(1.5 * self.step)

    def count(self, largest_scale: Array) -> Array:
        """Ladders needed by a scenario whose largest scale, in anchors, is this."""
        steps = (jnp.log(largest_scale) + math.log(self.highest_fading)) / self.step
        blocks = 1 + jnp.floor(steps / (self.per_octave * self.rungs)).astype(jnp.int32)
        return jnp.clip(self.per_octave * blocks, self.per_octave, len(self.levels))


@functools.cache
def make_lattice(rivals: int, antennas: int, beamformer: str, span: float, rungs: int) -> Lattice:
    """The ladders for the best of `rivals` users, with scales up to `span` anchors."""
    step, highest = step_and_reach(rivals, antennas, SINGLE_TOLERANCE, of_density=False)
    per_octave = math.ceil(math.log(2) / step) if rungs > 1 else 1
    step = math.log(2) / per_octave if rungs > 1 else step
    blocks = math.ceil(math.log(span * highest) / step / (per_octave * rungs))
    lowest, beyond = _extrapolation(rivals, antennas, beamformer, step)
    first_nodes = np.add.outer(
        per_octave * rungs * np.arange(blocks), np.arange(per_octave)
    ).ravel()
    return Lattice(np.exp(step * first_nodes), rungs, step, beyond, per_octave, lowest, highest)


def _rising(x: np.ndarray, snr: np.ndarray, antennas: int) -> np.ndarray:
    return np.asarray(x / (1 + x) / np.log1p(snr * antennas))


def _levelling(x: np.ndarray, snr: np.ndarray, antennas: int) -> np.ndarray:
    return np.asarray(np.log1p(x) / (1 + x) / np.log1p(snr * antennas / (1 + snr)))


_GROWTHS = {"zf": [_rising], "mrt": [_rising, _levelling]}
"""The extremes of x·u′(x), relative to the rate at a mean SNR."""


def _extrapolation(
    rivals: int, antennas: int, beamformer: str, step: float
) -> tuple[float, np.ndarray]:
    """The highest first node, and weights on the first nodes that stand for all nodes before.

    They are fitted to what the tails lack of 1, for equal users at any SNR.
    """
    below = math.ceil(10 / step)
    places, snr = np.arange(-below, _EXTRAPOLATED), np.geomspace(1e-3, 1e4, 20)[:, None, None]
    z = np.geomspace(0.01, antennas, 400)
    first = float(z[tails_on_host(z, antennas)[1] < _MOST_LACKING][-1])
    while True:
        z = first * np.exp(step * (places - np.array([0, 0.5, 1, 2, 4])[:, None]))
        above = tails_on_host(z, antennas)[0]
        slopes = step * np.concatenate(
            [growth(snr * z, snr, antennas) for growth in _GROWTHS[beamformer]]
        )
        # A user alone, and the second of n when about one of them passes.
        lacking = [(1 - above / n) ** n - (1 - 1 / n) ** n for n in {1, min(2, rivals), rivals}]
        terms = np.reshape([x * slopes for x in lacking], (-1, len(places)))
        known, wanted = terms[:, below:], terms[:, :below].sum(1)
        # Large weights would magnify the tails' rounding.
        damping = (_ROUNDING * step) ** 2 * len(terms) * np.eye(_EXTRAPOLATED)
        weights = np.linalg.solve(known.T @ known + damping, known.T @ wanted)
        if abs(known @ weights - wanted).max() < SINGLE_TOLERANCE:
            return first, weights
        first *= math.exp(-step / 2)


_Served = tuple[Array, Array]
"""The chance that the first user is above a level, and the mean number in a pair who are."""


def lattice_for(users: int, model: Model) -> Lattice:
    """Ladders round the step down. That pays where exponentials are most of the work."""
    climbs = model.scheme == "mus" and model.antennas <= 4 and users > 4 and is_few(users)
    rivals, rungs = rivals_in(users, model), _RUNGS if climbs else 1
    return make_lattice(rivals, model.antennas, model.beamformer, SPAN, rungs)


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
        lowest, share = self._lattice.lowest_fading, power_rule(model).pair_share
        inverse, anchor, top_snr = in_anchors(
            gains, scenarios.snr_db, lowest, lambda weakest, _: lowest * weakest, share
        )
        inverse = at_most(inverse, _ABSENT)
        counts, present = self._lattice.count(1 / anchor), count_users(gains)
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
        return in_bits(rate, self._cell.present)

    def _rate(self, cell: _Cell, alpha: Array, is_shared: bool) -> Array:
        lattice, model, users = self._lattice, self._model, len(cell.inverse)
        threshold = make_threshold(alpha, cell.present.number, users, model.antennas)
        above_first_node = sum_over_table(
            functools.partial(_ladder, lattice=lattice, model=model, is_shared=is_shared),
            ladder_table(lattice),
            self.most,
            (cell, threshold, approximations.paired_log_slope(threshold.alignment, model)),
            per_iteration=current_tiling().terms_per_iteration(
                threshold.alone.size, users, lattice.rungs
            ),
            width=threshold.alone.size * groups_of(users),
            name="ladders",
        )
        below = functools.partial(rate_if_above, lattice.edge * cell.anchor, threshold, model)
        return lattice.step * above_first_node + unfused(below, self.most > 0)


def ladder_table(lattice: Lattice) -> np.ndarray:
    """Each ladder's place and level. One more, which no scenario reaches, can pad it."""
    place = np.arange(len(lattice.levels) + 1)
    return np.column_stack([place, lattice.levels.take(place, mode="clip")]).astype(np.float32)


def weighed(served: _Served, weight: Array, counted: Array, threshold: Threshold) -> _Served:
    """The chances `served` times a node's weight, less what the closed form has counted."""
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
        alone += found[0] * power_rule(model).log_slope_alone(snr)
        paired += found[1] * growth(snr)
    return (threshold.alone * alone + paired) * (place < cell.counts).astype(level.dtype)


def _served_at_one_node(
    level: Array, cell: _Cell, threshold: Threshold, model: Model, is_shared: bool
) -> list[_Served]:
    """The chances of being served above one level, under any of the paper's schemes."""

    def above(inverse: Array) -> Array:
        return approximations.quick_survival(level * inverse, model.antennas)

    above_of, users = (
        (lambda x: x, stored(above(cell.inverse))) if is_shared else (above, cell.inverse)
    )
    tails = served(model.scheme, above_of, users, cell.present, threshold)
    return [(tails.first, threshold.in_pair(*tails))]


def _served_on_rungs(
    level: Array, cell: _Cell, threshold: Threshold, model: Model, is_shared: bool
) -> list[_Served]:
    """The chances of being served above a level and above its doubles, under `mus`."""

    def on_rungs(inverse: Array) -> list[Array]:
        return approximations.survival_on_rungs(level * inverse, model.antennas, _RUNGS)

    def add(seen: list[Rivals], user: Any) -> list[Rivals]:
        pairs = zip(seen, user if is_shared else on_rungs(user), strict=True)
        return [add_user_fused(*x, threshold.passing) for x in pairs]

    # U does not depend on α, so many thresholds share it.
    users = [stored(x) for x in on_rungs(cell.inverse)] if is_shared else cell.inverse
    nobody = Rivals(jnp.ones_like(threshold.alone), jnp.zeros_like(threshold.alone))
    found = unrolled(add, [nobody] * _RUNGS, users)
    return [(1 - none, (2 - threshold.alone) * (1 - none) - unpaired) for none, unpaired in found]
