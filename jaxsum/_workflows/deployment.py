"""The drops of a 3GPP scenario, in batches. Each depends on the seed and its index alone."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsum._backend.devices import Devices, pinned_settings
from jaxsum._backend.random import as_key, child_keys, seed_words
from jaxsum._backend.tiling import usable_cores
from jaxsum._network.attachment import Attachment, attach_at_each_snr
from jaxsum._network.city import InRange, cells_in_range, drawn_links
from jaxsum._network.fit import FIT_LINKS, Fit, measure_channels
from jaxsum._network.links import AnyLinks, OnOrOff, Propagation, Transmitters
from jaxsum._propagation.layouts import Layout, Users, as_data, drop, drop_without_links
from jaxsum._workflows.drop_programs import LinksWork, round_tile, run_on_drops

_BLOCK_GAINS, _LINKS_A_TILE = 1 << 17, 3 << 14
_MOST_THREADS = 8
_WORK_OF_A_FIT = 16 * FIT_LINKS


def _drops_a_block(layout: Layout, users: int) -> int:
    """The drops whose keys are split from one. This is part of the stored format."""
    return max(1, _BLOCK_GAINS // (users * len(layout.site)))


class Drop(NamedTuple):
    """One drop, as a compiled program sees it."""

    layout: Layout
    seed: Any
    """The two halves of the seed."""
    place: Any
    """Its index among the drops."""
    users: int
    propagation: Propagation
    data: Any = None
    """Whatever else differs from drop to drop."""

    @property
    def key(self) -> Array:
        """The key of its users."""
        block, within = jnp.divmod(self.place, np.uint32(_drops_a_block(self.layout, self.users)))
        return child_keys(child_keys(as_key(self.seed), block), within)

    def drawn(self) -> Users:
        """The users of this drop."""
        return drop(self.key, self.layout, self.users)

    def links(self, near: InRange | None) -> AnyLinks:
        """Its links. `near` is its deployment's."""
        return drawn_links(self.key, self.layout, self.users, self.propagation, near)


@dataclasses.dataclass(frozen=True)
class Deployment:
    """All that decides a drop. Its arrays are NumPy's, so that it can travel to a worker."""

    layout: Layout
    users: int
    propagation: Propagation
    seed: int
    backoff_db: np.ndarray
    """`[C]`, how far each cell's power is below the strongest's."""
    bias_db: np.ndarray
    kind: type[Transmitters] = Transmitters
    """How its cells send at a partial load: steadily, or `OnOrOff`."""

    @functools.cached_property
    def near(self) -> InRange | None:
        """In a city, the cells that each block of users can hear."""
        return cells_in_range(self.layout, self.users)

    def drop(self, index: int) -> Users:
        """The users of one drop."""
        with pinned_settings("float32"):
            words = seed_words(self.seed)
            return Drop(self.layout, words, np.uint32(index), self.users, self.propagation).drawn()

    def run(
        self,
        devices: Devices,
        program: Callable[..., Any],
        static: tuple[Hashable, ...],
        shared: Any,
        index: np.ndarray,
        tile: int = 1,
        precision: str = "float32",
        own: Any = None,
        threads: int = 1,
    ) -> Any:
        """`program(drop, shared, *static)` for the drop at each index, with its row of `own`."""
        common = as_data(self.layout), self.propagation, seed_words(self.seed), shared
        whole, rows = (program, self.users, *static), (index.astype(np.uint32), own)
        return run_on_drops(devices, _of_a_drop, whole, rows, common, tile, precision, threads)

    def _threads(self, devices: Devices) -> int:
        """How many drops to work on at once. A city's would not fit in memory."""
        return min(usable_cores(), _MOST_THREADS) if devices.tiling.is_cpu and not self.near else 1

    def _run_in_blocks(self, devices: Devices, program: Any, shared: Any, drops: Any) -> Any:
        """A drop must not depend on how many there are, so a few take the same program as many."""
        tile, threads = (
            round_tile(_LINKS_A_TILE // (self.users * len(self.layout.site))),
            self._threads(devices),
        )
        devices = devices._replace(is_small_job=False)
        return self.run(devices, program, (), shared, np.array(drops), tile, threads=threads)

    def attached(
        self, devices: Devices, drops: range, snr_db: Sequence[float], load: Any
    ) -> Attachment:
        """`[drops, SNRs, U]`, with gains that go with the strongest cell's SNR."""
        load = np.broadcast_to(np.asarray(load, float), self.backoff_db.shape)
        # At full load both kinds are the same, so one program serves every load.
        kind = OnOrOff if self.propagation.panel and (load == 1).all() else self.kind
        cells = kind(np.subtract.outer(snr_db, self.backoff_db), load, self.bias_db)
        found: Attachment = self._run_in_blocks(devices, _attached, (cells, self.near), drops)
        return found._replace(gain=found.gain * 10 ** (-self.backoff_db / 10)[found.cell])

    def on_links(self, devices: Devices, drops: range, work: LinksWork) -> Any:
        """The results of the `work` on each of these drops."""
        snr_db = work.snr_db - self.backoff_db
        shared = Transmitters(snr_db, np.ones_like(snr_db), self.bias_db), self.near, work.shared
        given = (work.program, *work.static), shared, np.array(drops), work.tile, work.precision
        return self.run(devices, _on_links, *given, work.own, self._threads(devices))

    def places(self, devices: Devices, drops: Any) -> np.ndarray:
        """Where the users of these drops stand, `[drops, U, 2]`, in metres."""
        return np.asarray(self._run_in_blocks(devices, _places, (), drops))

    def fit(self, layers: int, fits: int = 1) -> Fit:
        """The exact model of its panel's channels, as one of so many `fits`."""
        devices = Devices.in_use().for_all_of(work=fits * _WORK_OF_A_FIT)
        own = dataclasses.replace(self, users=FIT_LINKS)  # One program serves any `users`.
        found = own.run(devices, _fit, (layers,), -self.backoff_db, np.zeros(1))
        return Fit.rounded(jax.tree.map(lambda x: x[0], found))


def _of_a_drop(row: Any, common: Any, program: Callable[..., Any], users: int, *static: Any) -> Any:
    (index, own), (layout, propagation, seed, shared) = row, common
    return program(Drop(layout, seed, index, users, propagation, own), shared, *static)


def _places(own: Drop, _: Any) -> Array:
    return drop_without_links(own.key, own.layout, own.users).place_m


def _attached(own: Drop, shared: tuple[Transmitters, InRange | None]) -> Attachment:
    return attach_at_each_snr(own.links(shared[1]), shared[0])


def _on_links(own: Drop, given: Any, program: Callable[..., Any], *static: Any) -> Any:
    cells, near, shared = given
    return program(own.links(near), cells, shared, own.data, *static)


def _fit(own: Drop, snr_db: Array, layers: int) -> Any:
    return measure_channels(as_key(own.seed), own.layout, snr_db, own.propagation, layers)
