"""The gains from several cells to many places, out of a table, a drive test's log or an array.

1. A row is a place and a column a cell, and three axes are `[cells, y, x]`, unless that is
   implausible. Then the axes must be named.
2. A column is a cell only if nothing beside it says which cell each of its values came from.
3. A place hears only the cells on the carrier of its loudest.
"""

import dataclasses
import functools
import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxsum._backend.keywords import as_flag, refuse_given, warn
from jaxsum._reading import limits, shapes
from jaxsum._reading.arrays import ArrayTable, Stored, arranged
from jaxsum._reading.columns import named_columns, select_columns, trusted_labels
from jaxsum._reading.formats import as_damage, as_table, open_input
from jaxsum._reading.inputs import Input
from jaxsum._reading.numerals import number
from jaxsum._reading.options import POWER_UNITS, ReadOptions
from jaxsum._reading.rows import Rows
from jaxsum._reading.table import Selection, Table, shown

LAYOUT_KEYWORDS = ("axes", "cell_id_columns", "carrier_columns", "place_columns")
_REAL_PATH_GAIN = 1e-4
_USUAL = ("users", "cells")
_AXES = ("drops", "y", "x", "users", "cells")
_ADVICE = "Name the cells with --cell-columns {} (or 'all'), and any labels with --label-column"
_IDENTITY = re.compile(
    r"(?<![a-z])(n?pci|[en]ci|[en]?cgi|cid|(cell|sector|bs|ap|tx)[ _.-]?(id|name|index))|^cell$",
    re.I,
)
_CARRIER = re.compile(r"arfcn|carrier|freq", re.I)
_USERS = re.compile(r"(ue|user|place|point)s?[ _.-]?\d+", re.I)


class Places(NamedTuple):
    """All that the input holds: the rows of a table, or the pixels of a map."""

    gains: np.ndarray
    """`[places, cells]`, the linear gain from each cell to each place."""
    labels: pa.Array | None = None
    cell_names: tuple[str, ...] | None = None
    map_shape: tuple[int, ...] | None = None
    drops: int | None = None
    """If the input has drops of its own, into how many its places divide."""


def read_places(
    source: Any, options: ReadOptions, layout: Mapping[str, tuple[str, ...]]
) -> tuple[Places, Rows]:
    """The places, and the rows that they came from. `layout` has the `LAYOUT_KEYWORDS` given."""
    given = layout
    with open_input(source, options) as (content, file, options):
        if isinstance(content, Stored):
            if len(content.shape) > 2 or layout.get("axes", _USUAL) != _USUAL:
                refuse_given(layout, LAYOUT_KEYWORDS[1:], "to an array with named axes")
                return _from_array(content, file, options, layout.get("axes"))
            if "axes" not in layout and len(content.shape) == 2:
                shapes.check_matrix(content.source, content.shape)
                layout = {**layout, "axes": _USUAL}
        table = as_table(content)
        if layout.get("cell_id_columns", ("none",)) != ("none",):
            refuse_given(given, ["axes"], "where columns name the cells")
            return _by_identity(table, file, options, layout)
        refuse_given(layout, LAYOUT_KEYWORDS[2:], "without --cell-id-columns")
        return _by_column(table, file, options, layout)


def _from_array(
    content: Stored, file: Input | None, options: ReadOptions, axes: Any
) -> tuple[Places, Rows]:
    options.refuse(["label_column"], "to a map, or an array with named axes")
    if is_guessed := axes is None:
        shapes.check_map_shape(content.source, content.shape)
        axes = "cells", "y", "x"
    with as_damage(content.source):
        whole = arranged(content.source, content.whole(), axes, _AXES, ["cells"])
    is_map = {"y", "x"} <= set(axes) and whole.shape[0] == whole.shape[3] == 1
    flat = Stored.of(content.source, whole.reshape(math.prod(whole.shape[:-1]), whole.shape[-1]))
    table = ArrayTable(flat._replace(notes=content.notes))
    if is_map:
        table.row_word, table.usual_unit = "pixel", "gain"
    options = dataclasses.replace(options, user_columns=options.user_columns or ("all",))
    rows = Rows(table, file, options)
    rows.watch()
    if is_guessed and "gain" in rows.unit and options.values is None:
        table.notes.append("took the map as [cells, y, x] of linear gains")
    elif is_guessed:
        table.notes.append("took the axes as cells,y,x (see --axes)")
    shape, drops = whole.shape[1:3] if is_map else None, len(whole) if "drops" in axes else None
    gains = rows.whole("a network")[0]
    if is_guessed and shape is not None:
        shapes.check_map(content.source, gains.T.reshape(-1, *shape))
    return Places(gains, map_shape=shape, drops=drops), rows


