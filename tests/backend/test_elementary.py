"""The hand-written elementary functions, against mpmath."""

import jax
import mpmath
import numpy as np
from numpy.testing import assert_allclose

from jaxsum._backend import elementary


def assert_close(function, exact, x, ulps):
    with mpmath.workdps(80):
        truth = [float(exact(mpmath.mpf(value))) for value in x.tolist()]
    assert_allclose(jax.jit(function)(x), truth, ulps * np.finfo(x.dtype).eps)


def test_logarithms(dtype):
    v = np.concatenate([np.geomspace(1e-20, 1e18, 200), np.linspace(0.01, 2, 200)]).astype(dtype)
    assert_close(elementary.logarithm, mpmath.log, v, 3)
    assert_close(elementary.log1p, mpmath.log1p, v, 4)
    assert_close(elementary.log_ratio, lambda v: mpmath.log1p(v) / v, v, 4)
    v = np.concatenate([v, -v[v < 0.99]])
    remainder = elementary.log_remainder
    assert_close(lambda v: remainder(v, 1 + v), lambda v: (v - mpmath.log1p(v)) / v**2, v, 30)


def test_arctangent(dtype):
    x = np.concatenate([np.linspace(-3, 3, 301), np.geomspace(1e-9, 1e6, 99)]).astype(dtype)
    found = jax.jit(elementary.arctangent)(x)
    assert_allclose(found, np.arctan(x.astype(float)), 0, 8 * np.finfo(dtype).eps)


def test_exponential(dtype):
    z = np.linspace(0, 10, 400, dtype=dtype)
    assert_close(lambda z: elementary.exponential(z, -1.0), lambda z: mpmath.exp(-z), z, 8)
