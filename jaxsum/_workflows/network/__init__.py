"""The public `network`: each scenario is a drop of users among several cells."""

import copy
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Unpack

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike

from jaxsum._backend.keywords import declared, lists_keywords, refuse_given
from jaxsum._exact.dispatch import looks_up
from jaxsum._model.choices import MAX_USERS
from jaxsum._reading.options import read_options
from jaxsum._reading.places import LAYOUT_KEYWORDS, Places, read_places, warn_of_amplifying
from jaxsum._runner.runner import Running, run
from jaxsum._workflows.areas import areas_of
from jaxsum._workflows.axes import MOST_CHUNK_VALUES, as_texts, parse_numbers
from jaxsum._workflows.keywords import FileKeywords, FilePath, NetworkKeywords, SheetKeywords
from jaxsum._workflows.limits import check_size, check_weights, warn_of_units
from jaxsum._workflows.network import maps
from jaxsum._workflows.network.carriers import joined, running_each, stacked
from jaxsum._workflows.network.cell_sizes import CellSizes
from jaxsum._workflows.network.job import NetworkJob
from jaxsum._workflows.network.source import Drops
from jaxsum._workflows.network.summary import NetworkResult, NetworkTally
from jaxsum._workflows.network.tuned_sources import settings_of, simulated_gain, tune_source
from jaxsum._workflows.network.tuning import Tuning, start_alpha
from jaxsum._workflows.outputs import check_outputs
from jaxsum._workflows.panels import Fit, handset_without_panel
from jaxsum._workflows.plan import Plan
from jaxsum._workflows.planning import make_plan, seed_of
from jaxsum._workflows.scenarios import ScenarioDrops, asks_for_a_scenario


@lists_keywords
def network(
    source: FilePath | ArrayLike | None = None, **keywords: Unpack[NetworkKeywords]
) -> NetworkResult:
    """Every cell's best α and rate under its neighbours' interference. This is `jaxsum network`.

    Each keyword is the flag with the same name, and errors name it as that flag.

    Args:
        source: A file, a table or an array, with a user a row and a cell a column. Or a radio map
            `[cells, y, x]`. A table or an array holds linear gains, unless `values` says otherwise.
        users, drops: Draw so many random drops of so many users in all, 10 a cell by default.
            Without either, all users form one drop.
        cell_columns: Which columns are cells, in the forms of `user_columns` in `read_gains`.
        cell_id_columns: For each of those, the column that says which cell its value came from.
        carrier_columns: One for all or one each, where their names do not show it.
        place_columns: Rows that agree in these are one place.
        axes: A name for each axis, out of "cells", "users", "drops", "y" and "x".
        scenario, sites, rings, spacing_m, carrier_ghz, rows: Instead of a source, 100 drops of
            3GPP's "uma", "umi" or "rma", on hexagons or on the sites of a file or a table. The
            standard's power and 20 MHz are then the defaults.
        site_columns, keep: Map a role such as "azimuth" or "power-w" to its column of the sites,
            and keep only the rows in which a column has a value: `{"band": 3}`, or "lat=47:48".
        skip_bad_rows, omni: Leave out bad rows, and take cells with no azimuth as omnidirectional.
        patterns: An MSI antenna file for all cells, or a folder of those that a column names.
        placement: Users stand around the "sites" in equal numbers, at an "even" density, in
            "hexagons", or at the places of a file or a table, which may have weights.
        array, ports, element_spacing, user_antennas, layers, walls: As for `sweep`. With `array`,
            `simulate` draws the channels of every link, on 4 drops by default. Without,
            `user_antennas` goes with `layer_gains`, and rejects interference as in `cell_gains`.
        tune, fairness, tune_only: First tune the cells, as `tune_network` does: all, or those that
            `tune_only` picks in the way of `keep`.
        tuned_out, cells_out, map_out: Files for each cell's tuned settings, for its means, and for
            the places and rates of the first drops' users.
        load: The share of its power that a cell sends, from 0 to 1: one for all, or one a cell.
        scheme: By default "cus" with `scenario`, `sites` or `tune`, and otherwise "mus".
        keywords: Also those of `sweep`, with the beamformer "zf" by default, and of `read_gains`.

    Example:
        >>> import jaxsum
        >>> gains = [[8.0, 1.0], [1.0, 4.0], [6.0, 2.0]]
        >>> result = jaxsum.network(gains, alpha=0.5, keep_rows=True)
        >>> result.summary["users"].to_pylist(), result.rows["cell"].to_pylist()
        ([2.0, 1.0], [0, 1, 0])
    """
    given: dict[str, Any] = {**keywords, "user_columns": keywords["cell_columns"], "per_user": True}
    check_outputs(source, given)
    running, sources = Running.checked(given), _open_drops(source, given)
    if given["tune"] is None:
        refuse_given(given, ["fairness", "tuned_out", "tune_only"], "without --tune")
    has_sites = isinstance(first := sources[0], ScenarioDrops)
    maps.check_files(given, has_sites, not isinstance(first, Drops) or bool(first.places.map_shape))
    loads = _loads(given["load"], sum(source.cells for source in sources))
    if given["beamformer"] is None:
        given["beamformer"] = "zf"

    with running_each(running, [_carrier_mhz(source) for source in sources]) as runs:
        pairs = zip(sources, runs, strict=True)
        ready = [_prepare(source, given | {"out": carrier.out}, loads) for source, carrier in pairs]
        if given["tuned_out"] is not None:  # Now, so that no later error loses the tuning.
            maps.write_table(given["tuned_out"], stacked([prepared.settings for prepared in ready]))
        each = [
            _result(prepared, run, given["fairness"])
            for prepared, run in zip(ready, runs, strict=True)
        ]
    by_carrier = dict(zip(map(_carrier_mhz, sources), each, strict=True))
    result = each[0] if len(each) == 1 else joined(by_carrier)
    maps.write_files(result, given)
    return result


