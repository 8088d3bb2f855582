"""Drops that TR 38.901 gives a sweep or a network, drawn wherever they are needed."""

import dataclasses
import functools
import hashlib
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsum._backend.keywords import refuse_given, warn
from jaxsum._model.choices import MAX_USERS, check_count, check_name
from jaxsum._propagation.large_scale import check_carrier, gains
from jaxsum._propagation.layouts import SCENARIOS, Layout, drop, hex_layout, site_layout
from jaxsum._reading.sites import read_sites
from jaxsum._runner.job import Chunk, Piece, Source, Survey
from jaxsum._workflows.axes import MOST_SCENARIO_VALUES
from jaxsum._workflows.plan import Plan, seed_of
from jaxsum._workflows.sources import DEFAULT_USERS

SCENARIO_KEYWORDS = ("scenario", "sites", "rings", "spacing_m", "carrier_ghz", "rows")
_BLOCK_GAINS = 1 << 17
_USUAL_ROWS, _USUAL_BANDWIDTH_MHZ = 8, 20
_MOST_ELEMENTS = 192  # Those of a large commercial panel.
_TOP_OF_FR1_GHZ = 7.125


def key_of(seed: int) -> Array:
    """A key of the generator that the stored format names, for any 64-bit seed."""
    return jax.random.wrap_key_data(
        jnp.array(divmod(seed, 1 << 32), jnp.uint32), impl="threefry2x32"
    )


