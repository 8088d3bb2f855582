"""What a scenario that serves a group holds in each kernel, in values."""

from jaxsum._exact.kernels.groups.ranks import NODES_A_BLOCK
from jaxsum._machine.layout import Footprint
from jaxsum._model.choices import Model

_LEVELS = 32  # About the most that a loss table has.


def _mixture(users: int, model: Model) -> int:
    seats = model.max_users * (model.max_users + 1) // 2
    return 4 * users * (seats + _LEVELS) + 2 * seats * _LEVELS


def _footprint(held: int) -> Footprint:
    return Footprint(held // 2, held)


def by_user(users: int, model: Model) -> Footprint:
    """Of the integral by user."""
    rivals = 8 * users if model.scheme in ("mus", "weighted") else 0
    return _footprint(_mixture(users, model) + NODES_A_BLOCK * users * (rivals + 4 * _LEVELS))


def whole_cell(users: int, model: Model) -> Footprint:
    """Of the sum rate."""
    if model.scheme != "mus":
        return by_user(users, model)
    return _footprint(_mixture(users, model) + NODES_A_BLOCK * users * (8 + users // 16))


def curve(users: int, points: int, model: Model) -> Footprint:
    """Of a search that first scans so many thresholds."""
    return Footprint(*(x + 8 * points for x in whole_cell(users, model)))


def grid(users: int, alphas: int, snrs: int, model: Model, *, shared: bool) -> Footprint:
    """Of a grid. Unless its axes are `shared`, it takes one threshold at a time."""
    return Footprint(*(x + alphas * (2 * snrs + 4 * shared) for x in whole_cell(users, model)))
