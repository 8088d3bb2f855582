"""The numeric arguments: each one's axes, its rule, and the advice for a value that breaks it.

Errors on the host and the device's flag (`checks.py`) follow from `ARGUMENTS`, and so does the NaN
mask here: under tracing, a harmless stand-in goes through the kernel, and NaN comes out.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct

from jaxsum._backend.folds import holds_for_all, reduce_over
from jaxsum._backend.fusion import by_lines
from jaxsum._model.choices import MOST_FAIRNESS

T = TypeVar("T")


class Argument(NamedTuple):
    """What makes one numeric argument valid."""

    holds: Callable[[Any], Any]
    """Where its values are valid, for NumPy's arrays and JAX's alike."""
    advice: str | Callable[[float], str]
    """What an error says after naming the value. A function takes that value."""
    per_user: bool = False
    """Whether its last axis is the users."""


def _advice_for_gain(gain: float) -> str:
    if gain < 0:
        return "negative gains: are these dB? See gains_from_db"
    return "infinite gains: is a distance 0?" if gain > 0 else "NaN gains: use 0 for an absent user"


def _is_size(x: Any) -> Any:
    return (x >= 0) & (x < np.inf)


def _is_share(x: Any) -> Any:
    return (x >= 0) & (x <= 1)


ARGUMENTS = {
    "gains": Argument(_is_size, _advice_for_gain, per_user=True),
    "alpha": Argument(_is_share, "alpha must lie in [0, 1]: it bounds a cosine, not an angle"),
    "snr_db": Argument(lambda x: abs(x) < np.inf, "snr_db must be a finite number of dB"),
    "weights": Argument(
        _is_size, "weights must be positive and finite, or 0 for a user who waits", per_user=True
    ),
    "csi_error": Argument(
        lambda x: (x >= 0) & (x < 1),
        "csi_error is a linear ratio in [0, 1): if this is in dB, pass 10 ** (dB / 10)",
        per_user=True,
    ),
    "layer_gains": Argument(
        lambda x: (x >= 1e-6) & (x <= 1e6),
        "layer_gains are linear ratios from 1e-6 to 1e6, not dB: leave out a layer that has none",
    ),
    "load": Argument(
        _is_share, "load must lie in [0, 1]: it is a share of the power, not a percentage or dB"
    ),
    "power_db": Argument(lambda x: x < np.inf, "It must be finite, or -inf for a cell that is off"),
    "bias_db": Argument(lambda x: abs(x) <= 100, "bias_db must lie in [-100, 100]"),
    "user_power": Argument(
        _is_size, "user_power is a linear ratio of at least 0, not dB", per_user=True
    ),
    "fairness": Argument(
        lambda x: (x >= 0) & (x <= MOST_FAIRNESS), f"fairness must lie in [0, {MOST_FAIRNESS}]"
    ),
    "priorities": Argument(_is_size, "priorities must be finite and at least 0", per_user=True),
    "rates": Argument(_is_size, "rates must be finite and at least 0", per_user=True),
    "correlation": Argument(_is_share, "correlation must lie in [0, 1]"),
    "memory": Argument(lambda x: x >= 1, "memory is a number of slots, at least 1"),
    "arrivals": Argument(
        _is_size, "arrivals are each user's mean traffic in bit/s/Hz, at least 0", per_user=True
    ),
    "offered": Argument(_is_size, "offered is a mean traffic in bit/s/Hz, at least 0"),
    "file_size": Argument(
        lambda x: (x > 0) & (x < np.inf), "file_size must be positive, in bit/s/Hz times slots"
    ),
    **{
        name: Argument(_is_share, f"{name} is a linear share in [0, 1], not a percentage or dB")
        for name in ("antenna_share", "power_share", "asleep")
    },
    **{name: Argument(_is_size, f"{name} is a draw of at least 0") for name in ("full", "idle")},
    **{
        name: Argument(lambda x: abs(x) <= 300, f"{name} is a power in dBm, from -300 to 300")
        for name in ("p0_dbm", "max_dbm", "noise_dbm")
    },
    "compensation": Argument(_is_share, "compensation is a share in [0, 1], such as 0.8"),
    "blocks": Argument(lambda x: (x >= 1) & (x < np.inf), "A band has at least one block"),
    "packet": Argument(_is_size, "packet is a size of at least 0, in bit/s/Hz times slots"),
    "gain_db": Argument(lambda x: x < np.inf, "Use -inf for an absent user"),
    **{
        name: Argument(lambda x: x > 0, f"{name} must be positive")
        for name in ("distances", "exponent", "reference")
    },
}


class Scenarios(NamedTuple):
    """Callers see `gains`, `weights` and `csi_error` as `[..., K]`, α and the SNR as `[...]`.

    Kernels see them as `[K, B]` and `[B]`. What a model does without is None.
    """

    gains: Array
    alpha: Array
    snr_db: Array
    weights: Array | None = None
    csi_error: Array | None = None
    sinr_db: Array | None = None
    """`[T]` or `[T, B]`: the thresholds of a link table, or the levels of coverage."""
    link_rates: Array | None = None
    """The link table's rate at each."""
    layer_gains: Array | None = None
    """The gains of each user's layers, `[L]` or `[L, B]`."""

    @property
    def users(self) -> int:
        """K, as callers see the arguments."""
        return self.gains.shape[-1]

    @property
    def layers(self) -> int:
        """L, as callers see the arguments."""
        return 1 if self.layer_gains is None else np.shape(self.layer_gains)[-1]

    @property
    def shape(self) -> tuple[int, ...]:
        """The broadcast batch shape, as callers see the arguments."""
        given = [(x, rank) for x, rank in zip(self, CORE_RANKS, strict=True) if x is not None]
        return np.broadcast_shapes(*(x.shape[: x.ndim - rank] for x, rank in given))

    @property
    def of_cells(self) -> dict[str, Any]:
        """The fields by name, but for the tables, which are checked as they come in."""
        return {name: getattr(self, name) for name in OF_CELLS}

    @property
    def link_steps(self) -> Array:
        """`[T, B]`, as kernels see it: how far the link table's rate rises at each threshold."""
        assert self.link_rates is not None
        return jnp.diff(self.link_rates, axis=0, prepend=0)

    def each(self, *shape: int) -> ShapeDtypeStruct:
        """The type of a result that has this shape for each scenario."""
        return ShapeDtypeStruct(shape, self.gains.dtype)


