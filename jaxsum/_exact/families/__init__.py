"""The kernels of a model, put together from pieces.

A family has the kernels for one measure of rate, for pairs or for groups: Shannon's (`shannon.py`),
or the steps of a link table (`stepped.py`). A front (`fronts.py`) restates scenarios for a family
that knows nothing of it.
"""

from jaxsum._exact.families import fronts, shannon, stepped
from jaxsum._exact.families.base import Family, Sizes
from jaxsum._model.choices import Model
from jaxsum._model.scenarios import Scenarios


def family_of(scenarios: Scenarios, model: Model) -> Family:
    """For scenarios as callers see them."""
    levels = 0 if scenarios.sinr_db is None else scenarios.sinr_db.shape[-1]
    sizes = Sizes(scenarios.users, levels, scenarios.gains.dtype)
    if scenarios.csi_error is not None:
        model = fronts.ranked_by_estimates(model, is_shared=scenarios.csi_error.shape[-1] == 1)
    family: Family
    if scenarios.sinr_db is None:
        family = (shannon.Groups if model.serves_groups else shannon.Pairs)(model, sizes)
    elif model.serves_groups:
        family = stepped.Groups(model, sizes)
    else:
        family = (stepped.Pairs if model.has_weights else stepped.PooledPairs)(model, sizes)
    if model.max_users == 1:
        family = fronts.Alone(family)
    return family if scenarios.csi_error is None else fronts.Estimated(family)
