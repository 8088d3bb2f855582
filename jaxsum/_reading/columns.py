"""Which columns to read, by the flags and by `rules.py`."""

import fnmatch
import re

from jaxsum._model.choices import MAX_USERS
from jaxsum._reading import rules
from jaxsum._reading.numerals import Missing, is_number
from jaxsum._reading.options import ReadOptions
from jaxsum._reading.table import Selection, Table, folded, listed, shown

USERS_ADVICE = (
    "Name the users with --user-columns {} (or 'all'), and any labels with --label-column. "
    "If each row is one user, pass --column NAME"
)
_MOST_REMARKS = 3


def select_columns(table: Table, options: ReadOptions, advice: str = USERS_ADVICE) -> Selection:
    """The columns to read. An error gives the `advice`, with the columns that are beyond doubt."""
    if options.column is not None:
        return _one_column(table, options)
    missing, label = Missing(options.missing), trusted_labels(table, options)
    texts = rules.text_columns(table, missing)
    if options.user_columns is None:
        users = [k for k in range(len(table.names)) if k != label and k not in texts]
        _check_count(table, len(users))
        doubts = rules.doubts(table, users, missing)
        if 0 in texts and label != 0 and rules.may_be_a_user(table, 0, users, missing):
            doubts[0] = "is named like labels, but holds numbers like the other columns"
        if doubts:
            rest = [k + 1 for k in users if k not in doubts]
            is_span = rest and rest[-1] - rest[0] + 1 == len(rest)
            advice = advice.format(f"{rest[0]}:{rest[-1]}" if is_span else "NAME,NAME")
            raise table.fault(f"it {doubts[min(doubts)]}. {advice}", column=min(doubts))
    else:
        users = _named_users(table, options.user_columns, label)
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
    elif (likely := rules.likely_groups(table, column)) is not None:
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
        matches = matches or [k for k, x in enumerate(names) if folded(x) == folded(wanted)]
    if len(matches) == 1:
        return matches[0]
    if wanted.isdecimal() and 1 <= int(wanted) <= len(table.names):
        return int(wanted) - 1
    known = f"one of {listed(table.aliases or table.names)}, or " if any(table.names) else ""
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
            users += like or [find_column(table, pattern, "--user-columns")]
    return [k for k in dict.fromkeys(users) if k != label]


def _check_count(table: Table, users: int) -> None:
    if not users:
        raise table.fault("found no column of numbers. See --delimiter and --user-columns")
    if users > MAX_USERS:
        raise table.fault(
            f"a row has {users:,} users, past the limit of {MAX_USERS:,}. "
            "A row is one scenario: is the table transposed?"
        )
