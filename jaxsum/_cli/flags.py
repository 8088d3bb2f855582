"""The flags that several commands share."""

import decimal
from pathlib import Path
from typing import Annotated, Any

import typer


def _whole_number(text: Any) -> int:
    """Also as people write large ones: 1e6."""
    try:
        number = decimal.Decimal(text)
        if abs(number) < 10**30 and number == number.to_integral_value():
            return int(number)
    except ArithmeticError:
        pass
    raise typer.BadParameter(f"{text!r} is not a whole number")


def _panel(panel: str) -> Any:
    def option(metavar: str | None, text: str, *names: str, whole: bool = False) -> Any:
        parser = _whole_number if whole else None
        return typer.Option(
            *names, metavar=metavar, help=text, rich_help_panel=panel, parser=parser
        )

    return option


scenarios, doubt = _panel("Scenarios"), _panel("Where a file is in doubt")
setting, output = _panel("Settings"), _panel("Output and running")

Values = Annotated[
    str | None,
    scenarios(
        "UNIT", "gain, gain-db, path-loss, path-loss-db, power-dbm, distance-m, distance-km."
    ),
]
Seed = Annotated[int | None, scenarios("N", "Seed of all that is random (0).", whole=True)]
Missing = Annotated[list[str] | None, scenarios("TEXT", "Marks no signal. May be repeated.")]
Dataset = Annotated[str | None, scenarios("NAME", "The array or sheet to read.")]
Exponent = Annotated[float | None, scenarios("N", "For distances (4).")]

LabelColumn = Annotated[str | None, doubt("NAME", "The rows' labels.")]
Header = Annotated[bool | None, doubt(None, "Whether there is a header.", "--header/--no-header")]
Delimiter = Annotated[str | None, doubt("CHAR", "One of , ; | : tab space.")]
Decimal = Annotated[str | None, doubt("CHAR", "The decimal mark: . or ,")]
Encoding = Annotated[str | None, doubt("NAME", "Such as cp1251.")]
Ragged = Annotated[bool, doubt(None, "Short rows end in empty cells.", "--ragged")]

SnrDb = Annotated[
    str | None, setting("DB", "Transmit SNR: 10, a list 0,10 or a range 0:30:5 (10).")
]
TxDbm = Annotated[str | None, setting("DBM", "Transmit power, with --noise-dbm.")]
NoiseDbm = Annotated[float | None, setting("DBM", "Noise power.")]
Alpha = Annotated[str, setting("A", "best, 0.5 or 0:1:0.1.")]
Antennas = Annotated[str, setting("LIST", "From 2 to 64, such as 2,4,8.")]
MaxUsers = Annotated[str, setting("LIST", "Users served at once, such as 2,4,8.")]
Admit = Annotated[str, setting("TEST", "pairwise, or span, which is exact for up to 16 served.")]
CsiErrorDb = Annotated[str | None, setting("DB", "Estimation error: -15, a list or a range.")]
Link = Annotated[str | None, setting("TABLE", "nr, or a file of thresholds in dB and rates.")]
WeightExponent = Annotated[float | None, setting("B", "Rank with weights g^B.")]
Simulate = Annotated[
    int | None, setting("DRAWS", "Add simulated rates. Admits every model.", whole=True)
]
Precision = Annotated[str, setting("TYPE", "float32 or float64.")]

Out = Annotated[str | None, output("PATH", "A .csv or .parquet file, or a resumable folder.")]
Plot = Annotated[Path | None, output("PNG", "Draw the summary: .png, .pdf or .svg.")]
Cluster = Annotated[str | None, output("ADDRESS", "A Dask scheduler, or local.")]
ChunkSize = Annotated[int | None, output("N", "Scenarios a chunk or part.", whole=True)]
