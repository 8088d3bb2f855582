"""An antenna's pattern in the MSI format of Planet, which antenna makers publish.

Lines of `KEY value` come first. Then `HORIZONTAL 360` and `VERTICAL 360` each head the losses in dB
below the peak, by angle: clockwise from the boresight, and downwards from the horizon.
"""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxsum._reading import dialect
from jaxsum._reading.formats import as_damage
from jaxsum._reading.inputs import opened
from jaxsum._reading.numerals import number
from jaxsum._reading.table import folded, shown

_DIPOLE_DBI = 2.15
_MOST_CHARACTERS = 1 << 20
_PLANES = ("HORIZONTAL", "VERTICAL")
_SUFFIXES = (".msi", ".pln", ".ant", ".txt", ".prn")


class Pattern(NamedTuple):
    """One antenna's pattern, as its file gives it."""

    gain_dbi: float
    horizontal_db: np.ndarray
    """`[360]`, the loss at each whole degree."""
    vertical_db: np.ndarray
    note: str

    @property
    def tilt_deg(self) -> float:
        """Where its beam points, below the horizon."""
        angles = np.arange(-90, 91)
        losses = self.vertical_db[angles]
        return float(np.median(angles[losses == losses.min()]))


def read_pattern(path: str | os.PathLike[str]) -> Pattern:
    """The pattern of one file."""
    with opened(path) as file, as_damage(file.name):
        encoding = dialect.marked_encoding(file) or "cp1252"
        with file.open("rt", encoding=encoding, errors="replace") as stream:
            lines = stream.read(_MOST_CHARACTERS).lstrip("\ufeff").splitlines()
    keys: dict[str, str] = {}
    planes: dict[str, list[list[float]]] = {}
    for line, text in enumerate(lines, 1):
        words = re.split(r"[\s;]+|,\s", text.strip(' \t\x1a;"')) if text.strip(" \t\x1a;,") else []
        values = [number(word.replace(",", "."), ".") for word in words]
        if words and words[0].upper() in _PLANES:
            if planes.setdefault(words[0].upper(), []):
                raise ValueError(f"{file.name}, line {line}: a second pattern. Keep one a file")
            planes[words[0].upper()] = planes.pop(words[0].upper())
        elif words and planes and values[0] is not None:
            pair = np.array(values, float)
            if len(pair) != 2 or not np.isfinite(pair).all():
                raise ValueError(f"{file.name}, line {line}: {shown(text)} is no angle and loss")
            planes[next(reversed(planes))].append(pair.tolist())
        elif words:
            keys[words[0].upper().rstrip(":")] = " ".join(words[1:])
    horizontal, vertical = (
        _by_degree(file.name, plane, planes.get(plane, [])) for plane in _PLANES
    )
    gain = re.fullmatch(r"([-+]?\d+(?:[.,]\d+)?) ?(db[id])?", keys.get("GAIN", "").lower())
    if gain is None:
        raise ValueError(f"{file.name}: it needs a line such as 'GAIN 17.5 dBi'")
    # The format's own unit is dB over a dipole.
    gain_dbi = float(gain[1].replace(",", ".")) + (0 if gain[2] == "dbi" else _DIPOLE_DBI)
    assumed = "" if gain[2] else " (took its gain as dBd)"
    # The pattern serves at any carrier, so the user should see which it was measured at.
    band = f", at its FREQUENCY {shown(keys['FREQUENCY'])}" if keys.get("FREQUENCY") else ""
    note = f"{Path(file.name).name} has {gain_dbi:.1f} dBi{assumed}{band}"
    return Pattern(gain_dbi, horizontal, vertical, note)


def _by_degree(source: str, plane: str, rows: list[list[float]]) -> np.ndarray:
    angles, losses = np.reshape(rows, (-1, 2)).T
    turn = np.unique(angles % 360)
    if not len(turn) or np.diff(turn, append=turn[0] + 360).max() > 10:
        raise ValueError(
            f"{source}: its {plane} pattern is missing or cut off. An MSI file lists the losses "
            f"all round, under '{plane} 360'"
        )
    if losses.max() <= 0:  # Some makers write losses with a minus sign.
        losses = -losses
    if losses.min() < -0.5:
        raise ValueError(f"{source}: its {plane} pattern must be losses below the peak, not gains")
    return np.interp(np.arange(360), angles, losses, period=360)


def find_patterns(folder: Path, wanted: Sequence[str]) -> list[Path]:
    """The file in `folder` for each name, which may lack its ending."""
    files = sorted(file for file in folder.iterdir() if file.is_file())
    known = {folded(file.stem): file for file in files if file.suffix.lower() in _SUFFIXES}
    known |= {folded(file.name): file for file in files}
    for name in (name for name in wanted if folded(name) not in known):
        raise ValueError(
            f"--patterns {folder} has no file for the antenna {shown(name)}. Add it, or leave "
            "those cells empty for 3GPP's antenna"
        )
    return [known[folded(name)] for name in wanted]
