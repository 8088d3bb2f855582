"""One method at one SNR: its best α, what another α loses, and the exact model's error."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from jaxsum._backend.threads import once_for_each
from jaxsum._model.choices import MOST_SERVED_EXACTLY, Model
from jaxsum._workflows.compare.channels import Channels
from jaxsum._workflows.compare.methods import (
    BASELINES,
    RANKED,
    WITH_THRESHOLD,
    Bench,
    model_of,
    scheme_of,
)
from jaxsum._workflows.compare.prediction import ALPHAS, Measured, Prediction, predict

SCAN = np.arange(21) / 20
_MEASURES = (
    *("snr_db", "alpha", "sum_rate", "stderr", "share", "seconds"),
    *("best_alpha", "best_rate", "best_stderr", "loss", "loss_stderr"),
    *("exact_alpha", "exact_rate", "rate_at_exact_alpha", "exact_error", "exact_loss"),
)
_SUMMARY = pa.schema({"method": "string"} | dict.fromkeys(_MEASURES, "float64"))
_CURVES = pa.schema(
    {"method": "string"} | dict.fromkeys(("snr_db", "alpha", "sum_rate", "exact_rate"), "float64")
)


class Tuned(NamedTuple):
    """One method at one SNR, before it is timed."""

    summary: dict[str, Any]
    curve: list[dict[str, Any]]


class MethodResult(NamedTuple):
    """One method at one SNR."""

    summary: dict[str, Any]
    rates: np.ndarray
    """`[draws]`, at the summary's α."""
    curve: list[dict[str, Any]]


class Study:
    """Chooses α on the first half of each drop's draws, and judges it on the second."""

    def __init__(
        self,
        channels: Channels,
        bench: Bench,
        measured: Measured,
        snrs: tuple[float, ...],
        alphas: tuple[float, ...] | None,
        max_users: int,
        admit: str,
    ) -> None:
        self._gains, self._bench, self._snrs, self._alphas = channels.gains, bench, snrs, alphas
        drops, draws, *_, antennas = channels.values.shape
        self._size = antennas, max_users, admit
        length = draws if draws > 1 else drops
        self._judges = np.arange(drops * draws) % length >= length // 2
        self._chooses = ~self._judges if length > 1 else self._judges
        self._measured = measured
        self.notes = ["α is chosen and judged on the same single draw"] * (length == 1)
        self._predict = once_for_each(self._prediction)

    def _model(self, method: str) -> Model | None:
        is_whole = method in BASELINES or method in self._bench.policies
        return None if is_whole else model_of(method, *self._size)

    def tune(self, method: str, snr_db: float) -> Tuned:
        """Choose this method's α at this SNR, and compile it. Threads may do this side by side."""
        model = self._model(method)
        row: dict[str, Any] = {"method": method, "snr_db": snr_db, "alpha": None}
        curve: list[dict[str, Any]] = []
        if model is not None and scheme_of(method) in WITH_THRESHOLD:
            prediction = self._predict(scheme_of(method), model)
            exact = None if prediction is None else prediction.rates[self._snrs.index(snr_db)]
            alphas = np.append(SCAN, self._alphas or ())
            # The last column is for the exact model's α, so that all methods have as many.
            columns = [*alphas, 0.0 if exact is None else ALPHAS[exact.argmax()]]
            scan = self._bench.rates(method, model, snr_db, columns)
            means = scan.mean(0, dtype=float)[: len(SCAN)]
            curve = [
                row | {"alpha": alpha, "sum_rate": mean}
                for alpha, mean in zip(SCAN, means, strict=True)
            ]
            row |= self._thresholds(scan[:, :-1], alphas)
            if prediction is not None and exact is not None:
                curve = [
                    row | {"exact_rate": np.interp(row["alpha"], ALPHAS, exact)} for row in curve
                ]
                if (limited := model._replace(max_users=prediction.max_users)) != model:
                    scan = self._bench.rates(method, limited, snr_db, columns)
                row |= self._against_exact(scan, exact)
        self._bench.rates(method, model, snr_db, [0.0], count=1)
        return Tuned(row, curve)

    def run(self, tuned: Tuned) -> MethodResult:
        """The rates of all draws at the chosen α. They are timed, so nothing else may run."""
        method, snr_db, alpha = (tuned.summary[name] for name in ("method", "snr_db", "alpha"))
        rates, seconds = self._bench.timed(method, self._model(method), snr_db, alpha or 0.0)
        found = {"sum_rate": rates.mean(dtype=float), "stderr": _stderr(rates), "seconds": seconds}
        return MethodResult(tuned.summary | found, rates, tuned.curve)

    def _thresholds(self, scan: np.ndarray, alphas: np.ndarray) -> dict[str, Any]:
        chosen, judged = scan[self._chooses].mean(0, dtype=float), scan[self._judges].astype(float)
        best = chosen.argmax()
        top = judged[:, best].mean()
        found = {
            "best_alpha": alphas[best],
            "best_rate": top,
            "best_stderr": _stderr(judged[:, best]),
        }
        if self._alphas is None:
            return found | {"alpha": alphas[best]}
        given = len(SCAN) + chosen[len(SCAN) :].argmax()
        lost = (judged[:, best] - judged[:, given]) / (top or 1)
        return found | {"alpha": alphas[given], "loss": lost.mean(), "loss_stderr": _stderr(lost)}

    def _prediction(self, scheme: str, model: Model) -> Prediction | None:
        if self._gains is None or scheme not in RANKED:
            return None
        found = predict(self._bench.devices, self._gains, self._snrs, scheme, model, self._measured)
        note = f"the exact columns are for up to {MOST_SERVED_EXACTLY} served, on both sides"
        if found is not None and found.max_users < model.max_users and note not in self.notes:
            self.notes.append(note)
        return found

    def _against_exact(self, scan: np.ndarray, exact: np.ndarray) -> dict[str, Any]:
        """The exact model's best α and rate, and what the channels make of that α."""
        best = scan[self._chooses, : len(SCAN)].mean(0, dtype=float).argmax()
        judged, true = scan[self._judges].mean(0, dtype=float), scan[:, -1].mean(dtype=float)
        return {
            "exact_alpha": ALPHAS[exact.argmax()],
            "exact_rate": exact.max(),
            "rate_at_exact_alpha": true,
            "exact_error": exact.max() / true - 1,
            "exact_loss": 1 - judged[-1] / judged[best] if judged[best] > 0 else None,
        }


