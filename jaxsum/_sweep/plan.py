"""The settings of a sweep, checked."""

import dataclasses
import itertools
import math
import os
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

from jaxsum._model.choices import (
    ADMISSIONS,
    BEAMFORMERS,
    EXACT_BEAMFORMERS,
    EXACT_SCHEMES,
    MAX_ANTENNAS,
    MOST_SERVED_EXACTLY,
    MOST_USERS_OF_A_GROUP,
    PAPER_SCHEMES,
    SCHEMES,
    WITHOUT_THRESHOLD,
    Model,
    check_count,
    check_name,
)
from jaxsum._sweep import limits
from jaxsum._sweep.axes import MOST_DB, Axis, Counts, parse_axis, parse_counts, parse_names

PRECISIONS = ("float32", "float64")
DEFAULT_SNR_DB = 10.0


class Setting(NamedTuple):
    """What each scenario is evaluated under."""

    scheme: str
    beamformer: str
    antennas: int
    max_users: int
    csi_error_db: float | None
    snr_db: float
    alpha: float | None
    """None for each scenario's best."""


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
    """That of the simulation."""
    per_user: bool
    precision: str
    tx_dbm: float | None
    """What is to be taken out of received powers, to leave gains."""
    csi_error_db: tuple[float, ...] | None = None
    link: tuple[tuple[float, ...], tuple[float, ...]] | None = None
    """Thresholds in dB, and rates."""
    coverage_db: tuple[float, ...] | None = None
    exact_only_for_pairs: bool = False
    """For a folder whose other parts have no exact rate where one user is served."""

    @property
    def sizes(self) -> list[tuple[int, int]]:
        """The numbers of antennas and of users served that can go together."""
        return [x for x in itertools.product(self.antennas, self.max_users) if x[1] <= x[0]]

    @property
    def models(self) -> list[Model]:
        def admit(scheme: str, max_users: int) -> str:
            return self.admit if scheme in EXACT_SCHEMES and max_users > 2 else "pairwise"

        return [
            Model(scheme, beamformer, *size, admit(scheme, size[1]))
            for scheme, beamformer, size in itertools.product(
                self.scheme, self.beamformer, self.sizes
            )
        ]

    def is_exact(self, model: Model, users: int) -> bool:
        """Whether this model's rows have an exact rate, in cells of so many users."""
        if self.exact_only_for_pairs and model.max_users != 2:
            return False
        return model.is_exact and not (model.serves_groups and users > MOST_USERS_OF_A_GROUP)

    @property
    def model_columns(self) -> tuple[str, ...]:
        """The columns that tell the models apart."""
        is_swept = len(self.antennas) > 1 or len(self.max_users) > 1
        return "scheme", "beamformer", *(("antennas", "max_users") if is_swept else ())

    @property
    def setting_columns(self) -> tuple[str, ...]:
        """Those that tell the settings apart, α aside."""
        return *self.model_columns, *(("csi_error_db",) if self.csi_error_db else ()), "snr_db"

    @property
    def notes(self) -> tuple[str, ...]:
        """What is left out."""
        too_many = {x: [n for n in self.max_users if n > x] for x in self.antennas}
        skipped = [f"{','.join(map(str, n))} at {x} antennas" for x, n in too_many.items() if n]
        note = (
            f"each user served needs an antenna, so --max-users is skipped for {'; '.join(skipped)}"
        )
        return (note,) * bool(skipped)

    def as_stored(self) -> dict[str, Any]:
        """A manifest's `settings`: one size is a number, and what is not used goes unsaid."""
        stored = dataclasses.asdict(self)
        del stored["exact_only_for_pairs"]
        for name in ("csi_error_db", "link", "coverage_db"):
            if stored[name] is None:
                del stored[name]
        if all(model.admit == "pairwise" for model in self.models):
            del stored["admit"]
        return stored | {x: stored[x][0] for x in ("antennas", "max_users") if len(stored[x]) == 1}

    @property
    def points(self) -> int:
        """Settings of each model."""
        return len(self.csi_error_db or [None]) * len(self.snr_db) * len(self.alpha or [None])

    @property
    def settings(self) -> list[Setting]:
        """In the order of each scenario's rows."""
        axes = self.csi_error_db or [None], self.snr_db, self.alpha or [None]
        return [
            Setting(x.scheme, x.beamformer, x.antennas, x.max_users, error_db, snr_db, alpha)
            for x, error_db, snr_db, alpha in itertools.product(self.models, *axes)
        ]


