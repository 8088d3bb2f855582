"""The largest errors of coverage and of throughput over the promised range."""

import jax
import numpy as np

import jaxsum

import coverage_oracle
from cases import hard_cells

# Users, antennas, users served, and cells.
_SIZES = (
    (2, 2, 2, 30),
    (10, 2, 2, 20),
    (6, 64, 2, 20),
    (40, 4, 2, 4),
    (6, 4, 4, 20),
    (20, 16, 16, 6),
    (20, 64, 16, 6),
)
_BELOW_THE_STRONGEST_DB = np.array([60, 30, 20, 10, 5, 0, -5, -10, -15, -19])


def errors(users: int, antennas: int, served: int, count: int, beamformer: str) -> np.ndarray:
    """`[2, 2]`: of a user's coverage and of the sum's step at one level, in both precisions."""
    gains, alpha, _ = hard_cells(count, users, seed=antennas)
    alpha = np.where((np.arange(count) % 3 == 0) | (served > 2), 1, alpha).astype("float32")
    levels_db = np.array([-20.0, -3, 4, 25])
    snr_db = (90 + np.resize(_BELOW_THE_STRONGEST_DB, count)).astype("float32")
    model = {"antennas": antennas} | ({"max_users": served} if served > 2 else {})

    def truth(gains: np.ndarray, alpha: float, snr_db: float, level: float) -> np.ndarray:
        if served > 2:
            return coverage_oracle.of_untested_groups(gains, snr_db, level, weights=gains, **model)
        cell = gains, alpha, snr_db, level
        return coverage_oracle.of_pairs(*cell, weights=gains, beamformer=beamformer, **model)

    cells = zip(gains.astype(float), alpha, snr_db, strict=True)
    expected = np.array([[truth(*cell, 10 ** (x / 10)) for x in levels_db] for cell in cells])
    found, named = [], model | {"beamformer": beamformer, "admit": "span"}
    for dtype in ("float32", "float64"):
        with jax.enable_x64(dtype == "float64"):
            arrays = [x.astype(dtype) for x in (gains, alpha, snr_db)]
            each = np.asarray(jaxsum.coverage(*arrays, levels_db, **named)).swapaxes(1, 2)
            links = (jaxsum.LinkTable([x], [1]) for x in levels_db)
            sums = np.stack([jaxsum.sum_rate(*arrays, link=x, **named) for x in links], 1)
        found.append([abs(each - expected).max(), abs(sums - expected.sum(2)).max()])
    return np.transpose(found)


def main() -> None:
    columns = "coverage, float32 | float64 | its sum, float32 | float64"
    print(f"| users | antennas | served | cells | {columns} |\n" + "|---" * 8 + "|")
    for size in _SIZES:
        worst = np.max([errors(*size, x) for x in ("zf", "mrt")[: 1 + (size[2] == 2)]], 0)
        print(
            "|", " | ".join([*map(str, size), *(f"{x:.1e}" for x in worst.flat)]), "|", flush=True
        )
