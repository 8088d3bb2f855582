"""From the flags of a sweep or a network to its `Plan`, with an error for each mistake."""

import dataclasses
import math
import os
from collections.abc import Mapping
from typing import Any

from jaxsum._backend.keywords import warn
from jaxsum._model.choices import (
    ADMISSIONS,
    BEAMFORMERS,
    DIRECTIONS,
    EXACT_BEAMFORMERS,
    EXACT_SCHEMES,
    MAX_ANTENNAS,
    MAX_PANEL,
    MOST_LAYERS,
    MOST_SERVED_EXACTLY,
    PAPER_SCHEMES,
    PRIORITIES,
    PRIORITISED,
    SCHEMES,
    WITHOUT_THRESHOLD,
    check_count,
    check_name,
    refuse_in_the_uplink,
)
from jaxsum._reading.options import POWER_UNITS
from jaxsum._runner.job import Source
from jaxsum._workflows.axes import (
    MOST_COVERAGE_LEVELS,
    MOST_DB,
    MOST_SETTINGS,
    Axis,
    is_best,
    optional,
    parse_axis,
    parse_counts,
    parse_names,
    parse_numbers,
    seed_of,
)
from jaxsum._workflows.link_budget import LinkBudget, is_uplink
from jaxsum._workflows.plan import Plan
from jaxsum._workflows.policies import parse_schedulers

PRECISIONS = ("float32", "float64")
_USUAL: dict[str, Any] = {"antennas": (2,), "max_users": (2,), "admit": "pairwise"}


@dataclasses.dataclass(frozen=True)
class PlanRequest:
    """The checked `SettingKeywords`. A source fills in what they leave open, and gets its plan."""

    settings: Plan
    """All but the SNRs. A setting that was not given has its usual value, or is empty."""
    budget: LinkBudget
    given: frozenset[str]
    """The keywords that the caller set."""

    @classmethod
    def parse(cls, keywords: Mapping[str, Any]) -> "PlanRequest":
        """From the keywords of `sweep` or `network`."""
        parsers: dict[str, tuple[Any, ...]] = {
            "scheme": (parse_schedulers, SCHEMES),
            "priorities": (check_name, PRIORITIES),
            "beamformer": (parse_names, BEAMFORMERS),
            "antennas": (parse_counts, 2, MAX_PANEL),
            "dimensions": (parse_counts, 2, MAX_ANTENNAS),
            "max_users": (parse_counts, 1, MAX_ANTENNAS),
            "admit": (_admission,),
            "weight_exponent": (lambda _, value: float(value),),
            "simulate": (check_count, 2, 10**12),
            "csi_error_db": (_error_axis,),
            "coverage_db": (parse_axis, -200, 200),
            "layer_gains": (_layer_gains,),
            "overhead": (_overhead,),
            "direction": (check_name, DIRECTIONS),
        }
        found = {name: optional(keywords, name, *parser) for name, parser in parsers.items()}
        given = {name for name in (*found, "seed") if keywords.get(name) is not None}
        found |= {name: usual for name, usual in _USUAL.items() if name not in given}
        found["scheme"], found["policies"] = found["scheme"] or (None, {})
        found["priorities"] = None if found["priorities"] == "equal" else found["priorities"]
        found["direction"] = "uplink" if is_uplink(keywords) else None
        if "weight_exponent" in given and "scheme" not in given:
            found["scheme"], given = ("weighted",), given | {"scheme"}
        alpha, antennas, seed = keywords["alpha"], keywords["user_antennas"], seed_of(keywords)
        settings = Plan(
            **found,
            snr_db=(),
            tx_dbm=None,
            alpha=None if is_best(alpha) else parse_axis("--alpha", alpha, 0, 1),
            seed=seed if "simulate" in given else None,
            per_user=bool(keywords.get("per_user", True)),
            precision=check_name("--precision", keywords["precision"], PRECISIONS),
            link=_link_table(keywords["link"], keywords["link_columns"]),
            user_antennas=None if antennas in (None, 1) else int(antennas),
        )
        return cls(settings, LinkBudget.parse(keywords), frozenset(given))

    def with_defaults(self, **usual: Any) -> "PlanRequest":
        """With these values for the settings that were not given."""
        left_open = {name: value for name, value in usual.items() if name not in self.given}
        return dataclasses.replace(self, settings=dataclasses.replace(self.settings, **left_open))

    def plan(self, source: Source, is_on_channels: bool = False) -> Plan:
        """The plan for the scenarios of `source`, checked as a whole. They may have a panel."""
        own, tx_dbm = self.settings, self.budget.tx_dbm
        needs_zf = own.direction or (own.admit == "span" and max(own.max_users) > 2)
        plan = dataclasses.replace(
            own,
            scheme=own.scheme or PAPER_SCHEMES,
            beamformer=own.beamformer or (("zf",) if needs_zf else EXACT_BEAMFORMERS),
            snr_db=self.budget.snr_axis(source),
            tx_dbm=tx_dbm[0] if tx_dbm and source.unit in POWER_UNITS else None,
            bandwidth_mhz=self.budget.bandwidth_mhz,
        )
        _check_sizes(plan)
        _check_policies(plan, is_on_channels)
        _check_models(plan)
        if "seed" in self.given and not source.is_random and plan.simulate is None:
            warn("--seed has no effect: nothing here is random")
        for name in WITHOUT_THRESHOLD if plan.alpha is not None else ():
            if name in plan.scheme:
                warn(f"--alpha has no effect on {name} search, which has no threshold")
        return plan


