"""From the flags of `jaxsum network` to its result."""

import warnings
from typing import Any

from jaxsum._model.choices import check_count
from jaxsum._reading.inputs import opened
from jaxsum._reading.options import ReadOptions
from jaxsum._sweep import limits
from jaxsum._sweep.axes import parse_axis
from jaxsum._sweep.cells import check_size, check_weights, warn_of_units
from jaxsum._sweep.network.job import NetworkJob
from jaxsum._sweep.network.source import Drops, read_places
from jaxsum._sweep.network.summary import NetworkResult, NetworkTally
from jaxsum._sweep.plan import make_plan
from jaxsum._sweep.runner import Running, run


def network(
    path: str,
    options: ReadOptions,
    running: Running,
    *,
    load: str,
    users: int | None,
    drops: int | None,
    seed: int | None,
    **settings: Any,
) -> NetworkResult:
    """Every cell's rates under its neighbours' interference. `settings` are those of a sweep."""
    used_seed = 0 if seed is None else check_count("--seed", seed, 0, 2**64 - 1)
    with opened(path) as file:
        places, rows = read_places(file, options)
    source = Drops(places, rows, users, drops, used_seed)
    if settings["scheme"] is None and settings["weight_exponent"] is None:
        settings["scheme"] = "mus"
    plan = make_plan(unit=source.unit, seed=used_seed, per_user=True, **settings)
    if seed is not None and not source.is_random and plan.simulate is None:
        warnings.warn("--seed has no effect: nothing in this network is random", stacklevel=2)
    loads, survey = _loads(load, source.cells), source.survey()
    seats = -(-source.most_in_a_cell // 8) * 8  # So that like networks share a program.
    check_size(plan, seats, None)
    check_weights(plan, survey.spread)
    job = NetworkJob(
        plan, loads, places.cell_names, places.map_shape, source.drops, source.users, seats
    )
    values = max(job.rows_per_scenario, source.cells * source.users)
    if values * (running.chunk_size or 1) > limits.VALUES_A_CHUNK:
        raise ValueError("a chunk would be too large: lower --chunk-size, --users or the settings")
    warn_of_units(plan, places.gains.max(keepdims=True))
    tally, _, device, notes = run(source, source.drops, job, running)
    assert isinstance(tally, NetworkTally)
    return NetworkResult(
        cells=tally.cells(),
        quantiles=tally.quantiles(),
        first_drop=tally.first_drop,
        places=places,
        drops=source.drops,
        users=source.users,
        best_alpha=plan.alpha is None,
        source=source.name,
        values=source.unit,
        device=device,
        notes=source.notes + plan.notes + notes,
    )


def _loads(given: str, cells: int) -> tuple[float, ...]:
    loads = tuple(x for item in given.split(",") for x in parse_axis("--load", item, 0, 1))
    if len(loads) not in (1, cells):
        raise ValueError(
            f"--load has {len(loads)} values: give one, or one for each of {cells} cells"
        )
    return loads * (cells // len(loads))
