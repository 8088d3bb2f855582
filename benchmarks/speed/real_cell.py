"""The real cell and the groups' simulator: against an earlier release, and a simulator in C."""

import functools
from collections.abc import Iterator

import jax
import numpy as np

import jaxsum
from benchmarks import workloads
from benchmarks.peers import compiled_c, released
from benchmarks.real_cells import ALPHA, CELLS, ERROR, NR, Cell
from benchmarks.speed.timing import Result, cost, race, shown, speedup
from jaxsum._workflows.compare.channels import Channels
from jaxsum._workflows.compare.methods import Bench, model_of

_THRESHOLDS = np.linspace(0.05, 0.95, 19, dtype="float32")
_RELEASE = "333de12"
_SMALL_AND_LARGE = {name: CELLS[name] for name in ("small", "large")}


def real_cell() -> Iterator[Result]:
    for name, cell in _SMALL_AND_LARGE.items():
        yield from _exact_rates(name, cell)
    setup = "from benchmarks.real_cells import CELLS\n"
    setup += "cell = CELLS['small']; weights = cell.gains**0.2"
    calls = (
        "jax.jit(jax.grad(cell.utility))(weights)",
        "jaxsum.sum_rate(jaxsum.paper_cell(10), 0.5, 10.0)",
    )
    ours, plain = np.min([[workloads.first_time(setup, x) for x in calls] for _ in range(3)], 0)
    work, against = "the small cell's first gradient", "the first `sum_rate` of the paper's cell"
    yield Result(work, against, ours / plain, 5, False, f"{shown(ours)} against {shown(plain)}")


def _exact_rates(name: str, cell: Cell) -> Iterator[Result]:
    gradient = functools.partial(jax.jit(jax.grad(cell.utility)), cell.gains**0.2)
    exact, ideal, slope = race(
        cell.user_rates, lambda: cell.user_rates(link=None), gradient, rounds=9
    )
    work = f"`user_rates` of {cell.cells} {name} real cells"
    yield cost(work, "without the table", exact, ideal, 3)
    yield cost("its gradient in the weights", "its value", slope, exact, 3)
    if (peer := compiled_c.simulator()) is None:
        return

    gains, truth = cell.gains[0], np.asarray(cell.user_rates())[0]
    given = (
        gains * (1 - ERROR) / (1 + ERROR * gains),
        gains**0.2,
        ALPHA,
        cell.antennas,
        cell.served,
        NR,
    )
    draws, truth = 16 * cell.draws, np.append(truth, truth.sum())
    mean, deviation = peer(draws, *given)
    np.testing.assert_array_less(abs(mean - truth), 5 * deviation / draws**0.5 + 1e-4)
    exact, simulated = race(cell.user_rates, lambda: peer(cell.draws, *given), rounds=9)
    for what, spread in (
        ("sum rate", deviation[-1] / mean[-1]),
        ("median user's rate", np.median(deviation[:-1] / np.maximum(mean[:-1], 1e-9))),
    ):
        for error in (0.01, 0.001):
            time, own = simulated.best / cell.draws * (spread / error) ** 2, exact.best / cell.cells
            work, against = f"the exact {what} of a {name} real cell", f"C, to {error:.1%}"
            detail = f"{shown(own)} against {shown(time)}"
            yield Result(work, against, time / own, None, True, detail)


def real_cell_releases() -> Iterator[Result]:
    with released.release(_RELEASE) as old:
        for name, call, work in (
            ("small", "user_rates", "`user_rates` of {0.cells} small real cells"),
            ("large", "user_rates", "`user_rates` of {0.cells} large real cells"),
            ("small", "best_rates_on_uma", "`optimal_alpha` of 256 small UMa cells, `mus`"),
            ("middling", "simulated_on_real_links", "`simulate`, {0.draws:,} draws, 16 of 32"),
        ) * (old is not None):
            calls = getattr(CELLS[name], call), functools.partial(old, name, call)
            ours, theirs = race(*calls)
            np.testing.assert_allclose(*(x() for x in calls), rtol=1e-4, atol=1e-4)
            yield speedup(work.format(CELLS[name]), _RELEASE, ours, theirs.best, None)


def group_simulation() -> Iterator[Result]:
    for name, cell in _SMALL_AND_LARGE.items():
        yield from _simulation(name, cell)


def _simulation(name: str, cell: Cell) -> Iterator[Result]:
    one, many = race(cell.simulated, lambda: cell.simulated(_THRESHOLDS), rounds=9)
    yield cost(f"`simulate`, 19 thresholds of a {name} cell", "one", many, one, 6)
    if (peer := compiled_c.simulator()) is not None:
        given = cell.draws, cell.gains[0], cell.gains[0], ALPHA, cell.antennas, cell.served
        ours, theirs = race(cell.simulated, lambda: peer(*given), rounds=9)
        mean, deviation = (x[-1] for x in peer(*given))
        assert abs(mean - cell.simulated()) < 5 * deviation * (2 / cell.draws) ** 0.5
        work = f"`simulate`, {cell.draws:,} draws of a {name} cell, ideal links"
        yield speedup(work, "C", ours, theirs.best, None)

    sizes = {"antennas": cell.antennas, "draws": cell.draws // 8}
    channels = np.asarray(jaxsum.rayleigh_channels(jax.random.key(0), cell.gains[0], **sizes))
    bench = Bench(Channels(name, channels[None, :, :, None], None), 1, 0, "float32", {})
    search = functools.partial(
        bench.rates, "mus", model_of("mus", cell.antennas, cell.served, "span"), 0.0
    )
    many, one = race(lambda: search(_THRESHOLDS), lambda: search([ALPHA]))
    yield cost(f"`compare`, 19 thresholds of a {name} cell", "one, with its beams", many, one, 6)
