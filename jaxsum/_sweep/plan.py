"""The settings of a sweep, checked. Loads no JAX."""

import dataclasses
import decimal
import itertools
import math
import numbers
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

from jaxsum._model.choices import (
    BEAMFORMERS,
    MAX_ANTENNAS,
    PAPER_SCHEMES,
    SCHEMES,
    Model,
    channel_model,
    check_count,
    check_name,
)
from jaxsum._sweep import limits

PRECISIONS = ("float32", "float64")
DEFAULT_SNR_DB = 10.0
_MOST_DB = 600

Axis: TypeAlias = str | float | Iterable[float]
"""A number, several, or text such as "0:30:5" or "0,10,20"."""


class Setting(NamedTuple):
    """What each scenario is evaluated under."""

    scheme: str
    beamformer: str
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
    antennas: int
    max_users: int
    weight_exponent: float | None
    simulate: int | None
    seed: int | None
    """That of the simulation."""
    per_user: bool
    precision: str
    tx_dbm: float | None
    """What is to be taken out of received powers, to leave gains."""

    @property
    def models(self) -> list[Model]:
        pairs = itertools.product(self.scheme, self.beamformer)
        return [Model(*pair, self.antennas, self.max_users) for pair in pairs]

    @property
    def points(self) -> int:
        """Settings of each model."""
        return len(self.snr_db) * len(self.alpha or [None])

    @property
    def settings(self) -> list[Setting]:
        """In the order of each scenario's rows."""
        axes = self.scheme, self.beamformer, self.snr_db, self.alpha or [None]
        return list(itertools.starmap(Setting, itertools.product(*axes)))


def make_plan(
    *,
    unit: str,
    snr_db: Axis | None,
    tx_dbm: Axis | None,
    noise_dbm: float | None,
    alpha: Axis,
    scheme: str | Sequence[str] | None,
    beamformer: str | Sequence[str],
    antennas: int,
    max_users: int,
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
    plan = Plan(
        scheme=_names("--scheme", usual if scheme is None else scheme, SCHEMES),
        beamformer=_names("--beamformer", beamformer, BEAMFORMERS),
        snr_db=_snr_axis(unit, snr_db, tx, noise_dbm),
        alpha=None if is_best else parse_axis("--alpha", alpha, 0, 1),
        antennas=check_count("--antennas", antennas, 2, MAX_ANTENNAS),
        max_users=check_count("--max-users", max_users, 1),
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
    for model in plan.models:
        weights = plan.weight_exponent if model.scheme == "weighted" else None
        channel_model(model.scheme, model.beamformer, model.antennas, weights, model.max_users)
        if not model.is_exact and plan.simulate is None:
            served = "" if model.max_users == 2 else f" and --max-users {model.max_users}"
            raise ValueError(
                f"{model.scheme} with {model.beamformer}{served} has no exact rate: "
                "add --simulate DRAWS"
            )


def _names(flag: str, given: str | Sequence[str], known: Sequence[str]) -> tuple[str, ...]:
    names = given.split(",") if isinstance(given, str) else list(given) or [""]
    return tuple(dict.fromkeys(check_name(flag, str(x).strip().lower(), known) for x in names))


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
