"""What a sheet says of each cell besides its place: its antenna, power, carrier and names."""

import math
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxsum._backend.keywords import warn
from jaxsum._reading.numerals import number
from jaxsum._reading.sites import carriers, names
from jaxsum._reading.sites.fields import Fields
from jaxsum._reading.table import shown

_OMNI = re.compile(r"omni\w*|nd|全向", re.I)
_TILTS = ("tilt", "electrical-tilt", "mechanical-tilt")


def cell_settings(fields: Fields, keywords: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """The columns of `Sites.columns` that the sheet has, in their standard units."""
    return (
        _antennas(fields, keywords) | _powers(fields) | _carriers(fields) | _names(fields, keywords)
    )


def _antennas(fields: Fields, keywords: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """Each cell's azimuth, height and tilt."""
    is_omni, count = bool(keywords.get("omni")), len(fields.is_good)

    def azimuth_of(text: str) -> float | None:
        if _OMNI.fullmatch(text) or (is_omni and not text):
            return math.nan
        return number(text, fields.sheet.decimal) if text and text.lower() != "nan" else None

    advice = "If the cell is omnidirectional, write omni, or for empty cells pass --omni."
    azimuth = fields.values("azimuth", (-360, 360), azimuth_of, advice)
    found = {"azimuth_deg": np.full(count, np.nan) if azimuth is None and is_omni else azimuth}
    if (azimuth := found["azimuth_deg"]) is not None:
        claims = fields.claims.get("beamwidth")
        widths = fields.sheet.texts(claims[0].column) if claims else [""]
        found["is_omni"] = np.isnan(azimuth) | np.isin(widths, ("360", "360.0"))
    advice = "It counts from the ground. --missing TEXT gives such cells the usual height."
    found["height_m"] = fields.values("height", (2, 300), advice=advice)

    advice = (
        "It counts in degrees below the horizon. --missing TEXT takes such a tilt as not given."
    )
    total, electrical, mechanical = (
        fields.values(role, (-90, 90), advice=advice) for role in _TILTS
    )
    if total is None and electrical is not None:
        total = electrical + (0 if mechanical is None else np.nan_to_num(mechanical))
    elif total is None:
        found["mechanical_tilt_deg"] = mechanical
    elif electrical is not None or mechanical is not None:
        parts = sum(np.nan_to_num(tilt) for tilt in (electrical, mechanical) if tilt is not None)
        for role in _TILTS[1:]:
            fields.used.pop(role, None)
        if (abs(total - parts) > 0.05)[fields.is_good].any():
            column = fields.used["tilt"].column
            problem = (
                "took this as the whole tilt. If it is a part, name both with "
                "--site-columns electrical-tilt=…,mechanical-tilt=…"
            )
            warn(str(fields.sheet.fault(problem, column=column)))
    if total is not None and np.median(np.nan_to_num(total[fields.is_good])) > 20:
        warn(f"{fields.sheet.source}: most tilts are over 20°. Are they in tenths of a degree?")
    return {
        name: column for name, column in (found | {"tilt_deg": total}).items() if column is not None
    }


def _powers(fields: Fields) -> dict[str, np.ndarray]:
    """Each cell's power, and what `--tuned-out` adds to a sheet."""
    found = {"backoff_db": fields.values("backoff", (0, 200))}
    if found["backoff_db"] is not None:  # Elsewhere, α may be that of the uplink's power control.
        found["alpha"] = fields.values("alpha", (0, 1))
    if (power := fields.find("power")) is not None:
        unit, column = power.unit or "dbm", power.column + 1

        def in_dbm(text: str) -> float | None:
            value, scale = number(text, fields.sheet.decimal), names.UNITS["power"][unit]
            if value is None or math.isnan(value) or (value <= 0 and "db" not in unit):
                return None
            return (
                value + 10 * math.log10(scale) if "db" in unit else 10 * math.log10(value * scale)
            )

        mend = f"For watts, pass --site-columns power-w={column}."
        advice = f"That is in dBm. {mend}"
        found["power_dbm"] = dbm = fields.values(
            "power", (-80, 80), in_dbm, advice * (not power.unit)
        )
        known = {40} if dbm is None else {*dbm[fields.is_good].tolist()}
        if power.unit is None and known <= {10, 20, 40, 60, 80} and known != {40}:
            warn(f"{fields.sheet.source}: took the powers as dBm, but are they watts? {mend}")
    return {name: column for name, column in found.items() if column is not None}


def _carriers(fields: Fields) -> dict[str, np.ndarray]:
    """Each cell's frequency, from the column that says it best."""

    def of_number(convert: Callable[[float], float | None]) -> Callable[[str], float | None]:
        def parse(text: str) -> float | None:
            value = number(text, fields.sheet.decimal)
            return None if value is None or math.isnan(value) else convert(value)

        return parse

    parsers = {
        "earfcn": of_number(carriers.from_earfcn),
        "nr-arfcn": of_number(carriers.from_nr_arfcn),
        "frequency": of_number(carriers.from_frequency),
        "arfcn": of_number(carriers.from_nr_arfcn),
        "band": carriers.from_band,
    }
    present = [
        role
        for role in parsers
        if role in fields.claims and any(fields.sheet.texts(fields.claims[role][0].column))
    ]
    if not present:
        _refuse_several_networks(fields)
        return {}
    role = min(present, key=lambda role: fields.claims[role][0].rank > 0)
    column, unit, _ = fields.claims[role][0]
    advice = (
        f"Say what the column holds with --site-columns earfcn={column + 1}, nr-arfcn={column + 1} "
        f"or frequency-mhz={column + 1}, or leave it out with {role}=none if all share a carrier."
    )
    mhz = fields.values(role, (300, 1e5), None if unit else parsers[role], advice)
    if mhz is None:
        return {}
    fields.refuse(np.isnan(mhz), "no carrier", lambda _: "it has no carrier.", column)
    return {"carrier_mhz": mhz.round(3)}


def _refuse_several_networks(fields: Fields) -> None:
    """Without their carriers, several operators or technologies would be taken for one network."""
    for role, plural, networks_in in (
        ("operator", "operators", lambda text: {text}),
        ("technology", "technologies", carriers.generations_in),
    ):
        for column, *_ in fields.claims.get(role, ()):
            named = {text: networks_in(text) for text in fields.sheet.texts(column)}
            named = {text: networks for text, networks in named.items() if networks}
            # Sites with "4G" and with "4G/5G" all have one network in common.
            if named and not set.intersection(*named.values()):
                choice = shown(f"{fields.sheet.names[column]}={next(iter(named))}")
                raise fields.sheet.fault(
                    f"several {plural} would jam each other, as no column gives their carriers. "
                    f"Choose one with --keep {choice}, or pass --site-columns {role}=none",
                    column=column,
                )


def _names(fields: Fields, keywords: Mapping[str, Any]) -> dict[str, np.ndarray]:
    roles = {"cell_name": "cell", "site_name": "site"}
    roles |= {"pattern": "pattern"} if keywords.get("patterns") is not None else {}
    found = {name: fields.texts(role) for name, role in roles.items()}
    # A CSV that we wrote guards a name that starts like a formula.
    return {
        name: np.array([re.sub(r"^'(?=[=+\-@])", "", text) for text in texts], object)
        for name, texts in found.items()
        if texts is not None
    }
