"""From the flags of a sweep or a network to its `Plan`, with an error for each mistake."""

import math
import os
from collections.abc import Callable, Mapping
from typing import Any

from jaxsum._backend.keywords import as_flag, warn
from jaxsum._model.choices import (
    ADMISSIONS,
    BEAMFORMERS,
    EXACT_BEAMFORMERS,
    EXACT_SCHEMES,
    MAX_ANTENNAS,
    MAX_PANEL,
    MOST_LAYERS,
    MOST_SERVED_EXACTLY,
    PAPER_SCHEMES,
    SCHEMES,
    WITHOUT_THRESHOLD,
    check_count,
    check_name,
)
from jaxsum._reading.options import POWER_UNITS
from jaxsum._runner.job import Source
from jaxsum._workflows.axes import (
    MOST_COVERAGE_LEVELS,
    MOST_DB,
    MOST_SETTINGS,
    Axis,
    is_best,
    parse_axis,
    parse_counts,
    parse_names,
    parse_number,
    parse_numbers,
)
from jaxsum._workflows.link_budget import noise_dbm_of, snr_axis
from jaxsum._workflows.plan import Plan

PRECISIONS = ("float32", "float64")
_USUAL = {"antennas": 2, "max_users": 2, "admit": "pairwise"}


def seed_of(keywords: Mapping[str, Any]) -> int:
    """The checked seed, 0 by default."""
    return 0 if keywords["seed"] is None else check_count("--seed", keywords["seed"], 0, 2**64 - 1)


def make_plan(keywords: Mapping[str, Any], source: Source) -> Plan:
    """The checked `SettingKeywords`, for the scenarios of `source`."""

    def optional(name: str, parse: Callable[..., Any], *limits: Any) -> Any:
        value = keywords.get(name)
        return None if value is None else parse(as_flag(name), value, *limits)

    keywords = {**keywords} | {
        name: value for name, value in _USUAL.items() if keywords[name] is None
    }
    alpha, exponent = keywords["alpha"], keywords["weight_exponent"]
    tx = optional("tx_dbm", parse_axis, -MOST_DB, MOST_DB)
    served = optional("max_users", parse_counts, 1, MAX_ANTENNAS)
    admit = check_name("--admit", str(keywords["admit"]).strip().lower(), ADMISSIONS)
    schemes = PAPER_SCHEMES if exponent is None else ("weighted",)
    beamformers = ("zf",) if admit == "span" and max(served) > 2 else EXACT_BEAMFORMERS
    draws = optional("simulate", check_count, 2, 10**12)
    dimensions = optional("dimensions", parse_counts, 2, MAX_ANTENNAS)
    plan = Plan(
        scheme=optional("scheme", parse_names, SCHEMES) or schemes,
        beamformer=optional("beamformer", parse_names, BEAMFORMERS) or beamformers,
        snr_db=snr_axis(source.unit, keywords["snr_db"], tx, noise_dbm_of(keywords, source, tx)),
        alpha=None if is_best(alpha) else parse_axis("--alpha", alpha, 0, 1),
        antennas=optional("antennas", parse_counts, 2, MAX_PANEL if dimensions else MAX_ANTENNAS),
        dimensions=dimensions,
        bandwidth_mhz=optional("bandwidth_mhz", parse_number, 1e-3, 1e5),
        max_users=served,
        admit=admit,
        weight_exponent=None if exponent is None else float(exponent),
        simulate=draws,
        seed=None if draws is None else seed_of(keywords),
        per_user=bool(keywords["per_user"]),
        precision=check_name("--precision", keywords["precision"], PRECISIONS),
        tx_dbm=tx[0] if tx and source.unit in POWER_UNITS else None,
        csi_error_db=optional("csi_error_db", _error_axis),
        link=_link_table(keywords["link"], keywords["link_columns"]),
        coverage_db=optional("coverage_db", parse_axis, -200, 200),
        layer_gains=optional("layer_gains", _layer_gains),
        user_antennas=None
        if keywords["user_antennas"] in (None, 1)
        else int(keywords["user_antennas"]),
        overhead=optional("overhead", _overhead) or None,
    )
    if plan.overhead and plan.bandwidth_mhz is None:
        raise ValueError("--overhead scales the rates in Mbit/s: pass --bandwidth-mhz too")
    if plan.layers > (plan.user_antennas or plan.layers):
        raise ValueError(f"{plan.layers} --layer-gains need as many --user-antennas")
    _check_models(plan)
    if keywords["seed"] is not None and not source.is_random and draws is None:
        warn("--seed has no effect: nothing here is random")
    for name in (
        scheme for scheme in WITHOUT_THRESHOLD if scheme in plan.scheme and plan.alpha is not None
    ):
        warn(f"--alpha has no effect on {name} search, which has no threshold")
    if len(plan.coverage_db or ()) > MOST_COVERAGE_LEVELS:
        raise ValueError(f"--coverage-db takes up to {MOST_COVERAGE_LEVELS} levels")
    if (settings := len(plan.models) * plan.points) > MOST_SETTINGS:
        raise ValueError(
            f"the sweep has {settings:,} settings, past the limit of {MOST_SETTINGS:,}: "
            "take longer steps in --snr-db or --alpha"
        )
    return plan


