"""Reference tables and inputs that tests share."""

import itertools
import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

DATA = Path(__file__).parent / "data"
UMA_FILE = DATA / "uma_path_loss_db.csv"
UMA = 10 ** (-np.loadtxt(UMA_FILE, delimiter=",", skiprows=1) / 10)
PAPER_CELL = np.linspace(0.5, 1.5, 10) ** -4
PAPER_MODELS = list(itertools.product(("rus", "mus", "cus"), ("mrt", "zf")))
MOSTLY_EXHAUSTIVE = [
    pytest.param(*model, marks=[] if model == ("mus", "zf") else pytest.mark.exhaustive)
    for model in PAPER_MODELS
]
PROMISE = {"float32": 1e-5, "float64": 1e-9}


def reference(table, **wanted):
    """The lines of a table that have these values."""
    lines = map(json.loads, (DATA / f"{table}.jsonl").read_text().splitlines())
    return [line for line in lines if wanted.items() <= line.items()]


def column(lines, name, dtype=float):
    """One field of each line. Lists are padded with absent users, so that all share a program."""
    values = [line[name] for line in lines]
    if isinstance(values[0], list):
        width = max(map(len, values))
        values = [x + [0] * (width - len(x)) for x in values]
    return np.array(values, dtype)


def ragged_cells(count, users):
    """`hard_cells` of every size, with more of the thresholds and SNRs at which groups change."""
    (gains, alpha, snr_db), random = hard_cells(count, users), np.random.default_rng(0)
    alpha[::2] = random.uniform(0, 1, len(alpha[::2]))
    alpha[1::8] = 1 - 10 ** random.uniform(-6, -1, len(alpha[1::8]))
    alpha[3::8] = 10 ** random.uniform(-2.5, -0.5, len(alpha[3::8]))
    snr_db[::3] = 90 + random.uniform(-10, 35, len(snr_db[::3]))
    gains = -np.sort(-gains) * (np.arange(users) < random.integers(1, 2 * users, (count, 1)))
    return random.permuted(gains, axis=1), alpha, snr_db


def hard_cells(count, users, seed=0):
    """Gains, α and SNRs from all over the promised range, in numbers that float32 holds."""
    random = np.random.default_rng(seed)
    spread = random.choice([0, 10, 40, 90, 140], (count, 1))
    gains = 10 ** (-spread * random.uniform(size=(count, users)) / 10)
    gains *= 1e-9 / gains.max(1, keepdims=True)
    alpha = np.minimum(random.choice([0, 1e-3, 0.1, 1, 1.5], count) * random.uniform(size=count), 1)
    return [x.astype("float32") for x in (gains, alpha, 90 + random.uniform(-60, 100, count))]


def differences(function, x, step=1e-5):
    """Central differences in each entry of `x`, along a last axis."""
    steps = step * np.eye(len(x))
    return np.stack([(function(x + h) - function(x - h)) / (2 * step) for h in steps], -1)


def python(*arguments, env=None, **options):
    """Run a new interpreter."""
    command = [sys.executable, *map(str, arguments)]
    quick = {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    if jax.__version_info__ < (0, 11):  # The older code generator, as in conftest.py.
        quick["XLA_FLAGS"] = f"{os.getenv('XLA_FLAGS', '')} --xla_cpu_use_fusion_emitters=false"
    environment = os.environ | quick | (env or {})
    return subprocess.run(command, capture_output=True, text=True, env=environment, **options)
