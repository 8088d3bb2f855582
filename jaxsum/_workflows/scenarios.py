"""The drops that `--scenario`, `--sites` or `--array` ask for, with their defaults and notes."""

import dataclasses
import hashlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, Self

import jax
import numpy as np
import pyarrow as pa

from jaxsum._backend.devices import Devices
from jaxsum._backend.keywords import as_flag, refuse_given, warn
from jaxsum._model.choices import MAX_USERS, check_count, check_name
from jaxsum._model.noise import USUAL_BANDWIDTH_MHZ
from jaxsum._network.evaluator import Attachment
from jaxsum._propagation.large_scale import WALLS, check_carrier, warn_of_walls
from jaxsum._propagation.layouts import SCENARIOS, Layout, hex_layout, site_layout
from jaxsum._reading.sites import read_sites
from jaxsum._runner.folder import stored_entry
from jaxsum._runner.job import Chunk, Piece, Source, Survey
from jaxsum._workflows import panels
from jaxsum._workflows.axes import MOST_SCENARIO_VALUES
from jaxsum._workflows.channel_simulation import check_can_simulate
from jaxsum._workflows.deployment import Deployment, Setup
from jaxsum._workflows.plan import Plan, make_plan, seed_of
from jaxsum._workflows.sources import DEFAULT_USERS

SCENARIO_KEYWORDS = (
    *("scenario", "sites", "rings", "spacing_m", "carrier_ghz", "rows", "walls"),
    *("array", "ports", "element_spacing"),
)
_USUAL_ROWS = 8
_MOST_ELEMENTS = 192  # Those of a large commercial panel.
_MOST_INDEPENDENT = 4
_TOP_OF_FR1_GHZ = 7.125


@dataclasses.dataclass(frozen=True)
class _Undrawn:
    drops: range
    deployment: Deployment

    @property
    def start(self) -> int:
        return self.drops.start

    def __len__(self) -> int:
        return len(self.drops)


class SingleCells(_Undrawn):
    """Each user's best sector of one site has the distribution of one sector's own users."""

    def load(self) -> Chunk:
        """The gains, with no neighbours."""
        found = self.deployment.attached(Devices.in_use(), self.drops, [0.0], load=0)
        return Chunk(self.start, found.gain[:, 0])


class Networks(_Undrawn):
    """Drops of a whole network. They are drawn as their users are attached."""

    def load(self) -> Self:
        """The drops themselves, as there is nothing to read."""
        return self

    def attached(
        self, devices: Devices, snr_db: Sequence[float], load: Any, user_antennas: int
    ) -> Attachment:
        """`[drops, SNRs, U]`."""
        assert user_antennas == self.deployment.setup.user_antennas
        return self.deployment.attached(devices, self.drops, snr_db, load)

    def about_users(self) -> dict[str, pa.Array]:
        """Each user's index in its drop."""
        return {"user": pa.array(np.tile(np.arange(self.deployment.setup.users), len(self)))}


