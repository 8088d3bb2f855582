"""Several carriers of one sheet. Each is a network of its own, and they share the outputs."""

import contextlib
import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from jaxsum._runner.folder import check_holds_only
from jaxsum._runner.runner import Running
from jaxsum._runner.tables import table_file
from jaxsum._workflows.network.summary import FIGURES, NetworkResult

_TOTAL = "sum of cells"


def running_each(running: Running, carriers_mhz: Sequence[float]) -> list[Running]:
    """How each carrier runs. With several, each has a folder of its own within a folder."""
    if running.folder is None or len(carriers_mhz) == 1:
        return [running] * len(carriers_mhz)
    names = [f"{mhz:.10g}-mhz" for mhz in carriers_mhz]
    check_holds_only(running.folder, names)
    return [running._replace(out=running.folder / name) for name in names]


@contextlib.contextmanager
def sharing_a_file(runs: list[Running]) -> Iterator[list[Running]]:
    """The same runs. If their rows go to a file, it is one that stays open for all."""
    if runs[0].out is None or runs[0].folder is not None:
        yield runs
    else:
        with table_file(runs[0].out) as write:
            yield [run._replace(out=None, write=write) for run in runs]


def joined(each: Sequence[NetworkResult]) -> NetworkResult:
    """One result, whose tables hold all carriers, and whose overview ends with their total."""
    results = {result._source.carrier_mhz: result for result in each}

    def of_all(name: str) -> Any:
        tables = {mhz: getattr(result, name) for mhz, result in results.items()}
        return stacked(
            [_with_carrier(table, mhz) for mhz, table in tables.items() if table is not None]
        )

    changes = {
        name: of_all(name) for name in ("summary", "quantiles", "paired", "rows", "settings")
    }
    changes |= dict.fromkeys(("tuning", "fit", "simulated_gain", "most_traffic_mbps"))
    changes["deployments"] = ()
    shared = [note for note in each[0].notes if all(note in result.notes for result in each)]
    own = [
        f"at {mhz:g} MHz, {note}"
        for mhz, result in results.items()
        for note in result.notes
        if note not in shared
    ]
    return dataclasses.replace(
        each[0],
        **changes,
        overview=stacked([of_all("overview"), *([] if each[0]._has_traffic else [_total(each)])]),
        users=sum(result.users for result in each),
        cells=sum(result.cells for result in each),
        notes=(*shared, *own),
        carriers=results,
    )


def stacked(tables: Sequence[pa.Table]) -> pa.Table | None:
    """One below the other. A column that some lack is null there."""
    return pa.concat_tables(tables, promote_options="permissive") if tables else None


def _with_carrier(table: pa.Table, mhz: float) -> pa.Table:
    if "carrier_mhz" in table.column_names:
        return table
    return table.add_column(0, "carrier_mhz", pa.repeat(mhz, len(table)))


def _total(each: Sequence[NetworkResult]) -> pa.Table:
    """The mean and the sum over the counted cells of all carriers.

    The carriers' drops share their random numbers, so their standard errors add up.
    """
    means = [
        result.overview.filter(pc.equal(result.overview["figure"], FIGURES[0])) for result in each
    ]
    counts, rows = [int(result._source.is_counted.sum()) for result in each], []
    for by_carrier in zip(*(table.to_pylist() for table in means), strict=True):
        for figure, divisor in ((FIGURES[0], sum(counts)), (_TOTAL, 1)):
            row = by_carrier[0] | {"figure": figure}
            for name in row:
                values = [row[name] for row in by_carrier]
                if "rate" in name or "stderr" in name:
                    parts = (n * value / divisor for n, value in zip(counts, values, strict=True))
                    row[name] = None if None in values else sum(parts)
                elif values.count(values[0]) < len(values):  # Such as each carrier's own power.
                    row[name] = None
            if "difference" in row:
                is_measured = all(own["difference"] is not None for own in by_carrier)
                row["difference"] = row["rate"] / row["simulated_rate"] - 1 if is_measured else None
            rows.append(row)
    return pa.Table.from_pylist(rows, means[0].schema)
