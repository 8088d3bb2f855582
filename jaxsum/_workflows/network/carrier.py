"""One carrier's way through `network`: planned and checked, perhaps tuned, and then evaluated."""

import contextlib
import dataclasses
import functools
import hashlib
import json
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import pyarrow as pa

from jaxsum._backend.random import key_of
from jaxsum._backend.threads import meanwhile
from jaxsum._network.downlink import CellModel
from jaxsum._network.fit import Fit
from jaxsum._network.tuning import ascent
from jaxsum._network.tuning.ascent import Tuning, compare_rates
from jaxsum._network.tuning.problem import Goal, Problem
from jaxsum._runner.folder import another_sweep, stored_entry
from jaxsum._runner.runner import Running, describe, run
from jaxsum._runner.tables import beside
from jaxsum._workflows import older
from jaxsum._workflows.manifest import manifest_entries
from jaxsum._workflows.network.request import NetworkRequest, Variant
from jaxsum._workflows.network.service import CarrierJob, CarrierTally, Service
from jaxsum._workflows.network.source import NetworkSource
from jaxsum._workflows.network.summary import NetworkResult
from jaxsum._workflows.older import UnstoredTuning
from jaxsum._workflows.plan import Plan
from jaxsum._workflows.planning import with_powers


@dataclasses.dataclass(frozen=True)
class PendingTuning:
    """A tuning that its folder will accept."""

    problem: Problem
    digest: str
    """Of all that it depends on, for the folder's manifest."""
    known: dict[str, Any] | None
    """The settings of the folder's rows. The ascent amplifies rounding, so it is not repeated."""
    unstored: UnstoredTuning | None


@dataclasses.dataclass(frozen=True)
class Carrier:
    """A source with its job. Nothing is written until `result`."""

    source: NetworkSource
    service: Service
    loads: tuple[float, ...]
    job: CarrierJob
    running: Running
    pending: PendingTuning | None = None
    tuning: Tuning | None = None
    untuned: "Carrier | None" = None

    @classmethod
    def planned(cls, variant: Variant, request: NetworkRequest, running: Running) -> "Carrier":
        """Raise for all that can be known before a tuning."""
        _, source, service, loads = variant
        source, is_tuned = source.under_loads(loads, running.folder), source.columns.get("is_tuned")
        prepare = functools.partial(service.prepare, source, request.settings, loads)
        with meanwhile(prepare) if request.goal is None else contextlib.nullcontext():
            source, plan = source.planned(request.settings, running.folder)
        plan = older.network_plan(with_powers(plan, request.settings.budget), running.folder)
        if request.goal is None or (is_tuned is not None and not is_tuned.any()):
            return cls.of(variant._replace(source=source), plan, running).checked()
        goal, job = request.goal._replace(only=is_tuned), service.job(source, plan, loads, running)
        pending = _pending(source, job, loads, goal, service, request.files.tuned_out, running)
        return cls(source, service, loads, job, running, pending)

    @classmethod
    def of(cls, variant: Variant, plan: Plan, running: Running) -> "Carrier":
        """One that is not to be tuned."""
        _, source, service, loads = variant
        source, alphas = _with_alphas_of_sheet(source, plan)
        return cls(
            source, service, loads, service.job(source, plan, loads, running, alphas), running
        )

    def checked(self) -> "Carrier":
        """Raise if its folder holds another sweep."""
        if self.running.folder is not None:
            self.running.check(describe(self.source, self.job, self.source.drops))
        return self

    def tuned(self, seed: int) -> "Carrier":
        """The carrier after any tuning, which it remembers together with its state before."""
        if (pending := self.pending) is None:
            return self
        plan, loads, running, old = self.job.plan, self.loads, self.running, pending.unstored
        known = pending.known and {name: jnp.asarray(x, float) for name, x in pending.known.items()}
        tuning = ascent.tuned(pending.problem, ascent.STEPS, key_of(seed), running.progress, known)
        source, alphas = self.source.tuned(tuning, plan.heard_db[0]), tuple(tuning.alpha.tolist())
        if old is not None and old.sites_digest is not None:
            alphas = alphas if known else old.alphas_after(alphas, source.fingerprint()["sites"])
            source = self.source.tuned(tuning, plan.heard_db[0], old.sites_digest)
        stored = {"alpha": tuning.alpha, "snr_db": tuning.snr_db}
        stored |= {"tilt_deg": tuning.layout.tilt_deg} if tuning.layout else {}
        stored |= {"bias_db": tuning.bias_db} if tuning.bias_db.any() else {}
        stored |= tuning._own_controls
        entry = {"of": pending.digest, "settings": {name: x.tolist() for name, x in stored.items()}}
        taken = (f"took over the tuned settings of {running.out}",) * bool(known)
        source = _with(
            source, record={**source.record, "tuning": entry}, notes=source.notes + taken
        )
        service = self.service.tuned(tuning)
        job = service.job(source, plan, loads, running, alphas, self.source)
        before = self.job.as_before(job, (tuning.start_alpha,) * source.cells)
        untuned = dataclasses.replace(self, job=before, pending=None)
        return dataclasses.replace(
            self, source=source, service=service, job=job, tuning=tuning, untuned=untuned
        ).checked()

    def settings(self) -> pa.Table:
        """A row for each cell, in the form that `--sites` reads. Without a tuning, α is null."""
        sheet, cells, full_dbm = self.source.sheet(), self.source.cells, self.source.full_dbm
        backoff_db, bias_db = (sheet[name].to_numpy() for name in ("backoff_db", "bias_db"))
        columns = sheet.drop_columns(["backoff_db", "bias_db"])
        backoff_db = np.maximum(backoff_db, 0).round(3)
        added = {} if full_dbm is None else {"power_dbm": full_dbm - backoff_db}
        added |= {"backoff_db": backoff_db} | (
            {"bias_db": bias_db.round(3)} if bias_db.any() else {}
        )
        added |= self.service.settings(cells)
        added["alpha"] = (
            pa.nulls(cells, pa.float32()) if self.tuning is None else np.asarray(self.tuning.alpha)
        )
        return beside(columns, pa.table(added))

    def result(self, running: Running) -> NetworkResult:
        """Evaluate the drops. After a tuning, they are evaluated at the old settings too."""
        if self.untuned is None or self.pending is None:
            return self._evaluated(running)
        is_simulated = self.job.is_simulated
        after = self._evaluated(running._replace(keep_rows=running.keep_rows or is_simulated))
        before = self.untuned._evaluated(
            running._replace(out=None, write=None, keep_rows=is_simulated)
        )
        rates = [
            self.job.simulated_rates(found.rows)
            for found in (before, after)
            if is_simulated and found.rows
        ]
        return dataclasses.replace(
            after,
            tuning=self.tuning,
            simulated_gain=compare_rates(rates[0], rates[1], self.pending.problem.test.order)[2]
            if rates
            else None,
            rows=after.rows if running.keep_rows else None,
            _untuned=dataclasses.replace(before, rows=None),
        )

    def _evaluated(self, running: Running) -> NetworkResult:
        tally, rows, device, notes = run(self.source, self.source.drops, self.job, running)
        assert isinstance(tally, CarrierTally)
        return self.summarised(tally, rows, device, notes)

    def summarised(
        self, tally: CarrierTally, rows: pa.Table | None, device: str, notes: tuple[str, ...] = ()
    ) -> NetworkResult:
        """The result of a run."""
        source, plan = self.source, self.job.plan
        caveats = tally.notes() + source.caveats(plan, self.loads)
        return NetworkResult(
            **tally.tables(),
            rows=rows,
            drops=source.drops,
            users=source.users,
            cells=source.cells,
            best_alpha=plan.alpha is None,
            fit=Fit(**source.record["fit"]) if "fit" in source.record else None,
            source=source.name,
            values=source.unit,
            device=device,
            notes=source.notes + plan.notes + caveats + notes,
            _source=source,
        )


