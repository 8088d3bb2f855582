"""Tell titles, comments and the header from the data, in rows of text cells."""

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

from jaxsum._reading.numerals import Missing, is_count, is_number
from jaxsum._reading.options import ReadOptions
from jaxsum._reading.table import Row, folded, shown

_PROSE = re.compile(
    r"(in|of|for|the|per|at|from|by|with|and|to|is|are|each|on|dbm?|losses|path)\W?"
)
_UNIT = re.compile(r"[(\[]?(db[im]?|k?m|linear|-|m?s|[kmg]?hz|deg|°|m?w|km/h|m/s|%)?[)\]]?")
_UNIT_IN_WORDS = re.compile(r"^\W*(degrees?|met(er|re)s|ft|feet|watts?|dbw|kw)\W*$", re.I)


class Header(NamedTuple):
    """What stands above the data."""

    names: list[str]
    """Empty where there is no header."""
    data: list[Row]
    titles: list[int]
    """The lines that were passed over, comments aside."""
    aliases: Sequence[str] = ()
    """The names without a row of units."""


def find_header(rows: list[Row], options: ReadOptions) -> Header:
    """Split the first `rows` of a table."""
    if options.is_header is not None:
        return _known_header(rows, options)
    missing = Missing(options.missing)
    plain = [row for row in rows if not row.is_comment]
    start = _first_data_row(plain, missing, options)
    above, data = plain[:start], plain[start:]
    if options.header is False:
        return Header([], data, [row.line for row in above])
    width = max((len(row.cells) for row in data), default=0)
    units = above.pop() if len(above) > 1 and _is_row_of_units(above[-1]) else None
    header = next((row for row in reversed(above) if _names_columns(row, data, options)), None)
    if header is not None:
        data = [row for row in above if row.line > header.line] + data
        above = [row for row in above if row.line < header.line]
    elif data and (options.header or _is_numbered_header(data, options)):
        header, *data = data
    else:
        header = _commented_header(rows, data, width, options)
    names = [] if header is None else [cell.strip() for cell in header.cells]
    if names and _lacks_name_of_labels(names, data):
        names.insert(0, "")
        units = units and Row(units.line, ["", *units.cells])
    titles = [row.line for row in above]
    if units is None:
        return Header(names, data, titles)
    pairs = itertools.zip_longest(names, units.cells[: len(names)], fillvalue="")
    return Header([_with_unit(*pair) for pair in pairs], data, titles, names)


def _known_header(rows: list[Row], options: ReadOptions) -> Header:
    """The row that `is_header` knows, or else the first full one, with any row of units below."""
    assert options.is_header is not None
    if options.header is False:
        return Header([], [row for row in rows if not row.is_comment], [])
    width = max((len(row.filled) for row in rows), default=0)
    full = (k for k, row in enumerate(rows) if 2 * len(row.filled) > width and not row.is_comment)
    known = next((k for k, row in enumerate(rows) if options.is_header(row.cells)), None)
    if (start := next(full, None) if known is None else known) is None:
        return Header([], [], [])
    names, data = [cell.strip() for cell in rows[start].cells], rows[start + 1 :]
    titles = [row.line for row in rows[:start] if not row.is_comment]
    if not options.header and data and _holds_data(rows[start], data[0]):
        return Header([], rows[start:], titles)
    if (
        data
        and not any(re.search(r"\d", cell) for cell in data[0].cells)
        and any(
            _UNIT.fullmatch(folded(cell)) or _UNIT_IN_WORDS.search(cell) for cell in data[0].filled
        )
    ):
        units = [
            cell if _UNIT.fullmatch(folded(cell)) or _UNIT_IN_WORDS.search(cell) else ""
            for cell in data[0].cells
        ]
        pairs = itertools.zip_longest(names, units[: len(names)], fillvalue="")
        return Header([_with_unit(*pair) for pair in pairs], data[1:], titles, names)
    if _lacks_name_of_labels(names, data):
        names.insert(0, "")
    return Header(names, data, titles)


def numeric_cells(row: Row) -> list[int]:
    """The columns whose cells start like a number."""
    return [k for k, cell in enumerate(row.cells) if re.match(r"\s*[-+−]?\.?\d", cell)]


def _holds_data(row: Row, following: Row) -> bool:
    """Whether a row has numbers where the next has, and they do not just count the columns."""
    numeric = numeric_cells(row)
    counts = is_count([row.cells[k] for k in numeric], (0, 1))
    return len(numeric) > 1 and not counts and numeric[:2] == numeric_cells(following)[:2]


def _with_unit(name: str, unit: str) -> str:
    is_said = unit.strip(" ()[]").casefold() in re.split(r"[\W_]+", name.casefold())
    return name if is_said else f"{name} {unit.strip()}".strip()


