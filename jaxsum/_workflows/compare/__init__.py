"""The public `compare`: schedulers, baselines and the exact model, on the same channels."""

import contextlib
import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike

from jaxsum._backend.keywords import lists_keywords, refuse_given, warn
from jaxsum._backend.threads import on_threads
from jaxsum._backend.tiling import compiling_threads
from jaxsum._model.checks import warn_of_mean_snr
from jaxsum._model.choices import ADMISSIONS, MOST_LAYERS, check_count, check_name
from jaxsum._network.fit import MOST_LAYERS_A_CELL
from jaxsum._runner.tables import check_table_path, table_file
from jaxsum._simulation.selection import check_set_count
from jaxsum._workflows.axes import MOST_DB, is_best, optional, parse_axis, seed_of
from jaxsum._workflows.compare.channels import (
    Channels,
    drawn_channels,
    read_channels,
    scenario_channels,
)
from jaxsum._workflows.compare.methods import (
    BASELINES,
    METHODS,
    WITH_NAMED_TEST,
    WITH_THRESHOLD,
    Bench,
    model_of,
    scheme_of,
)
from jaxsum._workflows.compare.prediction import measure
from jaxsum._workflows.compare.study import MethodResult, Study, as_tables
from jaxsum._workflows.keywords import CompareKeywords, FilePath
from jaxsum._workflows.link_budget import DEFAULT_SNR_DB
from jaxsum._workflows.outputs import check_outputs
from jaxsum._workflows.planning import PRECISIONS
from jaxsum._workflows.policies import parse_schedulers
from jaxsum._workflows.scenario_request import ScenarioRequest, asks_for_a_scenario

_KNOWN = (*METHODS, *WITH_NAMED_TEST)
_MOST_SETS_UNASKED = 2000
_USUAL_SCENARIO = {"array": "8x8x2", "drops": 4}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Comparison:
    """What `compare` found. docs/command-line.md explains the columns."""

    summary: pa.Table
    """A row for each method and SNR: its mean rate, its best α, and the exact prediction."""
    rows: pa.Table | None
    """The `sum_rate` of each `draw`, `method` and `snr_db` at its `alpha`, if `keep_rows`."""
    curves: pa.Table
    """The mean `sum_rate` and the `exact_rate` against `alpha`, for methods with a threshold."""
    dimensions: float | None
    """`effective_dimensions` over all draws. None if no draw has two users."""
    shape: tuple[int, ...]
    """The numbers of draws in all drops together, of users and of antennas."""
    source: str
    """The input's name."""
    device: str
    """The devices that did the work."""
    notes: tuple[str, ...]
    """What was left out, and why."""
    against: str | None = None
    """The method over which `summary` has each one's `lead`, with the paired `lead_stderr`."""
    layer_gains: tuple[float, ...] | None = None
    """As `fit_channels` measures them, for users with several antennas."""


@lists_keywords
def compare(
    source: FilePath | ArrayLike | None = None, **keywords: Unpack[CompareKeywords]
) -> Comparison:
    """Tune and compare schedulers on given channels. This is `jaxsum compare`.

    Each keyword is the flag with the same name, and errors name it as that flag.

    Args:
        source: Complex channels with path loss included, as a file or an array. None draws Rayleigh
            fading in `draws` random cells of `users` users, on `antennas` antennas, from `seed`.
        axes: A name for each axis, out of "drops" (different users), "draws" (the same users),
            "users", "user-antennas", "antennas" and "parts" (real and imaginary). Axes of size 1
            need none. An array is `[draws, K, M]` or `[drops, draws, K, M]` by default.
        layers: The most layers of a user with several antennas, 2 by default.
        scenario, array, ports, user_antennas: Instead of a source, `drops` single cells with
            3GPP's channels, as for `sweep`. The array is "8x8x2" by default.
        dataset: The array to read, or "REAL,IMAG" for two.
        snr_db: Transmit SNRs: a number, several, or text such as "0:30:5".
        alpha: "best", a threshold to compare with the best, or several to take the best of.
        methods: Which to run besides the capacity. "mus-pairwise" and the like name their test.
            A policy of your own is a function, "module:function", or `{"name": function}`. It gets
            equal priorities. For users with several antennas, name the "capacity" to get it.
        against: The method that the others are paired with. By default, the first policy.
        max_users, admit: As for `schedule`, but M and "span" by default.
        precision, out, keep_rows, progress: As for `sweep`. `out` is one file.

    Example:
        >>> import jaxsum
        >>> result = jaxsum.compare(draws=200, users=4, antennas=2, methods="mus", alpha=0.2)
        >>> mus = result.summary.to_pylist()[1]
        >>> round(result.dimensions), mus["best_alpha"] > 0.5, mus["loss"] > 0.05
        (2, True, True)
    """
    alphas = None if is_best(keywords["alpha"]) else parse_axis("--alpha", keywords["alpha"], 0, 1)
    seed, out, progress = seed_of(keywords), keywords["out"], keywords["progress"]
    precision = check_name("--precision", keywords["precision"], PRECISIONS)
    admit = check_name("--admit", keywords["admit"], ADMISSIONS)
    check_outputs(source, keywords)
    if out is not None:
        check_table_path("--out", Path(out))
    channels, usual_snr_db = _channels(source, keywords, seed)
    snr_db = usual_snr_db if keywords["snr_db"] is None else keywords["snr_db"]
    snrs = parse_axis("--snr-db", snr_db, -MOST_DB, MOST_DB)

    users, user_antennas, antennas = channels.values.shape[-3:]
    layers = min(2, user_antennas) if keywords["layers"] is None else keywords["layers"]
    layers = check_count("--layers", layers, 1, min(user_antennas, antennas, MOST_LAYERS))
    wanted, policies = optional(keywords, "methods", parse_schedulers, _KNOWN) or (None, {})
    bench, served = (
        Bench(channels, layers, seed, precision, policies),
        min(antennas, users * layers),
    )
    if keywords["max_users"] is not None:
        served = min(served, check_count("--max-users", keywords["max_users"], 1, antennas))
    elif keywords["scenario"] is not None or keywords["array"] is not None:
        served = min(served, MOST_LAYERS_A_CELL)
    methods, notes = _methods(wanted, channels, layers, served, admit)
    schedulers = [method for method in methods if method not in (*BASELINES, *policies)]
    against = next(iter(policies), None)
    if keywords["against"] is not None:
        against = check_name("--against", keywords["against"], methods)
    if alphas and not set(map(scheme_of, schedulers)) & set(WITH_THRESHOLD):
        warn("--alpha has no effect: none of these methods has a threshold")
    warn_of_mean_snr(bench.strongest[:, None], np.array([min(snrs), max(snrs)]))

    bench.expect(model_of(method, antennas, served, admit) for method in schedulers)
    measured = measure(channels.values, layers)
    study = Study(channels, bench, measured, snrs, alphas, served, admit)
    findings = _run_all(study, list(itertools.product(methods, snrs)), progress)
    summary, rows, curves = as_tables(findings, against)
    if out is not None:
        with table_file(Path(out)) as write:
            write(rows)
    return Comparison(
        summary=summary,
        rows=rows if keywords["keep_rows"] else None,
        curves=curves,
        against=against,
        dimensions=measured.dimensions,
        layer_gains=measured.layer_gains,
        shape=(len(bench.channels), users, antennas),
        source=channels.source,
        device=str(bench.devices),
        notes=notes + tuple(study.notes),
    )


