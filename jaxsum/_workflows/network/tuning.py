"""The public `tune_network`, and the same for a file of gains."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsum._backend.keywords import Keyword, lists_keywords, warn
from jaxsum._model.checks import check_argument, check_values
from jaxsum._model.choices import MOST_USER_ANTENNAS, check_count, exact_model
from jaxsum._model.conversion import as_numbers
from jaxsum._model.keywords import ChannelKeywords, Numbers, ServiceKeywords
from jaxsum._network.tuning import Network, Settings, ascend, usual_room, utility
from jaxsum._propagation.antennas import Panel, check_panel
from jaxsum._propagation.gains import gains
from jaxsum._propagation.layouts import Layout, drop
from jaxsum._workflows.axes import parse_names, parse_number
from jaxsum._workflows.deployment import key_of

_TEST_DROPS, _PILOT_DROPS = 200, 16
STEPS, MOST_BACKOFF_DB = 200, 20.0


class TuningKeywords(ServiceKeywords, ChannelKeywords, total=False):
    """The model's keywords that a network takes, with the fair scheme by default."""

    scheme: Annotated[str, Keyword("cus")]


class Tuning(NamedTuple):
    """A network's tuned settings, and what they gain on drops that the tuning never saw."""

    layout: Layout | None
    """With the tuned tilts. None for a file of gains."""
    snr_db: Array
    """`[C]`, each cell's transmit power over the noise."""
    alpha: Array
    """`[C]`, each cell's threshold."""
    before: float
    """The users' generalised mean rate at the start, at the best α for all cells, in bit/s/Hz."""
    after: float
    before_stderr: float
    after_stderr: float
    gain: float
    """`after / before - 1`."""
    gain_stderr: float
    """Both sides see the same drops, so this is far smaller than theirs suggest."""
    rates_before: np.ndarray
    """`[drops, U]`, each user's rate on those drops."""
    rates_after: np.ndarray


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
    tune: str | Sequence[str] = ("tilt", "power"),
    fairness: float = 1.0,
    carrier_ghz: float = 3.5,
    rows: int = 1,
    panel: Panel | None = None,
    user_antennas: int = 1,
    walls: str = "mixed",
    load: Numbers = 1.0,
    tilt_range_deg: tuple[float, float] = (0.0, 20.0),
    most_backoff_db: float = MOST_BACKOFF_DB,
    steps: int = STEPS,
    seed: int = 0,
    progress: Callable[[int, int], object] | None = None,
    **keywords: Unpack[TuningKeywords],
) -> Tuning:
    """The tilts, powers and thresholds that maximise the users' generalised mean rate.

    Adam climbs exact gradients that count handovers, on fresh drops at every step. The result is
    judged on 200 other drops, and warns if it is worse than the start there.

    Args:
        layout: Where to start, from `tr38901`.
        snr_db: One for all or `[C]`: the full transmit power over the noise, which none exceeds.
        users: In one drop, in all cells together.
        tune: "tilt", "power" or both. Each cell's α is always tuned.
        fairness: As for `fair_weights`, over all users of all drops.
        carrier_ghz, rows, panel, walls: As for `tr38901.gains`. A tilt needs more than one row.
            With a panel, pass its ports as `antennas`, and the results of `fit_channels`.
        load, user_antennas: As for `cell_gains`.
        tilt_range_deg, most_backoff_db: The bounds.
        steps, seed: Adam's steps, of 8 drops each, and the seed of all drops.
        progress: Called with the steps done and their total.
        keywords: As for `sum_rate`, but "cus" by default, and without weights.
    """
    tune = parse_names("tune", tune, ("tilt", "power"))
    user_antennas = check_count("user_antennas", user_antennas, 1, MOST_USER_ANTENNAS)
    radio: dict[str, Any] = {"carrier_ghz": carrier_ghz, "rows": rows, "walls": walls}
    if panel is not None:
        radio |= {"panel": check_panel(panel), "user_antennas": user_antennas}
        if keywords["antennas"] != panel.ports:
            raise ValueError(f"the panel has {panel.ports} ports: pass antennas={panel.ports}")
    if "tilt" in tune and (rows if panel is None else panel.rows_per_port) == 1:
        warn("one element has no electrical tilt, so the tilts stay: pass rows, such as 8")
        tune = tuple(x for x in tune if x != "tilt")
    if not -90 <= tilt_range_deg[0] <= tilt_range_deg[1] <= 90:
        raise ValueError(f"tilt_range_deg must rise within [-90, 90], got {tilt_range_deg}")
    layout = jax.tree.map(lambda x: jnp.asarray(x, float), layout)

    def draw(key: Array, settings: Settings) -> Array:
        tilted = layout._replace(tilt_deg=settings["tilt_deg"])
        return gains(tilted, drop(key, layout, users), **radio)

    cells = len(layout.site)
    start = {
        "snr_db": by_cell("snr_db", snr_db, cells),
        "tilt_deg": jnp.broadcast_to(layout.tilt_deg, cells),
    }
    bounds = {"tilt_deg": tilt_range_deg} if "tilt" in tune else {}
    backoff = parse_number("most_backoff_db", most_backoff_db, 0, 100) * ("power" in tune)
    network = make_network(draw, fairness, keywords, by_cell("load", load, cells), user_antennas)
    return tuned(network, network, start, bounds, backoff, steps, seed, progress, layout)


