"""Whether an array's axes may be taken in the documented order, when nothing names them.

An unusual shape reads in that order, with a warning. Only an implausible one is refused.
"""

import numpy as np

from jaxsum._backend.keywords import warn
from jaxsum._model.choices import MAX_USERS

_OTHER_MAPS = "y,x,cells or cells,users,drops"


def check_matrix(source: str, shape: tuple[int, ...]) -> None:
    """Question a matrix whose shape is unusual for `[users, cells]`."""
    users, cells = shape
    if cells > MAX_USERS:
        raise _ask(source, shape, "cells,users")
    if cells > max(2 * users, 6):
        warn(
            f"{source}: took it as {users:,} users in {cells:,} cells, which is unusual. If a row "
            "is a cell, pass --axes cells,users. --axes users,cells confirms this reading"
        )


def check_map_shape(source: str, shape: tuple[int, ...]) -> None:
    """Check the shape of `[cells, y, x]`: no map is a thin strip, or has a cell a pixel."""
    if len(shape) > 3:
        raise _ask(source, shape, "drops,cells,users, leaving out those of size 1")
    if len(shape) == 3 and _is_unusual(shape):
        cells, height, width = shape
        if height * width <= cells or (width <= 3 and height >= 4 * width):
            raise _ask(source, shape, f"cells,y,x, or {_OTHER_MAPS}")


def check_map(source: str, gains: np.ndarray) -> None:
    """Check the values of `[cells, y, x]`: neighbouring pixels are more alike than cells are."""
    if not _is_unusual(gains.shape):
        return
    logs = np.ma.log(gains)
    across_cells, along_x = (abs(np.ma.diff(logs, axis=axis)).mean() for axis in (0, 2))
    if 2 * across_cells < along_x:
        raise _ask(source, gains.shape, f"cells,y,x, or {_OTHER_MAPS}")
    warn(
        f"{source}: took its shape {gains.shape} as [cells, y, x], though the last axis is shorter "
        f"than the first. --axes cells,y,x confirms that, and others are {_OTHER_MAPS}"
    )


def _is_unusual(shape: tuple[int, ...]) -> bool:
    return shape[1] != shape[2] < shape[0]


def _ask(source: str, shape: tuple[int, ...], examples: str) -> ValueError:
    return ValueError(
        f"{source}: its shape {shape} leaves in doubt which axis is the cells. Name the axes in "
        f"order, such as --axes {examples}"
    )
