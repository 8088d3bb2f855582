"""Polynomials for a batch, whose axes come last: products, powers, series and Gauss nodes.

The product Π (1 − U_j + U_j·x) over some users has, as its coefficient of x^m, the chance that
exactly m of them are above a level. That is P(m | z) in equation (9) of docs/model.md.
"""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsum._backend.fusion import repeated, stored, unrolls
from jaxsum._backend.tiling import on_cpu

_FACTORS_A_PASS = 4  # A polynomial goes through memory once for so many.
_MOST_PASSES_WRITTEN_OUT = 4
_MOST_TERMS_WRITTEN_OUT = 24


def shifted(rows: Array, by: int = 1) -> Array:
    """Each row moved down, with zeros above. The last ones drop out."""
    by = min(by, len(rows))
    return lax.pad(rows, np.zeros((), rows.dtype), [(by, -by, 0)] + [(0, 0, 0)] * (rows.ndim - 1))


def multiply_out(constant: Array, linear: Array, terms: int) -> Array:
    """The lowest `terms` coefficients of Π (constant + linear·x) along the first axis."""
    taps = _in_passes(constant, linear)
    first = jnp.stack([x[0] for x in taps][:terms])
    start = jnp.concatenate([first, jnp.zeros((terms - len(first), *first.shape[1:]), first.dtype)])
    return _times(start, [x[1:] for x in taps])


