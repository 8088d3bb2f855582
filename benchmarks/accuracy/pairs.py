"""The largest relative errors over the promised range, against the tests' dense oracle."""

import jax
import numpy as np

import jaxsum

import oracle
from cases import hard_cells

MODELS = ("mus", "zf"), ("mus", "mrt"), ("cus", "zf"), ("rus", "mrt"), ("weighted", "zf")
SIZES = (1, 2, 100), (3, 2, 200), (10, 2, 200), (100, 2, 15), (6, 8, 60), (6, 64, 60)


def errors(users: int, antennas: int, count: int, scheme: str, beamformer: str) -> list[float]:
    cells = hard_cells(count, users)
    weights = (10 ** np.random.default_rng(1).uniform(-3, 3, (count, users))).astype("float32")
    model = {"scheme": scheme, "beamformer": beamformer, "antennas": antennas}
    rows = zip(*cells, weights, strict=True)
    truth = np.array([oracle.sum_rate(*row, weights=own, **model) for *row, own in rows])
    given = weights if scheme == "weighted" else None
    found = [
        jaxsum.sum_rate(*(x.astype(dtype) for x in cells), weights=given, **model)
        for dtype in ("float32", "float64")
    ]
    return [np.max(abs(np.asarray(rates) / truth - 1)) for rates in found]


def main() -> None:
    print("| users | antennas | cells | float32 | float64 |\n|---|---|---|---|---|")
    with jax.enable_x64():
        for size in SIZES:
            single, double = np.max([errors(*size, *model) for model in MODELS], axis=0)
            print(f"| {' | '.join(map(str, size))} | {single:.1e} | {double:.1e} |", flush=True)