class ScenarioDrops(Source):
    """Drops of single cells, or of a whole network."""

    is_random = True

    def __init__(self, keywords: Mapping[str, Any], is_one_cell: bool) -> None:
        def given(name: str, usual: Any) -> Any:
            return usual if keywords.get(name) is None else keywords[name]

        scenario = check_name("--scenario", str(given("scenario", "uma")).lower(), tuple(SCENARIOS))
        panel, user_antennas = panels.panel_of(keywords)
        layout, powers, self.notes = _layout(keywords, scenario, is_one_cell)
        self.name, self.cells = f"TR 38.901 {scenario}", len(layout.site)
        self._has_powers, self._piece = powers is not None, SingleCells if is_one_cell else Networks
        self.power_dbm = SCENARIOS[scenario].power_dbm if powers is None else float(powers.max())

        usual_users = DEFAULT_USERS * (1 if is_one_cell else self.cells)
        most = MAX_USERS if is_one_cell else MOST_SCENARIO_VALUES // (4 * self.cells)
        self.users = check_count("--users", given("users", usual_users), 1, most)
        is_slow = panel is not None and keywords.get("simulate") is not None
        usual_drops = (100 if is_slow else 1000) if is_one_cell else (4 if is_slow else 100)
        self.drops = check_count("--drops", given("drops", usual_drops), 1, 1 << 32)
        check_carrier(scenario, carrier := float(given("carrier_ghz", 3.5)))
        walls = check_name("--walls", given("walls", "mixed"), WALLS)
        warn_of_walls(scenario, carrier, walls)
        rows = 1 if panel else check_count("--rows", given("rows", _USUAL_ROWS), 1, 64)
        self.deployment = Deployment(
            jax.tree.map(lambda x: np.asarray(x, np.float32), layout),
            Setup(self.users, carrier, rows, panel, user_antennas, walls),
            seed_of(keywords),
            np.zeros(self.cells) if powers is None else powers.max() - powers,
        )
        if is_slow:
            check_can_simulate(self.deployment)

    def planned(self, keywords: Mapping[str, Any]) -> tuple[Plan, dict[str, Any]]:
        """The plan, and the keywords with the scenario's defaults filled in."""
        keywords, setup = self._with_link_budget(keywords), self.deployment.setup
        if setup.panel is None:
            plan = make_plan(keywords, self)
            self._describe_columns(plan, has_rows=keywords["rows"] is not None)
            return plan, keywords
        layers = panels.layers_of(keywords, setup.panel, setup.user_antennas)
        stored = stored_entry(keywords["out"], "fit")
        fit = panels.Fit(**stored) if stored else panels.fit_deployment(self.deployment, layers)
        if len(fit.layer_gains) != layers:  # The folder is another run's, and will say so.
            fit = panels.fit_deployment(self.deployment, layers)
        self.record = {"fit": fit._asdict()}
        overruled = [x for x in ("dimensions", "layer_gains") if keywords[x] is not None]
        self.notes += (
            f"a panel of {setup.panel} with {setup.panel.ports} ports, and handsets with "
            f"{setup.user_antennas} of their own. Their channels have {fit}"
            + "".join(f". {as_flag(x)} takes the fit's place" for x in overruled),
        )
        keywords = panels.with_fit(keywords, setup.panel, fit)
        return make_plan(keywords, self), keywords

    def to_simulate(self, plan: Plan) -> Deployment | None:
        """The deployment, if the plan's simulation is on its channels."""
        return self.deployment if plan.simulate and self.deployment.setup.panel else None

    def _with_link_budget(self, keywords: Mapping[str, Any]) -> dict[str, Any]:
        """The keywords, with the standard's power and bandwidth where they give no SNR."""
        usual: dict[str, Any] = {"scheme": "cus"} if keywords["weight_exponent"] is None else {}
        if keywords["snr_db"] is None:
            usual["tx_dbm"] = self.power_dbm
            if keywords["noise_dbm"] is None:
                usual["bandwidth_mhz"] = USUAL_BANDWIDTH_MHZ
        usual = {name: x for name, x in usual.items() if keywords[name] is None}
        taken = [f"--tx-dbm {self.power_dbm:g}"] * ("tx_dbm" in usual and not self._has_powers)
        taken += [f"--bandwidth-mhz {USUAL_BANDWIDTH_MHZ}"] * ("bandwidth_mhz" in usual)
        if taken:
            carrier, flags = self.deployment.setup.carrier_ghz, " and ".join(taken)
            self.notes += (f"took {flags} by default, at {carrier:g} GHz",)
            if carrier > _TOP_OF_FR1_GHZ:
                warn(
                    f"the default of {flags} is 3GPP's for 6 GHz, and too generous at {carrier:g} "
                    "GHz. Its calibration at 30 GHz has --tx-dbm 35 --bandwidth-mhz 100"
                )
        return {**keywords} | usual

    def _describe_columns(self, plan: Plan, has_rows: bool) -> None:
        """Note how many elements the antennas have, as a column's gain is easily counted twice."""
        rows, antennas = self.deployment.setup.rows, max(plan.antennas)
        count = f"{antennas} antennas, each a column of {rows}, are {antennas * rows} elements"
        self.notes += (count,) * (rows > 1)
        if not has_rows and antennas * rows > _MOST_ELEMENTS:
            warn(
                f"{count}, more than a real panel has. If --antennas counts single elements, pass "
                f"--rows 1. If not, pass --rows {rows}"
            )
        if antennas > _MOST_INDEPENDENT and plan.dimensions is None:
            self.notes += (
                f"{antennas} antennas of a real panel do not fade independently, so these rates "
                "are too high. --array fits the model to a panel",
            )

    def first_drops(self, snr_db: Sequence[float], load: Any) -> Attachment:
        """Those by which the size of a cell is judged, whatever `--drops` says."""
        drops = range(min(16, -(-1024 // self.cells)))
        return self.deployment.attached(Devices.in_use(), drops, snr_db, load)

    def survey(self) -> Survey:
        return Survey(self.drops, 1e16)  # No drop spans 160 dB.

    def chunks(self, size: int) -> Iterator[Piece]:
        for start in range(0, self.drops, size):
            yield self._piece(range(start, min(start + size, self.drops)), self.deployment)

    def fingerprint(self) -> dict[str, Any]:
        own, layout, setup = self.deployment, self.deployment.layout, self.deployment.setup
        arrays = (
            np.round(x, 2) + 0.0 for x in (*jax.tree.leaves(layout), own.backoff_db, layout.site)
        )
        digest = hashlib.sha256(b"".join(x.tobytes() for x in arrays)).hexdigest()
        drawn: dict[str, Any] = {
            "drops": self.drops,
            "users": self.users,
            "seed": own.seed,
            "rows": setup.rows,
        }
        drawn |= {"walls": setup.walls} if setup.walls != "mixed" else {}
        if (panel := setup.panel) is not None:
            drawn |= {"array": str(panel), "ports": panel.ports, "element_spacing": panel.spacing}
        return drawn | {
            "scenario": layout.scenario,
            "spacing_m": round(layout.spacing_m, 2),
            "carrier_ghz": setup.carrier_ghz,
            "sites": digest,
        }


def _layout(
    keywords: Mapping[str, Any], scenario: str, is_one_cell: bool
) -> tuple[Layout, np.ndarray | None, tuple[str, ...]]:
    """The layout, each cell's power in dBm if the sites give it, and notes."""
    if keywords.get("sites") is None:
        rings = 0 if is_one_cell else 2 if keywords["rings"] is None else keywords["rings"]
        return hex_layout(scenario, rings, keywords["spacing_m"]), None, ()
    refuse_given(keywords, ["rings"], "to --sites")
    columns, notes = read_sites(keywords["sites"])
    given = {"height_m": columns.get("height"), "tilt_deg": columns.get("tilt")}
    given["azimuth_deg"] = (90 - columns["azimuth"]) % 360 if "azimuth" in columns else None
    known: Any = {name: x for name, x in given.items() if x is not None}
    layout = site_layout(
        columns["x"], columns["y"], scenario=scenario, spacing_m=keywords["spacing_m"], **known
    )
    if "power" not in columns:
        return layout, None, notes
    refuse_given(keywords, ["tx_dbm", "snr_db"], "to sites that give their own power")
    return layout, columns["power"].repeat(len(layout.site) // len(columns["x"])), notes


def asks_for_a_scenario(source: Any, keywords: Mapping[str, Any], of_a_file: Iterable[str]) -> bool:
    """Whether drops come from TR 38.901. Raises for the keywords that then have no effect."""
    is_implied = keywords.get("sites") is not None or (
        source is None and keywords["array"] is not None
    )
    if keywords["scenario"] is None and not is_implied:
        refuse_given(keywords, SCENARIO_KEYWORDS, "without --scenario")
        return False
    if source is not None:
        raise ValueError("give a file of gains, or --scenario, but not both")
    refuse_given({**keywords, "ragged": keywords.get("ragged") or None}, of_a_file, "to --scenario")
    return True
