"""The drops that `--scenario`, `--sites` or `--array` ask for, with their defaults and notes."""

import dataclasses
import hashlib
import json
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
from jaxsum._network.neighbourhoods import is_city
from jaxsum._propagation.large_scale import WALLS, check_carrier, warn_of_walls
from jaxsum._propagation.layouts import SCENARIOS, Layout
from jaxsum._reading.sites.geography import Frame
from jaxsum._runner.folder import stored_entry
from jaxsum._runner.job import Chunk, Piece, Source, Survey
from jaxsum._workflows import panels
from jaxsum._workflows.areas import Area, one_site
from jaxsum._workflows.axes import MOST_SCENARIO_VALUES
from jaxsum._workflows.channel_simulation import check_can_simulate
from jaxsum._workflows.deployment import Deployment, Setup, in_precision
from jaxsum._workflows.plan import Plan
from jaxsum._workflows.planning import make_plan, seed_of
from jaxsum._workflows.sources import DEFAULT_USERS

SCENARIO_KEYWORDS = (
    *("scenario", "sites", "rings", "spacing_m", "carrier_ghz", "rows", "walls"),
    *("array", "ports", "element_spacing"),
)
_USUAL_ROWS = 8
_MOST_ELEMENTS = 192  # Those of a large commercial panel.
_MOST_INDEPENDENT = 4
_TOP_OF_FR1_GHZ = 7.125
_MOST_USERS = 1_000_000
_LINKS_OF_A_SMALL_DROP, _USERS_OF_ALL_DROPS = 1 << 22, 200_000


@dataclasses.dataclass(frozen=True)
class _Undrawn:
    drops: range
    deployment: Deployment
    frame: Frame | None
    """If the rows say where each user stands, the coordinates in which they do."""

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
        """Each user's cell and its gain there, `[drops, SNRs, U]`."""
        assert user_antennas == self.deployment.setup.user_antennas
        return self.deployment.attached(devices, self.drops, snr_db, load)

    def about_users(self, devices: Devices) -> dict[str, pa.Array]:
        """Each user's index in its drop, and perhaps its place."""
        about = {"user": np.tile(np.arange(self.deployment.setup.users), len(self))}
        if self.frame is not None:
            about |= self.frame.columns(self.deployment.places(devices, self.drops).reshape(-1, 2))
        return {name: pa.array(values) for name, values in about.items()}


