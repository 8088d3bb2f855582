"""The public `tune_network`, and the same for a file of gains."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxsum._backend.keywords import Keyword, lists_keywords, warn
from jaxsum._model.checks import check_argument, check_values
from jaxsum._model.choices import MOST_USER_ANTENNAS, check_count, exact_model
from jaxsum._model.conversion import as_numbers
from jaxsum._model.keywords import ChannelKeywords, Numbers, ServiceKeywords
from jaxsum._network.evaluator import Heard
from jaxsum._network.neighbourhoods import cells_in_range, is_city
from jaxsum._network.tuning import Network, Settings, ascend, usual_capacity, utility
from jaxsum._propagation.antennas import Panel
from jaxsum._propagation.gains import check_radio
from jaxsum._propagation.layouts import Layout
from jaxsum._workflows.axes import parse_names, parse_number
from jaxsum._workflows.deployment import Setup, in_precision, key_of

_TEST_STEPS, _PILOT_STEPS = 25, 2
_MOST_TUNED_CELLS = 1000
_SURROUNDINGS = 2
"""In spacings, how far around a district the users count too."""
STEPS, MOST_BACKOFF_DB, TILT_RANGE_DEG = 200, 20.0, (0.0, 20.0)
TUNABLE = ("tilt", "power")


class TuningKeywords(ServiceKeywords, ChannelKeywords, total=False):
    """The model's keywords that a network takes, with the fair scheme by default."""

    scheme: Annotated[str, Keyword("cus")]


class Freedom(NamedTuple):
    """What a tuning may change. The fields are the arguments of `tune_network`."""

    tune: Sequence[str]
    only: ArrayLike | None = None
    tilt_range_deg: tuple[float, float] = TILT_RANGE_DEG
    most_backoff_db: float = MOST_BACKOFF_DB


class Problem(NamedTuple):
    """A network to tune, and one with the same cells on whose drops the result is judged."""

    training: Network
    test: Network
    start: Settings
    """All settings but α."""
    bounds: Mapping[str, Any]
    """The lowest and highest value of each setting that moves."""
    layout: Layout | None = None
    is_tuned: Any = True
    """For each cell, whether its settings move."""


class Tuning(NamedTuple):
    """A network's tuned settings, and what they gain on drops that the tuning never saw."""

    layout: Layout | None
    """The layout with the tuned tilts. None for a file of gains."""
    snr_db: Array
    """`[C]`, each cell's transmit power over the noise."""
    alpha: Array
    """`[C]`, each cell's threshold."""
    before: float
    """The users' generalised mean rate at the start, at the best α for all cells, in bit/s/Hz."""
    after: float
    """The same mean at the tuned settings."""
    before_stderr: float
    """The standard error of `before`, over the drops."""
    after_stderr: float
    """The standard error of `after`."""
    gain: float
    """The relative gain, `after / before - 1`."""
    gain_stderr: float
    """The gain's standard error. Both sides see the same drops, so it is smaller than theirs."""
    rates_before: np.ndarray
    """`[drops, U]`, each user's rate on those drops."""
    rates_after: np.ndarray
    """`[drops, U]`, the same at the tuned settings."""


class _StartedTuning(Tuning):
    """Holds the start's α beside the fields, which callers may unpack."""

    start_alpha: float


def start_alpha(tuning: Tuning) -> float:
    """The one threshold of all cells before the tuning."""
    assert isinstance(tuning, _StartedTuning)
    return tuning.start_alpha


