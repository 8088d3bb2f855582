"""Samples of a smooth function, moved along their last axis by a shift that only derivatives see.

It is a primitive, as reverse mode would drop a `custom_jvp` from the tangent, and a Hessian would
then lack a term.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir

_SHIFT = Primitive("shift_by_zero")


def shifted_by_zero(samples: Array, shift: Array) -> Array:
    """f(n − shift), for a `shift` of the same shape that is 0 and the same along the last axis.

    f must vanish at both ends, and have at least two samples to its shortest wave.
    """
    moved: Array = _SHIFT.bind(samples, shift)
    return moved


def _descent(samples: Array) -> Array:
    """−f′, by differentiating the interpolating sinc series."""
    apart = np.subtract.outer(*[np.arange(samples.shape[-1])] * 2)
    weights = np.divide((-1.0) ** apart, apart, out=np.zeros(apart.shape), where=apart != 0)
    return jnp.matmul(samples, weights.astype(samples.dtype), precision="highest")


def _transpose(cotangent: Any, _samples: Any, shift: Array) -> list[Any]:
    return [shifted_by_zero(ad.instantiate_zeros(cotangent), -shift), None]


_SHIFT.def_impl(lambda samples, _: samples)
_SHIFT.def_abstract_eval(lambda samples, _: samples)
mlir.register_lowering(_SHIFT, lambda _, samples, __: [samples])
ad.defjvp(
    _SHIFT,
    lambda change, _, shift: shifted_by_zero(change, shift),
    lambda change, samples, shift: change * shifted_by_zero(_descent(samples), shift),
)
ad.primitive_transposes[_SHIFT] = _transpose
