"""The drops of a 3GPP scenario. Each depends on the seed and its index alone."""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsum._backend.devices import Devices
from jaxsum._network.evaluator import Attachment, attach, separations
from jaxsum._propagation.antennas import Panel
from jaxsum._propagation.channels import Radio, aimed_links
from jaxsum._propagation.gains import mean_gains
from jaxsum._propagation.layouts import Layout, Users, drop
from jaxsum._propagation.overlap import signatures
from jaxsum._propagation.seeds import Seed

_BLOCK_GAINS = 1 << 17


def key_of(seed: int) -> Array:
    """A key of the generator that the stored format names, for any 64-bit seed."""
    return as_key(seed_words(seed))


def seed_words(seed: int) -> np.ndarray:
    """The two halves of a 64-bit seed."""
    return np.array(divmod(seed, 1 << 32), np.uint32)


def as_key(words: Any) -> Array:
    """The key of `seed_words`."""
    return jax.random.wrap_key_data(jnp.asarray(words), impl="threefry2x32")


class Setup(NamedTuple):
    """What a deployment's programs are compiled for."""

    users: int
    carrier_ghz: float
    rows: int
    """Of each antenna's column, where there is no panel."""
    panel: Panel | None
    user_antennas: int
    walls: str

    def radio(self, layout: Layout) -> Radio:
        """For the channels of a setup that has a panel."""
        assert self.panel is not None
        return Radio(layout.scenario, self.carrier_ghz, self.panel, self.user_antennas)

    def gains(self, layout: Layout, users: Users) -> Array:
        """`[C, U]`."""
        column = self.panel or self.rows
        return mean_gains(layout, users, self.carrier_ghz, self.walls, column, self.user_antennas)

    def block(self, layout: Layout) -> int:
        """The drops whose keys are split from one. This is part of the stored format."""
        return max(1, _BLOCK_GAINS // (self.users * len(layout.site)))

    def users_of(self, layout: Layout, seed: Array, index: Array) -> Users:
        """The drop at this index."""
        block, place = jnp.divmod(index, np.uint32(self.block(layout)))
        keys = jax.random.split(jax.random.fold_in(as_key(seed), block), self.block(layout))
        return drop(keys[place], layout, self.users)


@dataclasses.dataclass(frozen=True)
class Deployment:
    """All that decides a drop. Its arrays are NumPy's, so that it can travel to a worker."""

    layout: Layout
    setup: Setup
    seed: int
    backoff_db: np.ndarray
    """`[C]`, how far each cell's power is below the strongest's."""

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
        """`program(layout, seed, index, shared, setup, *static)` for each of some indices."""

        def in_precision(x: Any) -> np.ndarray:
            return np.asarray(x, precision if np.asarray(x).dtype.kind == "f" else None)

        common = jax.tree.map(in_precision, (self.layout, seed_words(self.seed), shared))

        def rows_at(row: np.ndarray) -> Any:
            repeated = jax.tree.map(lambda x: np.broadcast_to(x, (len(row), *x.shape)), common)
            return index[row].astype(np.uint32), repeated

        # The random stream is part of the stored format, so no setting may change it.
        with jax.enable_x64(precision == "float64"), jax.threefry_partitionable(True):
            whole = program, self.setup, *static
            return devices._replace(is_brief=False).run(_each, whole, rows_at, len(index), tile)

    def attached(
        self, devices: Devices, drops: range, snr_db: Sequence[float], load: Any
    ) -> Attachment:
        """`[drops, SNRs, U]`, with gains that go with the strongest cell's SNR."""
        load = np.broadcast_to(np.asarray(load, float), self.backoff_db.shape)
        powers = np.subtract.outer(snr_db, self.backoff_db), load
        tile = min(self.setup.block(self.layout), 256)
        found: Attachment = self.run(devices, _attached, (), powers, np.array(drops), tile)
        return found._replace(gain=found.gain * 10 ** (-self.backoff_db / 10)[found.cell])


def _each(rows: tuple[Array, Any], program: Callable[..., Any], *static: Any) -> Any:
    layout, seed, shared = jax.tree.map(lambda x: x[0], rows[1])

    def one(index: Array) -> Any:
        return program(layout, seed, index, shared, *static)

    if len(rows[0]) == 1:
        return jax.tree.map(lambda x: x[None], one(rows[0][0]))
    return jax.vmap(one)(rows[0])


def _attached(
    layout: Layout, seed: Array, index: Array, powers: tuple[Array, Array], setup: Setup
) -> Attachment:
    users = setup.users_of(layout, seed, index)
    gains, (snr_db, load) = setup.gains(layout, users), powers
    found = jax.vmap(lambda x: attach(gains, x, load, setup.user_antennas))(snr_db)
    if setup.panel is None:
        return found
    links = aimed_links(Seed(*seed), layout, users, setup.carrier_ghz, setup.walls)
    own = signatures(links.of_cells(found.cell[0]), setup.radio(layout))
    apart = separations(own, found.cell[0], len(gains))
    return found._replace(separation=jnp.broadcast_to(apart, found.gain.shape))