@lists_keywords
def tune_network(
    layout: Layout,
    snr_db: Numbers,
    *,
    users: int,
    tune: str | Sequence[str] = TUNABLE,
    only: ArrayLike | None = None,
    fairness: float = 1.0,
    carrier_ghz: float = 3.5,
    rows: int = 1,
    panel: Panel | None = None,
    user_antennas: int = 1,
    walls: str = "mixed",
    load: Numbers = 1.0,
    tilt_range_deg: tuple[float, float] = TILT_RANGE_DEG,
    most_backoff_db: float = MOST_BACKOFF_DB,
    steps: int = STEPS,
    seed: int = 0,
    progress: Callable[[int, int], object] | None = None,
    **keywords: Unpack[TuningKeywords],
) -> Tuning:
    """The tilts, powers and thresholds that maximise the users' generalised mean rate.

    Adam climbs exact gradients that count handovers, on fresh drops at every step. The result is
    judged on 200 other drops, and warns if it is worse than the start there. A city, which has more
    than 128 cells and no hexagons, takes a quarter as many drops throughout.

    Args:
        layout: Where to start, from `tr38901`.
        snr_db: One for all or `[C]`: the full transmit power over the noise, which none exceeds.
        users: In one drop, in all cells together.
        tune: "tilt", "power" or both. Each cell's α is always tuned.
        only: `[C]`, boolean. The other cells keep their tilts and powers, and the α that is best
            for all at the start. In a city, only the users in and around these cells then count.
        fairness: As for `fair_weights`, over all users of all drops.
        carrier_ghz, rows, panel, walls: As for `tr38901.gains`. A tilt needs more than one row.
            With a panel, pass its ports as `antennas`, and the results of `fit_channels`.
        load, user_antennas: As for `cell_gains`.
        tilt_range_deg, most_backoff_db: The bounds.
        steps, seed: Adam's steps, of 8 drops each, and the seed of all drops.
        progress: Called with the steps done and their total.
        keywords: As for `sum_rate`, but "cus" by default, and without weights.
    """
    user_antennas = check_count("user_antennas", user_antennas, 1, MOST_USER_ANTENNAS)
    check_radio(layout, carrier_ghz, walls, rows, panel, 1 if panel is None else user_antennas)
    if panel is not None and keywords["antennas"] != panel.ports:
        raise ValueError(f"the panel has {panel.ports} ports: pass antennas={panel.ports}")
    if not -90 <= tilt_range_deg[0] <= tilt_range_deg[1] <= 90:
        raise ValueError(f"tilt_range_deg must rise within [-90, 90], got {tilt_range_deg}")
    users = check_count("users", users, 1)
    setup = Setup(users, float(carrier_ghz), rows, panel, user_antennas, walls)
    backoff_db = parse_number("most_backoff_db", most_backoff_db, 0, 100)
    freedom = Freedom(parse_names("tune", tune, TUNABLE), only, tilt_range_deg, backoff_db)
    problem = layout_problem(layout, snr_db, setup, freedom, fairness, load, keywords)
    return tuned(problem, steps, seed, progress)


def layout_problem(
    layout: Layout,
    snr_db: Numbers,
    setup: Setup,
    freedom: Freedom,
    fairness: float,
    load: Numbers,
    model: Mapping[str, Any],
) -> Problem:
    """The tuning of a layout, on drops from TR 38.901."""
    cells, panel = len(layout.site), setup.panel
    is_tuned = np.ones(cells, bool) if freedom.only is None else np.asarray(freedom.only)
    district, users = _district(layout, is_tuned, setup.users)
    drawn = setup._replace(users=users, user_antennas=setup.user_antennas if panel else 1)
    near, loads = cells_in_range(district, users), by_cell("load", load, cells)
    layout, district = jax.tree.map(
        lambda x: jnp.asarray(in_precision(x, float)), (layout, district)
    )

    def draw(key: Array, settings: Settings) -> Heard:
        tilted = district._replace(tilt_deg=settings["tilt_deg"])
        return drawn.heard(key, tilted, near, settings["snr_db"], loads)[0]

    full = by_cell("snr_db", snr_db, cells)
    start = {"snr_db": full, "tilt_deg": jnp.broadcast_to(layout.tilt_deg, cells)}
    bounds: dict[str, Any] = {}
    if "tilt" in freedom.tune:
        has_patterns = layout.antennas is not None and len(layout.antennas.gain_dbi) > 0
        if has_patterns or (panel.rows_per_port if panel else setup.rows) > 1:
            bounds["tilt_deg"] = freedom.tilt_range_deg
        else:
            warn("one element has no electrical tilt, so the tilts stay: pass rows, such as 8")
    if "power" in freedom.tune:
        bounds["snr_db"] = full - freedom.most_backoff_db, full
    network = make_network(draw, fairness, model, loads, setup.user_antennas)
    network = network if near is None else dataclasses.replace(network, drops_a_step=2)
    return Problem(network, network, start, bounds, layout, is_tuned)


def _district(layout: Layout, is_tuned: np.ndarray, users: int) -> tuple[Layout, int]:
    """In a city, the layout with only the users in and around the tuned cells, and their number."""
    if is_tuned.dtype != bool or is_tuned.shape != (len(layout.site),) or not is_tuned.any():
        raise ValueError(f"only must be {len(layout.site)} booleans, one a cell, and not all false")
    if is_tuned.sum() > _MOST_TUNED_CELLS:
        raise ValueError(
            f"up to {_MOST_TUNED_CELLS:,} cells are tuned at once, not {is_tuned.sum():,}: choose "
            "a district with --tune-only COLUMN=VALUE, or in Python with `only`"
        )
    if not is_city(layout):
        return layout, users
    places = np.asarray(layout.sites_m)[np.array(layout.site)[is_tuned]]
    regions, share = jax.tree.map(np.asarray, layout.regions).near(
        places, _SURROUNDINGS * layout.spacing_m
    )
    return layout._replace(regions=regions), max(1, round(share * users))


