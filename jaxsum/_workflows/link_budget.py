"""From powers, bandwidths and noise figures to transmit SNRs."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

from jaxsum._backend.keywords import refuse_given, warn
from jaxsum._model.noise import BASE_NOISE_FIGURE_DB, HANDSET_NOISE_FIGURE_DB, thermal_noise_dbm
from jaxsum._reading.options import POWER_UNITS
from jaxsum._runner.job import Source
from jaxsum._workflows.axes import MOST_DB, optional, parse_axis, parse_number

DEFAULT_SNR_DB = 10.0
_MOST_SUBCARRIER_NOISE_DBM = -110.0
_FEWEST_SUBCARRIERS = 300
_LOUD_CELL_DBM, _LOUDEST_CELL_DBM = 54.0, 60.0


def is_uplink(keywords: Mapping[str, Any]) -> bool:
    """Whether the keywords of `sweep` or of `network` say that the users send."""
    return bool(keywords.get("uplink")) or keywords.get("direction") == "uplink"


@dataclasses.dataclass(frozen=True)
class LinkBudget:
    """The flags that set the power and the noise. None is one that was not given."""

    snr_db: tuple[float, ...] | None
    tx_dbm: tuple[float, ...] | None
    noise_dbm: float | None
    bandwidth_mhz: float | None
    subcarrier_khz: float | None
    noise_figure_db: float | None
    is_uplink: bool

    @classmethod
    def parse(cls, keywords: Mapping[str, Any]) -> "LinkBudget":
        """The checked keywords."""
        if keywords["noise_dbm"] is not None or keywords["snr_db"] is not None:
            unused = ("subcarrier_khz", "noise_figure_db")
            refuse_given(keywords, unused, "where --noise-dbm or --snr-db gives the noise")
        return cls(
            snr_db=optional(keywords, "snr_db", parse_axis, -MOST_DB, MOST_DB),
            tx_dbm=optional(keywords, "tx_dbm", parse_axis, -MOST_DB, MOST_DB),
            noise_dbm=optional(keywords, "noise_dbm", parse_number, -MOST_DB, MOST_DB),
            bandwidth_mhz=optional(keywords, "bandwidth_mhz", parse_number, 1e-3, 1e5),
            subcarrier_khz=optional(keywords, "subcarrier_khz", parse_number, 1, 1000),
            noise_figure_db=optional(keywords, "noise_figure_db", parse_number, 0, 40),
            is_uplink=is_uplink(keywords),
        )

    def snr_axis(self, source: Source) -> tuple[float, ...]:
        """The transmit SNRs for the values of this source."""
        tx_dbm, noise_dbm = self.tx_dbm, self._noise_dbm(source)
        if source.unit in POWER_UNITS:
            if self.snr_db is not None or noise_dbm is None or len(tx_dbm or ()) > 1:
                raise ValueError(
                    "received powers already hold the transmit power: pass --noise-dbm, or for "
                    "RSRP --subcarrier-khz, and neither --snr-db nor a range of --tx-dbm"
                )
            tx_dbm = tx_dbm or (0.0,)
        if tx_dbm is None and noise_dbm is None:
            return self.snr_db or (DEFAULT_SNR_DB,)
        if self.snr_db is not None:
            raise ValueError("pass either --snr-db, or --tx-dbm with --noise-dbm, but not both")
        if tx_dbm is None or noise_dbm is None:
            raise ValueError(
                "--tx-dbm and --noise-dbm go together: the SNR is their difference. "
                "--bandwidth-mhz can set the noise instead"
            )
        return tuple(round(tx - noise_dbm, 12) for tx in tx_dbm)

    def _noise_dbm(self, source: Source) -> float | None:
        """The noise that is given or implied, if any. RSRP needs that of one subcarrier."""
        noise, figure, is_rsrp = self.noise_dbm, self.noise_figure_db, source.measure == "rsrp"
        if is_rsrp and noise is not None and noise > _MOST_SUBCARRIER_NOISE_DBM:
            warn(
                "RSRP is the power of one subcarrier, whose noise is about -125 dBm, but "
                f"--noise-dbm is {noise:g}. Pass --subcarrier-khz and --noise-figure-db instead"
            )
        if noise is not None or self.snr_db is not None:
            return noise
        if self.subcarrier_khz is not None:
            self._check_is_of_one_subcarrier(source, hertz := 1e3 * self.subcarrier_khz)
        elif self.bandwidth_mhz is not None:
            if is_rsrp:
                raise ValueError("RSRP is the power of one subcarrier: pass --subcarrier-khz too")
            hertz = 1e6 * self.bandwidth_mhz
        elif figure is not None:
            raise ValueError("--noise-figure-db needs --bandwidth-mhz or --subcarrier-khz")
        else:
            return None
        usual = BASE_NOISE_FIGURE_DB if self.is_uplink else HANDSET_NOISE_FIGURE_DB
        return thermal_noise_dbm(hertz, usual if figure is None else figure)

    def _check_is_of_one_subcarrier(self, source: Source, spacing_hz: float) -> None:
        """One subcarrier's noise against a whole band's power would add some 30 dB to every SNR."""
        mend = "Drop --subcarrier-khz, and set the noise with --bandwidth-mhz or --noise-dbm"
        if source.measure == "rssi":
            raise ValueError(f"RSSI is the power of the whole band, not of one subcarrier. {mend}")
        if source.unit in POWER_UNITS or self.tx_dbm is None:
            return
        band_hz, each = 1e6 * (self.bandwidth_mhz or 0), max(self.tx_dbm)
        subcarriers = band_hz / spacing_hz or _FEWEST_SUBCARRIERS
        total = each + 10 * math.log10(max(subcarriers, 1))
        problem = (
            f"--subcarrier-khz takes the transmit power as that of one subcarrier, and {each:g} "
            f"dBm on each of {subcarriers:,.0f} would be {total:.0f} dBm. Is it the whole band's? "
            f"{mend}"
        )
        if total > _LOUDEST_CELL_DBM:
            raise ValueError(problem)
        if total > _LOUD_CELL_DBM:
            warn(problem)
