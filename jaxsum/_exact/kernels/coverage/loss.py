"""A mean over the share of its SNR that a paired user keeps."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxsum._exact.formulas.band import Band
from jaxsum._exact.formulas.pair_loss import Range, loss_at, make_loss_rule, make_range
from jaxsum._exact.formulas.pairing import PAIRINGS
from jaxsum._machine.fusion import stored
from jaxsum._machine.layout import current_layout
from jaxsum._machine.series import sum_over_table
from jaxsum._model.choices import Model

T = TypeVar("T")


def mean_over_loss(
    value: Callable[[Array, Array, Any], T],
    inputs: Any,
    alpha: Array,
    levels: Array,
    band: Band,
    model: Model,
    held: int,
) -> T:
    """Σ `value(β, chance, inputs)`, where both are `[T or 1, B]`, for SINR `levels`, `[T, B]`.

    A node holds `held` values for each level and scenario.
    """

    def term(row: Array, given: tuple[Range, Any]) -> T:
        kept, chance = loss_at(row[0], row[1], given[0], model.antennas)
        return value(stored(kept), stored(chance), given[1])

    leak = PAIRINGS[model.beamformer].leak(levels)
    span = jax.tree.map(stored, make_range(alpha[None], leak, model.antennas, band))
    table = make_loss_rule(band).astype(alpha.dtype)
    per_trip = current_layout().terms_a_trip(levels.size * held, 1)
    count, width = jnp.int32(len(table) - 1), levels.size * held
    return sum_over_table(term, table, count, (span, inputs), per_trip=per_trip, width=width)
