"""A file of SINR thresholds and rates."""

import os
import re
from typing import Any

import numpy as np

from jaxsum._reading.columns import find_column
from jaxsum._reading.formats import as_damage, open_table
from jaxsum._reading.inputs import opened
from jaxsum._reading.numerals import Missing, is_number
from jaxsum._reading.options import ReadOptions
from jaxsum._reading.table import Selection, Table
from jaxsum._reading.text_table import cell_value

_THRESHOLDS = re.compile(r"si?nr|threshold|(?<![a-z])db(?![a-z])", re.I)
_RATES = re.compile(
    r"^(?!.*cod).*((?<!error.)rate|effic|throughput|bps|bit|(?<![a-z])se(?![a-z]))", re.I
)
_MOST_RATE = 32
_PER_HERTZ = re.compile(r"(/|per) ?hz", re.I)
_OTHER_UNITS = re.compile(r"linear|[kmg]b(ps|it)", re.I)
_PER_BLOCK = re.compile(r"(per|/)[ _]?(\w+[ _])?block|block[ _]?size|(?<![a-z])tbs?(?![a-z])", re.I)


def read_link_table(
    path: str | os.PathLike[str], named: Any = None
) -> tuple[np.ndarray, np.ndarray]:
    """Thresholds in dB and rates in bit/s/Hz, from the columns `named`, or else by their names.

    Two columns without names stand in that order. A row of rate 0 needs no threshold.
    """
    with opened(path) as file:
        table = open_table(file, ReadOptions())
        columns = _columns(table) if named is None else _chosen(table, named)
        table.first_may_be_label = False
        with as_damage(table.source):
            blocks = list(table.blocks(Selection(columns[1:], columns[0])))
    rows = [
        (line, cell_value(table, text, Missing(()), line, columns[0]), rate)
        for block in blocks
        for line, text, (rate,) in zip(
            block.lines, block.texts[0].to_pylist(), block.values, strict=True
        )
        if rate != 0
        or (is_number(text) and "inf" not in text.lower() and "nan" not in text.lower())
    ]
    most_rate = np.inf if _PER_HERTZ.search(table.names[columns[1]]) else _MOST_RATE
    lines, values = [row[0] for row in rows], np.reshape([row[1:] for row in rows], (-1, 2))
    with np.errstate(invalid="ignore"):
        steps = np.diff(values, axis=0, prepend=[[-np.inf, 0]])
    faults = {
        "a link table needs a finite number here": ~np.isfinite(values),
        f"no modulation reaches {_MOST_RATE} bit/s/Hz. For bits a block or a second, divide by the "
        "symbols or the hertz. If it is meant, name the column 'rate (bit/s/Hz)'": (
            values > most_rate
        )
        & [False, True],
        "thresholds must rise from row to row": (steps <= 0) & [True, False],
        "rates must be at least 0, and never fall": (steps < 0) & [False, True],
    }
    for problem, wrong in faults.items():
        for row, k in np.argwhere(wrong)[:1]:
            raise table.fault(problem, lines[row], columns[k])
    return values[:, 0], values[:, 1]


def _columns(table: Table) -> tuple[int, ...]:
    named = [
        [k for k, name in enumerate(table.names) if pattern.search(name)]
        for pattern in (_THRESHOLDS, _RATES)
    ]
    if len(table.names) == 2 and not any(table.names):
        return 0, 1
    if [len(columns) for columns in named] != [1, 1] or named[0] == named[1]:
        raise table.fault(
            "a link table needs one column of thresholds and one of rates. Pick them by name or "
            "number with --link-columns THRESHOLD,RATE"
        )
    (thresholds,), (rates,) = named
    for k in (thresholds, rates):
        name = table.names[k]
        is_per_block = k == rates and _PER_BLOCK.search(name) and not _PER_HERTZ.search(name)
        if is_per_block or _OTHER_UNITS.search(name):
            raise table.fault("thresholds must be in dB, and rates in bit/s/Hz", column=k)
    return thresholds, rates


def _chosen(table: Table, named: Any) -> tuple[int, ...]:
    wanted = named.split(",") if isinstance(named, str) else named
    columns = tuple(find_column(table, str(name).strip(), "--link-columns") for name in wanted)
    if len(columns) != 2 or columns[0] == columns[1]:
        raise table.fault("--link-columns must name the thresholds and then the rates, such as 5,4")
    return columns
