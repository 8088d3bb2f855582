"""The largest errors of large batches under `cus` and `rus`, against float64 without the table."""

import jax
import numpy as np

import jaxsum

from cases import ragged_cells

# Users, antennas, layers served, the scheme, and the layers' gains.
_MODELS = (
    (3, 3, 3, "rus", None),
    (16, 20, 12, "cus", None),
    (20, 16, 16, "cus", (2.6, 1.0)),
    (8, 64, 16, "rus", (5.0, 1.0, 0.01)),
    (40, 64, 16, "cus", None),
    (256, 32, 8, "cus", None),
)


def error(users: int, has_link: bool, **model: object) -> float:
    """Relative to the sum rate, or under a link table to 1 bit/s/Hz if that is more."""
    cells, found = ragged_cells(512, users), []
    for dtype in ("float32", "float64"):
        with jax.enable_x64(dtype == "float64"):
            link = jaxsum.nr_cqi_table() if has_link else None
            arrays = (x.astype(dtype) for x in cells)
            found.append(np.asarray(jaxsum.sum_rate(*arrays, admit="span", link=link, **model)))
    return float((abs(found[0] - found[1]) / np.maximum(found[1], has_link)).max())


def main() -> None:
    print(
        "| users | antennas | served | scheme | layers | Shannon | NR table |\n" + "|---" * 7 + "|"
    )
    names = "antennas", "max_users", "scheme", "layer_gains"
    for users, *values in _MODELS:
        model = dict(zip(names, values, strict=True))
        errors = (f"{error(users, has_link, **model):.1e}" for has_link in (False, True))
        print("|", " | ".join([*map(str, (users, *values)), *errors]), "|", flush=True)
