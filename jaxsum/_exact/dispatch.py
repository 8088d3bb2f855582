"""Which kernel serves which model, platform and precision. `PATHS` is the only place that says."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsum._backend.tiling import is_small_job, on_cpu
from jaxsum._exact.common.ranking import OWN_TAILS
from jaxsum._exact.coverage.rates import GroupThroughput, PairThroughput, PooledThroughput
from jaxsum._exact.groups.rates import GroupKernels, PooledGroupKernels
from jaxsum._exact.kernels import Curve, Grid, Kernels, Sizes
from jaxsum._exact.lookup.rates import LookupKernels
from jaxsum._exact.pairs.averaged import AveragedCurve
from jaxsum._exact.pairs.grid import (
    pooled_grid,
    pooled_grid_memory,
    weighted_grid,
    weighted_grid_memory,
)
from jaxsum._exact.pairs.ladders import LadderCurve, lattice_for
from jaxsum._exact.pairs.rates import PairCurve, PairKernels
from jaxsum._exact.transforms import EstimationError, Layers, OneServed
from jaxsum._model.arguments import Scenarios
from jaxsum._model.choices import ORDERED, Model
from jaxsum._model.layers import model_of_layers

LEAST_LOOKED_UP = 256


class Call(NamedTuple):
    """What the choice of a kernel may depend on."""

    model: Model
    sizes: Sizes
    is_search: bool = False
    """Whether the sum rate is wanted at many thresholds, and not at one."""
    grid: tuple[int, int] = (0, 0)
    """The numbers of thresholds and of SNRs on a grid."""
    may_look_up: bool = False
    """Whether a large batch shares its link and its layers, and its ranking ignores the gains."""


class Path(NamedTuple):
    """One implementation, and the calls that it serves."""

    name: str
    serves: Callable[[Call], bool]
    implementation: Any


def _is_pooled_float32(call: Call) -> bool:
    """Whether the faster curves apply. A small job keeps the plain one, which compiles sooner."""
    is_single = call.sizes.dtype == jnp.float32
    return is_single and not call.model.has_weights and not is_small_job()


def _averages(call: Call) -> bool:
    """Whether there are users enough. Past two antennas, each interpolation point costs more."""
    is_crowded = call.sizes.users >= (40 if call.model.antennas == 2 else 100)
    return _is_pooled_float32(call) and on_cpu() and call.model.scheme in OWN_TAILS and is_crowded


def _climbs_ladders(call: Call) -> bool:
    """Whether ladders serve. On a GPU they need several rungs to pay, and a search would spill."""
    return _is_pooled_float32(call) and (
        on_cpu() or (not call.is_search and lattice_for(call.sizes.users, call.model).rungs > 1)
    )


def _shares_weighted_nodes(call: Call) -> bool:
    """Whether O(K²) a node is less work than an integral for each point of the grid."""
    users, (alphas, snrs) = call.sizes.users, call.grid
    return call.model.has_weights and users <= 64 and users * (8 + alphas) < 5 * snrs * alphas


class _Pairs(PairKernels):
    """The plain kernels for pairs, with the curve and the grid that `PATHS` picks."""

    def curve(self, scenarios: Scenarios, is_search: bool = True) -> Curve:
        curve: Curve = choose("curve", Call(self.model, self.sizes, is_search))(
            scenarios, self.model
        )
        return curve

    def sum_rate(self, scenarios: Scenarios) -> Array:
        curve = self.curve(scenarios, is_search=False)
        return curve.in_bits(curve.at(scenarios.alpha))

    def grid(self, alphas: int, snrs: int) -> Grid | None:
        if (found := choose("grid", Call(self.model, self.sizes, grid=(alphas, snrs)))) is None:
            return None
        kernel, memory = found
        return Grid(
            functools.partial(kernel, model=self.model),
            functools.partial(memory, self.sizes.users, self.model, alphas, snrs),
        )


def _has_a_table(model: Model, dtype: Any) -> bool:
    return model.serves_groups and jnp.dtype(dtype) == jnp.float32


def looks_up(model: Model, dtype: Any) -> bool:
    """Whether a batch of `LEAST_LOOKED_UP` cells or more gets its rates from one table."""
    return model.scheme in OWN_TAILS and _has_a_table(model, dtype)


def _tabled(call: Call) -> bool:
    return call.sizes.levels > 0


PATHS = {
    "kernels": (
        Path(
            "lookup",
            lambda call: call.may_look_up and _has_a_table(call.model, call.sizes.dtype),
            LookupKernels,
        ),
        Path(
            "group coverage",
            lambda call: _tabled(call) and call.model.serves_groups,
            GroupThroughput,
        ),
        Path(
            "pooled coverage",
            lambda call: _tabled(call) and not call.model.has_weights,
            PooledThroughput,
        ),
        Path("pair coverage", _tabled, PairThroughput),
        Path(
            "pooled gradient",
            lambda call: call.model.serves_groups and call.model.scheme == "mus",
            PooledGroupKernels,
        ),
        Path("groups", lambda call: call.model.serves_groups, GroupKernels),
        Path("pairs", lambda _: True, _Pairs),
    ),
    "curve": (
        Path("averaged", _averages, AveragedCurve),
        Path("ladders", _climbs_ladders, LadderCurve),
        Path("plain", lambda _: True, PairCurve),
    ),
    "grid": (
        Path(
            "pooled grid",
            lambda call: not call.model.has_weights,
            (pooled_grid, pooled_grid_memory),
        ),
        Path("weighted grid", _shares_weighted_nodes, (weighted_grid, weighted_grid_memory)),
        Path("broadcast", lambda _: True, None),
    ),
}
"""For each choice, the first path that serves a call wins. Pairs choose a curve and a grid too."""


def choose(choice: str, call: Call) -> Any:
    """The implementation for this call."""
    return next(path for path in PATHS[choice] if path.serves(call)).implementation


def kernels_for(scenarios: Scenarios, model: Model, is_large: bool = False) -> Kernels:
    """The kernels for scenarios as callers see them, behind any transforms that they need.

    With `is_large`, they are for a large batch whose cells share their link and their layers.
    """
    levels = 0 if scenarios.sinr_db is None else scenarios.sinr_db.shape[-1]
    error, layers, scheme = scenarios.csi_error, scenarios.layers, model.scheme
    sizes = Sizes(scenarios.users * layers, levels, scenarios.gains.dtype)
    model = model_of_layers(model, layers)
    if error is not None and model.scheme == "mus":
        # It ranks by the estimates, not by the SNRs. One error for all keeps their order.
        model = model._replace(scheme=ORDERED if error.shape[-1] == 1 else "weighted")
    call = Call(model, sizes, may_look_up=is_large and scheme in OWN_TAILS)
    kernels: Kernels = choose("kernels", call)(model, sizes)
    if model.max_users == 1:
        kernels = OneServed(kernels)
    if error is not None:
        kernels = EstimationError(kernels)
    return kernels if scenarios.layer_gains is None else Layers(kernels, scheme, layers)
