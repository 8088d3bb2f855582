"""The public `network`: each scenario is a drop of users among several cells."""

import copy
import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from jaxsum._backend.keywords import declared, lists_keywords, refuse_given
from jaxsum._reading.options import read_options
from jaxsum._reading.places import LAYOUT_KEYWORDS, Places, read_places, warn_of_amplifying
from jaxsum._runner.runner import Running, run
from jaxsum._runner.tables import check_table_path, table_file
from jaxsum._workflows.axes import MOST_CHUNK_VALUES, as_texts, parse_numbers
from jaxsum._workflows.keywords import FileKeywords, FilePath, NetworkKeywords
from jaxsum._workflows.limits import check_size, check_weights, warn_of_units
from jaxsum._workflows.network.job import NetworkJob
from jaxsum._workflows.network.source import Drops
from jaxsum._workflows.network.summary import NetworkResult, NetworkTally
from jaxsum._workflows.network.tuned_sources import simulated_gain, tune_source
from jaxsum._workflows.network.tuning import start_alpha
from jaxsum._workflows.outputs import check_outputs
from jaxsum._workflows.panels import Fit, handset_without_panel
from jaxsum._workflows.plan import Plan, make_plan, seed_of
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
            standard's power, 20 MHz and "cus" are then the defaults.
        array, ports, element_spacing, user_antennas, layers, walls: As for `sweep`. With `array`,
            `simulate` draws the channels of every link, on 4 drops by default. Without,
            `user_antennas` goes with `layer_gains`, and rejects interference as in `cell_gains`.
        tune, fairness: First tune the cells, as `tune_network` does.
        tuned_out: A file for each cell's tuned settings.
        load: The share of its power that a cell sends, from 0 to 1: one for all, or one a cell.
        keywords: Also those of `sweep`, with "mus" and "zf" by default, and of `read_gains`.

    Example:
        >>> import jaxsum
        >>> gains = [[8.0, 1.0], [1.0, 4.0], [6.0, 2.0]]
        >>> result = jaxsum.network(gains, alpha=0.5, keep_rows=True)
        >>> result.summary["users"].to_pylist(), result.rows["cell"].to_pylist()
        ([2.0, 1.0], [0, 1, 0])
    """
    given: dict[str, Any] = {**keywords, "user_columns": keywords["cell_columns"], "per_user": True}
    check_outputs(source, given)
    running, drops = Running.checked(given), _open_drops(source, given)
    if given["beamformer"] is None:
        given["beamformer"] = "zf"
    if isinstance(drops, ScenarioDrops):
        plan, given = drops.planned(given)
    else:
        if given["scheme"] is None and given["weight_exponent"] is None:
            given["scheme"] = "mus" if given["tune"] is None else "cus"
        plan = make_plan(given, drops)
    loads = _loads(given["load"], drops.cells)
    if given["tune"] is None:
        refuse_given(given, ["fairness", "tuned_out"], "without --tune")
        return _evaluate(drops, plan, loads, running)

    if (out := given["tuned_out"]) is not None:
        check_table_path("--tuned-out", Path(out))
    untuned = copy.copy(drops)
    tuning, settings = tune_source(drops, plan, loads, given)
    if out is not None:
        with table_file(Path(out)) as write:
            write(settings)
    is_simulated = isinstance(drops, ScenarioDrops) and drops.to_simulate(plan) is not None
    keeping = running._replace(keep_rows=running.keep_rows or is_simulated)
    result = _evaluate(drops, plan, loads, keeping, tuple(settings["alpha"].to_pylist()))
    if is_simulated:
        start = (start_alpha(tuning),) * drops.cells
        before = _evaluate(untuned, plan, loads, keeping._replace(out=None, chunk_size=None), start)
        gain = simulated_gain(before, result, given["fairness"])
        rows = result.rows if running.keep_rows else None
        result = dataclasses.replace(result, simulated_gain=gain, rows=rows)
    return dataclasses.replace(result, tuning=tuning, settings=settings)


def _open_drops(source: Any, given: Mapping[str, Any]) -> Drops | ScenarioDrops:
    if asks_for_a_scenario(
        source, given, [*declared(FileKeywords), *LAYOUT_KEYWORDS, "cell_columns"]
    ):
        return ScenarioDrops(given, is_one_cell=False)
    if source is None:
        raise ValueError("give a file of gains, or --scenario uma")
    refuse_given(given, ["layers"], "without --array, but see --layer-gains")
    handset_without_panel(given)
    layout = {x: as_texts(given[x]) for x in LAYOUT_KEYWORDS if given[x] is not None}
    try:
        places, rows = read_places(source, read_options(given), layout)
    except ValueError as error:
        raise ValueError(str(error).replace("--user-columns", "--cell-columns")) from None
    warn_of_amplifying(places, rows)
    return Drops(places, rows, given["users"], given["drops"], seed_of(given), layout)


def _evaluate(
    source: Drops | ScenarioDrops,
    plan: Plan,
    loads: tuple[float, ...],
    running: Running,
    alphas: tuple[float, ...] | None = None,
) -> NetworkResult:
    survey, heard_db = source.survey(), [x - (plan.tx_dbm or 0) for x in plan.snr_db]
    if isinstance(source, Drops):
        places, most, on_channels = source.places, source.most_in_a_cell, None
        strongest, gains_a_drop = places.gains.max(), source.cells * source.users
    else:
        first = source.first_drops(heard_db, loads)
        places, on_channels, gains_a_drop = Places(np.empty((0, 0))), source.to_simulate(plan), 0
        most = min(source.users, int(1.25 * (first.position.max() + 1)))
        strongest = np.median(first.gain * first.noise)
    room = -(-most // 8) * 8  # So that like networks share a program.
    check_size(plan, room, None)
    check_weights(plan, survey.spread)
    sizes = source.drops, source.users, room
    job = NetworkJob(plan, loads, places.cell_names, *sizes, alphas, on_channels)
    if max(job.rows_per_scenario, gains_a_drop) * (running.chunk_size or 1) > MOST_CHUNK_VALUES:
        raise ValueError("a chunk would be too large: lower --chunk-size, --users or the settings")
    warn_of_units(plan, np.array([strongest]))

    tally, rows, device, notes = run(source, source.drops, job, running)
    assert isinstance(tally, NetworkTally)
    return NetworkResult(
        overview=tally.overview(),
        summary=tally.summary(),
        quantiles=tally.quantiles(),
        rows=rows,
        drops=source.drops,
        users=source.users,
        cells=source.cells,
        best_alpha=plan.alpha is None,
        fit=Fit(**source.record["fit"]) if "fit" in source.record else None,
        _deployment=getattr(source, "deployment", None),
        source=source.name,
        values=source.unit,
        device=device,
        notes=source.notes + plan.notes + notes,
        _first_drop=tally.first_drop,
        _places=places,
    )


def _loads(given: Any, cells: int) -> tuple[float, ...]:
    loads = parse_numbers("--load", given if isinstance(given, str) else np.ravel(given), 0, 1)
    if len(loads) not in (1, cells):
        raise ValueError(
            f"--load has {len(loads)} values: give one, or one for each of {cells} cells"
        )
    return loads * (cells // len(loads))
