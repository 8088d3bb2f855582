"""Where a plot may go. Loads no Matplotlib, so that a mistake is reported at once."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING

from jaxsum._sweep.files import check_writable, whole_file

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SUFFIXES = (".png", ".pdf", ".svg")


def check_plot_path(path: Path, *in_use: str | None) -> None:
    """Raise unless a plot can be written to `path`, outside the files and folders `in_use`."""
    if path.suffix.lower() not in _SUFFIXES:
        raise ValueError(f"--plot {path} must end in {', '.join(_SUFFIXES)}")
    for other in filter(None, in_use):
        if path.resolve().is_relative_to(Path(other).resolve()):
            raise ValueError(f"--plot {path} would overwrite or clutter {other}: put it elsewhere")
    check_writable("--plot", path)


def save(figure: "Figure", path: Path) -> None:
    """Write a figure, whole or not at all."""
    check_plot_path(path)
    with whole_file(path) as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # In a file's name.
        figure.savefig(file, format=path.suffix[1:].lower())