@dataclasses.dataclass(frozen=True)
class Deployment:
    """All that decides a drop. Its arrays are NumPy's, so that it can travel to a worker."""

    layout: Layout
    users: int
    seed: int
    carrier_ghz: float
    rows: int
    backoff_db: np.ndarray
    """`[C]`, how far each cell's power is below the strongest's."""
    is_one_cell: bool

    def draw(self, start: int, count: int) -> np.ndarray:
        """`[count, U, C]`, or `[count, U]` for one cell. Blocks are aligned, so no chunk shows."""
        block = max(1, _BLOCK_GAINS // (self.users * len(self.layout.site)))
        with jax.enable_x64(False), jax.threefry_partitionable(True):
            blocks = [
                _block(
                    key_of(self.seed),
                    np.uint32(i),
                    self.layout,
                    block,
                    self.users,
                    self.carrier_ghz,
                    self.rows,
                )
                for i in range(start // block, (start + count - 1) // block + 1)
            ]
        found = np.concatenate(blocks)[start % block :][:count].swapaxes(1, 2) * 10 ** (
            -self.backoff_db / 10
        )
        # Each user's best sector of one site has the distribution of one sector's own users.
        return np.asarray(found.max(2) if self.is_one_cell else found)


@functools.partial(jax.jit, static_argnums=(3, 4, 5, 6))
def _block(
    key: Array, index: Array, layout: Layout, size: int, users: int, carrier_ghz: float, rows: int
) -> Array:
    keys = jax.random.split(jax.random.fold_in(key, index), size)
    return jax.vmap(
        lambda x: gains(layout, drop(x, layout, users), carrier_ghz=carrier_ghz, rows=rows)
    )(keys)


@dataclasses.dataclass(frozen=True)
class _Undrawn:
    start: int
    count: int
    deployment: Deployment

    def __len__(self) -> int:
        return self.count

    def load(self) -> Chunk:
        drawn = self.deployment.draw(self.start, self.count)
        return Chunk(self.start, drawn, origins=np.indices(drawn.shape[:2])[1])


class ScenarioDrops(Source):
    """The drops that `--scenario` or `--sites` asks for."""

    is_random = True

    def __init__(self, keywords: Mapping[str, Any], is_one_cell: bool) -> None:
        scenario = check_name(
            "--scenario", str(keywords["scenario"] or "uma").lower(), tuple(SCENARIOS)
        )
        layout, powers, self.notes = _layout(keywords, scenario, is_one_cell)
        self.name, self.cells = f"TR 38.901 {scenario}", len(layout.site)
        self._has_powers, self._has_rows = powers is not None, keywords["rows"] is not None
        self.power_dbm = SCENARIOS[scenario].power_dbm if powers is None else float(powers.max())

        def given(name: str, usual: Any) -> Any:
            return usual if keywords[name] is None else keywords[name]

        usual_users = DEFAULT_USERS * (1 if is_one_cell else self.cells)
        most = MAX_USERS if is_one_cell else MOST_SCENARIO_VALUES // (4 * self.cells)
        self.users = check_count("--users", given("users", usual_users), 1, most)
        self.drops = check_count(
            "--drops", given("drops", 1000 if is_one_cell else 100), 1, 1 << 32
        )
        check_carrier(scenario, carrier := float(given("carrier_ghz", 3.5)))
        self.deployment = Deployment(
            jax.tree.map(lambda x: np.asarray(x, np.float32), layout),
            self.users,
            seed_of(keywords),
            carrier,
            check_count("--rows", given("rows", _USUAL_ROWS), 1, 64),
            np.zeros(self.cells) if powers is None else powers.max() - powers,
            is_one_cell,
        )

    def with_link_budget(self, keywords: Mapping[str, Any]) -> dict[str, Any]:
        """The keywords, with the standard's power and bandwidth where they give no SNR."""
        usual: dict[str, Any] = {"scheme": "cus"} if keywords["weight_exponent"] is None else {}
        if keywords["snr_db"] is None:
            usual["tx_dbm"] = self.power_dbm
            if keywords["noise_dbm"] is None:
                usual["bandwidth_mhz"] = _USUAL_BANDWIDTH_MHZ
        usual = {name: x for name, x in usual.items() if keywords[name] is None}
        taken = [f"--tx-dbm {self.power_dbm:g}"] * ("tx_dbm" in usual and not self._has_powers)
        taken += [f"--bandwidth-mhz {_USUAL_BANDWIDTH_MHZ}"] * ("bandwidth_mhz" in usual)
        if taken:
            carrier, flags = self.deployment.carrier_ghz, " and ".join(taken)
            self.notes += (f"took {flags} by default, at {carrier:g} GHz",)
            if carrier > _TOP_OF_FR1_GHZ:
                warn(
                    f"the default of {flags} is 3GPP's for 6 GHz, and too generous at {carrier:g} "
                    "GHz. Its calibration at 30 GHz has --tx-dbm 35 --bandwidth-mhz 100"
                )
        return {**keywords} | usual

    def describe_array(self, plan: Plan) -> None:
        """Note how many elements the antennas have, as a column's gain is easily counted twice."""
        rows, antennas = self.deployment.rows, max(plan.antennas)
        count = f"{antennas} antennas, each a column of {rows}, are {antennas * rows} elements"
        self.notes += (count,) * (rows > 1)
        if not self._has_rows and antennas * rows > _MOST_ELEMENTS:
            warn(
                f"{count}, more than a real panel has. If --antennas counts single elements, pass "
                f"--rows 1. If not, pass --rows {rows}"
            )

    @property
    def most_in_a_cell(self) -> int:
        """A size that few cells will pass, judged by the first drops."""
        serving = self.deployment.draw(0, 16).argmax(2)
        return min(self.users, int(1.25 * max(np.bincount(x).max() for x in serving)))

    def survey(self) -> Survey:
        return Survey(self.drops, 1e16)  # No drop spans 160 dB.

    def chunks(self, size: int) -> Iterator[Piece]:
        for start in range(0, self.drops, size):
            yield _Undrawn(start, min(size, self.drops - start), self.deployment)

    def fingerprint(self) -> dict[str, Any]:
        own, layout = self.deployment, self.deployment.layout
        arrays = (
            np.round(x, 2) + 0.0 for x in (*jax.tree.leaves(layout), own.backoff_db, layout.site)
        )
        digest = hashlib.sha256(b"".join(x.tobytes() for x in arrays)).hexdigest()
        drawn = {"drops": self.drops, "users": own.users, "seed": own.seed, "rows": own.rows}
        return drawn | {
            "scenario": layout.scenario,
            "spacing_m": round(layout.spacing_m, 2),
            "carrier_ghz": own.carrier_ghz,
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
    if keywords["scenario"] is None and keywords.get("sites") is None:
        refuse_given(keywords, SCENARIO_KEYWORDS, "without --scenario")
        return False
    if source is not None:
        raise ValueError("give a file of gains, or --scenario, but not both")
    refuse_given({**keywords, "ragged": keywords["ragged"] or None}, of_a_file, "to --scenario")
    return True