def by_cell(name: str, values: Any, cells: int) -> Array:
    """A checked argument, one for all or one a cell, as `[C]`."""
    check_argument(name, values := as_numbers(name, values))
    if np.shape(values) not in ((), (1,), (cells,)):
        raise ValueError(
            f"{name} {np.shape(values)} must be one value, or one for each of {cells} cells"
        )
    return jnp.broadcast_to(jnp.asarray(values, float), cells)


def make_network(
    draw: Callable[..., Array],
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
    training: Network,
    test: Network,
    start: Settings,
    bounds: Mapping[str, Any],
    backoff_db: float,
    steps: int,
    seed: int,
    progress: Callable[[int, int], object] | None,
    layout: Layout | None = None,
) -> Tuning:
    """Tune on the drops of one network, and judge on those of another that has the same cells."""
    for_pilot, for_training, for_test = jax.random.split(
        key_of(check_count("seed", seed, 0, 2**64 - 1)), 3
    )
    pilot, unseen = (
        jax.random.split(for_pilot, _PILOT_DROPS),
        jax.random.split(for_test, _TEST_DROPS),
    )
    room, order, full = usual_room(training, pilot, start), training.order, start["snr_db"]

    def rates(network: Network, keys: Array, settings: Settings) -> np.ndarray:
        """Batches of one size share a program."""
        batches = (keys[i : i + 8] for i in range(0, len(keys), 8))
        return np.concatenate([network.evaluate(x, settings, room) for x in batches])

    starts = [start | {"alpha": jnp.full_like(full, x)} for x in np.linspace(0.1, 0.9, 9)]
    start = max(starts, key=lambda x: utility(rates(training, pilot, x), order).mean())
    bounds = {**bounds, "alpha": (0.02, 1.0)} | (
        {"snr_db": (full - backoff_db, full)} if backoff_db else {}
    )
    best = ascend(
        training, for_training, start, bounds, room, check_count("steps", steps, 1), progress
    )

    rates_before, rates_after = (rates(test, unseen, x) for x in (start, best))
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
    first, last = (np.asarray(utility(x, order), float).mean(1) for x in (before, after))
    # To first order, a drop moves the logarithm of the mean by its utility over 1 + q·mean.
    scales = [1 + order * x.mean() for x in (first, last)]
    old, new = (
        math.exp(x.mean()) if abs(order) < 1e-6 else y ** (1 / order)
        for x, y in zip((first, last), scales, strict=True)
    )
    first, last = first / scales[0], last / scales[1]
    errors = [
        float(x.std(ddof=1) / math.sqrt(len(x))) if len(x) > 1 else math.nan
        for x in (first, last, last - first)
    ]
    gain = Estimate(new / old - 1, new / old * errors[2])
    return [Estimate(old, old * errors[0]), Estimate(new, new * errors[1]), gain]
