"""The public `network`: each scenario is a drop of users among several cells."""

from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from jaxsum._backend.keywords import lists_keywords
from jaxsum._reading.options import read_options
from jaxsum._runner.runner import Running, run
from jaxsum._workflows.axes import MOST_CHUNK_VALUES, parse_axis
from jaxsum._workflows.keywords import FilePath, NetworkKeywords
from jaxsum._workflows.limits import check_size, check_weights, warn_of_units
from jaxsum._workflows.network.job import NetworkJob
from jaxsum._workflows.network.source import Drops, read_places
from jaxsum._workflows.network.summary import NetworkResult, NetworkTally
from jaxsum._workflows.plan import Plan, make_plan, seed_of


@lists_keywords
def network(source: FilePath | ArrayLike, **keywords: Unpack[NetworkKeywords]) -> NetworkResult:
    """Every cell's best α and rate under its neighbours' interference. This is `jaxsum network`.

    Each keyword is the flag with the same name, and errors name it as that flag.

    Args:
        source: A file, a table or an array, with a user a row and a cell a column. Or a radio map
            `[cells, y, x]`. A table or an array holds linear gains, unless `values` says otherwise.
        users, drops: Draw so many random drops of so many users in all, 10 a cell by default.
            Without either, all users form one drop.
        cell_columns: Which columns are cells, in the forms of `user_columns` in `read_gains`.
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
    if given["scheme"] is None and given["weight_exponent"] is None:
        given["scheme"] = "mus"
    if given["beamformer"] is None:
        given["beamformer"] = "zf"
    running = Running.checked(source, given)
    try:
        places, rows = read_places(source, read_options(given))
    except ValueError as error:
        raise ValueError(str(error).replace("--user-columns", "--cell-columns")) from None
    drops = Drops(places, rows, given["users"], given["drops"], seed_of(given))
    return _evaluate(drops, make_plan(given, drops), _loads(given["load"], drops.cells), running)


def _evaluate(
    source: Drops, plan: Plan, loads: tuple[float, ...], running: Running
) -> NetworkResult:
    survey, places = source.survey(), source.places
    room = -(-source.most_in_a_cell // 8) * 8  # So that like networks share a program.
    check_size(plan, room, None)
    check_weights(plan, survey.spread)
    job = NetworkJob(
        plan, loads, places.cell_names, places.map_shape, source.drops, source.users, room
    )
    values = max(job.rows_per_scenario, source.cells * source.users)
    if values * (running.chunk_size or 1) > MOST_CHUNK_VALUES:
        raise ValueError("a chunk would be too large: lower --chunk-size, --users or the settings")
    warn_of_units(plan, places.gains.max(keepdims=True))

    tally, rows, device, notes = run(source, source.drops, job, running)
    assert isinstance(tally, NetworkTally)
    return NetworkResult(
        summary=tally.summary(),
        quantiles=tally.quantiles(),
        rows=rows,
        drops=source.drops,
        users=source.users,
        cells=source.cells,
        best_alpha=plan.alpha is None,
        source=source.name,
        values=source.unit,
        device=device,
        notes=source.notes + plan.notes + notes,
        _first_drop=tally.first_drop,
        _places=places,
    )


def _loads(given: Any, cells: int) -> tuple[float, ...]:
    items = given.split(",") if isinstance(given, str) else np.ravel(given)
    loads = tuple(x for item in items for x in parse_axis("--load", item, 0, 1))
    if len(loads) not in (1, cells):
        raise ValueError(
            f"--load has {len(loads)} values: give one, or one for each of {cells} cells"
        )
    return loads * (cells // len(loads))