def warn_of_amplifying(places: Places, rows: Rows) -> None:
    """Name a gain above 1 on a map, or among real path gains. Ray tracers leave such artefacts."""
    gains = places.gains
    if rows.unit in POWER_UNITS or not (count := np.count_nonzero(gains > 1)):
        return
    place, cell = np.unravel_index(gains.argmax(), gains.shape)
    if places.map_shape is not None:
        where = "pixel y={}, x={}".format(*np.unravel_index(place, places.map_shape))
    elif np.median(gains[gains > 0]) < _REAL_PATH_GAIN:
        where = f"user {place}"
    else:
        return
    warn(
        f"{rows.table.source}: cell {cell} has a gain of {gains.max():.3g} at {where}, counted "
        f"from 0, and no path has more than 1. Such gains, {count:,} in all, raise the rates: set "
        "them to 0 if they are artefacts"
    )


def _by_column(
    table: Table, file: Input | None, options: ReadOptions, layout: Mapping[str, Any]
) -> tuple[Places, Rows]:
    named = [] if "cell_id_columns" in layout else _matching(table, _IDENTITY)
    try:
        selection = select_columns(table, options, _ADVICE)
    except ValueError:
        if not named or options.user_columns is not None:
            raise
        raise _ask_for_identities(table, named[0]) from None
    beside = [k for k in named if k not in selection.users]
    if len(beside) >= len(selection.users):
        raise _ask_for_identities(table, beside[0])
    rows = Rows(table, file, options, selection)
    rows.watch()
    gains, labels = rows.whole("a network")
    names = tuple(table.names[k] for k in selection.users)
    if "axes" not in layout:
        if not any(names) or all(map(_USERS.fullmatch, names)):
            shapes.check_matrix(table.source, gains.shape)
    elif layout["axes"] == ("cells", "users"):
        cells = None if labels is None else tuple(labels.to_pylist())
        return Places(gains.T, pa.array(names) if any(names) else None, cells), rows
    elif layout["axes"] != ("users", "cells"):
        raise table.fault("a table has --axes users,cells or --axes cells,users")
    return Places(gains, labels, names if any(names) else None), rows


def _matching(table: Table, pattern: re.Pattern[str]) -> list[int]:
    """The columns with such a name that hold texts or whole numbers, as identities are."""

    def identifies(cell: str) -> bool:
        value = number(cell, table.decimal)
        return value is None or not (value < 0 or value % 1 > 0)

    return [
        k
        for k, name in enumerate(table.names)
        if pattern.search(name)
        and (pattern is _CARRIER or all(identifies(row[k]) for row in table.sample))
    ]


def _ask_for_identities(table: Table, column: int) -> ValueError:
    return table.fault(
        "it seems to say which cell a value came from. Name the values with --cell-columns, and "
        "the identity of each with --cell-id-columns. If a place has a row for each cell, name "
        "what those rows share with --place-columns. If each column of values is one cell "
        "throughout, pass --cell-id-columns none",
        column=column,
    )


