"""A base station's panel and a handset's antennas (3GPP TR 38.901, section 7.3)."""

import dataclasses
import math
import re
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsum._backend.elementary import phasor
from jaxsum._backend.fusion import stored
from jaxsum._model.choices import MAX_PANEL, check_count

PEAK_DB, FLOOR_DB, BEAMWIDTH_DEG = 8, 30, 65
HANDSETS = (1, 2, 4)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Panel:
    """A base station's array. Each port feeds an equal part of one column, in one polarisation.

    The phases within a port make the cell's electrical tilt. With V ports a column, port
    (p·columns + c)·V + v has polarisation p, column c and part v, counted from the bottom.

    Example:
        >>> from jaxsum import tr38901
        >>> tr38901.Panel(rows=8, columns=8, polarisations=2, ports=32).rows_per_port
        4
    """

    rows: int = 8
    """The elements in a column, in each polarisation."""
    columns: int = 8
    """The columns of elements."""
    polarisations: int = 2
    """1 for vertical elements, or 2 for pairs slanted by ±45°."""
    ports: int = 32
    """M, the antennas that a precoder sees."""
    spacing: tuple[float, float] = (0.5, 0.5)
    """Between elements in wavelengths, across and down."""

    def __post_init__(self) -> None:
        for name, most in (("rows", 64), ("columns", 64), ("polarisations", 2)):
            object.__setattr__(self, name, check_count(name, getattr(self, name), 1, most))
        object.__setattr__(self, "ports", check_count("ports", self.ports, 1, MAX_PANEL))
        lines = self.columns * self.polarisations
        possible = [lines * n for n in range(1, self.rows + 1) if self.rows % n == 0]
        if self.ports not in possible:
            raise ValueError(
                f"{self.ports} ports do not divide a panel of {self}, as each takes an equal part "
                f"of a column: choose from {', '.join(map(str, possible))}"
            )
        spacing = np.asarray(self.spacing)
        is_pair = spacing.shape == (2,) and spacing.dtype.kind in "fiu"
        if not (is_pair and ((spacing > 0) & (spacing <= 4)).all()):
            raise ValueError(
                f"spacing must be (across, down), each above 0 and up to 4 wavelengths, got "
                f"{self.spacing!r}"
            )
        object.__setattr__(self, "spacing", tuple(map(float, spacing)))

    def __str__(self) -> str:
        return f"{self.rows}x{self.columns}x{self.polarisations}"

    @property
    def ports_per_column(self) -> int:
        """V, in each polarisation."""
        return self.ports // (self.columns * self.polarisations)

    @property
    def rows_per_port(self) -> int:
        """The elements that one port feeds."""
        return self.rows // self.ports_per_column

    def _replace(self, **changes: Any) -> "Panel":
        """A copy with these fields changed."""
        return dataclasses.replace(self, **changes)


def parse_panel(array: Any, ports: Any = None, spacing: Any = None) -> Panel:
    """The panel of `--array` and `--ports`. By default, a column of 4 or more has two ports."""
    if isinstance(array, Panel):
        given = {"ports": ports, "spacing": spacing}
        return array._replace(**{name: value for name, value in given.items() if value is not None})
    if not re.fullmatch(r"\d+[x×]\d+[x×]\d+", text := "".join(str(array).lower().split())):
        raise ValueError(
            f"--array must be ROWSxCOLUMNSxPOLARISATIONS, such as 8x8x2, got {array!r}"
        )
    rows, columns, polarisations = map(int, re.split("[x×]", text))
    if ports is None:
        ports = columns * polarisations * (2 if rows >= 4 and rows % 2 == 0 else 1)
    try:
        return Panel(rows, columns, polarisations, ports, spacing or (0.5, 0.5))
    except ValueError as error:
        raise ValueError(f"--array {text}: {error}") from None


def check_panel(panel: Any) -> Panel:
    """Return `panel` if it is one."""
    if not isinstance(panel, Panel):
        raise ValueError(f"panel must be a tr38901.Panel, got {panel!r}")
    return panel


def check_handset(argument: str, antennas: Any) -> int:
    """The antennas of a handset: one vertical, or one or two pairs of vertical and horizontal."""
    if (count := check_count(argument, antennas, 1)) not in HANDSETS:
        raise ValueError(f"{argument} must be 1, 2 or 4, got {antennas}")
    return count


def field_weights(panel: Panel, user_antennas: int) -> tuple[np.ndarray, np.ndarray]:
    """The vertical and horizontal field of each polarisation, `[1 or 2, 2]`: handset's, panel's."""
    slanted = np.array([[1, 1], [1, -1]]) / math.sqrt(2)
    return np.eye(2)[:user_antennas], slanted if panel.polarisations == 2 else np.eye(2)[:1]


def element_gain_db(below_deg: Array, aside_deg: Array) -> Array:
    """One element's gain in dBi, at these angles from its boresight (Table 7.3-1)."""
    aside_deg -= 360 * jnp.round(aside_deg / 360)
    return PEAK_DB - jnp.minimum(12 * (below_deg**2 + aside_deg**2) / BEAMWIDTH_DEG**2, FLOOR_DB)


def column_field(sine_below: Array, tilt_deg: Array, rows: int, spacing: float = 0.5) -> Array:
    """The field of a column about its centre, sin(N·x) / sin x, by a recurrence that has no 0/0."""
    cosine = phasor((sine_below - stored(phasor(tilt_deg / 360)[1])) * (spacing / 2))[0]
    before, ratio = jnp.zeros_like(cosine), jnp.ones_like(cosine)
    for _ in range(rows - 1):
        before, ratio = ratio, 2 * cosine * ratio - before
    return ratio


def column_gain(sine_below: Array, tilt_deg: Array, rows: int, spacing: float = 0.5) -> Array:
    """The power gain of a column whose elements share the power."""
    field = column_field(sine_below, tilt_deg, rows, spacing)
    return field**2 / rows + 1e-9  # An exact null would read as an absent user.