TABLES = ("sinr_db", "link_rates", "layer_gains")
OF_CELLS = tuple(name for name in Scenarios._fields if name not in TABLES)
PER_USER = tuple(name for name in OF_CELLS if ARGUMENTS[name].per_user)
CORE_RANKS = tuple(int(name in PER_USER or name not in OF_CELLS) for name in Scenarios._fields)
"""For each field of `Scenarios`, how many of its axes belong to one scenario."""


def for_each_user(shared: T) -> T:
    """Give every array a leading axis, to broadcast against arrays that have one for users."""
    result: T = jax.tree.map(lambda x: x[None], shared)
    return result


def weight_span(dtype: Any) -> float:
    """The largest ratio between two weights of one scenario."""
    return 1e32 if dtype == jnp.float32 else 1e100


def working_dtype(*arrays: Any) -> Any:
    """The precision that follows from these inputs: never less than float32."""
    floats = [x for x in arrays if x is not None and jnp.issubdtype(x.dtype, jnp.floating)]
    return jnp.promote_types(jnp.result_type(float(0), *floats), jnp.float32)


def standardise(scenarios: Scenarios) -> Scenarios:
    """Check the shapes, and bring every argument to one precision and one number of users."""
    scenarios = jax.tree.map(jnp.asarray, scenarios)  # With `jit` disabled, numbers get this far.
    dtype = working_dtype(*scenarios.of_cells.values())
    scenarios = jax.tree.map(lambda x: x.astype(dtype), scenarios)
    gains = scenarios.gains
    if gains.ndim == 0:
        raise ValueError("gains must be [..., K], got a scalar: for one user, pass [gain]")
    if gains.shape[-1] == 0:
        raise ValueError(f"gains {gains.shape} has no users' column: write an empty cell as [0.0]")
    weights, csi_error = scenarios.weights, scenarios.csi_error
    if weights is not None:
        if weights.shape[-1:] not in ((), (1,), gains.shape[-1:]):
            raise ValueError(
                f"weights {weights.shape} do not match gains {gains.shape}: pass one weight a user"
            )
        weights = jnp.broadcast_to(weights, weights.shape[:-1] + gains.shape[-1:])
    if csi_error is not None:
        csi_error = jnp.atleast_1d(csi_error)  # One for all stays one: its program is faster.
        if csi_error.shape[-1] not in (1, gains.shape[-1]):
            raise ValueError(
                f"csi_error {csi_error.shape} does not match gains {gains.shape}: pass one value, "
                "or one a user. For one a scenario, add an axis, as in csi_error[:, None]"
            )
    scenarios = scenarios._replace(weights=weights, csi_error=csi_error)
    try:
        _ = scenarios.shape
    except ValueError:
        shapes = ", ".join(
            f"{k} {value.shape}" for k, value in scenarios._asdict().items() if value is not None
        )
        raise ValueError(
            f"shapes do not broadcast: {shapes}. The last axis of gains is the users, and the "
            "rest broadcasts with alpha and snr_db: add axes, as in gains[:, None, :]"
        ) from None
    return scenarios


