"""The settings of a sweep, checked. Loads no JAX."""

import dataclasses
import decimal
import itertools
import math
import numbers
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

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
    Model,
    check_count,
    check_name,
)
from jaxsum._sweep import limits

PRECISIONS = ("float32", "float64")
DEFAULT_SNR_DB = 10.0
_MOST_DB = 600

Axis: TypeAlias = str | float | Iterable[float]
"""A number, several, or text such as "0:30:5" or "0,10,20"."""
Counts: TypeAlias = str | int | Iterable[int]
"""The same, of whole numbers."""


class Setting(NamedTuple):
    """What each scenario is evaluated under."""

    scheme: str
    beamformer: str
    antennas: int
    max_users: int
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
    def notes(self) -> tuple[str, ...]:
        """What is left out."""
        too_many = {x: [n for n in self.max_users if n > x] for x in self.antennas}
        skipped = [f"{','.join(map(str, n))} at {x} antennas" for x, n in too_many.items() if n]
        note = (
            f"each user served needs an antenna, so --max-users is skipped for {'; '.join(skipped)}"
        )
        return (note,) * bool(skipped)

    def as_stored(self) -> dict[str, Any]:
        """A manifest's `settings`: one size is a number, and the pairwise test goes unsaid."""
        stored = dataclasses.asdict(self)
        del stored["exact_only_for_pairs"]
        if all(model.admit == "pairwise" for model in self.models):
            del stored["admit"]
        return stored | {x: stored[x][0] for x in ("antennas", "max_users") if len(stored[x]) == 1}

    @property
    def points(self) -> int:
        """Settings of each model."""
        return len(self.snr_db) * len(self.alpha or [None])

    @property
    def settings(self) -> list[Setting]:
        """In the order of each scenario's rows."""
        points = itertools.product(self.models, self.snr_db, self.alpha or [None])
        return [
            Setting(x.scheme, x.beamformer, x.antennas, x.max_users, snr_db, alpha)
            for x, snr_db, alpha in points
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
) -> Plan:
    """Check the keywords of `sweep`, for an input in `unit`."""
    usual = PAPER_SCHEMES if weight_exponent is None else ("weighted",)
    tx = None if tx_dbm is None else parse_axis("--tx-dbm", tx_dbm, -_MOST_DB, _MOST_DB)
    is_best = isinstance(alpha, str) and alpha.strip().lower() == "best"
    served = _counts("--max-users", max_users, 1, MAX_ANTENNAS)
    admit = check_name("--admit", str(admit).strip().lower(), ADMISSIONS)
    if beamformer is None:
        beamformer = ("zf",) if admit == "span" and max(served) > 2 else EXACT_BEAMFORMERS
    plan = Plan(
        scheme=_names("--scheme", usual if scheme is None else scheme, SCHEMES),
        beamformer=_names("--beamformer", beamformer, BEAMFORMERS),
        snr_db=_snr_axis(unit, snr_db, tx, noise_dbm),
        alpha=None if is_best else parse_axis("--alpha", alpha, 0, 1),
        antennas=_counts("--antennas", antennas, 2, MAX_ANTENNAS),
        max_users=served,
        admit=admit,
        weight_exponent=None if weight_exponent is None else float(weight_exponent),
        simulate=None if simulate is None else check_count("--simulate", simulate, 2, 10**12),
        seed=None if simulate is None else seed,
        per_user=bool(per_user),
        precision=check_name("--precision", precision, PRECISIONS),
        tx_dbm=tx[0] if tx and unit == "power-dbm" else None,
    )
    _check_models(plan)
    if (settings := len(plan.models) * plan.points) > limits.SETTINGS:
        raise ValueError(
            f"the sweep has {settings:,} settings, past the limit of {limits.SETTINGS:,}: "
            "take longer steps in --snr-db or --alpha"
        )
    return plan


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


def _names(flag: str, given: str | Sequence[str], known: Sequence[str]) -> tuple[str, ...]:
    names = given.split(",") if isinstance(given, str) else list(given) or [""]
    return tuple(dict.fromkeys(check_name(flag, str(x).strip().lower(), known) for x in names))


def _counts(flag: str, given: Any, low: int, high: int) -> tuple[int, ...]:
    if isinstance(given, str):
        given = [int(x) if x % 1 == 0 else x for x in parse_axis(flag, given, -math.inf, math.inf)]
    several = isinstance(given, Iterable) and getattr(given, "ndim", 1) > 0
    values = list(given) if several else [given]
    if not values:
        raise ValueError(f"{flag} has no values")
    return tuple(dict.fromkeys(check_count(flag, x, low, high) for x in values))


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
            "--snr-db", DEFAULT_SNR_DB if snr_db is None else snr_db, -_MOST_DB, _MOST_DB
        )
    if snr_db is not None:
        raise ValueError("pass either --snr-db, or --tx-dbm with --noise-dbm, but not both")
    if tx_dbm is None or noise_dbm is None:
        raise ValueError("--tx-dbm and --noise-dbm go together: the SNR is their difference")
    (noise,) = parse_axis("--noise-dbm", float(noise_dbm), -_MOST_DB, _MOST_DB)
    return tuple(round(tx - noise, 12) for tx in tx_dbm)


def parse_axis(flag: str, given: Any, low: float, high: float) -> tuple[float, ...]:
    """The distinct values of an `Axis`, in order."""
    if isinstance(given, str):
        values = [
            x for item in given.replace("−", "-").split(",") for x in _parse_range(flag, item)
        ]
    elif isinstance(given, numbers.Real) or getattr(given, "ndim", None) == 0:
        values = [float(given)]
    else:
        values = [float(value) for value in given]
    if not values:
        raise ValueError(f"{flag} has no values")
    for value in values:
        if not low <= value <= high:
            raise ValueError(f"{flag} must lie in [{low:g}, {high:g}], got {value:g}")
    return tuple(dict.fromkeys(values))


def _parse_range(flag: str, text: str) -> list[float]:
    """In decimal arithmetic, so that 0:1:0.1 holds 0.3 and ends on 1."""
    try:
        parts = [decimal.Decimal(part) for part in text.split(":")]
        if len(parts) == 1:
            return [float(parts[0])]
        start, stop, step = parts
        steps = math.floor((stop - start) / step)
    except (ArithmeticError, ValueError):
        steps = -1
    if steps < 0:
        raise ValueError(
            f"{flag} cannot read {text!r}: give a number, a list such as 0,0.5,1 "
            "or a range START:STOP:STEP whose step leads from its start to its stop"
        )
    if steps >= limits.SETTINGS:
        raise ValueError(
            f"{flag} {text} has more values than the limit of {limits.SETTINGS:,} settings: "
            "take a longer step"
        )
    values = [float(start + i * step) for i in range(steps + 1)]
    # A range includes its end. A last step of next to nothing comes from a rounded step.
    rounded = steps > 0 and abs(start + steps * step - stop) < abs(step) / 1000
    return [*values[: -1 if rounded or start == stop else None], float(stop)]
