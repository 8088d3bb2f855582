"""The settings under which a sweep or a network evaluates its cells. `planning.py` makes them."""

import dataclasses
import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

from jaxsum._model.choices import (
    EXACT_SCHEMES,
    MOST_USERS_OF_A_GROUP,
    Model,
)

_NO_OVERHEAD = (
    "Mbit/s count every hertz as a resource element. Pass --overhead for what carries no data: "
    "guard bands and the cyclic prefix (0.11 to 0.15 together), control, and TDD's uplink share"
)


class Setting(NamedTuple):
    """What each scenario is evaluated under."""

    scheme: str
    beamformer: str
    antennas: int
    dimensions: int
    max_users: int
    csi_error_db: float | None
    snr_db: float
    alpha: float | None
    """The threshold, or None for each scenario's best."""


@dataclasses.dataclass(frozen=True)
class Plan:
    """Everything that decides a row, besides its scenario."""

    scheme: tuple[str, ...]
    beamformer: tuple[str, ...]
    snr_db: tuple[float, ...]
    alpha: tuple[float, ...] | None
    antennas: tuple[int, ...]
    max_users: tuple[int, ...]
    admit: str
    weight_exponent: float | None
    simulate: int | None
    seed: int | None
    """The seed of the simulation."""
    per_user: bool
    precision: str
    tx_dbm: float | None
    """What is to be taken out of received powers, to leave gains."""
    csi_error_db: tuple[float, ...] | None = None
    link: tuple[tuple[float, ...], tuple[float, ...]] | None = None
    """Thresholds in dB, and rates."""
    coverage_db: tuple[float, ...] | None = None
    dimensions: tuple[int, ...] | None = None
    bandwidth_mhz: float | None = None
    layer_gains: tuple[float, ...] | None = None
    user_antennas: int | None = None
    """Each handset's antennas, if they are more than one."""
    overhead: float | None = None
    priorities: str | None = None
    """The rule for the schedulers that take priorities, if those are not equal."""
    policies: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    """The schemes that are a caller's own policies, by name."""
    behaviours: Mapping[str, list[float]] | None = None
    """What a folder stores of those."""
    direction: str | None = None
    """None for the downlink, of which a manifest says nothing."""
    powers_dbm: tuple[float, ...] | None = None
    """The transmit power at each SNR, where a network's tables name it."""
    exact_only_for_pairs: bool = False
    """Whether to give exact rates for pairs alone, as the other parts of an older folder do."""

    @property
    def sizes(self) -> list[tuple[int, int, int]]:
        """The numbers of antennas, of dimensions and of users served that can go together."""
        return [
            (antennas, dimensions, served)
            for antennas in self.antennas
            for dimensions in self.dimensions or [antennas]
            for served in self.max_users
            if max(dimensions, served) <= antennas
        ]

    @property
    def models(self) -> list[Model]:
        """The exact models, each in the dimensions that its channels fill."""
        return [
            self._model(scheme, beamformer, m, served).in_dimensions(d)
            for scheme, beamformer, (m, d, served) in itertools.product(
                self.scheme, self.beamformer, self.sizes
            )
        ]

    def model_of(self, setting: Setting) -> Model:
        """The scheduler of a setting, on all its antennas."""
        return self._model(*setting[:3], setting.max_users)

    def keywords_of(self, setting: Setting) -> dict[str, Any]:
        """A setting as the keywords of `sum_rate`."""
        from jaxsum._model.links import LinkTable  # Reading a file needs no JAX.

        error_db, own = setting.csi_error_db, setting._asdict()
        found = {
            name: own[name] for name in Setting._fields[: Setting._fields.index("csi_error_db")]
        }
        found |= {"admit": self.admit, "layer_gains": self.layer_gains}
        found["link"], found["direction"] = self.link and LinkTable(*self.link), self._direction
        return found | {"csi_error": 0.0 if error_db is None else 10 ** (error_db / 10)}

    @property
    def heard_db(self) -> list[float]:
        """The SNRs that go with the source's values, which may hold the transmit power."""
        return [snr_db - (self.tx_dbm or 0) for snr_db in self.snr_db]

    def _model(self, scheme: str, beamformer: str, antennas: int, served: int) -> Model:
        admit = self.admit if scheme in EXACT_SCHEMES and served > 2 else "pairwise"
        return Model(scheme, beamformer, antennas, served, admit, direction=self._direction)

    @property
    def _direction(self) -> str:
        return self.direction or "downlink"

    @property
    def layers(self) -> int:
        """The number of layers of each user."""
        return len(self.layer_gains or [1])

    def for_thresholds(self, users: int) -> "Plan":
        """The plan before a simulation on channels. It draws only what has no exact rate."""
        named = (model for model in self.models if model.scheme not in self.policies)
        is_exact = all(self.is_exact(model, users) for model in named)
        return dataclasses.replace(self, simulate=None) if is_exact else self

    def is_exact(self, model: Model, users: int) -> bool:
        """Whether this model's rows have an exact rate, in cells of so many users."""
        if self.exact_only_for_pairs and model.max_users != 2:
            return False
        return model.is_exact and not (
            model.serves_groups and users * self.layers > MOST_USERS_OF_A_GROUP
        )

    @property
    def model_columns(self) -> tuple[str, ...]:
        """The columns that tell the models apart."""
        is_swept = max(map(len, (self.antennas, self.dimensions or (), self.max_users))) > 1
        sizes = "antennas", *["dimensions"] * bool(self.dimensions), "max_users"
        return (
            "scheme",
            "beamformer",
            *(sizes if is_swept else ["dimensions"] * bool(self.dimensions)),
        )

    @property
    def setting_columns(self) -> tuple[str, ...]:
        """The columns that tell the settings apart, α aside."""
        return *self.model_columns, *(("csi_error_db",) if self.csi_error_db else ()), "snr_db"

    def setting_values(self) -> dict[str, list[Any]]:
        """Those columns, and α if it is given, with a value for each setting."""
        names, settings = (*self.setting_columns, *["alpha"] * bool(self.alpha)), self.settings
        found = {name: [getattr(setting, name) for setting in settings] for name in names}
        if self.powers_dbm:
            power_at = dict(zip(self.snr_db, self.powers_dbm, strict=True))
            found["tx_dbm"] = [power_at[snr_db] for snr_db in found["snr_db"]]
        return found

    @property
    def useful_mhz(self) -> float:
        """The Mbit/s of 1 bit/s/Hz, or 0 with no bandwidth."""
        return (self.bandwidth_mhz or 0) * (1 - (self.overhead or 0))

    @property
    def notes(self) -> tuple[str, ...]:
        """A note on each setting that is left out, and on Mbit/s that count no overhead."""
        too_many = {
            antennas: [n for n in self.max_users if n > antennas] for antennas in self.antennas
        }
        skipped = [
            f"{','.join(map(str, n))} at {antennas} antennas"
            for antennas, n in too_many.items()
            if n
        ]
        note = (
            f"each user served needs an antenna, so --max-users is skipped for {'; '.join(skipped)}"
        )
        too_wide = [
            f"{d} at {m} antennas" for m in self.antennas for d in self.dimensions or () if d > m
        ]
        wide = f"--dimensions cannot exceed the antennas, and is skipped for {'; '.join(too_wide)}"
        lacks_overhead = bool(self.link and self.bandwidth_mhz) and self.overhead is None
        return (note,) * bool(skipped) + (wide,) * bool(too_wide) + (_NO_OVERHEAD,) * lacks_overhead

    @property
    def points(self) -> int:
        """The number of settings of each model."""
        return len(self.csi_error_db or [None]) * len(self.snr_db) * len(self.alpha or [None])

    @property
    def settings(self) -> list[Setting]:
        """Every setting, in the order of each scenario's rows."""
        axes = self.csi_error_db or [None], self.snr_db, self.alpha or [None]
        return [
            Setting(
                scheme,
                "own" if scheme in self.policies else beamformer,
                *size,
                error_db,
                snr_db,
                alpha,
            )
            for scheme, beamformer, size, error_db, snr_db, alpha in itertools.product(
                self.scheme, self.beamformer, self.sizes, *axes
            )
        ]