def _stderr(values: np.ndarray) -> float | None:
    return (
        float(values.std(ddof=1, dtype=float) / math.sqrt(len(values))) if len(values) > 1 else None
    )


def _with_leads(summary: pa.Table, results: Sequence[MethodResult], against: str) -> pa.Table:
    """With each method's mean lead over one of them on the same draws, and its standard error."""
    base = {x.summary["snr_db"]: x.rates for x in results if x.summary["method"] == against}
    leads = [x.rates.astype(float) - base[x.summary["snr_db"]] for x in results]
    summary = summary.append_column("lead", [[lead.mean() for lead in leads]])
    return summary.append_column("lead_stderr", pa.array(map(_stderr, leads), pa.float64()))


def as_tables(
    results: Sequence[MethodResult], against: str | None
) -> tuple[pa.Table, pa.Table, pa.Table]:
    """The summary, the rows and the curves of a `Comparison`."""
    found = [result.summary for result in results]
    capacity = {row["snr_db"]: row["sum_rate"] for row in found if row["method"] == "capacity"}
    shares = [
        row | {"share": row["sum_rate"] / bound if (bound := capacity.get(row["snr_db"])) else None}
        for row in found
    ]
    summary, draws = pa.Table.from_pylist(shares, _SUMMARY), len(results[0].rates)
    settings = summary.select(["method", "snr_db", "alpha"]).take(
        np.arange(len(found)).repeat(draws)
    )
    rows = settings.add_column(0, "draw", [np.tile(np.arange(draws), len(found))])
    rows = rows.append_column("sum_rate", [np.concatenate([result.rates for result in results])])
    return (
        summary if against is None else _with_leads(summary, results, against),
        rows,
        pa.Table.from_pylist([row for result in results for row in result.curve], _CURVES),
    )
