"""What a sheet says of each cell's power and service, and what `--tuned-out` adds to it."""

import math

import numpy as np

from jaxsum._reading.sites.fields import Fields
from jaxsum._reading.sites.names import split_unit
from jaxsum._reading.table import folded

_NO_CELLS_DBM = 70.0
_USUAL_WATTS = {10, 20, 40, 60, 80}
_OUT_OF_SERVICE = {
    *("false", "f", "no", "n", "0", "0.0", "off", "offair", "down", "inactive", "disabled"),
    *("deactivated", "locked", "planned", "decommissioned", "dismantled", "falsch", "faux"),
}


def is_out_of_service(text: str) -> bool:
    """Whether a cell of the column `active` says so."""
    return folded(text).replace("-", "") in _OUT_OF_SERVICE


def keep_active_cells(fields: Fields) -> list[str]:
    """Forget the cells that are out of service. Gives a note on any."""
    if (texts := fields.texts("active")) is None:
        return []
    is_off = np.array([is_out_of_service(text) for text in texts])
    if is_off.all():
        problem = f"no cell is in service. {fields.flag('active=none')} takes them all"
        raise fields.sheet.fault(problem, column=fields.used["active"].column)
    fields.keep(~is_off)
    return [f"left out {is_off.sum():,} cells that are not in service"] * bool(is_off.any())


def read_powers(fields: Fields) -> dict[str, np.ndarray]:
    """`power_dbm`. Numbers with no unit are dBm, unless they are likelier to be watts."""
    if (found := fields.find("power")) is None:
        return {}
    texts = fields.sheet.texts(found.column)
    bare = [text for text in texts if not (found.unit or split_unit(text, "power")[1])]
    bare = [text for text in bare if folded(text) not in fields.marks() | fields.marks("power")]
    numbers = np.array([*map(fields.parser("power", found), bare)], float)
    watts, dbm = (fields.flag(f"power-{unit}={found.column + 1}") for unit in ("w", "dbm"))
    # One slip is a bad row, but many are the column's unit.
    if 10 * ((numbers > _NO_CELLS_DBM) & (numbers < 999)).sum() > max(len(numbers), 10):
        problem = f"no cell sends {np.nanmax(numbers):g} dBm. Say the unit with {watts} or {dbm}"
        raise fields.sheet.fault(problem, column=found.column)
    if {*numbers} <= _USUAL_WATTS and {*numbers} - {40} and 24 <= np.median(numbers) <= 60:
        fields.doubt(f"took the powers as dBm, but if they are watts, pass {watts}", found.column)
    power_dbm = fields.values("power")
    return {} if power_dbm is None else {"power_dbm": power_dbm}


def read_tuned_settings(fields: Fields) -> dict[str, np.ndarray]:
    """`backoff_db`, and with it `alpha` and `bias_db`. Elsewhere those names mean other things."""
    columns = _with_blanks(fields, "backoff_db")
    if columns:  # A P0 there says that α was tuned for the uplink.
        return columns | _with_blanks(fields, "alpha", "bias_db", "p0_dbm")
    return _with_blanks(fields, "bias_db") if "bias" in fields.options.columns else {}


def read_power_control(fields: Fields) -> dict[str, np.ndarray]:
    """In the uplink, `p0_dbm` and `compensation`."""
    is_uplink = "p0" in fields.options.service_roles
    return _with_blanks(fields, "p0_dbm", "compensation") if is_uplink else {}


def _with_blanks(fields: Fields, *names: str) -> dict[str, np.ndarray]:
    """Those of these columns that the sheet has, with NaN for an empty cell."""
    columns: dict[str, np.ndarray] = {}
    for name in names:
        role = name.partition("_")[0]
        if (found := fields.find(role)) is not None:
            as_number, blank = fields.parser(role, found), {""} | (fields.marks() - {"0"})

            def parse(text: str) -> float | None:
                return math.nan if folded(text) in blank else as_number(text)  # noqa: B023

            if (values := fields.values(role, parse)) is not None:
                columns[name] = values
    return columns
