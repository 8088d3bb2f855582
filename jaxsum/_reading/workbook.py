"""Excel workbooks."""

import itertools
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

from jaxsum._backend.extras import require
from jaxsum._model.choices import MAX_USERS
from jaxsum._reading import limits
from jaxsum._reading.options import ReadOptions
from jaxsum._reading.table import SAMPLE_ROWS, Block, Row, Selection, pick_dataset
from jaxsum._reading.text_table import CellTable

_ERROR = re.compile(
    rb'<c r="([A-Z]+)(\d+)"[^>]* t="e"[^>]*>(?:<f[^>]*>[^<]*</f>|<f[^>]*/>)?<v>([^<]*)'
)
_UNCALCULATED = re.compile(
    rb'<c r="([A-Z]+)(\d+)"(?![^>]*t="str")[^>]*>'
    rb"<f\b([^>]*?)(?:/>|>([^<]*)</f>)(?:<v ?/>|<v></v>)?</c>"
)
_SPILL = re.compile(
    rb't="array"[^>]*? ref="\w+:([A-Z]+)(\d+)"|ref="\w+:([A-Z]+)(\d+)"[^>]*t="array"'
)


class WorkbookTable(CellTable):
    """One sheet of an .xlsx file."""

    def __init__(self, path: Path, source: str, options: ReadOptions) -> None:
        options.refuse(["delimiter", "encoding", "ragged"], "to a workbook")
        calamine = require("python_calamine", "files", "reading .xlsx")
        with zipfile.ZipFile(path) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
            if unpacked > limits.WORKBOOK_BYTES:
                raise ValueError(
                    f"{source}: it unpacks to {unpacked >> 20:,} MiB, past the limit of "
                    f"{limits.WORKBOOK_BYTES >> 20} MiB. Save the sheet as CSV"
                )
            sheets = {name: archive.read(member) for name, member in _sheet_members(archive)}
        used = [name for name, xml in sheets.items() if re.search(rb"<(\w+:)?(v|is|f)>", xml)]
        name = pick_dataset(source, used, options.dataset, "sheet")
        source = f"{source}, sheet {name!r}"
        _check_extent(source, sheets[name])
        self._unreadable = _unreadable_cells(sheets[name])
        with path.open("rb") as file:
            sheet = calamine.CalamineWorkbook.from_filelike(file).get_sheet_by_name(name)
        self._cells = sheet.to_python(skip_empty_area=False)
        self._cells += [[]] * (max(self._unreadable, default=0) - len(self._cells))
        self._margin = 0
        first = list(itertools.islice(self._rows(), SAMPLE_ROWS))
        # A table need not start in column A.
        self._margin = min((_leading_blanks(row) for row in first), default=0)
        super().__init__(source, list(itertools.islice(self._rows(), SAMPLE_ROWS)), options)
        self.find_decimal(usual=".")

    def _rows(self) -> Iterator[Row]:
        mark = getattr(self, "decimal", ".")
        for line, values in enumerate(self._cells, 1):
            cells = [_as_text(value, mark) for value in values]
            for column, text in self._unreadable.get(line, {}).items():
                cells += [""] * (column + 1 - len(cells))
                cells[column] = text
            if (row := Row(line, cells[self._margin :])).filled:
                yield row

    def text_rows(self) -> Iterator[Row]:
        return self.without_comments(row for row in self._rows() if row.line >= self.first_line)

    def blocks(self, selection: Selection) -> Iterator[Block]:
        rows = (row for row in self._rows() if row.line >= self.first_line)
        while some := list(itertools.islice(rows, 4096)):
            yield self.parse(some, selection)


def _as_text(value: object, decimal: str) -> str:
    if isinstance(value, float):
        return repr(value).removesuffix(".0").replace(".", decimal)
    return str(value)


def _leading_blanks(row: Row) -> int:
    return next(i for i, cell in enumerate(row.cells) if cell.strip())


def _sheet_members(archive: zipfile.ZipFile) -> Iterator[tuple[str, str]]:
    """Each sheet's name, and its file in the archive."""
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {link.attrib["Id"]: link.attrib["Target"] for link in links}
    for sheet in ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet"):
        target = next(targets[link] for key, link in sheet.attrib.items() if key.endswith("}id"))
        yield sheet.attrib["name"], target[1:] if target.startswith("/") else f"xl/{target}"


def _column_index(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(reversed(letters))) - 1


def _check_extent(source: str, xml: bytes) -> None:
    """Calamine fills the whole rectangle, so one far-off cell could take all the memory."""
    places = re.finditer(rb'\br="([A-Z]+)(\d+)"[^>/]*>', xml)
    letters, rows = set(), 0
    for place in places:
        letters.add(place[1])
        rows = max(rows, int(place[2]))
    columns = 1 + max(map(_column_index, letters), default=0)
    if rows * columns > limits.WORKBOOK_CELLS:
        raise ValueError(
            f"{source}: it spans {rows:,} rows and {columns:,} columns, past the limit of "
            f"{limits.WORKBOOK_CELLS:,} cells. Delete stray cells, or save the sheet as CSV"
        )


def _unreadable_cells(xml: bytes) -> dict[int, dict[int, str]]:
    """Errors and formulas without a value, which Calamine would pass off as empty cells."""
    found: dict[int, dict[int, str]] = {}
    for letters, row, text in _ERROR.findall(xml):
        found.setdefault(int(row), {})[_column_index(letters)] = text.decode()
    for letters, row, attributes, text in _UNCALCULATED.findall(xml):
        # An array formula stands in its first cell alone, and fills a whole range.
        spill = _SPILL.search(attributes)
        last_letters, last_row = filter(None, spill.groups()) if spill else (letters, row)
        columns = range(_column_index(letters), min(_column_index(last_letters), MAX_USERS) + 1)
        for line in range(int(row), min(int(last_row), int(row) + SAMPLE_ROWS) + 1):
            found.setdefault(line, {}).update(dict.fromkeys(columns, "=" + text.decode()))
    return found