def _run_all(study: Study, wanted: list[tuple[str, float]], progress: Any) -> list[MethodResult]:
    """Tune each method at each SNR side by side, and then time them one at a time."""
    steps = itertools.count(1)

    def each(work: Callable[[Any], Any], items: list[Any], threads: int) -> Iterator[Any]:
        with contextlib.closing(on_threads(work, items, threads)) as results:
            for result in results:
                done, is_half_done = divmod(next(steps), 2)
                if progress is not None and not is_half_done:
                    progress(done, len(wanted))
                yield result

    tuned = list(each(lambda pair: study.tune(*pair), wanted, compiling_threads()))
    return list(each(study.run, tuned, 1))


def _channels(source: Any, keywords: Mapping[str, Any], seed: int) -> tuple[Channels, float]:
    """The channels to compare on, and the SNR in dB that suits them."""
    if asks_for_a_scenario(source, keywords, ("axes", "dataset")):
        usual = {name: value for name, value in _USUAL_SCENARIO.items() if keywords[name] is None}
        return scenario_channels(ScenarioRequest.parse({**keywords, **usual}), keywords["draws"])
    if source is None:
        refuse_given(keywords, ("axes", "dataset"), "to drawn channels")
        refuse_given(keywords, ("drops", "user_antennas"), "without --scenario")
        draws, users, antennas = (keywords[name] for name in ("draws", "users", "antennas"))
        return drawn_channels(draws, users, antennas, seed), DEFAULT_SNR_DB
    sizes = "draws", "drops", "users", "antennas", "user_antennas"
    refuse_given(keywords, sizes, "to a file, whose shape says that")
    return read_channels(source, keywords["axes"], keywords["dataset"]), DEFAULT_SNR_DB


def _methods(
    given: Any, channels: Channels, layers: int, served: int, admit: str
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The methods to run, with the capacity that all are measured by, and notes on the others."""
    users, user_antennas, antennas = channels.values.shape[-3:]
    reasons, notes = {}, []
    if channels.gains is None:
        reasons["cus"] = (
            f"it needs the mean gains, like the exact model, and {channels.why_no_gains}"
        )
        notes.append(f"no mean gains, so no exact model: {channels.why_no_gains}")
    if given is None:
        sets = sum(math.comb(users * layers, n) for n in range(1, served + 1))
        if sets > _MOST_SETS_UNASKED:
            reasons["exhaustive"] = f"it tries {sets:,} sets a draw. Name it in --methods to wait"
        others = [
            f"{scheme}-{test}"
            for scheme in ("mus", "cus")
            for test in ADMISSIONS
            if test != admit and served > 2
        ]
        left_out = tuple(f"left out {name}: {why}" for name, why in reasons.items())
        every = [method for method in (*METHODS, *others) if scheme_of(method) not in reasons]
        # Programs find a handset's rows by their places, so its baselines come last.
        return tuple(sorted(every, key=lambda x: user_antennas > 1 and x in BASELINES)), left_out

    chosen = tuple(dict.fromkeys([*["capacity"] * (user_antennas == 1), *given]))
    for name in reasons.keys() & {scheme_of(method) for method in chosen if method in _KNOWN}:
        raise ValueError(f"--methods {name} cannot run on these channels: {reasons[name]}")
    if "exhaustive" in chosen:
        check_set_count(users * layers, model_of("exhaustive", antennas, served, "pairwise"))
    return chosen, tuple(notes)
