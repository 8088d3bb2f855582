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
    rivals = 0 if model.scheme in ("rus", "cus") else 8 * users
    return _footprint(_mixture(users, model) + NODES_A_BLOCK * users * (rivals + 4 * _LEVELS))


def whole_cell(users: int, model: Model) -> Footprint:
    """Of the sum rate."""
    if model.scheme != "mus":
        return by_user(users, model)
    return _footprint(_mixture(users, model) + NODES_A_BLOCK * users * (8 + users // 16))