def _layer_gains(flag: str, given: Axis) -> tuple[float, ...]:
    if len(gains := parse_numbers(flag, given, 1e-6, 1e6)) > MOST_LAYERS:
        raise ValueError(f"{flag} takes up to {MOST_LAYERS} linear gains, such as 2.6,1")
    return gains


def _overhead(flag: str, given: Any) -> float:
    if not 0 <= float(given) < 1:
        raise ValueError(f"{flag} is a share in [0, 1), not a percentage, got {float(given):g}")
    return float(given)


def _error_axis(flag: str, given: Axis) -> tuple[float, ...]:
    errors = parse_axis(flag, given, -MOST_DB, MOST_DB)
    if max(errors) > -0.001:
        raise ValueError(
            f"--csi-error-db must be negative, got {max(errors):g}: it is the share of a channel's "
            "power that the estimate misses, in dB, such as -15"
        )
    return errors


def _link_table(link: Any, columns: Any) -> tuple[tuple[float, ...], tuple[float, ...]] | None:
    if columns is not None and not (isinstance(link, str | os.PathLike) and os.path.exists(link)):
        raise ValueError("--link-columns needs --link FILE")
    if link is None:
        return None
    from jaxsum._model.links import LinkTable, as_table, nr_cqi_table
    from jaxsum._reading.link_table import read_link_table

    if isinstance(link, str) and link.strip().lower() == "nr":
        link = nr_cqi_table()
    elif isinstance(link, str | os.PathLike):
        if not os.path.exists(link):
            raise ValueError(f"--link {os.fspath(link)} is neither nr nor a file")
        link = LinkTable(*read_link_table(link, columns))
    # Rounded, so that a folder resumes on a machine whose logarithm differs in the last digit.
    sinr_db, rates = (
        tuple(round(float(value), 12) for value in column) for column in as_table(link)
    )
    return sinr_db, rates


def _check_models(plan: Plan) -> None:
    if ("weighted" in plan.scheme) != (plan.weight_exponent is not None):
        raise ValueError("--scheme weighted and --weight-exponent B go together, for weights g^B")
    if plan.weight_exponent is not None and not math.isfinite(plan.weight_exponent):
        raise ValueError(f"--weight-exponent must be finite, got {plan.weight_exponent}")
    if min(plan.dimensions or (0,)) > max(plan.antennas):
        raise ValueError(
            f"--dimensions {min(plan.dimensions or ())} exceeds --antennas {max(plan.antennas)}: "
            "pass the array's antennas too"
        )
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
