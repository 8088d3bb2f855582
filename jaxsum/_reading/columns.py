"""Which columns are users, which is the labels, and which must be asked about."""

import collections
import fnmatch
import re

import pyarrow.compute as pc

from jaxsum._model.choices import MAX_USERS
from jaxsum._reading.numerals import Missing, is_count, is_number
from jaxsum._reading.options import ReadOptions
from jaxsum._reading.table import Block, Selection, Table, folded, listed, shown

_LABELS = re.compile(
    r"|#|unnamed:\d+|(scenario|drop|row|sample|snapshot|run|trial|cell|site|case)?"
    r"[_.-]?(index|idx|id|no|nr|number|name|label)?\.?|time(stamp)?|date|step|frame|slot"
)
_REMARKS = re.compile("(comment|note|remark)s?")
_TOTALS = "^(grand )?(totals?|sum|mean|average):?$"
_OTHER_THINGS = re.compile(
    r"\b(x|y|z|lat|latitude|lon|lng|long|longitude|easting|northing|coord\w*|pos\w*|alt|altitude"
    r"|height|azimuth|angle|index|idx|id|scenario|drop|time\w*|date|freq\w*|fc|snr|seed|los|num"
    r"|comments?|notes?|mean|average|total|unnamed)\b"
)


def select_columns(table: Table, options: ReadOptions) -> Selection:
    """The columns to read."""
    if options.column is not None:
        return Selection((_find(table, options.column, "--column"),))
    label = None
    if options.label_column is not None:
        label = _find(table, options.label_column, "--label-column")
    if options.user_columns is None:
        texts = _text_columns(table, Missing(options.missing))
        users = [k for k in range(len(table.names)) if k != label and k not in texts]
        _check_count(table, len(users))
        _check_all_are_users(table, users)
    else:
        users = _named_users(table, options.user_columns, label)
        _check_count(table, len(users))
        texts = [k for k in _text_columns(table, Missing(options.missing)) if k not in users]
    if label is None and texts:
        label = texts[0]
    if label is not None:
        table.notes.append(f"took {table.heading(label)} as labels")
    table.notes += [f"left out {table.heading(k)}, which is text" for k in texts if k != label]
    return Selection(tuple(users), label)


def _find(table: Table, wanted: str, flag: str) -> int:
    """A column by its name, or else by its number from 1."""
    matches = [k for k, name in enumerate(table.names) if folded(name) == folded(wanted)]
    if len(matches) == 1:
        return matches[0]
    if wanted.isdecimal() and 1 <= int(wanted) <= len(table.names):
        return int(wanted) - 1
    known = f"one of {listed(table.names)}, or " if any(table.names) else ""
    raise table.fault(
        f"{len(matches) or 'no'} columns are named {shown(wanted)}. "
        f"Give {flag} {known}a number from 1 to {len(table.names)}"
    )


def _named_users(table: Table, patterns: tuple[str, ...], label: int | None) -> list[int]:
    users: list[int] = []
    for pattern in patterns:
        if pattern == "all":
            users += range(len(table.names))
        elif span := re.fullmatch(r"(\d+):(\d+)", pattern):
            if not 1 <= int(span[1]) <= int(span[2]) <= len(table.names):
                raise table.fault(f"--user-columns {pattern} is not within 1:{len(table.names)}")
            users += range(int(span[1]) - 1, int(span[2]))
        else:
            glob = folded(pattern).replace("[", "[[]")
            like = [k for k, x in enumerate(table.names) if fnmatch.fnmatchcase(folded(x), glob)]
            users += like or [_find(table, pattern, "--user-columns")]
    return [k for k in dict.fromkeys(users) if k != label]


def _check_count(table: Table, users: int) -> None:
    if not users:
        raise table.fault("found no column of numbers. See --delimiter and --user-columns")
    if users > MAX_USERS:
        raise table.fault(
            f"a row has {users:,} users, past the limit of {MAX_USERS:,}. "
            "A row is one scenario: is the table transposed?"
        )


def _family(name: str) -> str:
    """What user_1 and User 2 have in common."""
    return re.sub(r"[\W_]+", "", re.sub(r"\d+", "0", name.casefold()))


def _text_columns(table: Table, missing: Missing) -> list[int]:
    """The columns of labels or remarks. Past the first, only a named one can be."""
    families = collections.Counter(map(_family, table.names))

    def holds_text(k: int, name: str) -> bool:
        if (name and families[_family(name)] > 1) or (k > 0 and not name):
            return False
        if k == 0 and any(table.names[1:]) and _LABELS.fullmatch(folded(name)):
            return True
        cells = [row[k].strip() for row in table.sample if row[k].strip() and row[k] not in missing]
        words = {cell for cell in cells if not is_number(cell)}
        if not words:
            return not cells and _REMARKS.fullmatch(folded(name)) is not None
        # A word that stands among the numbers too marks an absent user.
        elsewhere = {x.strip() for row in table.sample for x in row[:k] + row[k + 1 :]}
        mostly = not any(map(is_number, cells)) or (k == 0 and 2 * len(words) > len(cells))
        return mostly and not words & elsewhere

    if not 1 < len(table.names) <= 2 * MAX_USERS:
        return []
    return [k for k, name in enumerate(table.names) if holds_text(k, name)]


def check_no_totals(table: Table, block: Block, column: int | None) -> None:
    """Raise for a spreadsheet's row of totals, which is no scenario."""
    if block.labels is not None and len(block.labels):
        is_total = pc.match_substring_regex(block.labels, _TOTALS, ignore_case=True)
        if (row := pc.index(is_total, True).as_py()) >= 0:
            raise table.fault(
                f"{shown(block.labels[row].as_py())} looks like a summary of the other rows. "
                f"Delete it, or pass --label-column {(column or 0) + 1} if it is a scenario",
                block.lines[row],
            )


def _check_all_are_users(table: Table, users: list[int]) -> None:
    families = collections.Counter(_family(table.names[k]) for k in users)
    family, members = families.most_common(1)[0]
    counting = {k for k in users if _is_index([row[k] for row in table.sample])}
    doubts = {}
    for k in users:
        name = table.names[k]
        words = re.sub(r"[\W_\d]+", " ", re.sub(r"([a-z])([A-Z])", r"\1 \2", name).casefold())
        among_its_kind = members > 1 and _family(name) == family
        if k in counting and len(counting) < len(users) and not (name and among_its_kind):
            doubts[k] = "counts up like an index"
        elif not among_its_kind and _OTHER_THINGS.search(words):
            doubts[k] = "is named like something other than a user"
        elif not among_its_kind and (members > 1 or _mixes_quantities(table, users)):
            doubts[k] = "is named unlike the other columns"
    if doubts:
        rest = [k + 1 for k in users if k not in doubts]
        whole = rest and rest[-1] - rest[0] + 1 == len(rest)
        example = f"{rest[0]}:{rest[-1]}" if whole else "NAME,NAME"
        first = min(doubts)
        raise table.fault(
            f"it {doubts[first]}. Name the users with --user-columns {example} (or 'all'), and "
            "any labels with --label-column. If each row is one user, pass --column NAME",
            column=first,
        )


def _is_index(cells: list[str]) -> bool:
    from_zero = len(cells) >= 2 and is_count(cells, (0,))
    return from_zero or (len(cells) >= 3 and is_count(cells, None if len(cells) > 4 else (1,)))


def _mixes_quantities(table: Table, users: list[int]) -> bool:
    """Whether some names speak of a distance and others do not, as in a row for each user."""
    return len({bool(re.search("dist|range", table.names[k].lower())) for k in users}) > 1
