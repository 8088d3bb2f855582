"""From the flags of `jaxsum compare` to its result."""

import contextlib
import math
import warnings
from pathlib import Path
from typing import Any, NamedTuple, Unpack

import numpy as np
import pyarrow as pa

from jaxsum._backend.files import check_writable
from jaxsum._backend.keywords import lists_keywords
from jaxsum._backend.threads import on_threads
from jaxsum._model.checks import warn_of_mean_snr
from jaxsum._model.choices import ADMISSIONS, check_count, check_name
from jaxsum._runner.tables import FILE_SUFFIXES, table_file
from jaxsum._simulation.selection import check_set_count
from jaxsum._workflows.axes import MOST_DB, is_best, parse_axis, parse_names
from jaxsum._workflows.compare.channels import drawn_channels, read_channels
from jaxsum._workflows.compare.methods import METHODS, WITH_THRESHOLD, Bench, MethodRates, model_of
from jaxsum._workflows.keywords import CompareKeywords
from jaxsum._workflows.plan import PRECISIONS

_MOST_SETS_UNASKED = 2000


class Comparison(NamedTuple):
    """What `jaxsum compare` found."""

    summary: pa.Table
    """A row for each method and SNR."""
    shape: tuple[int, ...]
    """Draws, users and antennas."""
    source: str
    device: str
    notes: tuple[str, ...]


@lists_keywords
def compare(source: Any = None, **keywords: Unpack[CompareKeywords]) -> Comparison:
    """Schedulers and baselines on the same channels. Each keyword is the flag of that name."""
    given: Any = keywords
    path, out, seed, alpha, snr_db = source, *(given[x] for x in ("out", "seed", "alpha", "snr_db"))
    precision, admit, methods, max_users, progress = (
        given[x] for x in ("precision", "admit", "methods", "max_users", "progress")
    )
    axes, dataset, draws, users, antennas = (
        given[x] for x in ("axes", "dataset", "draws", "users", "antennas")
    )
    snrs = parse_axis("--snr-db", snr_db, -MOST_DB, MOST_DB)
    alphas = parse_axis("--alpha", "0:1:0.05" if is_best(alpha) else alpha, 0, 1)
    check_count("--seed", seed, 0, 2**64 - 1)
    check_name("--precision", precision, PRECISIONS)
    check_name("--admit", admit, ADMISSIONS)
    if out is not None:
        _check_output(Path(out), path)
    if path is None:
        _refuse("to drawn channels", axes=axes, dataset=dataset)
        source, (channels, gains) = "drawn channels", drawn_channels(draws, users, antennas, seed)
    else:
        _refuse("to a file, whose shape says that", draws=draws, users=users, antennas=antennas)
        (source, channels), gains = read_channels(path, axes, dataset), None
    most = channels.shape[-1]
    served = most if max_users is None else check_count("--max-users", max_users, 1, most)
    chosen, notes = _methods(methods, channels.shape, served, gains is not None)
    if len(alphas) > 1 and set(chosen) & set(WITH_THRESHOLD):
        notes += (f"α is the best of {len(alphas)} for the mean over these same channels",)
    if alpha != "best" and not set(chosen) & set(WITH_THRESHOLD):
        warnings.warn("--alpha has no effect: none of these methods has a threshold", stacklevel=2)
    bench = Bench(channels, gains, seed, precision, served, admit)
    warn_of_mean_snr(bench.strongest[:, None], np.array([min(snrs), max(snrs)]))

    trials, wanted = [], [(method, snr, alphas) for method in chosen for snr in snrs]
    with contextlib.closing(on_threads(lambda x: bench.best(*x), wanted, 1)) as found:
        for trial in found:
            trials.append(trial)
            if progress is not None:
                progress(len(trials), len(wanted))
    if out is not None:
        with table_file(Path(out)) as write:
            for trial in trials:
                write(_rows(trial))
    return Comparison(_summary(trials), channels.shape, source, str(bench.devices), notes)


def _refuse(reason: str, **flags: Any) -> None:
    for name, value in flags.items():
        if value is not None:
            raise ValueError(f"--{name} does not apply {reason}: drop it")


def _check_output(out: Path, source: str | None) -> None:
    if out.suffix.lower() not in FILE_SUFFIXES:
        raise ValueError(f"--out {out} must end in {' or '.join(FILE_SUFFIXES)}")
    if source is not None and out.resolve() == Path(source).resolve():
        raise ValueError(f"--out {out} is the input: choose another name")
    check_writable("--out", out)


def _methods(
    given: str | None, shape: tuple[int, ...], served: int, knows_gains: bool
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Those to run, with the capacity that all are measured by, and notes on the others."""
    sets = sum(math.comb(shape[1], size) for size in range(1, served + 1))
    reasons = {} if knows_gains else {"cus": "it needs the mean gains, which channels do not hold"}
    if given is None:
        if sets > _MOST_SETS_UNASKED:
            reasons["exhaustive"] = f"it tries {sets:,} sets a draw. Name it in --methods to wait"
        notes = tuple(f"left out {name}: {why}" for name, why in reasons.items())
        return tuple(x for x in METHODS if x not in reasons), notes
    chosen = parse_names("--methods", f"capacity,{given}", METHODS)
    for name in reasons.keys() & set(chosen):
        raise ValueError(f"--methods {name} cannot run on a file: {reasons[name]}")
    if "exhaustive" in chosen:
        check_set_count(shape[1], model_of("exhaustive", shape[2], served, "pairwise"))
    return chosen, ()


def _rows(trial: MethodRates) -> pa.Table:
    count = len(trial.rates)
    settings = {
        "method": trial.method,
        "snr_db": trial.snr_db,
        "alpha": pa.scalar(trial.alpha, pa.float64()),
    }
    repeated = {name: pa.repeat(x, count) for name, x in settings.items()}
    return pa.table({"draw": np.arange(count)} | repeated | {"sum_rate": trial.rates})


def _summary(trials: list[MethodRates]) -> pa.Table:
    capacity = {x.snr_db: x.rates.mean(dtype=float) for x in trials if x.method == "capacity"}

    def row(trial: MethodRates) -> dict[str, Any]:
        rates, bound = trial.rates.astype(float), capacity[trial.snr_db]
        return {
            "method": trial.method,
            "snr_db": trial.snr_db,
            "alpha": trial.alpha,
            "sum_rate": rates.mean(),
            "stderr": rates.std(ddof=1) / math.sqrt(len(rates)) if len(rates) > 1 else None,
            "share": rates.mean() / bound if bound > 0 else None,
            "seconds": trial.seconds,
        }

    return pa.Table.from_pylist([row(x) for x in trials])
