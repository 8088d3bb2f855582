"""How to read a file. Loads nothing heavy."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from jaxsum._backend.keywords import refuse_given
from jaxsum._model.choices import check_name

POWER_UNITS = ("power-dbm", "power-w", "power-mw")
"""Received powers, which hold the transmit power already. All become mW."""
UNITS = ("gain", "gain-db", "path-loss", "path-loss-db", *POWER_UNITS, "distance-m", "distance-km")
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


@dataclasses.dataclass(frozen=True)
class ReadOptions:
    """The keywords for reading, checked and in one form. None leaves the choice to the reader."""

    values: str | None = None
    column: str | None = None
    group_by: str | None = None
    missing: tuple[str, ...] | None = None
    dataset: str | None = None
    user_columns: tuple[str, ...] | None = None
    label_column: str | None = None
    header: bool | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    ragged: bool | None = None
    path_loss_exponent: float | None = None
    is_header: Callable[[list[str]], bool] | None = None
    """Tells the row of names in a table that may be mostly text. No flag sets it."""

    def given(self) -> dict[str, object]:
        """The options that were set."""
        return {
            name: value for name, value in dataclasses.asdict(self).items() if value is not None
        }

    def refuse(self, names: Sequence[str], reason: str) -> None:
        """Raise if one of these options was set, as it would have no effect."""
        refuse_given(self.given(), names, reason)


def read_options(keywords: Mapping[str, Any]) -> ReadOptions:
    """The options among a caller's keywords, checked."""
    names = (field.name for field in dataclasses.fields(ReadOptions))
    given: dict = {name: value for name in names if (value := keywords.get(name)) is not None}
    if isinstance(given.get("user_columns"), str):
        given["user_columns"] = given["user_columns"].split(",")
    for name in given.keys() & {"missing", "user_columns"}:
        items = [given[name]] if isinstance(given[name], str | int | float) else given[name]
        given[name] = tuple(str(item).strip() for item in items) or None
    for name in given.keys() & {"column", "group_by", "label_column"}:
        given[name] = str(given[name])
    if "delimiter" in given:
        given["delimiter"] = _DELIMITER_NAMES.get(given["delimiter"], given["delimiter"])
    options = ReadOptions(**given | {"ragged": given.get("ragged") or None})
    _check(options)
    return options


def _check(options: ReadOptions) -> None:
    if options.values is not None:
        check_name("--values", options.values, UNITS)
    if options.decimal not in (None, ".", ","):
        raise ValueError(f"--decimal must be '.' or ',', got {options.decimal!r}")
    if options.delimiter is not None and options.delimiter not in (*",;\t|: ",):
        raise ValueError(f"--delimiter must be one of , ; | : tab space, got {options.delimiter!r}")
    if options.path_loss_exponent is not None and not 0 < options.path_loss_exponent <= 10:
        raise ValueError(
            f"--path-loss-exponent must lie in (0, 10], got {options.path_loss_exponent}"
        )
    if options.column is not None:
        options.refuse(["user_columns"], "with --column, where a row is one user")
    elif options.group_by is not None:
        raise ValueError(
            "--group-by gathers rows of one user each: name their values with --column"
        )