class ScenarioDrops(Source):
    """Drops of single cells, or of a whole network."""

    is_random = True
    stored_digest: str | None = None
    """If given, it stands for the digest of the sites, which a folder's own tuning has changed."""

    def __init__(self, keywords: Mapping[str, Any], area: Area | None = None) -> None:
        """The drops of a network in this `area`, or without one, of single cells."""

        def given(name: str, usual: Any) -> Any:
            return usual if keywords.get(name) is None else keywords[name]

        is_one_cell, self.area = area is None, area or one_site(keywords)
        layout, self.notes = self.area.layout, self.area.notes
        scenario, (panel, user_antennas) = layout.scenario, panels.panel_of(keywords)
        self.name, self.cells = f"TR 38.901 {scenario}", len(layout.site)
        self._piece = SingleCells if is_one_cell else Networks
        self._own_dbm, backoff_db = _powers(self.area, keywords)
        self.power_dbm = SCENARIOS[scenario].power_dbm if self._own_dbm is None else self._own_dbm

        usual_users = self.area.users or DEFAULT_USERS * (1 if is_one_cell else self.cells)
        most = MAX_USERS if is_one_cell else _MOST_USERS
        self.users = check_count("--users", given("users", min(usual_users, most)), 1, most)
        _check_links(layout, self.users)
        is_slow = panel is not None and keywords.get("simulate") is not None
        usual_drops = (100 if is_slow else 1000) if is_one_cell else (4 if is_slow else 100)
        if self.users * self.cells > _LINKS_OF_A_SMALL_DROP:
            usual_drops = min(usual_drops, max(2, _USERS_OF_ALL_DROPS // self.users))
        self.drops = check_count("--drops", given("drops", usual_drops), 1, 1 << 32)
        sheet_ghz = self.area.carrier_mhz and self.area.carrier_mhz / 1000
        check_carrier(scenario, carrier := float(given("carrier_ghz", sheet_ghz or 3.5)))
        walls = check_name("--walls", given("walls", "mixed"), WALLS)
        warn_of_walls(scenario, carrier, walls)
        rows = 1 if panel else check_count("--rows", given("rows", _USUAL_ROWS), 1, 64)
        self.deployment = Deployment(
            jax.tree.map(lambda array: in_precision(array, "float32"), layout),
            Setup(self.users, carrier, rows, panel, user_antennas, walls),
            seed_of(keywords),
            backoff_db,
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
        overruled = [name for name in ("dimensions", "layer_gains") if keywords[name] is not None]
        self.notes += (
            f"a panel of {setup.panel} with {setup.panel.ports} ports, and handsets with "
            f"{setup.user_antennas} of their own. Their channels have {fit}"
            + "".join(f". {as_flag(name)} takes the fit's place" for name in overruled),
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
        usual = {name: value for name, value in usual.items() if keywords[name] is None}
        taken = [f"--tx-dbm {self.power_dbm:g}"] * ("tx_dbm" in usual and self._own_dbm is None)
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
        if (kinds := self.area.layout.antennas) is not None and (kinds.pattern >= 0).all():
            refuse_given({"rows": rows if has_rows else None}, ["rows"], "to --patterns")
            rows = 1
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
        """The drops by which the size of a cell is judged, whatever `--drops` says."""
        drops = range(min(16, -(-1024 // self.cells)))
        return self.deployment.attached(Devices.in_use(), drops, snr_db, load)

    def survey(self) -> Survey:
        return Survey(self.drops, 1e16)  # No drop spans 160 dB.

    def chunks(self, size: int) -> Iterator[Piece]:
        frame = None if self.area.placement is None else self.area.frame
        for start in range(0, self.drops, size):
            yield self._piece(range(start, min(start + size, self.drops)), self.deployment, frame)

    def sheet(self) -> pa.Table:
        """The cells as they are now, in the form that `--sites` reads."""
        layout, known = self.deployment.layout, self.area.columns
        columns: dict[str, Any] = {"cell": np.arange(self.cells)}
        columns |= dict(zip(("x_m", "y_m"), layout.sites_m[list(layout.site)].T, strict=True))
        columns |= {"height_m": layout.height_m, "azimuth_deg": (90 - layout.azimuth_deg) % 360}
        columns["tilt_deg"] = layout.tilt_deg
        copied = *self.area.frame.names, "cell_name", "site_name", "pattern", "carrier_mhz"
        columns |= {name: known[name] for name in copied if name in known}
        if known and "carrier_mhz" not in known:
            columns["carrier_mhz"] = np.full(self.cells, 1000 * self.deployment.setup.carrier_ghz)
        if (is_omni := known.get("is_omni", np.False_)).any():
            columns["beamwidth_deg"] = pa.array(np.full(self.cells, 360), mask=~is_omni)
        return pa.table(columns)

    def fingerprint(self) -> dict[str, Any]:
        own, layout, setup = self.deployment, self.deployment.layout, self.deployment.setup
        arrays = (
            np.round(array, 2) + 0.0
            for array in (*jax.tree.leaves(layout), own.backoff_db, layout.site)
        )
        digest = hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()
        drawn: dict[str, Any] = {
            "drops": self.drops,
            "users": self.users,
            "seed": own.seed,
            "rows": setup.rows,
        }
        drawn |= {"walls": setup.walls} if setup.walls != "mixed" else {}
        if (panel := setup.panel) is not None:
            drawn |= {"array": str(panel), "ports": panel.ports, "element_spacing": panel.spacing}
        if (cells := self.area.about_cells()) is not None:
            names = hashlib.sha256(json.dumps(cells.to_pydict()).encode()).hexdigest()
            drawn |= {"placement": self.area.placement}
            digest = hashlib.sha256((digest + names).encode()).hexdigest()
        return drawn | {
            "scenario": layout.scenario,
            "spacing_m": round(layout.spacing_m, 2),
            "carrier_ghz": setup.carrier_ghz,
            "sites": self.stored_digest or digest,
        }


def _powers(area: Area, keywords: Mapping[str, Any]) -> tuple[float | None, np.ndarray]:
    """The highest power in dBm if the sheet is to give it, and how far each cell is below that."""
    power_dbm, backoff_db = (area.columns.get(name) for name in ("power_dbm", "backoff_db"))
    backoff_db = None if backoff_db is None else np.nan_to_num(backoff_db)
    if power_dbm is None:
        return None, np.zeros(len(area.layout.site)) if backoff_db is None else backoff_db
    has_flag = any(keywords[name] is not None for name in ("tx_dbm", "snr_db"))
    if has_flag and backoff_db is not None and np.ptp(power_dbm + backoff_db) < 0.01:
        return None, backoff_db  # Tuned settings, under the flag that they were tuned with.
    reason = "to sites that give their own power, unless with --site-columns power=none"
    refuse_given(keywords, ["tx_dbm", "snr_db"], reason)
    return float(power_dbm.max()), power_dbm.max() - power_dbm


def _check_links(layout: Layout, users: int) -> None:
    """Refuse too many links. Only a city of `--sites` counts them in blocks."""
    cells = len(layout.site)
    if not is_city(layout) and users * cells > MOST_SCENARIO_VALUES:
        raise ValueError(
            f"{cells:,} cells and {users:,} users have more than the {MOST_SCENARIO_VALUES:,} "
            "links that are counted at once: take fewer --users. Only --sites with no hexagons "
            "counts a city in blocks"
        )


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
