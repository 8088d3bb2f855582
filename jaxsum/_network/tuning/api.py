"""The public `tune_network`."""

from collections.abc import Callable, Sequence
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from jaxsum._backend.keywords import lists_keywords
from jaxsum._backend.random import key_of
from jaxsum._model.checks import check_argument, check_values
from jaxsum._model.choices import check_count, check_name
from jaxsum._model.keywords import Numbers
from jaxsum._network.api import as_propagation
from jaxsum._network.arguments import FairKeywords, as_transmitters
from jaxsum._network.downlink import CellModel
from jaxsum._network.tuning.ascent import STEPS, Tuning, tuned
from jaxsum._network.tuning.problem import (
    MOST_BACKOFF_DB,
    MOST_BIAS_DB,
    TILT_RANGE_DEG,
    TUNABLE,
    Goal,
    layout_problem,
)
from jaxsum._propagation.antennas import Panel
from jaxsum._propagation.layouts import Layout


@lists_keywords
def tune_network(
    layout: Layout,
    snr_db: Numbers,
    *,
    users: int,
    tune: str | Sequence[str] = ("tilt", "power"),
    only: ArrayLike | None = None,
    fairness: float = 1.0,
    carrier_ghz: float = 3.5,
    rows: int = 1,
    panel: Panel | None = None,
    user_antennas: int = 1,
    walls: str = "mixed",
    load: Numbers = 1.0,
    bias_db: Numbers = 0.0,
    tilt_range_deg: tuple[float, float] = TILT_RANGE_DEG,
    most_backoff_db: float = MOST_BACKOFF_DB,
    most_bias_db: float = MOST_BIAS_DB,
    steps: int = STEPS,
    seed: int = 0,
    progress: Callable[[int, int], object] | None = None,
    **keywords: Unpack[FairKeywords],
) -> Tuning:
    """The tilts, powers, biases and thresholds that maximise the users' generalised mean rate.

    Adam climbs the gradient of `cellular.mean_rate`, on fresh drops at every step. The result is
    judged on 200 other drops, and warns if it is worse than the start there. A city, which has more
    than 128 cells and no hexagons, takes a quarter as many drops throughout.

    Args:
        layout: Where to start, from `tr38901`.
        snr_db: One for all or `[C]`: the full transmit power over the noise, which none exceeds.
        users: In one drop, in all cells together.
        tune: Any of "tilt", "power" and "bias". Each cell's α is always tuned.
        only: `[C]`, boolean. The other cells keep their settings, and the α that is best
            for all at the start. In a city, only the users in and around these cells then count.
        fairness: As for `fair_weights`, over all users of all drops.
        carrier_ghz, rows, panel, walls: As for `tr38901.gains`. A tilt needs more than one row.
            With a panel, pass the result of `cellular.fitted_model`.
        load, bias_db, user_antennas: As for `cellular.downlink` and `cellular.links`.
        tilt_range_deg, most_backoff_db, most_bias_db: The bounds. A bias moves by so much each way.
        steps, seed: Adam's steps, of 8 drops each, and the seed of all drops.
        progress: Called with the steps done and their total.
        keywords: As for `sum_rate`, but "cus" by default, and without weights.
    """
    propagation = as_propagation(layout, carrier_ghz, rows, panel, user_antennas, walls)
    if panel is not None and keywords["antennas"] != panel.ports:
        raise ValueError(f"the panel has {panel.ports} ports: pass antennas={panel.ports}")
    if not -90 <= tilt_range_deg[0] <= tilt_range_deg[1] <= 90:
        raise ValueError(f"tilt_range_deg must rise within [-90, 90], got {tilt_range_deg}")
    for name, most in (("most_backoff_db", most_backoff_db), ("most_bias_db", most_bias_db)):
        if not 0 <= most <= 100:
            raise ValueError(f"{name} must lie in [0, 100], got {most:g}")
    check_values(fairness=fairness)
    names = tune.split(",") if isinstance(tune, str) else list(tune) or [""]
    names = [check_name("tune", str(name).strip().lower(), TUNABLE) for name in names]
    limits = tilt_range_deg, float(most_backoff_db), float(most_bias_db)
    goal, count = Goal(names, float(fairness), only, *limits), len(layout.site)

    given = as_transmitters(snr_db, load, bias_db, count)
    check_argument("snr_db", given.snr_db)
    if (shape := np.broadcast_shapes(*map(np.shape, given)))[:-1]:
        raise ValueError(
            f"snr_db, load and bias_db {shape} must be one value, or one for each cell"
        )
    cells = type(given)(*(np.broadcast_to(np.asarray(x, float), count) for x in given))
    users, model = check_count("users", users, 1), CellModel.of(keywords)
    key = key_of(check_count("seed", seed, 0, 2**64 - 1))
    problem = layout_problem(layout, users, propagation, cells, model, goal)
    return tuned(problem, check_count("steps", steps, 1), key, progress)