def by_cell(name: str, values: Any, cells: int) -> Array:
    """A checked argument, one for all or one a cell, as `[C]`."""
    check_argument(name, values := as_numbers(name, values))
    if np.shape(values) not in ((), (1,), (cells,)):
        raise ValueError(
            f"{name} {np.shape(values)} must be one value, or one for each of {cells} cells"
        )
    return jnp.broadcast_to(jnp.asarray(values, float), cells)


def make_network(
    draw: Callable[..., Heard],
    fairness: float,
    model: Mapping[str, Any],
    load: Array,
    user_antennas: int,
) -> Network:
    """What the search tunes, from checked arguments."""
    check_values(fairness=fairness)
    exact_model({**model, "weights": None})
    return Network(draw, 1 - float(fairness), dict(model), load, user_antennas)


def tuned(
    problem: Problem,
    steps: int,
    seed: int,
    progress: Callable[[int, int], object] | None,
    known: Settings | None = None,
) -> Tuning:
    """The best settings and their gain. Settings that are `known` already are only judged."""
    training, test, start, bounds, layout, is_tuned = problem
    for_pilot, for_training, for_test = jax.random.split(
        key_of(check_count("seed", seed, 0, 2**64 - 1)), 3
    )
    batch = training.drops_a_step
    pilot = jax.random.split(for_pilot, _PILOT_STEPS * batch)
    unseen = jax.random.split(for_test, _TEST_STEPS * batch)
    capacity, order, full = usual_capacity(training, pilot, start), training.order, start["snr_db"]

    def rates(network: Network, keys: Array, settings: Settings) -> np.ndarray:
        """Batches of one size share a program."""
        batches = (keys[i : i + batch] for i in range(0, len(keys), batch))
        return np.concatenate([network.evaluate(batch, settings, capacity) for batch in batches])

    starts = [start | {"alpha": jnp.full_like(full, alpha)} for alpha in np.linspace(0.1, 0.9, 9)]
    start = max(
        starts, key=lambda settings: utility(rates(training, pilot, settings), order).mean()
    )
    bounds = {
        name: tuple(jnp.where(is_tuned, end, start[name]) for end in ends)
        for name, ends in {**bounds, "alpha": (0.02, 1.0)}.items()
    }
    steps = check_count("steps", steps, 1)
    best = known or ascend(training, for_training, start, bounds, capacity, steps, progress)

    rates_before, rates_after = (rates(test, unseen, settings) for settings in (start, best))
    before, after, gain = compare_rates(rates_before, rates_after, order)
    if gain.mean < 0:
        warn(f"on unseen drops the tuned settings are {-gain.mean:.2%} worse than the start")
    means = before.mean, after.mean, before.stderr, after.stderr
    tilted = layout and layout._replace(tilt_deg=best["tilt_deg"])
    found = _StartedTuning(
        tilted, best["snr_db"], best["alpha"], *means, *gain, rates_before, rates_after
    )
    found.start_alpha = float(start["alpha"][0])
    return found


class Estimate(NamedTuple):
    """A mean over drops. With one drop, its standard error is NaN."""

    mean: float
    stderr: float


def compare_rates(before: np.ndarray, after: np.ndarray, order: float) -> list[Estimate]:
    """The generalised means of two sets of rates `[drops, U]` on the same drops, and the gain."""
    first, last = (np.asarray(utility(found, order), float).mean(1) for found in (before, after))
    # To first order, a drop moves the logarithm of the mean by its utility over 1 + q·mean.
    scales = [1 + order * values.mean() for values in (first, last)]
    old, new = (
        math.exp(values.mean()) if abs(order) < 1e-6 else scale ** (1 / order)
        for values, scale in zip((first, last), scales, strict=True)
    )
    first, last = first / scales[0], last / scales[1]
    errors = [
        float(values.std(ddof=1) / math.sqrt(len(values))) if len(values) > 1 else math.nan
        for values in (first, last, last - first)
    ]
    gain = Estimate(new / old - 1, new / old * errors[2])
    return [Estimate(old, old * errors[0]), Estimate(new, new * errors[1]), gain]
