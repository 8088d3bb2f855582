"""The inputs that benchmarks share."""

import os
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.real_cells import UMA_FILE
from benchmarks.speed.timing import seconds

IMPORTS = "import jax.numpy, pyarrow.parquet, matplotlib.pyplot"
Workload = tuple[np.ndarray, np.ndarray, np.ndarray]


def standard(count: int = 1 << 18, users: int = 10, dtype: Any = np.float32) -> Workload:
    """Users at 0.5 to 1.5 km, each scenario with its own α and an SNR of 0 to 30 dB."""
    random = np.random.default_rng(0)
    gains = random.uniform(0.5, 1.5, (count, users)) ** -4
    alpha, snr_db = random.uniform(0, 1, count), random.uniform(0, 30, count)
    return gains.astype(dtype), alpha.astype(dtype), snr_db.astype(dtype)


def uma(count: int = 1 << 18, dtype: Any = np.float32) -> Workload:
    """The 3GPP drops, repeated, at 120 to 141 dB."""
    gains = 10 ** (-np.loadtxt(UMA_FILE, delimiter=",", skiprows=1) / 10)
    _, alpha, snr_db = standard(count, dtype=dtype)
    return np.resize(gains, (count, 10)).astype(dtype), alpha, 120 + 0.7 * snr_db


def in_new_process(code: str) -> str:
    """The last line that `code` prints. `peak()` gives it the process's peak memory in bytes."""
    peak = (
        "import re, pathlib\n"
        "def peak():\n"
        "    status = pathlib.Path('/proc/self/status').read_text()\n"
        "    return 1024 * int(re.search(r'VmHWM:\\s*(\\d+)', status)[1])\n"
    )
    command = [sys.executable, "-c", peak + code]
    env = os.environ | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}  # This process holds the GPU.
    return subprocess.check_output(command, text=True, env=env).splitlines()[-1]


def import_seconds() -> float:
    """What a new Python takes to import the libraries: the unit in which commands are timed."""
    command = [sys.executable, "-c", IMPORTS]
    return min(seconds(lambda: subprocess.check_call(command)) for _ in range(3))


def first_time(setup: str, call: str) -> float:
    """The seconds of a `call`, after this `setup`, in a new process with no cache."""
    code = f"""
import sys, time, jax, jaxsum, numpy as np
sys.path.append({str(Path(__file__).parents[1])!r})
jax.config.update("jax_enable_compilation_cache", False)
{setup}
start = time.perf_counter()
jax.block_until_ready({call})
print(time.perf_counter() - start)
"""
    return float(in_new_process(code))


def first_call(call: str, count: int, users: int) -> float:
    """`first_time` of a `call` of jaxsum on `gains`."""
    gains = f"np.random.default_rng(0).uniform(0.5, 1.5, {count, users}) ** -4"
    return first_time(f"gains = jax.device_put({gains})", f"jaxsum.{call}")
