"""The flags of traffic, and the search for the most that a network carries."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxsum._backend.keywords import refuse_given
from jaxsum._model.choices import (
    MOST_ACTIVE,
    MOST_BLOCKED,
    TRAFFIC_SCHEMES,
    WITHOUT_THRESHOLD,
    check_count,
)
from jaxsum._network.simulation.cells import BATCHES
from jaxsum._runner.folder import stored_entry
from jaxsum._runner.runner import Running, run
from jaxsum._workflows.axes import optional, parse_axis, parse_number, parse_numbers
from jaxsum._workflows.network.service import Service
from jaxsum._workflows.network.source import NetworkSource
from jaxsum._workflows.network.traffic.job import TrafficJob, compile_exact
from jaxsum._workflows.network.traffic.summary import Demand, TrafficTally
from jaxsum._workflows.plan import Plan
from jaxsum._workflows.planning import PlanRequest

_MOST_LEVELS = 256
_SEARCHED = 0.005, 500.0
"""The least and the most traffic of a cell that a search tries, in bit/s/Hz."""
_LEVELS_A_ROUND = (12, 10, 10)


@dataclasses.dataclass(frozen=True)
class FileTraffic(Service):
    """Files that arrive at random."""

    demand: Demand
    usual_scheme = "cus"

    @classmethod
    def parse(cls, keywords: Mapping[str, Any]) -> "FileTraffic | None":
        """None if the keywords ask for no traffic."""
        if keywords["traffic_mbps"] is None and keywords["target_mbps"] is None:
            refuse_given(keywords, ("file_mb", "most_active", "watts"), "without --traffic-mbps")
            return None
        if keywords["simulate"] is None:
            refuse_given(
                keywords, ["file_mb"], "without --simulate, as no exact figure depends on it"
            )
        if str(keywords["load"]) not in ("1", "1.0"):
            raise ValueError(
                "--load does not apply to traffic, from which the loads follow: drop it"
            )
        levels = optional(keywords, "traffic_mbps", parse_axis, 1e-6, 1e6) or ()
        if len(levels) > _MOST_LEVELS:
            raise ValueError(
                f"--traffic-mbps takes up to {_MOST_LEVELS} values: take a longer step"
            )
        watts = optional(keywords, "watts", parse_numbers, 0, 1e6)
        if watts and (len(watts) != 2 or not 0 <= watts[0] <= watts[1] > 0):
            raise ValueError(
                "--watts is a cell's draw when idle and when sending, such as 600,1200"
            )
        return cls(
            Demand(
                traffic_mbps=levels,
                target_mbps=optional(keywords, "target_mbps", parse_number, 1e-6, 1e6),
                most_active=optional(keywords, "most_active", check_count, 1, 64) or MOST_ACTIVE,
                file_mb=optional(keywords, "file_mb", parse_number, 1e-4, 1e4) or 0.5,
                watts=watts,
            )
        )

    def described(self) -> list[Any]:
        return [self.demand.traffic_mbps, self.demand.target_mbps, self.demand.most_active]

    def prepare(self, source: NetworkSource, asked: PlanRequest, loads: Sequence[float]) -> None:
        is_exact = {*(asked.settings.scheme or ())} <= {*TRAFFIC_SCHEMES}
        is_usual = is_exact and "alpha" not in source.columns
        if source.has_panel and source.drawn_by is not None and is_usual:
            compile_exact(source.drawn_by, asked.settings, self.demand, source.drops)

    def job(
        self,
        source: NetworkSource,
        plan: Plan,
        loads: tuple[float, ...],
        running: Running,
        alphas: tuple[float, ...] | None = None,
        untuned: NetworkSource | None = None,
    ) -> TrafficJob:
        _check(plan, source, self.demand)
        job = TrafficJob.of(
            source, plan, self.demand, running.chunk_size, alphas, untuned or source
        )
        if (target := self.demand.target_mbps) is None:
            return job
        stored = stored_entry(running.folder, "settings") or {}
        is_stored = stored.get("target_mbps") == target and ("tune" in stored) == bool(alphas)
        most = stored["most_mbps"] if is_stored else _most_traffic(source, job, running, target)
        levels = tuple(sorted({*self.demand.traffic_mbps, most}))
        return dataclasses.replace(
            job, demand=self.demand._replace(traffic_mbps=levels, most_mbps=most)
        )


def _check(plan: Plan, source: NetworkSource, demand: Demand) -> None:
    if plan.bandwidth_mhz is None:
        raise ValueError("traffic counts in Mbit/s: pass --bandwidth-mhz too")
    if plan.simulate and source.on_channels(plan) is None:
        raise ValueError(
            "--simulate serves files on a panel's channels: pass --array, such as 8x8x2"
        )
    if plan.simulate:
        check_count(
            "with traffic, --simulate counts slots, and", plan.simulate, 16 * BATCHES, 1 << 26
        )
    for model in (model for model in plan.models if not TrafficJob.is_exact(model)):
        if not plan.simulate or demand.target_mbps is not None:
            mend = "drop --target-mbps" if plan.simulate else "add --array and --simulate SLOTS"
            raise ValueError(
                f"{model.scheme} with {model.beamformer} has no exact form under traffic: choose "
                f"--scheme cus or rus, or for the simulator, {mend}"
            )
        if plan.alpha is None and model.scheme not in (*WITHOUT_THRESHOLD, *plan.policies):
            raise ValueError(f"under traffic, {model.scheme} has no best α to find: pass --alpha")
    if demand.target_mbps is not None and len(plan.settings) > 1:
        raise ValueError("--target-mbps takes one value of each setting")


def _most_traffic(source: NetworkSource, job: TrafficJob, running: Running, target: float) -> float:
    """The most Mbit/s a cell at which the 5% user gets the target, to three digits.

    Each round tries several levels on the same drops, and the next looks between two of them.
    """
    exact = dataclasses.replace(
        job, plan=dataclasses.replace(job.plan, simulate=None), on_channels=None
    )
    low, high = (x * job.plan.useful_mhz for x in _SEARCHED)
    for is_later, count in enumerate(_LEVELS_A_ROUND):
        levels = np.geomspace(low, high, count)
        trial = dataclasses.replace(
            exact, demand=job.demand._replace(traffic_mbps=tuple(levels.tolist()))
        )
        tally = run(
            source, source.drops, trial, running._replace(out=None, write=None, keep_rows=False)
        ).tally
        assert isinstance(tally, TrafficTally)
        found = tally.overview()
        edge, blocked = (found[name].to_numpy() for name in ("throughput_5_mbps", "blocked"))
        # A full cell still serves those it admits, so any low target would seem to be met.
        is_met = np.logical_and.accumulate((edge >= target) & (blocked <= MOST_BLOCKED))
        if not (is_met[0] or is_later):
            raise ValueError(
                f"--target-mbps {target:g} is out of reach: with next to no traffic, the 5% user "
                f"gets {np.nan_to_num(edge[0]):.3g} Mbit/s. Choose less"
            )
        last = int(np.clip(is_met.sum() - 1, 0, count - 2))
        low, high = levels[last : last + 2]
    unit = 10.0 ** (math.floor(math.log10(low)) - 2)
    return float(f"{math.floor(low / unit) * unit:.3g}")