def _with(source: Any, **changes: Any) -> NetworkSource:
    changed: NetworkSource = dataclasses.replace(source, **changes)
    return changed


def _with_alphas_of_sheet(
    source: NetworkSource, plan: Plan
) -> tuple[NetworkSource, tuple[float, ...] | None]:
    """The thresholds among tuned settings, where the plan has one setting and leaves them open."""
    alphas = source.columns.get("alpha", np.full(1, np.nan))
    if np.isnan(alphas).all():
        return source, None
    if ("p0_dbm" in source.columns) != bool(plan.direction):
        note = "left the sheet's α unused: it was tuned for the other direction"
        return _with(source, notes=(*source.notes, note)), None
    if len(plan.settings) > 1 or plan.alpha is not None or np.isnan(alphas).any():
        note = "left the sheet's α unused: it is for one setting, and for all cells"
        return _with(source, notes=(*source.notes, note)), None
    note = "took each cell's α from the sheet. --site-columns alpha=none searches"
    return _with(source, notes=(*source.notes, note)), tuple(alphas.tolist())


def _pending(
    source: NetworkSource,
    job: CarrierJob,
    loads: tuple[float, ...],
    goal: Goal,
    service: Service,
    tuned_out: Path | None,
    running: Running,
) -> PendingTuning:
    plan = job.plan
    if len(plan.settings) > 1 or plan.alpha is not None:
        raise ValueError("--tune takes one value of each setting, and finds each cell's α itself")
    model, folder = CellModel.of(plan.keywords_of(plan.settings[0])), running.folder
    problem = job.problem(source.problem(plan.heard_db[0], loads, model, goal), goal)
    only = None if goal.only is None else goal.only.tolist()
    asked = source.fingerprint(), manifest_entries(plan)["settings"], loads
    text = json.dumps(
        [*asked, sorted(goal.tune), only, goal.fairness, *service.described()],
        sort_keys=True,
    )
    digest, stored = hashlib.sha256(text.encode()).hexdigest(), stored_entry(folder, "tuning")
    running.check(None)
    if old := UnstoredTuning.of(folder, source.cells):
        known = old.settings(plan.heard_db[0], source.layout, tuned_out)
        return PendingTuning(problem, digest, known, old)
    if stored_entry(folder, "input") is not None and (stored or {}).get("of") != digest:
        change = (
            "it was tuned on another input, or with other flags" if stored else "it was not tuned"
        )
        raise another_sweep(folder, change)
    return PendingTuning(problem, digest, stored and stored["settings"], None)