def make_plan(
    *,
    unit: str,
    snr_db: Axis | None,
    tx_dbm: Axis | None,
    noise_dbm: float | None,
    alpha: Axis,
    scheme: str | Sequence[str] | None,
    beamformer: str | Sequence[str] | None,
    antennas: Counts,
    max_users: Counts,
    admit: str,
    weight_exponent: float | None,
    simulate: int | None,
    seed: int,
    per_user: bool,
    precision: str,
    csi_error_db: Axis | None = None,
    link: Any = None,
    coverage_db: Axis | None = None,
) -> Plan:
    """Check the keywords of `sweep`, for an input in `unit`."""
    usual = PAPER_SCHEMES if weight_exponent is None else ("weighted",)
    tx = None if tx_dbm is None else parse_axis("--tx-dbm", tx_dbm, -MOST_DB, MOST_DB)
    is_best = isinstance(alpha, str) and alpha.strip().lower() == "best"
    served = parse_counts("--max-users", max_users, 1, MAX_ANTENNAS)
    admit = check_name("--admit", str(admit).strip().lower(), ADMISSIONS)
    if beamformer is None:
        beamformer = ("zf",) if admit == "span" and max(served) > 2 else EXACT_BEAMFORMERS
    plan = Plan(
        scheme=parse_names("--scheme", usual if scheme is None else scheme, SCHEMES),
        beamformer=parse_names("--beamformer", beamformer, BEAMFORMERS),
        snr_db=_snr_axis(unit, snr_db, tx, noise_dbm),
        alpha=None if is_best else parse_axis("--alpha", alpha, 0, 1),
        antennas=parse_counts("--antennas", antennas, 2, MAX_ANTENNAS),
        max_users=served,
        admit=admit,
        weight_exponent=None if weight_exponent is None else float(weight_exponent),
        simulate=None if simulate is None else check_count("--simulate", simulate, 2, 10**12),
        seed=None if simulate is None else seed,
        per_user=bool(per_user),
        precision=check_name("--precision", precision, PRECISIONS),
        tx_dbm=tx[0] if tx and unit == "power-dbm" else None,
        csi_error_db=None if csi_error_db is None else _error_axis(csi_error_db),
        link=None if link is None else _link_table(link),
        coverage_db=None
        if coverage_db is None
        else parse_axis("--coverage-db", coverage_db, -200, 200),
    )
    _check_models(plan)
    for name in (x for x in WITHOUT_THRESHOLD if x in plan.scheme and plan.alpha is not None):
        warnings.warn(
            f"--alpha has no effect on {name} search, which has no threshold", stacklevel=3
        )
    if len(plan.coverage_db or ()) > limits.COVERAGE_LEVELS:
        raise ValueError(f"--coverage-db takes up to {limits.COVERAGE_LEVELS} levels")
    if (settings := len(plan.models) * plan.points) > limits.SETTINGS:
        raise ValueError(
            f"the sweep has {settings:,} settings, past the limit of {limits.SETTINGS:,}: "
            "take longer steps in --snr-db or --alpha"
        )
    return plan


def _error_axis(given: Axis) -> tuple[float, ...]:
    errors = parse_axis("--csi-error-db", given, -MOST_DB, MOST_DB)
    if max(errors) > -0.001:
        raise ValueError(
            f"--csi-error-db must be negative, got {max(errors):g}: it is the share of a channel's "
            "power that the estimate misses, in dB, such as -15"
        )
    return errors


def _link_table(link: Any) -> tuple[tuple[float, ...], tuple[float, ...]]:
    from jaxsum._model.links import LinkTable, as_table, nr_cqi_table
    from jaxsum._reading.link_table import read_link_table

    if isinstance(link, str) and link.strip().lower() == "nr":
        link = nr_cqi_table()
    elif isinstance(link, str | os.PathLike):
        if not os.path.exists(link):
            raise ValueError(f"--link {os.fspath(link)} is neither nr nor a file")
        link = LinkTable(*read_link_table(link))
    # Rounded, so that a folder resumes on a machine whose logarithm differs in the last digit.
    sinr_db, rates = (tuple(round(float(x), 12) for x in column) for column in as_table(link))
    return sinr_db, rates


def _check_models(plan: Plan) -> None:
    if ("weighted" in plan.scheme) != (plan.weight_exponent is not None):
        raise ValueError("--scheme weighted and --weight-exponent B go together, for weights g^B")
    if plan.weight_exponent is not None and not math.isfinite(plan.weight_exponent):
        raise ValueError(f"--weight-exponent must be finite, got {plan.weight_exponent}")
    if not plan.sizes:
        raise ValueError(
            f"--max-users {min(plan.max_users)} exceeds --antennas {max(plan.antennas)}: "
            "each user served needs an antenna, so lower --max-users"
        )
    if plan.admit == "span" and not set(plan.scheme) & set(EXACT_SCHEMES):
        raise ValueError(f"--admit span is a test of {', '.join(EXACT_SCHEMES)} only: drop it")
    for model in plan.models:
        if not model.is_exact and plan.simulate is None:
            served = "" if model.max_users == 2 else f" and --max-users {model.max_users}"
            has_an_exact_kin = (
                2 < model.max_users <= MOST_SERVED_EXACTLY and model.scheme in EXACT_SCHEMES
            )
            nearest = ", or use --admit span with --beamformer zf" * has_an_exact_kin
            raise ValueError(
                f"{model.scheme} with {model.beamformer}{served} has no exact rate: "
                f"add --simulate DRAWS{nearest}"
            )


def _snr_axis(
    unit: str, snr_db: Axis | None, tx_dbm: tuple[float, ...] | None, noise_dbm: float | None
) -> tuple[float, ...]:
    if unit == "power-dbm":
        if snr_db is not None or noise_dbm is None or len(tx_dbm or ()) > 1:
            raise ValueError(
                "received powers in dBm already hold the transmit power: "
                "pass --noise-dbm, and neither --snr-db nor a range of --tx-dbm"
            )
        tx_dbm = tx_dbm or (0.0,)
    if tx_dbm is None and noise_dbm is None:
        return parse_axis(
            "--snr-db", DEFAULT_SNR_DB if snr_db is None else snr_db, -MOST_DB, MOST_DB
        )
    if snr_db is not None:
        raise ValueError("pass either --snr-db, or --tx-dbm with --noise-dbm, but not both")
    if tx_dbm is None or noise_dbm is None:
        raise ValueError("--tx-dbm and --noise-dbm go together: the SNR is their difference")
    (noise,) = parse_axis("--noise-dbm", float(noise_dbm), -MOST_DB, MOST_DB)
    return tuple(round(tx - noise, 12) for tx in tx_dbm)
