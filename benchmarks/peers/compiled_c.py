"""`sum_rate.c` and `simulator.c`, compiled for this processor."""

import ctypes
import functools
import os
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

_FLAGS = ["-O3", "-march=native", "-ffast-math", "-fopenmp", "-fPIC"]
_USERS, _LANES = 10, 128


def _compiled(name: str) -> ctypes.CDLL | None:
    if (compiler := shutil.which(os.environ.get("CC", "cc"))) is None:
        return None
    with tempfile.TemporaryDirectory() as folder:
        source, code, library = Path(__file__).with_name(name), f"{folder}/o", f"{folder}/so"
        subprocess.run([compiler, *_FLAGS, "-c", source, "-o", code], check=True)
        # Linked with -ffast-math, it would flush subnormals in the whole process.
        subprocess.run([compiler, "-shared", "-fopenmp", code, "-o", library, "-lm"], check=True)
        return ctypes.CDLL(library)


@functools.cache
def simulator() -> Callable[..., tuple[np.ndarray, np.ndarray]] | None:
    """The mean and the deviation of each user's rate, and last of their sum. None without C."""
    if (library := _compiled("simulator.c")) is None:
        return None
    single, double = (np.ctypeslib.ndpointer(x, flags="C") for x in (np.float32, np.float64))
    library.simulate.argtypes = [*[ctypes.c_int] * 5, ctypes.c_float, *[single] * 4, *[double] * 2]

    def call(
        draws: int,
        snr: np.ndarray,
        weights: np.ndarray,
        alpha: float,
        antennas: int,
        served: int,
        link: Any = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        assert (draws % 16, max(len(snr), antennas, 4 * served, 64)) == (0, 64)
        table = ([], []) if link is None else (10 ** (link.sinr_db / 10), link.rates)
        arrays = (np.array(x, np.float32) for x in (snr, weights, *table))
        sums, squares = np.zeros((2, len(snr) + 1))
        library.simulate(
            draws, len(snr), antennas, served, len(table[0]), alpha, *arrays, sums, squares
        )
        return sums / draws, np.sqrt(squares / draws - (sums / draws) ** 2)

    return call


@functools.cache
def sum_rates() -> Callable[..., np.ndarray] | None:
    """The sum rates of the standard workload's arrays. None where there is no C compiler."""
    if (library := _compiled("sum_rate.c")) is None:
        return None
    function = library.sum_rates
    function.argtypes = [ctypes.c_int, *[np.ctypeslib.ndpointer(np.float32, flags="C")] * 4]

    def call(gains: np.ndarray, alpha: np.ndarray, snr_db: np.ndarray) -> np.ndarray:
        assert gains.shape[1] == _USERS
        assert len(gains) % _LANES == 0
        function(len(gains), gains, alpha, snr_db, rates := np.empty_like(alpha))
        return rates

    return call
