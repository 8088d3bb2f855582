"""`peer.c`, compiled for this processor."""

import ctypes
import functools
import os
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

_FLAGS = ["-O3", "-march=native", "-ffast-math", "-fopenmp", "-fPIC"]
_USERS, _LANES = 10, 128


@functools.cache
def sum_rates() -> Callable[..., np.ndarray] | None:
    """The sum rates of the standard workload's arrays. None where there is no C compiler."""
    if (compiler := shutil.which(os.environ.get("CC", "cc"))) is None:
        return None
    with tempfile.TemporaryDirectory() as folder:
        source, code, library = Path(__file__).with_name("peer.c"), f"{folder}/o", f"{folder}/so"
        subprocess.run([compiler, *_FLAGS, "-c", source, "-o", code], check=True)
        # Linked with -ffast-math, it would flush subnormals in the whole process.
        subprocess.run([compiler, "-shared", "-fopenmp", code, "-o", library], check=True)
        function = ctypes.CDLL(library).sum_rates
    function.argtypes = [ctypes.c_int, *[np.ctypeslib.ndpointer(np.float32, flags="C")] * 4]

    def call(gains: np.ndarray, alpha: np.ndarray, snr_db: np.ndarray) -> np.ndarray:
        assert gains.shape[1] == _USERS
        assert len(gains) % _LANES == 0
        function(len(gains), gains, alpha, snr_db, rates := np.empty_like(alpha))
        return rates

    return call
