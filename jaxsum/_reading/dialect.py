"""A text file's encoding and delimiter."""

import codecs
import csv
import functools
import itertools
import re
from collections.abc import Iterator, Sequence

from jaxsum._reading import limits
from jaxsum._reading.inputs import Input
from jaxsum._reading.numerals import is_number
from jaxsum._reading.options import ReadOptions
from jaxsum._reading.table import Row, folded, shown

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = [*(f"cp{n}" for n in range(1250, 1259)), "cp932", "cp949", "gb18030", "cp950"]
_STARTS_WITH_NUMBER = re.compile(r"\s*[-−+]?\d")
_WORD = re.compile(r'"([^"]*)"|(\S+(?: [(\[]\w+[)\]])?)')  # "PL (dB)" is one name.


def marked_encoding(content: Input) -> str | None:
    """The Unicode encoding that a file shows, or None for a legacy code page."""
    with content.open("rb") as file:
        head = file.read(4096)
        for mark, encoding in _MARKS.items():
            if head.startswith(mark):
                return encoding
        for encoding, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
            mostly_ascii = 2 * high_bytes.count(0) > len(high_bytes)
            if mostly_ascii and "\0" not in head.decode(encoding, "ignore"):
                return encoding
        if b"\0" in head:
            raise ValueError("this is neither text nor .npy, .npz, .parquet, .xlsx or .mat")
        file.seek(0)
        pieces = iter(functools.partial(file.read, 1 << 18), b"")
        try:
            for _ in codecs.iterdecode(itertools.dropwhile(bytes.isascii, pieces), "utf-8"):
                pass
        except UnicodeDecodeError:
            return None
    return "utf-8"


def likely_code_page(content: Input) -> str:
    """A guess, which can change only names and labels: digits are the same in all of them."""
    import charset_normalizer

    sample = bytearray()
    with content.open("rb") as file:
        while len(sample) < 1 << 16 and (line := file.readline(limits.LINE_CHARACTERS)):
            sample += b"" if line.isascii() else line
    # A few accents among ASCII letters give statistics nothing to go on, and are mostly Western.
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", sample):
        return "cp1252"
    best = charset_normalizer.from_bytes(bytes(sample), cp_isolation=_CODE_PAGES).best()
    return "latin-1" if best is None else best.encoding


def split_rows(lines: Sequence[str], delimiter: str, first_line: int = 1) -> Iterator[Row]:
    """The rows of `lines` that are not blank. A space as `delimiter` means any run of blanks."""
    # A comment may hold a lone quotation mark.
    tidy = (
        line.replace('"', "") if line.startswith("#") and line.count('"') % 2 else line
        for line in lines
    )
    reader = csv.reader((line + "\n" for line in tidy), delimiter=delimiter, skipinitialspace=True)
    if delimiter == " ":
        rows = (
            Row(i, [quoted or bare for quoted, bare in _WORD.findall(line)])
            for i, line in enumerate(lines, first_line)
        )
        yield from (row for row in rows if row.filled)
        return
    while (start := reader.line_num) < len(lines):
        try:
            row = Row(first_line + start, next(reader))
        except csv.Error:
            raise ValueError(
                f"line {first_line + start} has a cell past the limit of "
                f"{csv.field_size_limit():,} characters. Is a quotation mark left open?"
            ) from None
        if reader.line_num > start + 1:
            _check_quotes_close(lines[start : reader.line_num], delimiter, row.line)
        if row.filled:
            yield row


def _check_quotes_close(lines: Sequence[str], delimiter: str, line: int) -> None:
    """A quotation mark left open would swallow the rows after it."""
    try:
        list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error:
        raise ValueError(f"line {line} opens a quotation mark that it does not close") from None


def find_delimiter(lines: Sequence[str], options: ReadOptions) -> str:
    """The delimiter under which the most rows have the most numbers."""
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0]):  # Excel's own first line.
        return declared[1]
    body = [line for line in lines if line.strip() and not line.lstrip().startswith(("#", "%"))]
    last = [re.sub(r'"[^"]*"', "0", line).strip(" ") for line in body[len(body) // 2 :][-50:]]
    for delimiter in "\t;|":
        if 2 * sum(delimiter in line for line in last) > len(last):
            mixed = any(_is_spaced_numbers(cell) for line in last for cell in line.split(delimiter))
            return " " if delimiter == "\t" and mixed else delimiter
    if options.decimal == "," and not any('"' in line for line in body):
        return " " if any(map(_is_spaced_numbers, last)) else ";"
    if 2 * sum("," in line for line in last) <= len(last):
        spaced = any(len(line.split()) > 1 and any(map(is_number, line.split())) for line in last)
        return " " if spaced else ","
    if all(map(_is_spaced_numbers, last)):
        return " "
    return ";" if _is_one_column_with_commas(body, options) else ","


def _is_spaced_numbers(text: str) -> bool:
    words = text.split()
    return len(words) > 1 and all(is_number(word) and word.strip(",") == word for word in words)


def _is_one_column_with_commas(lines: Sequence[str], options: ReadOptions) -> bool:
    """Whether rows such as 101,5 are one number each. Raises where they may as well be two."""
    numeric = [line.strip() for line in lines if _STARTS_WITH_NUMBER.match(line)]
    words = [line.strip() for line in lines if not _STARTS_WITH_NUMBER.match(line)]
    pairs = [line.split(",") for line in numeric if re.fullmatch(r"[-−+]?\d+,\d+", line)]
    if not pairs or not all(re.fullmatch(r"[-−+]?\d+(,\d+)?", line) for line in numeric):
        return False
    if any("," in line for line in words):
        return False
    if options.column is not None and folded(options.column) in map(folded, words):
        return True
    unlike = all(len(whole) > len(part) for whole, part in pairs)
    if unlike or len(pairs) < len(numeric) or any(re.match(r"0\d", part) for _, part in pairs):
        raise ValueError(
            f"{shown(','.join(pairs[0]))} may be two numbers, or one with a decimal comma. "
            "Pass --delimiter , for two, or --decimal , for one"
        )
    return False
