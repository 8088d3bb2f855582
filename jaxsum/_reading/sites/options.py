"""How to read a sheet of sites, or one of users' places."""

import dataclasses
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from jaxsum._backend.keywords import as_flag
from jaxsum._model.choices import check_name
from jaxsum._model.noise import USUAL_BANDWIDTH_MHZ
from jaxsum._reading.options import ReadOptions, read_options
from jaxsum._reading.sites.names import POWER_CONTROL, ROLES, UNITS

_FLAG_OF_A_ROLE = {"traffic": "--traffic-mbps"} | dict.fromkeys(POWER_CONTROL, "--uplink")


class NamedColumn(NamedTuple):
    """The column that a flag gives a role."""

    name: str
    """Its name, its number from 1, or "none"."""
    unit: str | None = None


@dataclasses.dataclass(frozen=True)
class SheetOptions:
    """The keywords for a sheet, checked and in one form."""

    reading: ReadOptions = dataclasses.field(default_factory=ReadOptions)
    columns: Mapping[str, NamedColumn] = dataclasses.field(default_factory=dict)
    columns_flag: str = "--site-columns"
    """The flag that gave the `columns`, which advice must name."""
    skips_bad_rows: bool = False
    keep: tuple[str, ...] = ()
    tune_only: tuple[str, ...] = ()
    is_omni: bool = False
    """Whether a cell with no azimuth is omnidirectional."""
    patterns: Path | None = None
    join_mhz: float = 0.0
    bandwidth_mhz: float = USUAL_BANDWIDTH_MHZ
    spacing_m: float | None = None
    service_roles: tuple[str, ...] = ()
    """The roles that only this run's service reads: the traffic, or the uplink's power control."""
    is_plain: bool = False
    """Whether to read only columns with plain names, and every row as and where it stands."""

    @classmethod
    def of_sites(cls, keywords: Mapping[str, Any]) -> "SheetOptions":
        """The options for `--sites`, among the keywords of `network`."""
        columns = _named_columns(keywords.get("site_columns"), "--site-columns")
        if (label := keywords.get("label_column")) is not None:
            columns["cell"] = NamedColumn(str(label))
        if not 0 <= (join_mhz := float(keywords.get("join_carriers_mhz") or 0)) <= 1000:
            raise ValueError(f"--join-carriers-mhz must lie in [0, 1000], got {join_mhz:g}")
        patterns = keywords.get("patterns")
        has_traffic = any(keywords.get(x) is not None for x in ("traffic_mbps", "target_mbps"))
        roles = ("traffic",) * has_traffic + POWER_CONTROL * bool(keywords.get("uplink"))
        for role, flag in _FLAG_OF_A_ROLE.items():
            if role not in roles and role in columns and columns[role].name != "none":
                raise ValueError(f"--site-columns {role} has no effect without {flag}: drop it")
        return cls(
            reading=read_options(keywords),
            columns=columns,
            skips_bad_rows=bool(keywords.get("skip_bad_rows")),
            keep=_as_pairs(keywords.get("keep")),
            tune_only=_as_pairs(keywords.get("tune_only")),
            is_omni=bool(keywords.get("omni")),
            patterns=None if patterns is None else Path(patterns),
            join_mhz=join_mhz,
            bandwidth_mhz=float(keywords.get("bandwidth_mhz") or USUAL_BANDWIDTH_MHZ),
            spacing_m=keywords.get("spacing_m"),
            service_roles=roles,
        )

    @classmethod
    def of_places(cls, keywords: Mapping[str, Any]) -> "SheetOptions":
        """The options for the file of `--placement`."""
        flag = as_flag("placement_columns")
        return cls(
            columns=_named_columns(keywords.get("placement_columns"), flag),
            columns_flag=flag,
            skips_bad_rows=bool(keywords.get("skip_bad_rows")),
        )


def _as_pairs(given: Any) -> tuple[str, ...]:
    """One NAME=VALUE, several, or a mapping of them."""
    if isinstance(given, Mapping):
        return tuple(f"{name}={value}" for name, value in given.items())
    return (given,) if isinstance(given, str) else tuple(given or ())


def _named_columns(given: Any, flag: str) -> dict[str, NamedColumn]:
    """Each role's column, from ROLE=COLUMN or ROLE-UNIT=COLUMN. A later one replaces an earlier."""
    pairs = _as_pairs(given)
    if not isinstance(given, Mapping):
        pairs = tuple(pair for text in pairs for pair in re.split(r",(?=[^,=]+=)", text))
    columns = {}
    for key, _, column in (pair.partition("=") for pair in pairs):
        role, unit = key.strip().lower().replace("_", "-"), None
        stem, _, suffix = role.rpartition("-")
        if suffix in UNITS.get(stem, ()):
            role, unit = stem, suffix
        if not column.strip():
            raise ValueError(f"{flag} takes ROLE=COLUMN, such as azimuth=angle, got {key!r}")
        columns[check_name(f"role in {flag}", role, ROLES)] = NamedColumn(column.strip(), unit)
    return columns
