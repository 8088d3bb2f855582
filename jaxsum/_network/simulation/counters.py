"""The slots of a simulation with files, and the counters from which its figures follow."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsum._model.rejection import noise_and_interference
from jaxsum._network.simulation.cells import BATCHES, Cells, Simulator
from jaxsum._network.simulation.files import Arrivals, Files, Pool, file_rates
from jaxsum._propagation.channels import AimedLinks
from jaxsum._propagation.seeds import Seed
from jaxsum._simulation.beams import worst_spent

FILE_LEVELS = np.geomspace(1e-3, 128, 1181)
"""The edges of the histogram of the files' throughputs, in bit/s/Hz. They are 1% apart."""


class SimulatedTraffic(NamedTuple):
    """What a simulation with files counted. The fields of `Traffic` mean the same here."""

    throughput: Array
    """`[U]`. It is NaN at a covered place where no file arrived."""
    cell: Array
    load: Array
    blocked: Array
    carried: Array
    active: Array
    cell_throughput: Array
    mean_throughput: Array
    covered: Array
    file_mean: Array
    """The mean of each file's own throughput, its size over its time, as 3GPP reports it."""
    file_quantiles: Array
    """`[101]`, the percentiles of those, to 1%."""
    files: Array
    """The number of files that were finished."""
    stderr: Any
    """The standard errors of the fields above, by the same names, over 16 consecutive batches of
    slots. `stderr.load` is `[C]`."""


class Counters(NamedTuple):
    """Sums over some slots."""

    sent: Array
    """`[U]`, the data."""
    time: Array
    """`[U]`, the slots that files spent there."""
    busy: Array
    """`[C]`, the slots with a file."""
    came: Array
    lost: Array
    """`[C]`, the files that found their cell full."""
    own: Array
    """The finished files' own throughputs."""
    histogram: Array
    """How many of those lie between each two `FILE_LEVELS`."""


def count_files(
    seed: Seed,
    links: AimedLinks,
    cells: Cells,
    offered: Array,
    size: Array,
    slots: Array,
    simulator: Simulator,
    most_active: int,
) -> tuple[Counters, Array, Array]:
    """The counters of 16 batches of so many `slots` each, who is covered, and the most power spent.

    One more batch goes first, to fill the queues. `links` are all, `[C, U]`, over the noise.
    """
    count, cell, dtype = len(cells.load), cells.attachment.cell, offered.dtype
    pool = Pool.drawn(seed.split(0, 0), links, cells, simulator)
    is_covered = pool.is_covered(cells) & (cell < count)
    arrivals = Arrivals.of(
        jnp.where(is_covered, offered, 0), size, cells, simulator.most_users, most_active
    )
    heard = (pool.neighbours**2).mean((1, 3, 4)).T * 2
    others = jnp.where(jnp.arange(count)[:, None] == cell[None], 0, heard)
    shapes = (len(cell),), (len(cell),), (count,), (count,), (count,), (), (len(FILE_LEVELS) - 1,)
    nothing = Counters._make(jnp.zeros(shape, dtype) for shape in shapes)

    def one_batch(state: tuple[Files, Array], batch: Array) -> tuple[Any, Any]:
        noise = noise_and_interference(others, state[1][:, None], simulator.radio.user_antennas)

        def one_slot(slot: Array, state: tuple[Files, Counters, Array]) -> tuple[Any, ...]:
            before, counters, most_spent = state
            own = seed.split(1 + batch, slot)
            files, came = arrivals.join(own.split(0, 0), before)
            rates, spent = file_rates(own.split(1, 0), files, pool, noise, size, cells, simulator)
            files, counters = _served(files, rates, size, counters)
            lost = jnp.maximum((before.left > 0).sum(1) + came - most_active, 0)
            counters = counters._replace(came=counters.came + came, lost=counters.lost + lost)
            return files, counters, worst_spent(jnp.append(spent, most_spent))

        files, counters, spent = lax.fori_loop(0, slots, one_slot, (state[0], nothing, nothing.own))
        return (files, counters.busy / slots), (counters, spent)

    start = Files.none(count, most_active, dtype), nothing.busy
    counters, spent = lax.scan(one_batch, start, jnp.arange(BATCHES + 1))[1]
    is_bad = jnp.isnan(counters.sent).any()
    return (
        Counters._make(jnp.where(is_bad, jnp.nan, x[1:]) for x in counters),
        is_covered,
        worst_spent(spent),
    )


def _served(files: Files, rates: Array, size: Array, counters: Counters) -> tuple[Files, Counters]:
    """After one slot. A file that ends in it counts only the part of the slot that it needs."""
    is_active, sent = files.left > 0, jnp.minimum(rates, files.left)
    is_done = is_active & (rates >= files.left)
    time = jnp.where(is_done, files.left / jnp.where(is_done, rates, 1), is_active)
    after = Files(files.place, files.left - sent, files.age + time)
    own = jnp.where(is_done, size / jnp.where(is_done, after.age, 1), 0)
    step = np.log(FILE_LEVELS[1] / FILE_LEVELS[0]).item()
    level = (jnp.log(jnp.maximum(own / FILE_LEVELS[0].item(), 1)) / step).astype(jnp.int32)
    return after.gathered(), counters._replace(
        sent=counters.sent.at[files.place].add(sent),
        time=counters.time.at[files.place].add(time),
        busy=counters.busy + is_active[:, 0],
        own=counters.own + own.sum(),
        histogram=counters.histogram.at[level].add(is_done.astype(own.dtype), mode="clip"),
    )


def figures(batches: Counters, slots: Any, cell: Array, is_covered: Array) -> SimulatedTraffic:
    """From the counters of the batches, of so many `slots` each. The errors are the jackknife's."""
    count = batches.busy.shape[1]

    def of_sums(sums: Counters, slots: Any) -> SimulatedTraffic:
        carried, active = (jax.ops.segment_sum(x, cell, count) / slots for x in sums[:2])
        files = sums.histogram.sum()
        return SimulatedTraffic(
            throughput=jnp.where(is_covered, sums.sent / sums.time, 0),
            cell=None,  # type: ignore[arg-type]
            load=sums.busy / slots,
            blocked=sums.lost / jnp.maximum(sums.came, 1),
            carried=carried,
            active=active,
            cell_throughput=carried / jnp.where(active > 0, active, 1),
            mean_throughput=sums.sent.sum() / sums.time.sum(),
            covered=None,  # type: ignore[arg-type]
            file_mean=sums.own / files,
            file_quantiles=percentiles(sums.histogram),
            files=files,
            stderr=None,
        )

    whole = Counters._make(x.sum(0) for x in batches)
    but_one = Counters._make(total[None] - x for total, x in zip(whole, batches, strict=True))
    others = jax.vmap(of_sums, (0, None))(but_one, slots * (BATCHES - 1))
    stderr = jax.tree.map(lambda x: x.std(0) * (BATCHES - 1) ** 0.5, others)
    known = {
        "cell": jnp.where(cell < count, cell, -1),
        "covered": is_covered.astype(whole.own.dtype),
    }
    return of_sums(whole, slots * BATCHES)._replace(**known, stderr=stderr)


def percentiles(histogram: Array) -> Array:
    """`[101]`, of the throughputs that a histogram over `FILE_LEVELS` counts."""
    below, shares = (
        jnp.pad(histogram.cumsum(), (1, 0)),
        jnp.linspace(1e-6, 1 - 1e-6, 101, dtype=histogram.dtype),
    )
    found = jnp.interp(shares * below[-1], below, FILE_LEVELS.astype(histogram.dtype))
    return jnp.where(below[-1] > 0, found, jnp.nan)