def _by_identity(
    table: Table, file: Input | None, options: ReadOptions, layout: Mapping[str, Any]
) -> tuple[Places, Rows]:
    """Each column of values has one beside it that names the cell, and perhaps one its carrier."""
    if options.user_columns is None:
        raise table.fault("--cell-id-columns needs the values too: name them with --cell-columns")
    values = named_columns(table, options.user_columns)
    ids, carriers, where = (
        named_columns(table, layout.get(keyword, ()), flag=as_flag(keyword))
        for keyword in LAYOUT_KEYWORDS[1:]
    )
    if layout.get("carrier_columns") is None:
        carriers = [k for k in _matching(table, _CARRIER) if k not in (*values, *ids, *where)]
    if len(ids) != len(values) or len(carriers) not in (0, 1, len(values)) or {*ids} & {*values}:
        raise table.fault(
            f"{len(values)} columns of values need as many others in --cell-id-columns, and one "
            f"or as many in --carrier-columns, not {len(ids)} and {len(carriers)}"
        )
    if len(values) == 1 and not where:
        raise table.fault(
            "a row holds one cell. Name what a place's rows share with --place-columns"
        )
    ids, carriers = (_paired(table, values, others) for others in (ids, carriers))
    label = trusted_labels(table, options)
    columns = tuple(dict.fromkeys(k for k in (*ids, *carriers, *where) if k != label))
    rows = Rows(table, file, options, Selection(tuple(values), label, columns))
    rows.watch()
    gains, read = rows.with_texts("a network")
    texts = {k: _tidy(column) for k, column in zip(rows.selection.texts, read, strict=True)}

    for k in where:
        texts[k] = _coordinates(table, texts[k], k)

    row, slot = np.nonzero(gains)
    cell = np.stack([texts[k] for k in ids], 1)[row, slot]
    for i in np.flatnonzero(cell == "")[:1]:
        raise table.fault(
            f"row {row[i] + 1} of the data has a value of no cell", column=ids[slot[i]]
        )
    carrier = np.full(len(row), "")
    if carriers:
        # A neighbour without a carrier of its own is on that of the first slot.
        each = np.stack([texts[k] for k in carriers], 1)
        carrier = np.broadcast_to(np.where(each == "", each[:, :1], each), gains.shape)[row, slot]
    if len(set(carrier)) > 1:
        cell = np.char.add(np.char.add(cell, "@"), carrier)
        table.notes.append("a place hears only the cells on the carrier of its loudest")
    keys = (
        functools.reduce(
            lambda x, y: np.char.add(np.char.add(x, ", "), y), (texts[k] for k in where)
        )
        if where
        else np.arange(len(gains))
    )
    (places, place), (cells, column) = _numbered(keys), _in_order(cell)
    if not 0 < len(places) * len(cells) <= limits.LOADED_VALUES:
        raise table.fault(f"{len(places):,} places in {len(cells):,} cells are too many, or none")
    # A log may list its serving cell again among the neighbours, and the first value stands.
    _, first, pair = np.unique(
        place[row] * len(cells) + column, return_index=True, return_inverse=True
    )
    for i in np.flatnonzero(row != row[first][pair])[:1]:
        raise table.fault(
            f"row {row[i] + 1} of the data gives cell {shown(str(cell[i]))} a second value at its "
            "place. Add a column such as the time to --place-columns"
        )
    matrix = np.zeros((len(places), len(cells)))
    matrix[place[row[first]], column[first]] = gains[row[first], slot[first]]
    band = carrier[np.unique(column, return_index=True)[1]]
    matrix *= band == band[matrix.argmax(1), None]
    labels = pa.array(places) if where else None
    if label is not None:
        labels = read[0].take(np.unique(place, return_index=True)[1])
    return Places(matrix, labels, tuple(cells.tolist())), rows


def _paired(table: Table, values: list[int], others: list[int]) -> list[int]:
    """`others` in the order of `values`: by the numbers in their names, if those pair them up."""
    own, theirs = (
        [re.sub(r"\D", "", table.names[k]) for k in columns] for columns in (values, others)
    )
    is_paired = sorted(own) == sorted(theirs) and len(set(own)) == len(own)
    return [others[theirs.index(digits)] for digits in own] if is_paired else others


def _coordinates(table: Table, texts: np.ndarray, column: int) -> np.ndarray:
    """A column of places with one spelling for each number. A stray entry would split its place."""
    distinct, index = _numbered(texts)
    values = [number(text, table.decimal) for text in distinct]
    is_finite = np.array([value is not None and math.isfinite(value) for value in values])
    is_numeric = is_finite[index].mean() > 0.5
    for row in np.flatnonzero(~is_finite[index] if is_numeric else texts == "")[:1]:
        problem = f"row {row + 1} of the data has {shown(str(texts[row]))} for its place"
        raise table.fault(f"{problem}. Correct it", column=column)
    spelt = [re.sub(r"([.,]\d*?[1-9])0+$", r"\1", text) for text in distinct]
    return np.array(spelt)[index] if is_numeric else texts


def _in_order(names: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct names, the shorter first as numbers would be, and each name's place in those."""
    distinct, index = _numbered(names)
    order = np.lexsort((distinct, np.char.str_len(distinct.astype(str))))
    return distinct[order], np.argsort(order)[index]


def _tidy(texts: pa.Array) -> np.ndarray:
    """The texts, in which 11.0 is 11 and NaN is blank, as pandas writes a column that has gaps."""
    whole = pc.replace_substring_regex(texts, r"^(\d+)[.,]0+$|^(?i:nan)$", r"\1")
    return np.array(whole.to_pylist(), str)


def _numbered(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct keys in the order in which they first appear, and each key's place in those."""
    encoded = pa.array(keys).dictionary_encode()
    return np.array(encoded.dictionary.to_pylist()), encoded.indices.to_numpy().astype(np.int64)
