"""The drops that `--scenario`, `--sites` or `--array` ask for, with their defaults and notes."""

import dataclasses
import hashlib
import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Self

import jax
import numpy as np

from jaxsum._backend.devices import Devices
from jaxsum._backend.keywords import as_flag, warn
from jaxsum._model.choices import EXACT_SCHEMES, MAX_USERS, check_count
from jaxsum._model.noise import HANDSET_DBM, USUAL_BANDWIDTH_MHZ
from jaxsum._network.city import is_city
from jaxsum._network.fit import Fit
from jaxsum._network.links import OnOrOff, Propagation
from jaxsum._network.simulation.downlink import check_size
from jaxsum._propagation.large_scale import check_carrier, warn_of_walls
from jaxsum._propagation.layouts import SCENARIOS, hex_layout
from jaxsum._runner.folder import stored_entry
from jaxsum._runner.job import Chunk, Piece, Source, Survey
from jaxsum._workflows.areas import Area
from jaxsum._workflows.axes import MOST_SCENARIO_VALUES
from jaxsum._workflows.deployment import Deployment
from jaxsum._workflows.drop_programs import in_precision
from jaxsum._workflows.link_budget import LinkBudget
from jaxsum._workflows.plan import Plan
from jaxsum._workflows.planning import PlanRequest
from jaxsum._workflows.policies import with_behaviours
from jaxsum._workflows.scenario_request import ScenarioRequest
from jaxsum._workflows.sources import DEFAULT_DROPS, DEFAULT_USERS

_USUAL_ROWS, _USUAL_CARRIER_GHZ = 8, 3.5
_MOST_ELEMENTS = 192  # Those of a large commercial panel.
_MOST_INDEPENDENT = 4
_TOP_OF_FR1_GHZ = 7.125
_MOST_USERS = 1_000_000
_PLACES_A_CELL, _DROPS_OF_TRAFFIC = 30, (1, 10)  # With fewer places, chance makes the loads uneven.
_LINKS_OF_A_SMALL_DROP, _USERS_OF_ALL_DROPS = 1 << 22, 200_000


@dataclasses.dataclass(frozen=True)
class Undrawn:
    """Consecutive drops of a deployment, which whoever evaluates them draws."""

    drops: range
    deployment: Deployment

    @property
    def start(self) -> int:
        """The index of the first."""
        return self.drops.start

    def __len__(self) -> int:
        return len(self.drops)

    def load(self) -> Any:
        """Single cells: each user's best sector of one site is like one sector's own users."""
        found = self.deployment.attached(Devices.in_use(), self.drops, [0.0], load=0)
        return Chunk(self.start, found.gain[:, 0])


