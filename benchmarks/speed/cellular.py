"""A network of 57 panels as functions, and sweeps over whole deployments."""

import functools
import time
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxsum
from benchmarks.speed.timing import Result, cost, race, speedup
from jaxsum import cellular, tr38901

_KEY, _PANEL, _SNR_DB, _ALPHA = jax.random.key(0), tr38901.Panel(), 141.0, 0.7


def _model(layout: tr38901.Layout, **radio: Any) -> dict[str, Any]:
    return cellular.fitted_model(_KEY, layout, _PANEL, **radio) | {"link": jaxsum.nr_cqi_table()}


def mean_rate_gradient() -> Iterator[Result]:
    layout = tr38901.hex_layout()
    users, model = tr38901.drop(_KEY, layout, 570), _model(layout, user_antennas=4)
    links = cellular.links(layout, users, panel=_PANEL, user_antennas=4)

    def mean(snr_db: jax.Array, bias_db: jax.Array, links: cellular.Links) -> jax.Array:
        return cellular.mean_rate(links, _ALPHA, snr_db, bias_db=bias_db, **model)

    point = jnp.full(57, _SNR_DB), jnp.zeros(57), links
    calls = (
        functools.partial(jax.jit(x), *point) for x in (jax.value_and_grad(mean, (0, 1)), mean)
    )
    both, value = race(*calls, rounds=15)
    yield cost("`mean_rate` with its gradient in powers and biases", "its value", both, value, 4)


def uplink() -> Iterator[Result]:
    """Both directions have one antenna a user."""
    layout = tr38901.hex_layout()
    users, model = tr38901.drop(_KEY, layout, 570), _model(layout)
    draw = functools.partial(cellular.links, layout, users, panel=_PANEL)
    known = draw()
    for name, links in (("from the drop", draw), ("on given links", lambda: known)):
        up, down = race(
            lambda links=links: cellular.uplink(links(), _ALPHA, **model),
            lambda links=links: cellular.downlink(links(), _ALPHA, _SNR_DB, **model),
            rounds=15,
        )
        yield cost(f"`cellular.uplink` of 57 cells, {name}", "`downlink`", up, down, 2)
    run = functools.partial(jaxsum.network, array="8x8x2", link="nr", drops=100)
    up, down = race(lambda: run(uplink=True), run, rounds=2)
    yield cost("`network --uplink`, 100 drops at the best α", "the downlink", up, down, 2)


def traffic() -> Iterator[Result]:
    """The simulation's time is scaled from two short runs."""
    layout, radio = tr38901.hex_layout(), {"user_antennas": 4, "walls": "legacy"}
    users, offered, model = tr38901.drop(_KEY, layout, 1710), 8 * 57 / 1710, _model(layout, **radio)
    draw = functools.partial(cellular.links, layout, users, panel=_PANEL, **radio)
    links = draw()

    def exact(links: cellular.Links) -> cellular.Traffic:
        return cellular.traffic(links, offered, _ALPHA, _SNR_DB, **model)

    def simulated(slots: int) -> cellular.SimulatedTraffic:
        own = {"alpha": _ALPHA, "offered": offered, "slots": slots} | radio | model
        return cellular.simulate(_KEY, layout, users, _PANEL, "cus", _SNR_DB, **own)

    from_the_drop, on_links = race(lambda: exact(draw()), lambda: exact(links), rounds=15)
    (setup,), slots, start = race(lambda: simulated(16), rounds=1), 1024, time.perf_counter()
    found = jax.block_until_ready(simulated(slots))
    a_slot = (time.perf_counter() - start - setup.best) / (slots - 16)
    error = float(np.median(found.stderr.cell_throughput / found.cell_throughput))
    needed = slots * (error / 0.05) ** 2
    work, against = "one load of 57 cells", "simulating it to 5% of the median cell"
    more = f"{needed:,.0f} slots at a load of {exact(links).load.mean():.0%}"
    whole = setup.best + needed * a_slot
    yield speedup(f"{work}, from the drop", against, from_the_drop, whole, 300, more)
    yield speedup(f"{work}, on given links", "the slots alone", on_links, needed * a_slot, None)


def deployments() -> Iterator[Result]:
    swept = {"spacing_m": "300:680:20", "carrier_ghz": "2:6:1", "drops": 10}
    for name, flags in (
        ("columns", {"antennas": 4}),
        ("panels", {"array": "8x8x2", "user_antennas": 4, "link": "nr"}),
    ):
        run = functools.partial(jaxsum.network, scenario="uma", rings=1, **flags)
        with warnings.catch_warnings(action="ignore"):
            many, one = race(
                functools.partial(run, **swept), functools.partial(run, drops=1000), rounds=2
            )
        work = f"20 spacings × 5 carriers of 21 cells with {name}, 10 drops each"
        yield cost(work, "1,000 drops of one setting", many, one, 1.3)