def _first_data_row(rows: list[Row], missing: Missing, options: ReadOptions) -> int:
    if options.column is not None and options.header is not False:
        for index, row in enumerate(rows):
            if not options.column.isdigit() and folded(options.column) in map(folded, row.cells):
                return index + 1 + any(map(_is_row_of_units, rows[index + 1 : index + 2]))

    def is_data(row: Row) -> bool:
        cells = row.filled[1:] if len(row.filled) > 1 else row.filled
        numbers = sum(is_number(cell) or cell in missing for cell in cells)
        # The same word in every column is a mark for "no signal", not a header.
        words = [cell.lower() for cell in cells if not is_number(cell)]
        repeated = len(words) > 1 and len(set(words)) == 1 and not options.header
        marked = repeated and not re.search("db|dist|gain", words[0])
        return is_number(row.filled[0]) or 2 * numbers >= len(cells) or marked

    kinds = [is_data(row) for row in rows]
    start = kinds.index(True) if True in kinds else len(rows)
    # Pairs such as "Frequency, 3.5" may stand above a header that is wider.
    for index in range(start, len(rows)):
        if not kinds[index] and len(rows[index].filled) > 2:
            return index + 1
        if len(rows[index].filled) > 2 or is_number(rows[index].filled[0]):
            break
    return start


def _is_row_of_units(row: Row) -> bool:
    return all(_UNIT.fullmatch(folded(cell)) for cell in row.cells)


def _names_columns(row: Row, data: list[Row], options: ReadOptions) -> bool:
    """Whether a row of text is a header, rather than a title."""
    used = max((_used_width(row.cells) for row in data), default=0)
    if len(row.filled) == 1 and row.cells[0].strip():
        return used <= 1
    # A few long lines are faults of their own, which must not hide the header.
    fitting = sum(_used_width(other.cells) == _used_width(row.cells) for other in data)
    is_usual = not options.ragged and 2 * fitting > len(data)
    return is_usual or len(row.cells) >= used or _lacks_name_of_labels(row.cells, data)


def _used_width(cells: list[str]) -> int:
    return max((i + 1 for i, cell in enumerate(cells) if cell.strip()), default=0)


def _lacks_name_of_labels(names: list[str], data: list[Row]) -> bool:
    """R writes no name above its column of row names."""
    first = [row.cells[0] for row in data]
    one_short = bool(data) and all(_used_width(row.cells) == len(names) + 1 for row in data)
    return one_short and (is_count(first, (0, 1)) or not any(map(is_number, first)))


def _is_numbered_header(data: list[Row], options: ReadOptions) -> bool:
    """Whether the first row is pandas' 0, 1, 2 or the like. Raises where that is in doubt."""
    line, cells = data[0].line, data[0].cells[: _used_width(data[0].cells)]
    rest = [row.cells for row in data[1:]]
    corner = not is_number(cells[0])
    numbers = cells[corner:]
    if not rest or not is_count(numbers, (0, 1) if len(numbers) > 1 else (0,)):
        return False
    first_column = [row[0] for row in rest]
    has_labels = not cells[0].strip() and not any(map(is_number, first_column))
    has_index = corner and is_count(first_column, (0, 1))
    if has_index or has_labels or options.values in ("path-loss-db", "power-dbm"):
        return True
    whole = all(cell.strip().isdigit() for row in rest for cell in row[corner:] if cell.strip())
    if whole and is_count(numbers, (1,)):
        return False
    raise ValueError(
        f"line {line} counts up from {shown(numbers[0].strip())}, so it may name the columns or "
        "hold data. Say which with --header or --no-header"
    )


def _commented_header(
    rows: list[Row], data: list[Row], width: int, options: ReadOptions
) -> Row | None:
    """The last comment above the data, if it has a name for each column, and is no sentence."""
    comments = [row for row in rows if row.is_comment and data and row.line < data[0].line]
    if not comments:
        return None
    line, (first, *rest) = comments[-1]
    cells = [
        re.sub(r"^<(.*)>$", r"\1", name.strip()) for name in (first.strip().lstrip("#%/"), *rest)
    ]
    if not cells[0] and (len(cells) != width or not _starts_with_labels(data)):
        cells = cells[1:]  # The mark stands alone, and not above a column.
    if len(cells) != width or any(map(is_number, cells)):
        return None
    if folded(options.column or "?") in map(folded, cells):
        return Row(line, cells)
    is_prose = any(_PROSE.fullmatch(cell.casefold()) for cell in cells)
    named = options.column is not None or len(Row(line, cells).filled) > 1
    return Row(line, cells) if named and not is_prose else None


def _starts_with_labels(data: list[Row]) -> bool:
    first = [row.cells[0] for row in data]
    return is_count(first, None if len(first) > 2 else (0, 1)) or not any(map(is_number, first))
