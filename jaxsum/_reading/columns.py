"""What counts as a user: on evidence, and never by default where the evidence conflicts.

1. A column is labels if it holds text, or stands first under a name for labels. Such a name over
   numbers like the users' own is a conflict.
2. Any other column is a user, unless it counts like an index, is named for something else or
   unlike the rest, or lies on another scale. A name shared with other columns outweighs those.
3. A row is data, unless a cell of text calls it a summary.
4. A value is a user's, unless it is an extreme that is repeated far from the rest.

Each conflict is an error that names the flag which settles it. `header.py` decides what stands
above the data: a comment is a header only if it fits the columns.
"""

import collections
import fnmatch
import itertools
import re
from collections.abc import Sequence

import numpy as np
import pyarrow.compute as pc

from jaxsum._model.choices import MAX_USERS
from jaxsum._reading.numerals import Missing, is_count, is_number, number
from jaxsum._reading.options import ReadOptions
from jaxsum._reading.table import Block, Selection, Table, folded, listed, shown

USERS_ADVICE = (
    "Name the users with --user-columns {} (or 'all'), and any labels with --label-column. "
    "If each row is one user, pass --column NAME"
)
_MOST_REMARKS = 3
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


def select_columns(table: Table, options: ReadOptions, advice: str = USERS_ADVICE) -> Selection:
    """The columns to read. An error gives the `advice`, with the columns that are beyond doubt."""
    if options.column is not None:
        return _one_column(table, options)
    missing, label = Missing(options.missing), trusted_labels(table, options)
    texts = text_columns(table, missing)
    if options.user_columns is None:
        users = [k for k in range(len(table.names)) if k != label and k not in texts]
        _check_count(table, len(users))
        doubts = _doubts(table, users, missing)
        if 0 in texts and label != 0 and may_be_a_user(table, 0, users, missing):
            doubts[0] = "is named like labels, but holds numbers like the other columns"
        if doubts:
            rest = [k + 1 for k in users if k not in doubts]
            is_span = rest and rest[-1] - rest[0] + 1 == len(rest)
            advice = advice.format(f"{rest[0]}:{rest[-1]}" if is_span else "NAME,NAME")
            raise table.fault(f"it {doubts[min(doubts)]}. {advice}", column=min(doubts))
    else:
        users = named_columns(table, options.user_columns, label)
        _check_count(table, len(users))
        texts = [k for k in texts if k not in users]
    if label is None and texts:
        label = texts[0]
    if label is not None:
        table.notes.append(f"took {table.heading(label)} as labels")
    table.notes += [f"left out {table.heading(k)}, which is text" for k in texts if k != label]
    return Selection(tuple(users), label)


def trusted_labels(table: Table, options: ReadOptions) -> int | None:
    """The column that `--label-column` names."""
    wanted = options.label_column
    return None if wanted is None else find_column(table, wanted, "--label-column")


def _one_column(table: Table, options: ReadOptions) -> Selection:
    """The column that `--column` names, with that of `--group-by` as its labels."""
    column, groups = find_column(table, options.column or "", "--column"), None
    if options.group_by is not None:
        if (groups := find_column(table, options.group_by, "--group-by")) == column:
            raise table.fault("--group-by and --column name the same column", column=column)
    elif (likely := likely_groups(table, column)) is not None:
        table.notes.append(
            f"if the rows that share {shown(likely)} form a scenario, pass --group-by"
        )
    wordy = [
        k
        for k in range(len(table.names))
        if any(row[k].strip() and not is_number(row[k]) for row in table.sample)
        or (k == 0 and table.may_hide_words)
    ]
    remarks = [k for k in wordy if k not in (column, groups) and k < max(column, 2)]
    return Selection((column,), groups, tuple(remarks[:_MOST_REMARKS]))


def find_column(table: Table, wanted: str, flag: str) -> int:
    """A column by its name, or else by its number from 1."""
    matches: list[int] = []
    for names in (table.names, table.aliases):
        matches = matches or [k for k, name in enumerate(names) if folded(name) == folded(wanted)]
    if len(matches) == 1:
        return matches[0]
    if wanted.isdecimal() and 1 <= int(wanted) <= len(table.names):
        return int(wanted) - 1
    known = f"one of {listed(table.aliases or table.names)}, or " if any(table.names) else ""
    raise table.fault(
        f"{len(matches) or 'no'} columns are named {shown(wanted)}. "
        f"Give {flag} {known}a number from 1 to {len(table.names)}"
    )


def named_columns(
    table: Table, patterns: Sequence[str], label: int | None = None, flag: str = "--user-columns"
) -> list[int]:
    """The columns that names, patterns, numbers or spans pick, but for the `label`."""
    users: list[int] = []
    for pattern in patterns:
        if pattern == "all":
            users += range(len(table.names))
        elif span := re.fullmatch(r"(\d+):(\d+)", pattern):
            if not 1 <= int(span[1]) <= int(span[2]) <= len(table.names):
                raise table.fault(f"{flag} {pattern} is not within 1:{len(table.names)}")
            users += range(int(span[1]) - 1, int(span[2]))
        else:
            glob = folded(pattern).replace("[", "[[]")
            like = [
                k for k, name in enumerate(table.names) if fnmatch.fnmatchcase(folded(name), glob)
            ]
            users += like or [find_column(table, pattern, flag)]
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
        elsewhere = {cell.strip() for row in table.sample for cell in row[:k] + row[k + 1 :]}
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
    margin = 0.25 * abs(np.median(others))
    return not is_series and bool(others.min() - margin <= np.median(own) <= others.max() + margin)


def _doubts(table: Table, users: list[int], missing: Missing) -> dict[int, str]:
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
    return next(
        (i for i, pattern in enumerate(_QUANTITIES) if re.search(pattern, _words(name))), None
    )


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
        runs = 1 + sum(cell != following for cell, following in itertools.pairwise(cells))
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
