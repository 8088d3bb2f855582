"""What a workflow refuses or warns of, before the time and the memory are spent."""

import math

import numpy as np

from jaxsum._model.arguments import weight_span
from jaxsum._model.checks import warn_of_mean_snr
from jaxsum._model.choices import MAX_USERS, MOST_USERS_OF_A_GROUP, check_group_size
from jaxsum._simulation.selection import check_set_count
from jaxsum._workflows.axes import MOST_CHUNK_VALUES, MOST_SCENARIO_VALUES
from jaxsum._workflows.plan import Plan


def warn_of_units(plan: Plan, strongest: np.ndarray) -> bool:
    """Warn if these gains of cells' strongest users are out of range, and say whether they are."""
    if not (strongest := strongest[strongest > 0]).size:
        return False
    snr_db = np.array(plan.heard_db)
    extremes = np.array([[strongest.min()], [strongest.max()]])
    return warn_of_mean_snr(extremes, np.array([snr_db.min(), snr_db.max()]))


def check_size(plan: Plan, users: int, chunk_size: int | None) -> None:
    """Refuse what would take too long, or too much memory, for cells of so many users."""
    for model in plan.models:
        check_set_count(users * plan.layers, model)
        if plan.simulate is None:
            check_group_size(users, model, plan.layers)
    values = len(plan.models) * plan.points * (users if plan.per_user else 1)
    if values > MOST_SCENARIO_VALUES:
        raise ValueError(
            f"--per-user would give {values:,} rates a scenario, past the limit of "
            f"{MOST_SCENARIO_VALUES:,}: sweep fewer settings"
        )
    if chunk_size is not None and chunk_size > (most := MOST_CHUNK_VALUES // max(values, users)):
        raise ValueError(f"--chunk-size {chunk_size:,} is past this sweep's limit of {most:,}")


def check_weights(plan: Plan, spread: float) -> None:
    """Refuse weights too far apart, for gains that differ by up to the factor `spread`."""
    span = weight_span(np.dtype(plan.precision))
    if abs(plan.weight_exponent or 0) * math.log(max(spread, 1)) > 0.999 * math.log(span):
        raise ValueError(
            f"--weight-exponent {plan.weight_exponent:g} spreads a scenario's weights past the "
            f"factor of {span:g} that {plan.precision} allows: choose one nearer 0"
        )


def most_exact_users(plan: Plan) -> int:
    """Where padding must stop, for the cells to keep their exact rates."""
    is_exact_group = plan.simulate is None and any(model.serves_groups for model in plan.models)
    return MOST_USERS_OF_A_GROUP // plan.layers if is_exact_group else MAX_USERS
