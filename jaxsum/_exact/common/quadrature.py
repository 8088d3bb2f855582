"""The trapezoid rule in log x, which takes the integrals (3) and (9) of docs/model.md.

Gains span many decades, so each cell measures x in a unit of its own, its *anchor*: a value of x
just below the range of its weakest user. `placement.py` chooses it. A node's *level* is its x over
the anchor, so all cells share one table of levels, and each stops at its own last node.

With the step h, level i is exp(h·i). For pairs it is exp(h·(i − c·exp(−i/c))), which squeezes the
nodes below the anchor double-exponentially towards 0. The step is static, and follows the sharpest
integrand that the numbers of users and antennas allow.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsum._backend.series import sum_over_table
from jaxsum._backend.tiling import current_tiling
from jaxsum._exact.common.fading import tails_on_host

SINGLE_TOLERANCE = 1.5e-6
T = TypeVar("T")


class Node(NamedTuple):
    """One node of a rule."""

    level: Array
    """The node's x, over the anchor."""
    log_weight: Array
    """Its weight in an integral over log x. Zero for a scenario that has passed its last node."""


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

    @property
    def fadings(self) -> np.ndarray:
        """The nodes as values of z, for a user whose own fading sets the anchor."""
        return self.lowest_fading * self.levels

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
    tolerance = SINGLE_TOLERANCE if single else 2e-11
    step, highest = step_and_reach(rivals, antennas, tolerance, of_density)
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


@functools.cache
def make_even_rule(
    rivals: int,
    antennas: int,
    served: int,
    dtype: Any,
    span: float,
    of_density: bool = False,
    refine: float = 1,
) -> Rule:
    """`make_rule` for the best `served` users, at the accuracy of groups, with no squeeze.

    Any rank may be served, so the nodes start where even the weakest user has no mass left.
    """
    tolerance = 1e-5 if dtype == jnp.float32 else 1e-8
    step, highest = step_and_reach(rivals, antennas, tolerance, of_density, served)
    lowest, step = lowest_fading(antennas, tolerance), step / refine
    index = np.arange(math.ceil(math.log(span * highest / lowest) / step) + 1)
    return Rule(np.exp(step * index), np.full(len(index), step), step, 0, lowest, highest)


def lowest_fading(antennas: int, chance: float) -> float:
    """The z below which the fading of so many antennas lies with at most this `chance`."""
    z = np.geomspace(1e-6, antennas, 1000)
    below = np.exp(antennas * np.log(z) - z - math.lgamma(antennas + 1)) / (1 - z / (antennas + 1))
    return float(z[below < chance].max(initial=0) or chance)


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


def step_and_reach(
    rivals: int, antennas: int, tolerance: float, of_density: bool, served: int = 2
) -> tuple[float, float]:
    """The longest step, and the last z, that keep the worst integrand within `tolerance`.

    Equal users at low SNR are the worst. The trapezoid rule's error is then the Fourier transform
    of the integrand at 2π / h, so read h off its spectrum.
    """
    log_z, spacing = np.linspace(-42, 6, 1 << 14, retstep=True)
    z = np.exp(log_z)
    above = np.minimum(tails_on_host(z, antennas)[0], 1 - 1e-16)
    tails = [-np.expm1(rivals * np.log1p(-above))]
    for count in range(1, min(served, rivals)):
        exactly = float(math.comb(rivals, count)) * above**count * (1 - above) ** (rivals - count)
        tails.append(tails[-1] - exactly)
    integrands = z * np.cumsum(tails, 0)  # The first alone at α = 0, and all together at α = 1.
    integrands /= integrands.sum(1, keepdims=True)
    spectrum = np.abs(np.fft.rfft(integrands)).max(0)
    frequency = 2 * np.pi * np.fft.rfftfreq(len(z), spacing)
    error = 2 * spectrum * (np.hypot(1, frequency) if of_density else 1)
    resolved = frequency[np.argmax(np.convolve(error > tolerance, np.ones(16))[15:] == 0)]
    step = 2 * np.pi / resolved
    term = step * integrands[min(1, len(tails) - 1)] / spacing * (z if of_density else 1)
    return float(step), float(z[term > tolerance / 3][-1])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Quadrature:
    """The nodes of a chunk."""

    rule: Rule = dataclasses.field(metadata={"static": True})
    counts: Array
    """`[B]`, the nodes that each scenario needs, in the scenarios' own type."""
    most: Array
    """The largest of them, as an integer."""
    held: int = dataclasses.field(metadata={"static": True})
    """Intermediate values that a scenario holds for each node."""
    sharing: int = dataclasses.field(metadata={"static": True})
    """Values that a kernel works out for each scenario and node."""


def lay_nodes(rule: Rule, largest_scale: Array, held: int, sharing: int = 1) -> Quadrature:
    """The quadrature for scenarios whose largest scales, in anchors, are these."""
    counts = rule.count(largest_scale)
    return Quadrature(rule, counts.astype(largest_scale.dtype), counts.max(), held, sharing)


def node_table(rule: Rule, dtype: Any) -> np.ndarray:
    """Each node's level, weight and place. One more, which no scenario reaches, can pad it."""
    place = np.arange(len(rule.levels) + 1)
    columns = [x.take(place, mode="clip") for x in (rule.levels, rule.log_weights)]
    return np.stack([*columns, place], axis=1).astype(dtype)


def node_at(row: Array, counts: Array) -> Node:
    """The node in a row of `node_table`, with no weight in scenarios that have ended."""
    level, weight, place = jnp.unstack(row)
    return Node(level, weight * (place < counts).astype(counts.dtype))


def integrate(term: Callable[[Node, Any], T], inputs: Any, quadrature: Quadrature) -> T:
    """The sum of `term(node, inputs)`, differentiable in `inputs`. It closes over no tracer."""
    counts = quadrature.counts
    return sum_over_table(
        lambda row, given: term(node_at(row, given[0]), given[1]),
        node_table(quadrature.rule, counts.dtype),
        quadrature.most,
        (counts, inputs),
        per_iteration=current_tiling().terms_per_iteration(len(counts), quadrature.held),
        width=len(counts) * quadrature.sharing,
    )


def in_blocks(table: np.ndarray, size: int) -> np.ndarray:
    """The rows of a `node_table` in blocks, `[blocks, size, 3]`."""
    blocks = -(-len(table) // size)
    return table.take(np.arange(blocks * size).reshape(blocks, size), 0, mode="clip")


def integrate_blocks(
    terms: Callable[[Node, Any], T], inputs: Any, quadrature: Quadrature, size: int
) -> T:
    """`integrate`, where `terms` sums over a block: levels `[size, 1]` and weights `[size, B]`."""
    counts = quadrature.counts

    def over_block(block: Array, given: tuple[Array, Any]) -> T:
        level, weight = jax.vmap(node_at, (0, None))(block, given[0])
        return terms(Node(level[:, None], weight), given[1])

    return sum_over_table(
        over_block,
        in_blocks(node_table(quadrature.rule, counts.dtype), size),
        (quadrature.most + (size - 1)) // size,
        (counts, inputs),
        per_iteration=1,
        width=size * len(counts) * quadrature.held,
    )
