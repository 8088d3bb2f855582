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
from jaxsum._network.attachment import Attachment, attach_at_each_snr
from jaxsum._network.city import InRange, cells_in_range, drawn_links
from jaxsum._network.fit import FIT_LINKS, Fit, measure_channels
from jaxsum._network.links import Propagation, Transmitters
from jaxsum._propagation.layouts import Layout, Users, as_data, drop, drop_without_links

_BLOCK_GAINS = 1 << 17


def in_precision(values: Any, precision: Any) -> np.ndarray:
    """A NumPy array in this precision. Whole numbers and booleans stay as they are."""
    return np.asarray(values, precision if np.asarray(values).dtype.kind == "f" else None)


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

    @property
    def key(self) -> Array:
        """The key of its users."""
        block, within = jnp.divmod(self.place, np.uint32(_drops_a_block(self.layout, self.users)))
        return child_keys(child_keys(as_key(self.seed), block), within)

    def drawn(self) -> Users:
        """The users of this drop."""
        return drop(self.key, self.layout, self.users)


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
    ) -> Any:
        """`program(drop, shared, *static)` for the drop at each index."""
        common = as_data(self.layout), self.propagation, seed_words(self.seed), shared
        common = jax.tree.map(lambda array: in_precision(array, precision), common)

        def rows_at(row: np.ndarray) -> Any:
            repeated = jax.tree.map(lambda x: np.broadcast_to(x, (len(row), *x.shape)), common)
            return index[row].astype(np.uint32), repeated

        with pinned_settings(precision):
            whole = program, self.users, *static
            return devices.run(_each, whole, rows_at, len(index), tile)

    def _run_in_blocks(self, devices: Devices, program: Any, shared: Any, drops: Any) -> Any:
        """A drop must not depend on how many there are, so a few take the same program as many."""
        tile = min(_drops_a_block(self.layout, self.users), 256)
        return self.run(
            devices._replace(is_small_job=False), program, (), shared, np.array(drops), tile
        )

    def attached(
        self, devices: Devices, drops: range, snr_db: Sequence[float], load: Any
    ) -> Attachment:
        """`[drops, SNRs, U]`, with gains that go with the strongest cell's SNR."""
        load = np.broadcast_to(np.asarray(load, float), self.backoff_db.shape)
        cells = self.kind(np.subtract.outer(snr_db, self.backoff_db), load, self.bias_db)
        found: Attachment = self._run_in_blocks(devices, _attached, (cells, self.near), drops)
        return found._replace(gain=found.gain * 10 ** (-self.backoff_db / 10)[found.cell])

    def on_links(
        self,
        devices: Devices,
        drops: range,
        program: Any,
        snr_db: float,
        shared: Any,
        own: np.ndarray,
        precision: str,
    ) -> Any:
        """`program(links, cells, shared, own[k])` for each of these drops, at full load."""
        cells = Transmitters(snr_db - self.backoff_db, np.ones_like(self.backoff_db), self.bias_db)
        found = (
            self.run(
                devices,
                _on_links,
                (program,),
                (cells, self.near, shared, x),
                np.array([drop]),
                1,
                precision,
            )
            for drop, x in zip(drops, own, strict=True)
        )
        return jax.tree.map(lambda *each: np.concatenate(each), *found)

    def places(self, devices: Devices, drops: Any) -> np.ndarray:
        """Where the users of these drops stand, `[drops, U, 2]`, in metres."""
        return np.asarray(self._run_in_blocks(devices, _places, (), drops))

    def fit(self, layers: int) -> Fit:
        """The exact model of its panel's channels."""
        devices = Devices.in_use().for_all_of(work=FIT_LINKS)
        found = self.run(devices, _fit, (layers,), -self.backoff_db, np.zeros(1))
        return Fit.rounded(jax.tree.map(lambda x: x[0], found))


def _each(
    rows: tuple[Array, Any],
    program: Callable[..., Any],
    users: int,
    *static: Any,
) -> Any:
    layout, propagation, seed, shared = jax.tree.map(lambda array: array[0], rows[1])

    def one(index: Array) -> Any:
        return program(Drop(layout, seed, index, users, propagation), shared, *static)

    if len(rows[0]) == 1:
        return jax.tree.map(lambda array: array[None], one(rows[0][0]))
    return jax.vmap(one)(rows[0])


def _places(own: Drop, _: Any) -> Array:
    return drop_without_links(own.key, own.layout, own.users).place_m


def _attached(own: Drop, shared: tuple[Transmitters, InRange | None]) -> Attachment:
    cells, near = shared
    return attach_at_each_snr(
        drawn_links(own.key, own.layout, own.users, own.propagation, near), cells
    )


def _on_links(own: Drop, given: tuple[Any, ...], program: Callable[..., Any]) -> Any:
    cells, near, *others = given
    return program(
        drawn_links(own.key, own.layout, own.users, own.propagation, near), cells, *others
    )


def _fit(own: Drop, snr_db: Array, layers: int) -> Any:
    return measure_channels(as_key(own.seed), own.layout, snr_db, own.propagation, layers)
