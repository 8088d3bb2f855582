"""Where a plot may go. Loads no Matplotlib, so that a mistake is reported at once."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING

from jaxsum._backend.files import check_writable, whole_file
from jaxsum._workflows.keywords import FilePath

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SUFFIXES = (".png", ".pdf", ".svg")


def check_plot_path(path: Path) -> None:
    """Raise unless a plot can be written to `path`."""
    if path.suffix.lower() not in _SUFFIXES:
        raise ValueError(f"--plot {path} must end in {', '.join(_SUFFIXES)}")
    check_writable("--plot", path)


def saved(figure: "Figure", path: FilePath | None) -> "Figure":
    """The figure, once it is written to `path`, if there is one, whole or not at all."""
    if path is None:
        return figure
    check_plot_path(path := Path(path))
    with whole_file(path, precious=True) as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # In a file's name.
        figure.savefig(file, format=path.suffix[1:].lower())
    return figure
