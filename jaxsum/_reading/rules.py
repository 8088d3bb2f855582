"""What counts as a user: on evidence, and never by default where the evidence conflicts.

1. A column is labels if it holds text, or stands first under a name for labels. Such a name over
   numbers like the users' own is a conflict.
2. Any other column is a user, unless it counts like an index, is named for something else or
   unlike the rest, or lies on another scale. A name shared with other columns outweighs those.
3. A row is data, unless a cell of text calls it a summary.
4. A value is a user's, unless it is an extreme that is repeated far from the rest (`marks.py`).

Each conflict is an error that names the flag which settles it. `header.py` decides what stands
above the data: a comment is a header only if it fits the columns.
"""

import collections
import itertools
import re

import numpy as np
import pyarrow.compute as pc

from jaxsum._model.choices import MAX_USERS
from jaxsum._reading.numerals import Missing, is_count, is_number, number
from jaxsum._reading.table import Block, Selection, Table, folded, shown

_GROUPS = "scenario|drop|sample|snapshot|run|trial|cell|site|case"
_NUMBERING = r"[_.-]?(index|idx|id|no|nr|number|name|label)?\.?"
_LABELS = re.compile(
    rf"|#|unnamed:\d+|({_GROUPS}|row)?{_NUMBERING}|time(stamp)?|date|step|frame|slot"
)
_REMARKS = re.compile("(comment|note|remark)s?")
_SUMMARIES = (
    r"^((grand|sub|overall) ?)?(totals?|sum|mean|average|avg|median|min(imum)?|max(imum)?"
    r"|std?\.? ?(dev)?|standard deviation|variance|summe|gesamt|mittelwert|moyenne)( value)?[.:]?$"
)
_OTHER_THINGS = re.compile(
    r"\b(x|y|z|lat|latitude|lon|lng|long|longitude|easting|northing|coord\w*|pos\w*|alt|altitude"
    r"|height|azimuth|angle|index|idx|id|scenario|drop|time\w*|date|freq\w*|fc|snr|seed|los|num"
    r"|comments?|notes?|mean|average|total|unnamed|rsrq|sinr|cqi|mcs|pci|[en]r?arfcn|speed)\b"
)
_QUANTITIES = (r"dist|range", r"loss|\bpl\b|atten", r"\bgain", r"rsrp", r"rssi", r"\bp?tx\b")


def _family(name: str) -> str:
    """What user_1 and User 2 have in common."""
    return re.sub(r"[\W_]+", "", re.sub(r"\d+", "0", name.casefold()))


def _words(name: str) -> str:
    return re.sub(r"[\W_\d]+", " ", re.sub(r"([a-z])([A-Z])", r"\1 \2", name).casefold())


def _numbers(table: Table, columns: list[int], missing: Missing) -> np.ndarray:
    """The finite ones in the sample."""
    cells = (row[k] for row in table.sample for k in columns if row[k] not in missing)
    values = np.array([number(cell, table.decimal) for cell in cells], float)
    return values[np.isfinite(values)]


def text_columns(table: Table, missing: Missing) -> list[int]:
    """The columns of labels or remarks. Past the first, only a named one can be."""
    families = collections.Counter(map(_family, table.names))

    def holds_text(k: int, name: str) -> bool:
        if k < table.indices:
            return True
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


def may_be_a_user(table: Table, labels: int, users: list[int], missing: Missing) -> bool:
    """Whether labels are measurements that fall among the users', and no even series of times."""
    own, others = _numbers(table, [labels], missing), _numbers(table, users[:50], missing)
    if labels < table.indices or not own.size or not others.size or not (own % 1).any():
        return False
    is_series = len(own) > 2 and (np.diff(own) > 0).all()
    room = 0.25 * abs(np.median(others))
    return not is_series and bool(others.min() - room <= np.median(own) <= others.max() + room)


def doubts(table: Table, users: list[int], missing: Missing) -> dict[int, str]:
    """What speaks against each of these columns, where anything does."""
    families = collections.Counter(_family(table.names[k]) for k in users)
    family, members = families.most_common(1)[0]
    counting = {k for k in users if _is_index([row[k] for row in table.sample])}
    quantities = {_quantity(table.names[k]) for k in users}
    found = {}
    for k in users:
        name = table.names[k]
        among_its_kind = members > 1 and _family(name) == family
        if name and among_its_kind:
            continue
        if k in counting and len(counting) < len(users):
            found[k] = "counts up like an index"
        elif _OTHER_THINGS.search(_words(name)):
            found[k] = "is named like something other than a user"
        elif not among_its_kind and (members > 1 or len(quantities) > 1):
            found[k] = "is named unlike the other columns"
        elif len(users) <= 16 and _is_on_another_scale(table, k, users, missing):
            found[k] = "lies on another scale than the other columns"
    return found


def _quantity(name: str) -> int | None:
    return next((i for i, x in enumerate(_QUANTITIES) if re.search(x, _words(name))), None)


def _is_index(cells: list[str]) -> bool:
    """Counting up, perhaps with each number repeated, or from the start again in each group."""
    from_zero = len(cells) >= 2 and is_count(cells, (0,))
    if from_zero or (len(cells) >= 3 and is_count(cells, None if len(cells) > 4 else (1,))):
        return True
    if len(cells) < 4 or not all(cell.strip().isdecimal() for cell in cells):
        return False
    values = np.array(cells, float)
    steps = np.diff(values)
    is_orderly = np.isin(steps, (0, 1)).all() or ((steps == 1) | (values[1:] == values[0])).all()
    return bool(values[0] <= 1 and is_orderly and (steps == 1).any())


def _is_on_another_scale(table: Table, column: int, users: list[int], missing: Missing) -> bool:
    """Whole numbers far from fractions, or under a name of its own, a few dB beside real losses."""
    own = abs(_numbers(table, [column], missing))
    others = abs(_numbers(table, [k for k in users if k != column], missing))
    own, others = own[own > 0], others[others > 0]
    if len(own) < 3 or not others.size or own.min() == own.max():
        return False
    is_apart = 3 * own.max() < others.min() or own.min() > 3 * others.max()
    is_small = bool(table.names[column]) and own.max() < 30 and 60 < others.min() < 200
    return bool(is_small or (is_apart and not (own % 1).any() and (others % 1 > 0).mean() > 0.5))


def likely_groups(table: Table, column: int) -> str | None:
    """The name or number of a column that seems to say which rows belong together."""
    for k, name in enumerate(table.aliases or table.names):
        cells = [row[k].strip() for row in table.sample]
        runs = 1 + sum(x != y for x, y in itertools.pairwise(cells))
        is_named = name and re.fullmatch(f"({_GROUPS}){_NUMBERING}", folded(name))
        in_runs = 1 < runs == len(set(cells)) <= len(cells) / 2 and (k == 0 or not name)
        if k != column and len(set(cells)) < len(cells) and (is_named or in_runs):
            return name or str(k + 1)
    return None


def check_no_summary(table: Table, block: Block, selection: Selection, trusted: int | None) -> None:
    """Raise for a spreadsheet's row of totals or means. The `trusted` column may say anything."""
    for column, texts in zip(selection.texts, block.texts, strict=True):
        if column != trusted and len(texts):
            is_summary = pc.match_substring_regex(texts, _SUMMARIES, ignore_case=True)
            if (row := pc.index(is_summary, True).as_py()) >= 0:
                raise table.fault(
                    f"{shown(texts[row].as_py())} looks like a summary of the other rows. "
                    f"Delete it, or pass --label-column {column + 1} if it is data",
                    block.lines[row],
                )