def with_powers(plan: Plan, budget: LinkBudget) -> Plan:
    """The plan with a column of transmit powers, if there are several."""
    is_swept = len(budget.tx_dbm or ()) > 1
    return dataclasses.replace(plan, powers_dbm=budget.tx_dbm) if is_swept else plan


def _check_sizes(plan: Plan) -> None:
    if plan.dimensions is None:
        check_count("--antennas", max(plan.antennas), 2, MAX_ANTENNAS)
    if plan.overhead and plan.bandwidth_mhz is None:
        raise ValueError("--overhead scales the rates in Mbit/s: pass --bandwidth-mhz too")
    if plan.layers > (plan.user_antennas or plan.layers):
        raise ValueError(f"{plan.layers} --layer-gains need as many --user-antennas")
    if len(plan.coverage_db or ()) > MOST_COVERAGE_LEVELS:
        raise ValueError(f"--coverage-db takes up to {MOST_COVERAGE_LEVELS} levels")
    if (settings := len(plan.models) * plan.points) > MOST_SETTINGS:
        raise ValueError(
            f"the sweep has {settings:,} settings, past the limit of {MOST_SETTINGS:,}: "
            "take longer steps in --snr-db or --alpha"
        )


def _check_policies(plan: Plan, is_on_channels: bool) -> None:
    what = f"the policy {min(plan.policies)}" if plan.policies else "--priorities"
    if (plan.policies or plan.priorities) and not (is_on_channels and plan.simulate):
        raise ValueError(
            f"{what} needs a panel's channels: pass --array, such as 8x8x2, and --simulate DRAWS"
        )
    if plan.priorities and {*plan.scheme} <= {*EXACT_SCHEMES}:
        raise ValueError(
            f"--priorities is for a policy, or for {', '.join(PRIORITISED)}: add one to --scheme"
        )
    if plan.policies and max(map(len, (plan.beamformer, plan.sizes, plan.alpha or ()))) > 1:
        raise ValueError(
            f"{what} chooses its users and beams itself: give one value each of --alpha, "
            "--beamformer, --max-users and --dimensions, for the other schemes"
        )
    if plan.alpha is not None and {*plan.scheme} <= {*plan.policies}:
        warn(f"--alpha has no effect on {what}")


def _admission(flag: str, given: Any) -> str:
    return check_name(flag, str(given).strip().lower(), ADMISSIONS)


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
    if plan.direction:
        unfit = {"--beamformer": plan.beamformer != ("zf",), "--layer-gains": plan.layers > 1}
        refuse_in_the_uplink(unfit | {"--csi-error-db": bool(plan.csi_error_db)})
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