def with_nan_mask(kernel: Callable[[Scenarios], T], scenarios: Scenarios) -> T:
    """Run a batch-last `kernel` on harmless stand-ins for bad scenarios, and give those NaN."""
    clean, valid = sanitise(scenarios)
    return jax.tree.map(lambda x: nan_unless(x, valid), kernel(clean))


def nan_unless(result: Array, valid: Array) -> Array:
    """NaN where a scenario is not `valid`."""
    return jnp.where(jnp.broadcast_to(valid, result.shape), result, jnp.nan)


def sanitise(scenarios: Scenarios) -> tuple[Scenarios, Array]:
    """Batch-last scenarios with every bad value replaced, and `[B]`, which of them had none."""
    clean: dict[str, Any] = {}
    valid = []
    for name, values in scenarios.of_cells.items():
        if values is None:
            continue
        if name == "weights":
            clean["gains"] = unless_waiting(clean["gains"], values)
            clean[name], good = sanitise_weights(values, clean["gains"] > 0)
        else:
            clean[name], good = sanitised(name, values)
        valid.append(good)
    if scenarios.layer_gains is not None:
        good = ARGUMENTS["layer_gains"].holds(scenarios.layer_gains)
        clean["layer_gains"] = jnp.where(good, scenarios.layer_gains, 1)
        valid.append(good.all(0))
    sinr_db, rates, good_table = sanitise_table(scenarios.sinr_db, scenarios.link_rates)
    whole = scenarios._replace(sinr_db=sinr_db, link_rates=rates, **clean)
    return whole, functools.reduce(operator.and_, valid) & good_table


def sanitised(name: str, values: Array) -> tuple[Array, Array]:
    """A batch-last argument with 0 for each bad value, and which scenarios had none."""
    holds = ARGUMENTS[name].holds

    def cleaned(x: Array) -> Array:
        # A gain of 0 is no user, and has no derivative.
        return jnp.where((x > 0) & (x < jnp.inf) if name == "gains" else holds(x), x, 0)

    if ARGUMENTS[name].per_user:
        return by_lines(cleaned, values), holds_for_all(holds, values)
    return cleaned(values), holds(values)


def sanitise_table(
    sinr_db: Array | None, rates: Array | None
) -> tuple[Array | None, Array | None, Array | bool]:
    """A table's thresholds and rates, `[T, B]`, with 0 for bad entries, and which had none.

    Levels of coverage come without rates, and may stand in any order.
    """
    if sinr_db is None:
        return None, None, True
    good = ~jnp.isnan(sinr_db)
    if rates is not None:
        # Thresholds that rounding has merged are harmless.
        good &= jnp.isfinite(sinr_db) & (jnp.diff(sinr_db, axis=0, prepend=sinr_db[:1]) >= 0)
        good &= jnp.isfinite(rates) & (jnp.diff(rates, axis=0, prepend=0) >= 0)
        rates = jnp.where(good, rates, 0)
    return jnp.where(good, sinr_db, 0), rates, good.all(0)


def unless_waiting(gains: Array, weights: Array) -> Array:
    """The gains, with a user of weight 0 as an absent one. It is not served, and is no rival."""
    return jnp.where(weights == 0, 0, gains)


def sanitise_weights(weights: Array, present: Array) -> tuple[Array, Array]:
    """Weights `[K, B]`, the largest standing in for bad and absent ones, and which had none."""
    good = present & (weights > 0) & (weights < jnp.inf)
    largest = reduce_over(jnp.maximum, jnp.where(good, jax.lax.stop_gradient(weights), 0))[None]
    good &= weights >= largest / weight_span(weights.dtype)
    stand_in = jnp.where(largest > 0, largest, 1)
    return jnp.where(good, weights, stand_in), reduce_over(jnp.minimum, good | ~present)