def _carrier_mhz(source: Drops | ScenarioDrops) -> float:
    return (source.area.carrier_mhz or 0) if isinstance(source, ScenarioDrops) else 0


def _open_drops(source: Any, given: Mapping[str, Any]) -> Sequence[Drops | ScenarioDrops]:
    """The drops of a file, or those of each carrier of a scenario."""
    of_gains = [*declared(FileKeywords), *LAYOUT_KEYWORDS, "cell_columns"]
    if given["sites"] is None:
        switches = {name: given[name] or None for name in ("skip_bad_rows", "omni")}
        refuse_given({**given, **switches}, declared(SheetKeywords), "without --sites")
    else:
        of_gains = ["values", "path_loss_exponent", *LAYOUT_KEYWORDS, "cell_columns"]
    if asks_for_a_scenario(source, given, of_gains):
        return [ScenarioDrops(given, area) for area in areas_of(given)]
    if source is None:
        raise ValueError("give a file of gains, --sites FILE, or --scenario uma")
    refuse_given(given, ["layers"], "without --array, but see --layer-gains")
    handset_without_panel(given)
    layout = {name: as_texts(given[name]) for name in LAYOUT_KEYWORDS if given[name] is not None}
    try:
        places, rows = read_places(source, read_options(given), layout)
    except ValueError as error:
        raise ValueError(str(error).replace("--user-columns", "--cell-columns")) from None
    warn_of_amplifying(places, rows)
    return [Drops(places, rows, given["users"], given["drops"], seed_of(given), layout)]


class _Prepared(NamedTuple):
    """One carrier's drops, planned and perhaps tuned."""

    drops: Drops | ScenarioDrops
    plan: Plan
    loads: tuple[float, ...]
    alphas: tuple[float, ...] | None
    settings: pa.Table | None
    tuning: Tuning | None = None
    untuned: Drops | ScenarioDrops | None = None


def _prepare(
    drops: Drops | ScenarioDrops, given: dict[str, Any], loads: tuple[float, ...]
) -> _Prepared:
    """`loads` are those of all carriers' cells."""
    columns = drops.area.columns if isinstance(drops, ScenarioDrops) else {}
    loads = tuple(loads[k] for k in columns.get("index", range(drops.cells)))
    if isinstance(drops, ScenarioDrops):
        plan, given = drops.planned(given)
        if drops.deployment.setup.panel is not None and not plan.user_antennas and min(loads) < 1:
            drops.notes += (
                "with one antenna a user, idle neighbours help more than their mean power says, so "
                "below full --load the exact rates are up to a third too low. --simulate shows it",
            )
    else:
        if given["scheme"] is None and given["weight_exponent"] is None:
            given["scheme"] = "mus" if given["tune"] is None else "cus"
        plan = make_plan(given, drops)
    if given["tune"] is None or not columns.get("is_tuned", np.True_).any():
        settings = None if given["tune"] is None else settings_of(drops, given)
        return _Prepared(drops, plan, loads, _alphas_of_sheet(drops, plan, columns), settings)
    untuned = copy.copy(drops)
    tuning, alphas = tune_source(drops, plan, loads, given)
    return _Prepared(drops, plan, loads, alphas, settings_of(drops, given, tuning), tuning, untuned)