@dataclasses.dataclass(frozen=True, kw_only=True)
class ScenarioDrops(Source):
    """Drops from TR 38.901, as single cells."""

    request: ScenarioRequest
    area: Area
    deployment: Deployment
    drops: int
    users: int
    name: str
    own_dbm: float | None
    """The highest power, if the sites give it."""
    notes: tuple[str, ...]
    record: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    full_dbm: float | None = None
    variants: int = 1
    """Among how many deployments it is swept."""
    known_fit: Mapping[str, Any] | None = None
    """Its fit in the folder of such a sweep."""
    is_random = True

    @classmethod
    def of(
        cls, request: ScenarioRequest, budget: LinkBudget | None = None, area: Area | None = None
    ) -> Self:
        """The drops of a network in this `area`, or without one, of single cells."""
        is_one_cell = area is None
        area = area or Area(hex_layout(request.scenario, 0, request.spacing_m))
        layout, cells = area.layout, len(area.layout.site)
        most = MAX_USERS if is_one_cell else _MOST_USERS
        each = _PLACES_A_CELL if request.has_traffic else DEFAULT_USERS
        usual_users = min(area.users or each * (1 if is_one_cell else cells), most)
        users = check_count("--users", request.users or usual_users, 1, most)
        if not is_city(layout) and users * cells > MOST_SCENARIO_VALUES:
            raise ValueError(
                f"{cells:,} cells and {users:,} users have more than the {MOST_SCENARIO_VALUES:,} "
                "links that are counted at once: take fewer --users. Only --sites with no hexagons "
                "counts a city in blocks"
            )
        if request.is_on_channels:
            check_size("--simulate", users, cells)
        slow, quick = (100, DEFAULT_DROPS) if is_one_cell else (4, 100)
        slow, quick = _DROPS_OF_TRAFFIC if request.has_traffic else (slow, quick)
        drops = slow if request.is_on_channels else quick
        if users * cells > _LINKS_OF_A_SMALL_DROP:
            drops = min(drops, max(2, _USERS_OF_ALL_DROPS // users))

        own_ghz = area.carrier_mhz / 1000 or _USUAL_CARRIER_GHZ
        carrier = own_ghz if request.carrier_ghz is None else request.carrier_ghz
        check_carrier(layout.scenario, carrier)
        warn_of_walls(layout.scenario, carrier, request.walls)
        rows = 1 if request.panel else request.rows or _USUAL_ROWS
        propagation = Propagation(
            carrier, rows, request.panel, request.user_antennas, request.walls
        )
        own_dbm, backoff_db = area.powers(
            has_flag=bool(budget and not budget.is_uplink and (budget.tx_dbm or budget.snr_db))
        )
        bias_db = np.nan_to_num(area.columns.get("bias_db", np.zeros(cells)))
        layout = jax.tree.map(lambda array: in_precision(array, "float32"), layout)
        return cls(
            request=request,
            area=area,
            deployment=Deployment(layout, users, propagation, request.seed, backoff_db, bias_db),
            drops=request.drops or drops,
            users=users,
            name=f"TR 38.901 {layout.scenario}",
            own_dbm=own_dbm,
            notes=area.notes,
        )

    def planned(self, asked: PlanRequest, folder: Path | None) -> tuple[Self, Plan]:
        """The plan under the scenario's defaults, and these drops with the notes on those."""
        asked, notes = self._with_link_budget(asked.with_defaults(scheme=("cus",)))
        own = dataclasses.replace(self, full_dbm=(asked.budget.tx_dbm or [None])[0])
        if (panel := self.request.panel) is None:
            plan = asked.plan(self)
            return dataclasses.replace(own, notes=self.notes + notes + self._on_columns(plan)), plan
        stored, layers = self.known_fit or stored_entry(folder, "fit"), self.request.layers
        # A folder with other layers is another run's, and will say so.
        is_stored = stored and len(stored["layer_gains"]) == layers
        fit = Fit(**stored) if is_stored else self.deployment.fit(layers, self.variants)
        overruled = [name for name in ("dimensions", "layer_gains") if name in asked.given]
        notes += (
            f"a panel of {panel} with {panel.ports} ports, and handsets with "
            f"{self.request.user_antennas} of their own. Their channels have {fit}"
            + "".join(f". {as_flag(name)} takes the fit's place" for name in overruled),
        )
        usual = fit.keywords(panel)
        usual |= {
            name: (usual[name],) for name in ("antennas", "dimensions", "max_users", "beamformer")
        }
        if not {*asked.settings.scheme} & {*EXACT_SCHEMES}:
            del usual["admit"]
        fitted = dataclasses.replace(own, notes=self.notes + notes, record={"fit": fit._asdict()})
        plan = asked.with_defaults(**usual).plan(self, is_on_channels=True)
        return fitted, with_behaviours(plan, folder)

    def on_channels(self, plan: Plan) -> Deployment | None:
        """The deployment, if the plan's simulation is on its channels."""
        return self.deployment if plan.simulate and self.request.panel else None

    def _with_link_budget(self, asked: PlanRequest) -> tuple[PlanRequest, tuple[str, ...]]:
        """The standard's power and bandwidth where the flags give no SNR, and a note on them."""
        budget, taken = asked.budget, []
        if budget.snr_db is None and budget.tx_dbm is None:
            usual = HANDSET_DBM if budget.is_uplink else SCENARIOS[self.request.scenario].power_dbm
            budget = dataclasses.replace(
                budget, tx_dbm=(float(usual if self.own_dbm is None else self.own_dbm),)
            )
            taken += [f"--tx-dbm {usual:g}"] * (self.own_dbm is None)
        if budget.snr_db is None and budget.noise_dbm is None and budget.bandwidth_mhz is None:
            budget = dataclasses.replace(budget, bandwidth_mhz=float(USUAL_BANDWIDTH_MHZ))
            taken.append(f"--bandwidth-mhz {USUAL_BANDWIDTH_MHZ}")
        carrier, flags = self.deployment.propagation.carrier_ghz, " and ".join(taken)
        if taken and carrier > _TOP_OF_FR1_GHZ:
            warn(
                f"the default of {flags} is 3GPP's for 6 GHz, and too generous at {carrier:g} "
                "GHz. Its calibration at 30 GHz has --tx-dbm 35 --bandwidth-mhz 100"
            )
        notes = (f"took {flags} by default, at {carrier:g} GHz",) * bool(taken)
        return dataclasses.replace(asked, budget=budget), notes

    def _on_columns(self, plan: Plan) -> tuple[str, ...]:
        """Note how many elements the antennas have, as a column's gain is easily counted twice."""
        rows, antennas = self.deployment.propagation.rows, max(plan.antennas)
        if (kinds := self.area.layout.antennas) is not None and (kinds.pattern >= 0).all():
            if self.request.rows is not None:
                raise ValueError("--rows does not apply to --patterns: drop it")
            rows = 1
        count = f"{antennas} antennas, each a column of {rows}, are {antennas * rows} elements"
        if self.request.rows is None and antennas * rows > _MOST_ELEMENTS:
            warn(
                f"{count}, more than a real panel has. If --antennas counts single elements, pass "
                f"--rows 1. If not, pass --rows {rows}"
            )
        too_high = (
            f"{antennas} antennas of a real panel do not fade independently, so these rates are "
            "too high. --array fits the model to a panel"
        )
        is_too_high = antennas > _MOST_INDEPENDENT and plan.dimensions is None
        return (count,) * (rows > 1) + (too_high,) * is_too_high

    def survey(self) -> Survey:
        return Survey(self.drops, 1e16)  # No drop spans 160 dB.

    def chunks(self, size: int) -> Iterator[Piece]:
        for start in range(0, self.drops, size):
            yield Undrawn(range(start, min(start + size, self.drops)), self.deployment)

    def fingerprint(self) -> dict[str, Any]:
        own, layout, propagation = (
            self.deployment,
            self.deployment.layout,
            self.deployment.propagation,
        )
        arrays = (
            *jax.tree.leaves(layout),
            own.backoff_db,
            layout.site,
            *[own.bias_db] * int(own.bias_db.any()),
        )
        digest = hashlib.sha256(
            b"".join((np.round(np.add(x, 0.0), 2) + 0.0).tobytes() for x in arrays)
        ).hexdigest()
        drawn: dict[str, Any] = {"drops": self.drops, "users": self.users, "seed": own.seed}
        drawn["rows"] = propagation.rows
        drawn |= {"walls": propagation.walls} if propagation.walls != "mixed" else {}
        if (panel := propagation.panel) is not None:
            drawn |= {"array": str(panel), "ports": panel.ports, "element_spacing": panel.spacing}
        drawn |= {"neighbours": "on or off"} if own.kind is OnOrOff else {}
        if (cells := self.area.about_cells()) is not None:
            names = hashlib.sha256(json.dumps(cells.to_pydict()).encode()).hexdigest()
            drawn |= {"placement": self.area.placement}
            digest = hashlib.sha256((digest + names).encode()).hexdigest()
        return drawn | {
            "scenario": layout.scenario,
            "spacing_m": round(layout.spacing_m, 2),
            "carrier_ghz": propagation.carrier_ghz,
            "sites": self.area.stored_digest or digest,
        }
