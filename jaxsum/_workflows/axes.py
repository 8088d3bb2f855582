"""The values of flags: numbers, lists, ranges and names."""

import decimal
import math
import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

from jaxsum._backend.keywords import as_flag
from jaxsum._model.choices import check_count, check_name

MOST_SETTINGS, MOST_DEPLOYMENTS = 100_000, 2000
MOST_SCENARIO_VALUES = 1 << 24
"""Settings times users, when each user's rate is wanted."""
MOST_CHUNK_VALUES = 1 << 26
MOST_COVERAGE_LEVELS = 256
MOST_DB = 600

Axis: TypeAlias = str | float | Iterable[float]
"""A number, several, or text such as "0:30:5" or "0,10,20"."""
Counts: TypeAlias = str | int | Iterable[int]
"""The same, of whole numbers."""


def optional(
    keywords: Mapping[str, Any], name: str, parse: Callable[..., Any], *limits: Any
) -> Any:
    """`parse(flag, value, *limits)` for a keyword that was given, and None for one that was not."""
    value = keywords.get(name)
    return None if value is None else parse(as_flag(name), value, *limits)


def seed_of(keywords: Mapping[str, Any]) -> int:
    """The checked seed, 0 by default."""
    return optional(keywords, "seed", check_count, 0, 2**64 - 1) or 0


def parse_names(flag: str, given: str | Sequence[str], known: Sequence[str]) -> tuple[str, ...]:
    """The distinct names, in order."""
    names = given.split(",") if isinstance(given, str) else list(given) or [""]
    return tuple(
        dict.fromkeys(check_name(flag, str(name).strip().lower(), known) for name in names)
    )


def parse_counts(flag: str, given: Any, low: int, high: int) -> tuple[int, ...]:
    """The distinct whole numbers, in order."""
    if isinstance(given, str):
        given = [
            int(value) if value % 1 == 0 else value
            for value in parse_axis(flag, given, -math.inf, math.inf)
        ]
    several = isinstance(given, Iterable) and getattr(given, "ndim", 1) > 0
    values = list(given) if several else [given]
    if not values:
        raise ValueError(f"{flag} has no values")
    return tuple(dict.fromkeys(check_count(flag, value, low, high) for value in values))


def parse_axis(flag: str, given: Any, low: float, high: float) -> tuple[float, ...]:
    """The distinct values of an `Axis`, in order."""
    if isinstance(given, str):
        values = [
            value
            for item in given.replace("−", "-").split(",")
            for value in _parse_range(flag, item)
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


def parse_numbers(flag: str, given: Any, low: float, high: float) -> tuple[float, ...]:
    """The values of a list, in which they may repeat."""
    is_one = isinstance(given, numbers.Real) or getattr(given, "ndim", None) == 0
    items = given.split(",") if isinstance(given, str) else [given] if is_one else given
    if not (
        values := tuple(value for item in items for value in parse_axis(flag, item, low, high))
    ):
        raise ValueError(f"{flag} has no values")
    return values


def _parse_range(flag: str, text: str) -> list[float]:
    """The values of a number or a range. Decimal arithmetic lets 0:1:0.1 hold 0.3 and end on 1."""
    try:
        parts = [decimal.Decimal(part) for part in text.split(":")]
        if len(parts) == 1:
            return [float(parts[0])]
        start, stop, step = parts
        if not all(part.is_finite() for part in parts):
            raise ValueError
        # Cut short first, as a number of a million digits takes minutes to write out.
        steps = math.floor(((stop - start) / step).min(MOST_SETTINGS).max(-1))
    except (ArithmeticError, ValueError):
        steps = -1
    if steps < 0:
        raise ValueError(
            f"{flag} cannot read {text!r}: give a number, a list such as 0,0.5,1 "
            "or a range START:STOP:STEP whose step leads from its start to its stop"
        )
    if steps >= MOST_SETTINGS:
        raise ValueError(
            f"{flag} {text} has more values than the limit of {MOST_SETTINGS:,} settings: "
            "take a longer step"
        )
    values = [float(start + i * step) for i in range(steps + 1)]
    # A range includes its end. A last step of next to nothing comes from a rounded step.
    rounded = steps > 0 and abs(start + steps * step - stop) < abs(step) / 1000
    return [*values[: -1 if rounded or start == stop else None], float(stop)]


def is_best(alpha: Axis | None) -> bool:
    """Whether a caller asks for the best α, and not for given ones."""
    return alpha is None or (isinstance(alpha, str) and alpha.strip().lower() == "best")


def parse_number(flag: str, given: Any, low: float, high: float) -> float:
    """One number from `low` to `high`."""
    if len(values := parse_axis(flag, given, low, high)) > 1:
        raise ValueError(f"{flag} takes one value here, got {len(values):,}")
    return values[0]


def as_texts(given: Any) -> tuple[str, ...]:
    """The items of a comma-separated text, of a sequence, or one item alone."""
    items = given.split(",") if isinstance(given, str) else given
    return tuple(str(item).strip() for item in (items if isinstance(items, Iterable) else [items]))
