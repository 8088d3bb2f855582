"""The trapezoid rule in log x, squeezed double-exponentially towards x = 0.

Node i lies at anchor·exp(h·(i − c·exp(−i/c))). The step h is static, and follows the sharpest
integrand that the numbers of users and antennas allow. Each scenario has its own anchor, and
stops at its own last node.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsum._model.batching import batch_max
from jaxsum._model.fusion import on_all_cores

T = TypeVar("T")


@dataclasses.dataclass(frozen=True, eq=False)
class Rule:
    """A static table of nodes, in units of a scenario's anchor."""

    levels: np.ndarray
    log_weights: np.ndarray
    """Weights for an integral over log x."""
    step: float
    below_anchor: int
    """How many nodes come before the anchor."""
    lowest_fading: float
    """A user of scale c is resolved if the anchor is at most c times this."""
    highest_fading: float
    """A user of scale c has no mass above c times this."""

    def count(self, largest_scale: Array) -> Array:
        """Nodes needed by a scenario whose largest scale, in anchors, is this."""
        steps = (jnp.log(largest_scale) + math.log(self.highest_fading)) / self.step
        needed = self.below_anchor + 1 + jnp.floor(steps).astype(jnp.int32)
        return jnp.clip(needed, 1, len(self.levels))


@functools.cache
def make_rule(
    rivals: int, antennas: int, dtype: Any, span: float, of_density: bool = False, refine: float = 1
) -> Rule:
    """The rule for the best of `rivals` users, with scales up to `span` anchors.

    It integrates their tail probability, or else their density, with a step that is `refine` times
    shorter than those need.
    """
    single = dtype == jnp.float32
    tolerance = 1.5e-6 if single else 2e-11
    step, highest = _step_and_reach(rivals, antennas, tolerance, of_density)
    lowest = antennas * math.exp(-(6 if single else 10) * step)
    step /= refine
    squeeze = 2.0 if single else 3.3
    # The integrand over log x falls like x below the anchor, and a density like x².
    depth = math.log(30 / tolerance) / (2 if of_density else 1)
    below = math.floor(squeeze * math.log(depth / (step * squeeze)))
    index = np.arange(-below, math.ceil(math.log(span * highest) / step) + 1)
    stretch = np.exp(-index / squeeze)
    levels = np.exp(step * (index - squeeze * stretch))
    log_weights = step * (1 + stretch)
    if not of_density:
        merged = _merge_lowest(levels, log_weights, tolerance)
        levels, log_weights, below = levels[merged:], log_weights[merged:], below - merged
    return Rule(levels, log_weights, step, below, lowest, highest)


def _merge_lowest(levels: np.ndarray, log_weights: np.ndarray, tolerance: float) -> int:
    """Fold the lowest nodes into one, in place, and return its index.

    The integrand over x is nearly straight there, so one node at their mean does as well.
    """
    widths = levels * log_weights
    for last in reversed(range(np.searchsorted(levels, 1))):
        x, width = levels[: last + 1], widths[: last + 1]
        mean = np.average(x, weights=width)
        if width @ (x - mean) ** 2 < tolerance / 300:
            break
    levels[last], log_weights[last] = mean, width.sum() / mean
    return last


def _step_and_reach(
    rivals: int, antennas: int, tolerance: float, of_density: bool
) -> tuple[float, float]:
    """The longest step, and the last z, that keep the worst integrand within `tolerance`.

    Equal users at low SNR are the worst. The trapezoid rule's error is then the Fourier transform
    of the integrand at 2π / h, so read h off its spectrum.
    """
    log_z, spacing = np.linspace(-42, 6, 1 << 14, retstep=True)
    z = np.exp(log_z)
    poisson = [np.exp(j * log_z - z - math.lgamma(j + 1)) for j in range(antennas)]
    above = np.minimum(sum(poisson), 1 - 1e-16)
    first = -np.expm1(rivals * np.log1p(-above))
    second = first - rivals * above * (1 - above) ** (rivals - 1)
    integrands = z * np.stack([first, first + second])  # At α = 0, and at α = 1.
    integrands /= integrands.sum(1, keepdims=True)
    spectrum = np.abs(np.fft.rfft(integrands)).max(0)
    frequency = 2 * np.pi * np.fft.rfftfreq(len(z), spacing)
    error = 2 * spectrum * (np.hypot(1, frequency) if of_density else 1)
    resolved = frequency[np.argmax(np.convolve(error > tolerance, np.ones(16))[15:] == 0)]
    step = 2 * np.pi / resolved
    term = step * integrands[1] / spacing * (z if of_density else 1)
    return float(step), float(z[term > tolerance / 3][-1])


