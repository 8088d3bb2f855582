"""Tables of the rates that real modulation and coding reach."""

from typing import Any, NamedTuple

import numpy as np

from jaxsum._model.checks import concrete, reject
from jaxsum._model.conversion import as_numbers

# 3GPP TS 38.214, Table 5.2.2.1-3, in bit/s/Hz.
_NR_EFFICIENCIES = (
    *(0.1523, 0.3770, 0.8770, 1.4766, 1.9141, 2.4063, 2.7305, 3.3223),
    *(3.9023, 4.5234, 5.1152, 5.5547, 6.2266, 6.9141, 7.4063),
)


class LinkTable(NamedTuple):
    """A user gets the rate of the highest threshold that its SINR exceeds, or else 0.

    Example:
        >>> import jaxsum
        >>> link = jaxsum.LinkTable(sinr_db=[0, 10], rates=[0.5, 2])
        >>> print(f"{jaxsum.sum_rate([1.0], 0.5, snr_db=60, link=link):.3f}")
        2.000
    """

    sinr_db: Any
    """`[T]`, rising thresholds in dB."""
    rates: Any
    """`[T]`, the rate from each on, in bit/s/Hz."""


def nr_cqi_table(gap_db: Any = 2.0) -> LinkTable:
    """The 15 rates of 5G NR's CQI table for 256QAM (3GPP TS 38.214, Table 5.2.2.1-3).

    The standard gives no thresholds. A rate r needs the SINR gap·(2^r − 1) here.

    Args:
        gap_db: One number, how much more SINR the receiver needs than Shannon's bound, in dB.

    Example:
        >>> import jaxsum
        >>> table = jaxsum.nr_cqi_table()
        >>> print(f"{table.rates[-1]} bit/s/Hz from {table.sinr_db[-1]:.1f} dB")
        7.4063 bit/s/Hz from 24.3 dB
    """
    gap_db = as_numbers("gap_db", gap_db)
    if np.ndim(gap_db):
        raise ValueError(f"gap_db must be one number, got shape {np.shape(gap_db)}")
    if (known := concrete(gap_db)) is not None:
        advice = "gap_db must be finite and at least 0: no receiver beats Shannon's bound"
        reject("gap_db", known, ~((known >= 0) & (known < np.inf)), advice)
        gap_db = float(known)
    rates = np.array(_NR_EFFICIENCIES)
    return LinkTable(gap_db + 10 * np.log10(2**rates - 1), rates)


def as_levels(argument: str, sinr_db: Any) -> Any:
    """`[T]` SINRs in dB, checked."""
    sinr_db = as_numbers(argument, sinr_db)
    if np.ndim(sinr_db) != 1:
        raise ValueError(
            f"{argument} must have one axis, got shape {np.shape(sinr_db)}: "
            "pass a list, even for one value"
        )
    if (known := concrete(sinr_db)) is not None:
        reject(argument, known, np.isnan(known), f"{argument} must be numbers of dB")
    return sinr_db


def as_table(link: Any) -> LinkTable:
    """A caller's `link`, checked."""
    if not isinstance(link, LinkTable):
        raise ValueError(
            f"link must be a LinkTable, got {type(link).__name__}: "
            "pass nr_cqi_table(), or LinkTable(sinr_db, rates)"
        )
    table = LinkTable(as_levels("link.sinr_db", link.sinr_db), as_numbers("link.rates", link.rates))
    if np.shape(table.rates) != table.sinr_db.shape or table.sinr_db.size == 0:
        raise ValueError(
            f"link.rates {np.shape(table.rates)} and link.sinr_db {table.sinr_db.shape} "
            "must give one rate for each of at least one threshold"
        )
    if (known := concrete(table.sinr_db)) is not None:
        reject("link.sinr_db", known, np.isinf(known), "A link's thresholds must be finite")
        stalls = np.append(False, known[1:] <= known[:-1])
        reject("link.sinr_db", known, stalls, "A link's thresholds must rise: sort the table")
    if (known := concrete(table.rates)) is not None:
        wrong = ~(np.isfinite(known) & (known >= np.insert(known[:-1], 0, 0)))
        advice = (
            "A link's rates must be finite, at least 0, and never fall: are the columns swapped?"
        )
        reject("link.rates", known, wrong, advice)
    # JAX fails on one NumPy array that programs of both precisions close over: hence a copy.
    return LinkTable._make(x.copy() if isinstance(x, np.ndarray) else x for x in table)
