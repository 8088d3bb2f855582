"""One carrier's way through a sweep over deployments."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from jaxsum._backend.threads import on_threads
from jaxsum._backend.tiling import usable_cores
from jaxsum._exact.dispatch import looks_up
from jaxsum._runner.folder import stored_entry
from jaxsum._runner.runner import Running, describe, run
from jaxsum._workflows.axes import MOST_CHUNK_VALUES
from jaxsum._workflows.network.carrier import Carrier
from jaxsum._workflows.network.joining import stacked
from jaxsum._workflows.network.request import NetworkRequest, Variant
from jaxsum._workflows.network.source import NetworkSource
from jaxsum._workflows.network.summary import NetworkResult
from jaxsum._workflows.network.variants import (
    SweptDrops,
    SweptJob,
    SweptTally,
    notes_of_all,
    with_labels,
)
from jaxsum._workflows.plan import Plan
from jaxsum._workflows.planning import with_powers

_TABLES = ("overview", "summary", "quantiles", "paired")


@dataclasses.dataclass(frozen=True)
class SweptCarrier:
    """A `Carrier` for each variant, which run as one job. Nothing is written until `result`."""

    each: Sequence[Carrier]
    drops: SweptDrops
    job: SweptJob
    running: Running

    @classmethod
    def planned(
        cls, variants: Sequence[Variant], request: NetworkRequest, running: Running
    ) -> "SweptCarrier":
        """Raise for all that can be known before the work."""
        labels, nowhere = tuple(own.labels for own in variants), running._replace(out=None)
        each = []
        for own, (source, plan) in zip(variants, _planned(variants, request, running), strict=True):
            own = own._replace(source=source.under_loads(own.loads, None))
            each.append(Carrier.of(own, with_powers(plan, request.settings.budget), nowhere))
        jobs = tuple(dataclasses.replace(own.job, variants=len(each)) for own in each)
        drops, job = SweptDrops([own.source for own in each], labels), SweptJob(jobs, labels)
        if job.rows_per_scenario * (running.chunk_size or 1) > MOST_CHUNK_VALUES:
            raise ValueError(
                f"a drop would have {job.rows_per_scenario:,} rows: sweep fewer values, or lower "
                "--users or --chunk-size"
            )
        if running.folder is not None:
            running.check(describe(drops, job, jobs[0].drops))
        return cls(each, drops, job, running)

    def tuned(self, seed: int) -> "SweptCarrier":
        """Itself, as a sweep is never tuned."""
        return self

    def settings(self) -> None:
        """It has no tuned ones."""

    def result(self, running: Running) -> NetworkResult:
        """One result whose tables hold all variants, with each one's own as `deployments`."""
        tally, rows, device, resumed = run(self.drops, self.job.jobs[0].drops, self.job, running)
        assert isinstance(tally, SweptTally)
        each = []
        for carrier, own, labels in zip(self.each, tally.each, self.job.labels, strict=True):
            result = carrier.summarised(own, None, device)
            tables = {name: getattr(result, name) for name in _TABLES}
            labelled = {name: with_labels(x, labels) for name, x in tables.items() if x is not None}
            each.append(dataclasses.replace(result, **labelled, _swept=tuple(labels)))
        whole: dict[str, Any] = {
            name: stacked([getattr(own, name) for own in each if getattr(own, name) is not None])
            for name in _TABLES
        }
        notes = notes_of_all([own.notes for own in each], self.job.labels) + self._on_shapes()
        return dataclasses.replace(
            each[0], **whole, rows=rows, fit=None, notes=notes + resumed, deployments=tuple(each)
        )

    def _on_shapes(self) -> tuple[str, ...]:
        arrays = len({own.get("array") for own in self.job.labels})
        fits = len({job.plan.dimensions for job in self.job.jobs if not _is_tabulated(job.plan)})
        of_arrays = (
            f"an array is a shape and not data. So {arrays} of them were looped over, and each has "
            "compiled programs of its own"
        )
        of_fits = (
            f"the channels fill {fits} different numbers of dimensions, and each has compiled "
            "programs of its own. --dimensions holds them fixed. They are data only for the exact "
            "rates of groups under cus or rus, in float32"
        )
        return (of_arrays,) * (arrays > 1) + (of_fits,) * (fits > arrays)


def _is_tabulated(plan: Plan) -> bool:
    return not plan.simulate and all(looks_up(model, plan.precision) for model in plan.models)


def _planned(
    variants: Sequence[Variant], request: NetworkRequest, running: Running
) -> list[tuple[NetworkSource, Plan]]:
    """Each variant's drops and plan. Those that differ only in their service share both."""
    fits = stored_entry(running.folder, "fits") or ()
    fits = fits if len(fits) == len(variants) else [None] * len(variants)
    distinct = {id(own.source): (own.source, fit) for own, fit in zip(variants, fits, strict=True)}

    def plan(own: tuple[NetworkSource, Any]) -> tuple[NetworkSource, Plan]:
        source = own[0].among_variants(variants[0].source, len(distinct), own[1])
        return source.planned(request.settings, running.folder)

    found = dict(zip(distinct, on_threads(plan, distinct.values(), usable_cores()), strict=True))
    return [found[id(own.source)] for own in variants]