class Nodes(NamedTuple):
    """The nodes of one loop trip."""

    level: Array
    """`[n, 1]`, in anchors."""
    log_weight: Array
    """`[n, B]`, for an integral over log x. Zero past a scenario's last node."""

    def with_leading_axis(self) -> "Nodes":
        """The same nodes, to broadcast against an axis of thresholds."""
        return Nodes(self.level[None], self.log_weight[None])


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["counts"],
    meta_fields=["rule", "per_trip", "dtype", "sharing"],
)
@dataclasses.dataclass(frozen=True)
class Quadrature:
    """A rule, applied to a chunk of scenarios."""

    rule: Rule
    counts: Array
    """`[B]`, the nodes that each scenario needs."""
    per_trip: int
    dtype: Any
    sharing: int = 1
    """Values that a kernel works out for each count and node."""

    @property
    def most_trips(self) -> int:
        """A static bound on `trips`."""
        return -(-len(self.rule.levels) // self.per_trip)

    @property
    def trips(self) -> Array:
        """Loop trips that the chunk's most demanding scenario needs."""
        return (batch_max(self.counts) + (self.per_trip - 1)) // self.per_trip

    def nodes(self, trip: Array) -> Nodes:
        """The nodes of one trip."""
        index = np.arange(self.most_trips * self.per_trip).reshape(-1, self.per_trip, 1)
        columns = [x.take(index, mode="clip") for x in (self.rule.levels, self.rule.log_weights)]
        table = jnp.asarray(np.stack([*columns, index], axis=1), self.dtype)
        lanes = self.per_trip * self.counts.size * self.sharing
        level, weight, position = on_all_cores(table[trip], lanes)
        needed = position < self.counts[None].astype(self.dtype)
        return Nodes(level, weight * needed.astype(self.dtype))


def integrate(partial_sum: Callable[[Nodes, Any], T], inputs: Any, quadrature: Quadrature) -> T:
    """Add up `partial_sum(nodes, inputs)` over the trips, differentiably in `inputs`.

    `partial_sum` must not close over traced values.
    """
    # Traced once, though it is asked for its shape and used in up to two loops.
    term = jax.jit(lambda trip, inputs, quadrature: partial_sum(quadrature.nodes(trip), inputs))
    first = jnp.zeros((), jnp.int32)
    shapes = jax.eval_shape(term, first, inputs, quadrature)
    most_trips = quadrature.most_trips

    def zero() -> T:
        return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)

    def add(total: T, more: T) -> T:
        return jax.tree.map(jnp.add, total, more)

    @jax.custom_jvp
    def total(inputs: Any, quadrature: Quadrature, trips: Array) -> T:
        def advance(trip: Array, sums: T) -> T:
            return add(sums, term(trip, inputs, quadrature))

        return lax.fori_loop(np.int32(0), trips, advance, zero())

    @total.defjvp
    def total_jvp(primals: Any, tangents: Any) -> tuple[T, T]:
        # Reverse mode needs a loop of static length, so run one that skips its spare trips. Most
        # are spare, and even a skip costs a pass over the tangents, so skip them in blocks.
        inputs, quadrature, trips = primals
        block = most_trips if most_trips <= 16 else math.isqrt(most_trips)

        def sum_needed(of: Callable[[Array, Any], T], starts: Array, inputs: Any) -> T:
            @functools.partial(jax.checkpoint, prevent_cse=False)
            def if_needed(start: Array, inputs: Any) -> T:
                return lax.cond(start < trips, lambda: of(start, inputs), zero)

            return lax.scan(lambda x, i: (add(x, if_needed(i, inputs)), None), zero(), starts)[0]

        def of_block(start: Array, inputs: Any) -> T:
            own = start + jnp.arange(block, dtype=jnp.int32)
            return sum_needed(lambda trip, x: term(trip, x, quadrature), own, inputs)

        def static_total(inputs: Any) -> T:
            if block == most_trips:
                return of_block(jnp.int32(0), inputs)
            return sum_needed(of_block, jnp.arange(0, most_trips, block, dtype=jnp.int32), inputs)

        return jax.jvp(static_total, (inputs,), (tangents[0],))

    return total(inputs, quadrature, quadrature.trips)