def _result(own: _Prepared, running: Running, fairness: float | None) -> NetworkResult:
    """Evaluate the drops. After a tuning, they are evaluated at the old settings too."""
    drops, plan, loads = own[:3]
    if own.tuning is None or own.untuned is None:
        return dataclasses.replace(
            _evaluate(drops, plan, loads, running, own.alphas), settings=own.settings
        )
    is_simulated = isinstance(drops, ScenarioDrops) and drops.to_simulate(plan) is not None
    keeping = running._replace(keep_rows=running.keep_rows or is_simulated)
    result = _evaluate(drops, plan, loads, keeping, own.alphas)
    aside = running._replace(out=None, write=None, keep_rows=is_simulated)
    before = _evaluate(own.untuned, plan, loads, aside, (start_alpha(own.tuning),) * drops.cells)
    return dataclasses.replace(
        result,
        tuning=own.tuning,
        settings=own.settings,
        simulated_gain=simulated_gain(before, result, fairness) if is_simulated else None,
        rows=result.rows if running.keep_rows else None,
        _untuned=dataclasses.replace(before, rows=None),
    )


def _alphas_of_sheet(
    drops: Drops | ScenarioDrops, plan: Plan, columns: Mapping[str, np.ndarray]
) -> tuple[float, ...] | None:
    """The thresholds among tuned settings, where the plan has one setting and leaves them open."""
    alphas = columns.get("alpha", np.full(1, np.nan))
    if np.isnan(alphas).all():
        return None
    if len(plan.settings) > 1 or plan.alpha is not None or np.isnan(alphas).any():
        drops.notes += ("left the sheet's α unused: it is for one setting, and for all cells",)
        return None
    drops.notes += ("took each cell's α from the sheet. --site-columns alpha=none searches",)
    return tuple(alphas.tolist())


def _evaluate(
    source: Drops | ScenarioDrops,
    plan: Plan,
    loads: tuple[float, ...],
    running: Running,
    alphas: tuple[float, ...] | None = None,
) -> NetworkResult:
    survey, heard_db = source.survey(), [snr_db - (plan.tx_dbm or 0) for snr_db in plan.snr_db]
    if isinstance(source, Drops):
        places, histogram, on_channels = source.places, source.size_histogram, None
        most = len(histogram) - 1
        strongest, gains_a_drop = places.gains.max(), source.cells * source.users
        about_cells, is_counted = (
            places.cell_names and pa.table({"cell_name": places.cell_names}),
            None,
        )
    else:
        first = source.first_drops(heard_db, loads)
        places, on_channels, gains_a_drop = Places(np.empty((0, 0))), source.to_simulate(plan), 0
        most = min(source.users, int(1.25 * (first.position.max() + 1)))
        histogram = np.bincount(np.concatenate([np.bincount(cells) for cells in first.cell[:, 0]]))
        strongest = np.median(first.gain * first.noise)
        about_cells, is_counted = source.area.about_cells(), source.area.is_counted
        if first.position.max() >= MAX_USERS:
            raise ValueError(f"a cell has more than {MAX_USERS:,} users: draw fewer with --users")
    is_padding_cheap = all(
        looks_up(model, plan.precision) or not model.serves_groups for model in plan.models
    )
    cell_sizes = CellSizes.of(histogram, most, is_padding_cheap)
    check_size(plan, cell_sizes.limits[-1], None)
    check_weights(plan, survey.spread)
    sizes = source.drops, source.users, cell_sizes
    job = NetworkJob(plan, loads, about_cells, *sizes, alphas, on_channels, is_counted)
    if max(job.rows_per_scenario, gains_a_drop) * (running.chunk_size or 1) > MOST_CHUNK_VALUES:
        raise ValueError("a chunk would be too large: lower --chunk-size, --users or the settings")
    warn_of_units(plan, np.array([strongest]))

    tally, rows, device, notes = run(source, source.drops, job, running)
    assert isinstance(tally, NetworkTally)
    return NetworkResult(
        overview=tally.overview(),
        summary=tally.summary(about_cells),
        quantiles=tally.quantiles(),
        rows=rows,
        drops=source.drops,
        users=source.users,
        cells=source.cells,
        best_alpha=plan.alpha is None,
        fit=Fit(**source.record["fit"]) if "fit" in source.record else None,
        _scenario=source if isinstance(source, ScenarioDrops) else None,
        _counted_cells=source.cells if is_counted is None else int(is_counted.sum()),
        source=source.name,
        values=source.unit,
        device=device,
        notes=source.notes + plan.notes + notes,
        _first_drops=tally.first_drops(),
        _places=places,
    )


def _loads(given: Any, cells: int) -> tuple[float, ...]:
    loads = parse_numbers("--load", given if isinstance(given, str) else np.ravel(given), 0, 1)
    if len(loads) not in (1, cells):
        raise ValueError(
            f"--load has {len(loads)} values: give one, or one for each of {cells} cells"
        )
    return loads * (cells // len(loads))
