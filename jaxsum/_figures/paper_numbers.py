"""The numbers behind the paper's seven figures, as tables with a row for each point."""

import functools
import itertools
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
import pyarrow as pa

from jaxsum._exact.api import rate_terms, sum_rate, user_rates
from jaxsum._model.choices import EXACT_BEAMFORMERS, PAPER_SCHEMES
from jaxsum._propagation.path_loss import paper_cell
from jaxsum._search.api import optimal_alpha
from jaxsum._simulation.api import simulate

USERS, DRAWS = 10, 100_000
ALPHAS = np.arange(101) / 100
SNRS_DB = np.arange(-10.0, 31.0)
USER_COUNTS = np.arange(2, 31)
_MODELS = list(itertools.product(PAPER_SCHEMES, EXACT_BEAMFORMERS))


def _table(groups: Iterable[dict[str, Any]]) -> pa.Table:
    """Stack groups of columns. Within a group they broadcast, and NaN becomes null."""
    parts = []
    for group in groups:
        columns = (values.ravel() for values in np.broadcast_arrays(*group.values()))
        arrays = [
            pa.array(column, mask=np.isnan(column) if column.dtype.kind == "f" else None)
            for column in columns
        ]
        parts.append(pa.table(arrays, names=list(group)))
    return pa.concat_tables(parts, promote_options="permissive")


def _once(function: Callable[..., Any], *arrays: Any, **model: str) -> Any:
    """Run a function with little effort from the compiler, which takes nearly all the time here."""
    options = {"xla_backend_optimization_level": 0}
    compiled = jax.jit(functools.partial(function, **model), compiler_options=options)
    return jax.tree.map(np.asarray, compiled(*arrays))


def _cell(users: int = USERS) -> np.ndarray:
    return np.asarray(paper_cell(users))


@functools.cache
def _optima(scheme: str, beamformer: str) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """α* and its rate for every curve of one model. One batch needs one compilation."""
    cells = {
        "by_snr": [(_cell(), snr_db) for snr_db in SNRS_DB],
        "equal_gains": [(np.ones_like(_cell()), snr_db) for snr_db in SNRS_DB],
        "by_users": [(_cell(users), 10.0) for users in USER_COUNTS.tolist()],
    }
    gains, snr_db = zip(*itertools.chain(*cells.values()), strict=True)
    padded = np.stack([np.pad(cell, (0, USER_COUNTS[-1] - len(cell))) for cell in gains])
    best = _once(optimal_alpha, padded, np.array(snr_db), scheme=scheme, beamformer=beamformer)
    ends = np.cumsum([len(cell) for cell in cells.values()])
    alphas, rates = (np.split(values, ends[:-1]) for values in best)
    return dict(zip(cells, zip(alphas, rates, strict=True), strict=True))


def components() -> pa.Table:
    """The three terms of the sum rate against α, under `mus` at 20 dB."""

    def group(beamformer: str) -> dict[str, Any]:
        single, first, second, alone = _once(
            rate_terms, _cell(), ALPHAS, 20.0, beamformer=beamformer
        )
        parts = {
            "single": alone * single,
            "first": (1 - alone) * first,
            "second": (1 - alone) * second,
        }
        return {"beamformer": beamformer, "alpha": ALPHAS, "p_single": alone} | parts

    return _table(map(group, EXACT_BEAMFORMERS))


def rate_against_alpha() -> pa.Table:
    """The sum rate under `mus`, simulated too at every tenth α."""
    snr_db = np.array([[0.0], [10.0], [20.0]])

    def group(beamformer: str) -> dict[str, Any]:
        exact = _once(sum_rate, _cell(), ALPHAS, snr_db, beamformer=beamformer)
        found = simulate(
            jax.random.key(0), _cell(), ALPHAS[::10], snr_db, draws=DRAWS, beamformer=beamformer
        )
        simulated, stderr = np.full((2, *exact.shape), np.nan, exact.dtype)
        simulated[:, ::10], stderr[:, ::10] = found.rate, found.stderr
        rates = {"sum_rate": exact, "simulated_rate": simulated, "simulated_stderr": stderr}
        return {"beamformer": beamformer, "snr_db": snr_db, "alpha": ALPHAS} | rates

    return _table(map(group, EXACT_BEAMFORMERS))


def _best(curve: str, axis: dict[str, np.ndarray]) -> list[dict[str, Any]]:
    return [
        {"scheme": scheme, "beamformer": beamformer, **axis}
        | dict(zip(("alpha", "sum_rate"), _optima(scheme, beamformer)[curve], strict=True))
        for scheme, beamformer in _MODELS
    ]


def alpha_against_snr() -> pa.Table:
    """α* against SNR."""
    return _table(_best("by_snr", {"snr_db": SNRS_DB}))


def alpha_against_users() -> pa.Table:
    """α* against K, at 10 dB."""
    return _table(_best("by_users", {"users": USER_COUNTS}))


def rate_against_snr() -> pa.Table:
    """The sum rate at α*, and that of a simulated exhaustive search."""
    snr_db = SNRS_DB[::5]

    def exhaustive(beamformer: str) -> dict[str, Any]:
        model: dict[str, Any] = {"scheme": "exhaustive", "beamformer": beamformer}
        found = simulate(jax.random.key(0), _cell(), 1.0, snr_db, draws=DRAWS // 2, **model)
        return model | {"snr_db": snr_db, "sum_rate": found.rate, "simulated_stderr": found.stderr}

    return _table([*_best("by_snr", {"snr_db": SNRS_DB}), *map(exhaustive, EXACT_BEAMFORMERS)])


def strongest_and_weakest() -> pa.Table:
    """The rates of the strongest and the weakest user at α*, under ZF."""

    def group(scheme: str) -> dict[str, Any]:
        alpha = _optima(scheme, "zf")["by_snr"][0]
        rates = _once(user_rates, _cell(), alpha, SNRS_DB, scheme=scheme).rate
        setting = {"scheme": scheme, "beamformer": "zf", "snr_db": SNRS_DB, "alpha": alpha}
        return setting | {"strongest": rates[:, 0], "weakest": rates[:, -1]}

    return _table(map(group, PAPER_SCHEMES))


def cost_of_equal_gains() -> pa.Table:
    """The sum rate at α*, and at the α* of a cell whose gains are all 1."""

    def group(best: dict[str, Any]) -> dict[str, Any]:
        model = {name: best[name] for name in ("scheme", "beamformer")}
        alpha = _optima(*model.values())["equal_gains"][0]
        # Both from one program, so that its rounding cancels in their difference.
        own, rate = _once(sum_rate, _cell(), np.stack([best["alpha"], alpha]), SNRS_DB, **model)
        return best | {"sum_rate": own, "equal_gain_alpha": alpha, "equal_gain_sum_rate": rate}

    return _table(map(group, _best("by_snr", {"snr_db": SNRS_DB})))


def all_tables() -> dict[str, pa.Table]:
    """Each figure's numbers, by name, in the paper's order. Threads overlap the compilations."""
    figures = (
        components,
        rate_against_alpha,
        alpha_against_snr,
        alpha_against_users,
        rate_against_snr,
        strongest_and_weakest,
        cost_of_equal_gains,
    )
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(_optima, *zip(*_MODELS, strict=True)))
        tables = {figure.__name__: pool.submit(figure) for figure in figures}
        return {name: table.result() for name, table in tables.items()}
