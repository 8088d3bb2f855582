"""A receiver's noise."""

import math

USUAL_BANDWIDTH_MHZ = 20
HANDSET_NOISE_FIGURE_DB, BASE_NOISE_FIGURE_DB = 9.0, 5.0
HANDSET_DBM = 23.0
_THERMAL_DBM_A_HZ = -174.0


def thermal_noise_dbm(hertz: float, figure_db: float = HANDSET_NOISE_FIGURE_DB) -> float:
    """A receiver's noise in a band of this width."""
    return round(_THERMAL_DBM_A_HZ + 10 * math.log10(hertz) + figure_db, 9)