def multiply_out_all_but_each(constant: Array, linear: Array) -> Array:
    """`[K, K, ...]`: for each of K factors, the coefficients of the product of the others.

    Each half gets the other half's factors, and is then halved itself. That is K²·log K steps, and
    divides by nothing, so that positive factors give even tiny coefficients precisely.
    """
    count, lanes = len(constant), constant.shape[1:]
    factors = _padded(constant, linear, 1 << (count - 1).bit_length())
    products = jnp.zeros((count, 1, *lanes), constant.dtype).at[0].set(1)
    while (parts := 2 * products.shape[1]) <= len(factors[0]):
        others = [x.reshape(parts // 2, 2, -1, *lanes)[:, ::-1] for x in factors]
        taps = _in_passes(*(x.reshape(parts, -1, *lanes).swapaxes(0, 1) for x in others))
        products = _times(jnp.repeat(products, 2, 1), taps)
    return products[:, :count].swapaxes(0, 1)


def weigh_all_but_each(constant: Array, linear: Array, weights: Array) -> Array:
    """`[K, ...]`: each row of `multiply_out_all_but_each` times `weights`, `[K, ...]`, in K² steps.

    That sum is the top coefficient of the product with the reversed weights. After one half's
    factors, only half of the coefficients can still reach the top.
    """

    def tops(constant: Array, linear: Array, polynomial: Array) -> Array:
        count, parts, *lanes = constant.shape
        if count == 1:
            return polynomial[-1:]
        half = -(-count // 2)
        constant, linear = (
            terms.reshape(half, 2 * parts, *lanes) for terms in _padded(constant, linear, 2 * half)
        )
        others = (jnp.roll(x, parts, 1) for x in (constant, linear))
        polynomial = _times(jnp.concatenate([polynomial] * 2, 1), _in_passes(*others))
        return tops(constant, linear, polynomial[-half:]).reshape(2 * half, parts, *lanes)[:count]

    return tops(constant[:, None], linear[:, None], weights[::-1, None])[:, 0]


def _padded(constant: Array, linear: Array, count: int) -> list[Array]:
    more = [(0, count - len(constant))] + [(0, 0)] * (constant.ndim - 1)
    return [jnp.pad(constant, more, constant_values=1), jnp.pad(linear, more)]


def _in_passes(constant: Array, linear: Array) -> list[Array]:
    """The coefficients, each `[passes, ...]`, of products of a few factors."""
    passes = -(-len(constant) // _FACTORS_A_PASS)
    each = -(-len(constant) // passes)
    factors = (
        terms.reshape(each, passes, *terms.shape[1:])
        for terms in _padded(constant, linear, each * passes)
    )
    (low, high), *others = zip(*factors, strict=True)
    taps = [low, high]
    for low, high in others:
        inner = [x * low + y * high for x, y in zip(taps[1:], taps, strict=False)]
        taps = [taps[0] * low, *inner, taps[-1] * high]
    return [stored(x) for x in taps]


def _times(polynomial: Array, taps: list[Array]) -> Array:
    def one_pass(product: Array, taps: list[Array]) -> tuple[Array, None]:
        rows = [repeated(tap, 0, len(product)) for tap in taps]
        terms = (shifted(product, power) * row for power, row in enumerate(rows))
        return functools.reduce(jnp.add, terms), None

    if not unrolls(len(taps[0]), _MOST_PASSES_WRITTEN_OUT):
        return lax.scan(one_pass, polynomial, taps)[0]
    for some in zip(*map(jnp.unstack, taps), strict=True):  # A loop would copy what it carries.
        polynomial = stored(one_pass(polynomial, list(some))[0])
    return polynomial


def lanewise_product(left: Array, right: Array) -> Array:
    """`[I, J, ...]`, from `[I, C, ...]` and `[C, J, ...]`."""
    if len(right) > _MOST_TERMS_WRITTEN_OUT and min(len(left), right.shape[1]) > 1:
        return jnp.einsum("ic...,cj...->ij...", left, right, precision="highest")
    if not (on_cpu() and unrolls(len(right), _MOST_TERMS_WRITTEN_OUT)):
        return (left[:, :, None] * right[None]).sum(1)
    pairs = zip(jnp.unstack(stored(left), axis=1), stored(right), strict=True)
    terms = (repeated(x, 1, len(y)) * repeated(y, 0, len(x)) for x, y in pairs)
    return functools.reduce(jnp.add, terms)


def table_product(table: np.ndarray, lanes: Array) -> Array:
    """A constant `[..., C]` times `[C, ...]`."""
    return jnp.tensordot(table.astype(lanes.dtype), lanes, 1, precision="highest")


def binary_digit(count: Array | int, bit: int, like: Array) -> Any:
    """One bit of `count`, as a factor: an int for an int, and else an array."""
    digit = (count >> bit) & 1
    return digit if isinstance(digit, int) else digit.astype(like.dtype)


def repeated_trials(hit: Array, miss: Array, trials: Array | int, most: int) -> tuple[Array, Array]:
    """miss**trials, and (1 − miss**trials) / hit, where hit + miss = 1 and trials ≤ `most`.

    Doubling keeps both polynomial in `hit`: they have no 0/0, and finite derivatives at 0 and 1.
    """
    series = jnp.zeros(jnp.broadcast_shapes(hit.shape, jnp.shape(trials)), hit.dtype)
    all_miss = series + 1
    for bit in reversed(range(most.bit_length())):
        all_miss, series = all_miss * all_miss, series * (1 + all_miss)
        odd = binary_digit(trials, bit, hit)
        all_miss, series = all_miss * (odd * miss + (1 - odd)), series + odd * all_miss
        # Squaring doubles the rounding error of a number near 1, but not that of its complement.
        some_hit = hit * series
        all_miss = jnp.where(some_hit < 0.5, 1 - some_hit, all_miss)
    return all_miss, series


def chebyshev_points(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Rising points of [−1, 1], and the matrix from the values there to a series."""
    angles = np.pi * (np.arange(count, 0, -1) - 0.5) / count
    to_series = np.cos(np.arange(count)[:, None] * angles) * (2 / count)
    to_series[0] /= 2
    return np.cos(angles), to_series


def chebyshev_basis(x: Array, count: int) -> Array:
    """The first polynomials, by T_(m+k) = 2·T_m·T_k − T_(m−k)."""
    known = jnp.stack([jnp.ones_like(x), x])
    while len(known) < count:
        more = 2 * known[-1:] * known[1:] - known[-2::-1]
        known = stored(jnp.concatenate([known, more]))
    return known[:count]


def gauss_legendre(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes and weights of the Gauss–Legendre rule on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2
