"""What a scenario holds in each exact kernel, in values. These size the chunks.

A CPU's are tuned for speed. A GPU's bound the compiler's own plan, which tests hold to its budget.
"""

from jaxsum._machine.fusion import is_few
from jaxsum._machine.layout import GPU_KEPT_TERMS_A_TRIP, GPU_TERMS_A_TRIP, Footprint
from jaxsum._model.choices import Model

GRID_NODES_A_TRIP = 20


def held_by_user(users: int) -> int:
    """On a CPU, for each node of the integral by user, with its derivatives.

    It stops growing at many users: there, wide steps of the scan over them matter more than cache.
    """
    return 32 * min(users, 200)


def _alignment(model: Model) -> int:
    return 0 if model.antennas == 2 else 40 + 2 * model.antennas + 12 * GPU_TERMS_A_TRIP


def by_user(users: int, model: Model) -> Footprint:
    """Of the integral by user."""
    per_node = 40 if model.antennas == 2 else 64
    return Footprint(
        held_by_user(users), per_node * GPU_KEPT_TERMS_A_TRIP * users + _alignment(model)
    )


def whole_cell(users: int, model: Model) -> Footprint:
    """Of the sum rate."""
    if model.has_weights:
        return by_user(users, model)
    per_user = 2 if is_few(users) else 2 * GPU_TERMS_A_TRIP
    return Footprint(
        (12 if is_few(users) else 16) * users, 12 + per_user * users + _alignment(model)
    )


def curve(users: int, points: int, model: Model) -> Footprint:
    """Of a search that first scans so many thresholds."""
    one = whole_cell(users, model)
    at_once = 1 if model.has_weights or is_few(users) else points
    per_point = 8 if model.antennas == 2 and is_few(points) else 16 * GPU_KEPT_TERMS_A_TRIP
    return Footprint(one.on_cpu, at_once * one.on_gpu + per_point * points)


def grid(users: int, model: Model, alphas: int, snrs: int, shared: bool) -> Footprint:
    """Of a grid. Unless its axes are `shared`, each scenario has the rates' slopes to itself."""
    held = 4 * alphas * (snrs + GRID_NODES_A_TRIP) + 2 * users * GRID_NODES_A_TRIP
    if not is_few(users):
        held += users * alphas * GRID_NODES_A_TRIP // (1 if model.scheme == "cus" else 4)
    if not shared:
        held += (2 if model.antennas == 2 else 16) * GRID_NODES_A_TRIP * snrs * alphas
    return Footprint(held, held)


def weighted_grid(users: int, model: Model, alphas: int, snrs: int, shared: bool) -> Footprint:
    """Of a grid under general weights, in which each user has all others as rivals."""
    held = 4 * alphas * snrs + users * (4 * users + 2 * alphas)
    if not shared:
        held += (2 if model.antennas == 2 else 16) * snrs * alphas
    return Footprint(held, held + users * users * alphas)
