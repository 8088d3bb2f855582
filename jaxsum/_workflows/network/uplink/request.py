"""The flags of the uplink."""

import dataclasses
import itertools
import math
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from jaxsum._backend.keywords import refuse_given, warn
from jaxsum._model.noise import BASE_NOISE_FIGURE_DB, USUAL_BANDWIDTH_MHZ
from jaxsum._network.tuning.ascent import Tuning
from jaxsum._network.tuning.uplink import TUNABLE
from jaxsum._network.uplink.control import PowerControl
from jaxsum._reading.options import POWER_UNITS
from jaxsum._runner.job import Source
from jaxsum._runner.runner import Running
from jaxsum._workflows.axes import optional, parse_axis
from jaxsum._workflows.link_budget import LinkBudget
from jaxsum._workflows.network.service import Service
from jaxsum._workflows.network.source import NetworkSource
from jaxsum._workflows.network.uplink.job import UplinkJob
from jaxsum._workflows.plan import Plan

_USUAL = PowerControl()
_FLAGS = {
    "p0_dbm": ("p0_dbm", -202, 24),  # The range of TS 38.331.
    "compensation": ("compensation", 0, 1),
    "handset_dbm": ("max_dbm", -40, 60),
}
"""Each one's field of `PowerControl`, and its limits."""
_LOUDEST_HANDSET_DBM = 33


@dataclasses.dataclass(frozen=True)
class _Budget(LinkBudget):
    """The cells' power matters only as far as an input's received powers hold it."""

    def snr_axis(self, source: Source) -> tuple[float, ...]:
        if source.unit in POWER_UNITS and len(self.tx_dbm or ()) != 1:
            raise ValueError(
                "the uplink needs path losses, so with received powers pass --tx-dbm: the one "
                "power at which the cells sent them. For RSRP, that is the power of one subcarrier"
            )
        if source.unit not in POWER_UNITS and self.tx_dbm:
            raise ValueError("--tx-dbm is a cell's power: in the uplink, pass --handset-dbm")
        return (0.0,)


@dataclasses.dataclass(frozen=True)
class Uplink(Service):
    """The uplink, where every user always has data."""

    control: PowerControl
    """Its values are one for all, or after a tuning lists by cell."""
    given: frozenset[str]
    """The fields that flags set, which a sheet's values give way to."""
    bandwidth_mhz: float
    usual_scheme = "cus"
    tunable = TUNABLE

    @classmethod
    def each(cls, keywords: Mapping[str, Any]) -> list[tuple[dict[str, Any], Service]]:
        """One for each combination of the flags' values, with those that vary. Or none at all."""
        if not keywords["uplink"]:
            refuse_given(keywords, _FLAGS, "without --uplink")
            return []
        refuse_given(keywords, ("traffic_mbps", "target_mbps"), "to the uplink, for now")
        refuse_given(keywords, ("snr_db", "subcarrier_khz"), "to the uplink, which counts in dBm")
        refuse_given(keywords, ["layer_gains"], "to the uplink, where a handset has one layer")
        if str(keywords["load"]) not in ("1", "1.0"):
            raise ValueError("--load does not apply to the uplink, where all have data: drop it")
        axes = {
            flag: optional(keywords, flag, parse_axis, *own[1:]) for flag, own in _FLAGS.items()
        }
        axes = {flag: values for flag, values in axes.items() if values}
        if max(axes.get("handset_dbm", [0])) > _LOUDEST_HANDSET_DBM:
            warn("--handset-dbm is a handset's highest power, which is usually 23 dBm")
        budget, fields = LinkBudget.parse(keywords), [_FLAGS[flag][0] for flag in axes]
        mhz = budget.bandwidth_mhz or float(USUAL_BANDWIDTH_MHZ)
        band = _band(budget, mhz)
        return [
            (
                {flag: x for flag, x in zip(axes, own, strict=True) if len(axes[flag]) > 1},
                cls(band._replace(**dict(zip(fields, own, strict=True))), frozenset(fields), mhz),
            )
            for own in itertools.product(*axes.values())
        ]

    def budget(self, given: LinkBudget) -> LinkBudget:
        own: dict[str, Any] = {"snr_db": (0.0,), "bandwidth_mhz": self.bandwidth_mhz}
        return _Budget(**dataclasses.asdict(given) | own)

    def for_cells(self, source: NetworkSource) -> Self:
        """With any power control of a sheet."""
        tuned = {
            name: np.where(np.isnan(own), getattr(_USUAL, name), own).tolist()
            for name, own in source.columns.items()
            if name in ("p0_dbm", "compensation") and name not in self.given
        }
        return dataclasses.replace(self, control=self.control._replace(**tuned))

    def tuned(self, tuning: Tuning) -> Self:
        assert tuning.control is not None
        own = {name: getattr(tuning.control, name).tolist() for name in ("p0_dbm", "compensation")}
        return dataclasses.replace(self, control=self.control._replace(**own))

    def settings(self, cells: int) -> dict[str, np.ndarray]:
        own = {"p0_dbm": self.control.p0_dbm, "compensation": self.control.compensation}
        return {name: np.broadcast_to(values, cells).round(5) for name, values in own.items()}

    def described(self) -> list[Any]:
        return list(self.control)

    def job(
        self,
        source: NetworkSource,
        plan: Plan,
        loads: tuple[float, ...],
        running: Running,
        alphas: tuple[float, ...] | None = None,
        untuned: NetworkSource | None = None,
    ) -> UplinkJob:
        own = self.control
        snr_db = round(own.max_dbm - own.noise_dbm - 10 * math.log10(own.blocks), 2)
        plan = dataclasses.replace(plan, snr_db=(snr_db,))
        return UplinkJob.of(source, plan, own, running.chunk_size, alphas)


def _band(budget: LinkBudget, mhz: float) -> PowerControl:
    """The usual control, with the blocks of 180 kHz that fill this band, and the noise of each."""
    blocks = max(1, round(_USUAL.blocks * mhz / USUAL_BANDWIDTH_MHZ))
    if budget.noise_dbm is not None:
        return PowerControl(blocks=blocks, noise_dbm=budget.noise_dbm - 10 * math.log10(blocks))
    figure_db = BASE_NOISE_FIGURE_DB if budget.noise_figure_db is None else budget.noise_figure_db
    return PowerControl(
        blocks=blocks, noise_dbm=_USUAL.noise_dbm + (figure_db - BASE_NOISE_FIGURE_DB)
    )
