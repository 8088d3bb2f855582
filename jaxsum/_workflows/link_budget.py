"""From powers, bandwidths and noise figures to transmit SNRs."""

import math
from collections.abc import Mapping
from typing import Any

from jaxsum._backend.keywords import refuse_given, warn
from jaxsum._model.noise import HANDSET_NOISE_FIGURE_DB, thermal_noise_dbm
from jaxsum._reading.options import POWER_UNITS
from jaxsum._runner.job import Source
from jaxsum._workflows.axes import MOST_DB, Axis, parse_axis, parse_number

DEFAULT_SNR_DB = 10.0
_MOST_SUBCARRIER_NOISE_DBM = -110.0
_FEWEST_SUBCARRIERS = 300
_LOUD_CELL_DBM, _LOUDEST_CELL_DBM = 54.0, 60.0


def noise_dbm_of(
    keywords: Mapping[str, Any], source: Source, tx_dbm: tuple[float, ...] | None
) -> float | None:
    """The noise that the keywords give or imply, if any. RSRP needs that of one subcarrier."""
    noise, figure = keywords["noise_dbm"], keywords["noise_figure_db"]
    spacing, bandwidth = keywords["subcarrier_khz"], keywords["bandwidth_mhz"]
    is_rsrp = source.measure == "rsrp"
    if noise is not None or keywords["snr_db"] is not None:
        unused = ("subcarrier_khz", "noise_figure_db")
        refuse_given(keywords, unused, "where --noise-dbm or --snr-db gives the noise")
    elif spacing is not None or bandwidth is not None:
        if is_rsrp and spacing is None:
            raise ValueError("RSRP is the power of one subcarrier: pass --subcarrier-khz too")
        hertz = (
            1e6 * parse_number("--bandwidth-mhz", bandwidth, 1e-3, 1e5)
            if spacing is None
            else 1e3 * parse_number("--subcarrier-khz", spacing, 1, 1000)
        )
        if spacing is not None:
            _check_is_of_one_subcarrier(source, tx_dbm, hertz, bandwidth)
        figure = HANDSET_NOISE_FIGURE_DB if figure is None else figure
        figure = parse_number("--noise-figure-db", figure, 0, 40)
        return thermal_noise_dbm(hertz, figure)
    elif figure is not None:
        raise ValueError("--noise-figure-db needs --bandwidth-mhz or --subcarrier-khz")
    if is_rsrp and noise is not None and float(noise) > _MOST_SUBCARRIER_NOISE_DBM:
        warn(
            f"RSRP is the power of one subcarrier, whose noise is about -125 dBm, but --noise-dbm "
            f"is {float(noise):g}. Pass --subcarrier-khz and --noise-figure-db instead"
        )
    return None if noise is None else float(noise)


def _check_is_of_one_subcarrier(
    source: Source, tx_dbm: tuple[float, ...] | None, spacing_hz: float, bandwidth_mhz: Any
) -> None:
    """One subcarrier's noise against a whole band's power would add some 30 dB to every SNR."""
    mend = "Drop --subcarrier-khz, and set the noise with --bandwidth-mhz or --noise-dbm"
    if source.measure == "rssi":
        raise ValueError(f"RSSI is the power of the whole band, not of one subcarrier. {mend}")
    if source.unit in POWER_UNITS or tx_dbm is None:
        return
    subcarriers: float = _FEWEST_SUBCARRIERS
    if bandwidth_mhz is not None:
        subcarriers = 1e6 * parse_number("--bandwidth-mhz", bandwidth_mhz, 1e-3, 1e5) / spacing_hz
    total = max(tx_dbm) + 10 * math.log10(max(subcarriers, 1))
    problem = (
        f"--subcarrier-khz takes the transmit power as that of one subcarrier, and {max(tx_dbm):g} "
        f"dBm on each of {subcarriers:,.0f} would be {total:.0f} dBm. Is it the whole band's? "
        f"{mend}"
    )
    if total > _LOUDEST_CELL_DBM:
        raise ValueError(problem)
    if total > _LOUD_CELL_DBM:
        warn(problem)


def snr_axis(
    unit: str, snr_db: Axis | None, tx_dbm: tuple[float, ...] | None, noise_dbm: float | None
) -> tuple[float, ...]:
    if unit in POWER_UNITS:
        if snr_db is not None or noise_dbm is None or len(tx_dbm or ()) > 1:
            raise ValueError(
                "received powers already hold the transmit power: "
                "pass --noise-dbm, or for RSRP --subcarrier-khz, and neither --snr-db nor a range "
                "of --tx-dbm"
            )
        tx_dbm = tx_dbm or (0.0,)
    if tx_dbm is None and noise_dbm is None:
        return parse_axis(
            "--snr-db", DEFAULT_SNR_DB if snr_db is None else snr_db, -MOST_DB, MOST_DB
        )
    if snr_db is not None:
        raise ValueError("pass either --snr-db, or --tx-dbm with --noise-dbm, but not both")
    if tx_dbm is None or noise_dbm is None:
        raise ValueError(
            "--tx-dbm and --noise-dbm go together: the SNR is their difference. "
            "--bandwidth-mhz can set the noise instead"
        )
    (noise,) = parse_axis("--noise-dbm", float(noise_dbm), -MOST_DB, MOST_DB)
    return tuple(round(tx - noise, 12) for tx in tx_dbm)
