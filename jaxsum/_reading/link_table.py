"""A file of SINR thresholds and rates."""

import os
import re

import numpy as np

from jaxsum._reading.formats import as_damage, open_table
from jaxsum._reading.inputs import opened
from jaxsum._reading.options import ReadOptions
from jaxsum._reading.table import Selection, Table

_THRESHOLDS = re.compile(r"si?nr|threshold|(?<![a-z])db(?![a-z])", re.I)
_RATES = re.compile(r"^(?!.*cod).*(rate|effic|throughput|bps|bit|(?<![a-z])se(?![a-z]))", re.I)
_OTHER_UNITS = re.compile(r"linear|[kmg]b(ps|it)", re.I)


def read_link_table(path: str | os.PathLike[str]) -> tuple[np.ndarray, np.ndarray]:
    """Thresholds in dB and rates in bit/s/Hz: by their names, or else two columns in that order."""
    with opened(path) as file:
        table = open_table(file, ReadOptions())
        columns = _columns(table)
        with as_damage(table.source):
            blocks = list(table.blocks(Selection(columns)))
    values, lines = np.concatenate([x.values for x in blocks]), [n for x in blocks for n in x.lines]
    steps = np.diff(values, axis=0, prepend=[[-np.inf, 0]])
    faults = {
        "a link table needs a finite number here": ~np.isfinite(values),
        "thresholds must rise from row to row": (steps <= 0) & [True, False],
        "rates must be at least 0, and never fall": (steps < 0) & [False, True],
    }
    for problem, wrong in faults.items():
        for row, k in np.argwhere(wrong)[:1]:
            raise table.fault(problem, lines[row], columns[k])
    return values[:, 0], values[:, 1]


def _columns(table: Table) -> tuple[int, ...]:
    named = [[k for k, x in enumerate(table.names) if y.search(x)] for y in (_THRESHOLDS, _RATES)]
    if len(table.names) == 2 and not any(table.names):
        return 0, 1
    if [len(x) for x in named] != [1, 1] or named[0] == named[1]:
        raise table.fault(
            "a link table needs one column of thresholds and one of rates. Name them sinr_db and "
            "rate, or give those two alone with no header"
        )
    for (k,) in named:
        if _OTHER_UNITS.search(table.names[k]):
            raise table.fault("thresholds must be in dB, and rates in bit/s/Hz", column=k)
    return named[0][0], named[1][0]
