"""The drops of a 3GPP scenario. Each depends on the seed and its index alone."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsum._backend.devices import Devices, pinned_settings
from jaxsum._backend.random import child_keys
from jaxsum._network.directions import (
    LINKS_WITH_DIRECTIONS,
    Directions,
    separations,
    with_beam_factors,
)
from jaxsum._network.evaluator import Attachment, Heard, attach
from jaxsum._network.neighbourhoods import (
    InRange,
    Neighbourhood,
    cells_in_range,
    largest_rows,
    over_neighbourhoods,
)
from jaxsum._propagation.antennas import Panel
from jaxsum._propagation.channels import AimedLinks, Radio, aimed_links
from jaxsum._propagation.gains import mean_gains
from jaxsum._propagation.layouts import Layout, Users, drop, drop_without_links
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


def in_precision(values: Any, precision: Any) -> np.ndarray:
    """A NumPy array in this precision. Whole numbers and booleans stay as they are."""
    return np.asarray(values, precision if np.asarray(values).dtype.kind == "f" else None)


class Setup(NamedTuple):
    """What a deployment's programs are compiled for."""

    users: int
    carrier_ghz: float
    rows: int
    """The elements of each antenna's column, where there is no panel."""
    panel: Panel | None
    user_antennas: int
    walls: str

    def radio(self, layout: Layout) -> Radio:
        """What the channels depend on, for a setup that has a panel."""
        assert self.panel is not None
        return Radio(layout.scenario, self.carrier_ghz, self.panel, self.user_antennas)

    def gains(self, layout: Layout, users: Users) -> Array:
        """The gain of each link of a drop, `[C, U]`."""
        column = self.panel or self.rows
        return mean_gains(layout, users, self.carrier_ghz, self.walls, column, self.user_antennas)

    def block(self, layout: Layout) -> int:
        """The drops whose keys are split from one. This is part of the stored format."""
        return max(1, _BLOCK_GAINS // (self.users * len(layout.site)))

    def key_at(self, layout: Layout, seed: Array, index: Array) -> Array:
        """The key of the drop at this index."""
        block, place = jnp.divmod(index, np.uint32(self.block(layout)))
        return child_keys(child_keys(as_key(seed), block), place)

    def users_of(self, layout: Layout, seed: Array, index: Array) -> Users:
        """The drop at this index."""
        return drop(self.key_at(layout, seed, index), layout, self.users)

    def heard(
        self, key: Array, layout: Layout, near: InRange | None, snr_db: Array, load: Array
    ) -> tuple[Heard, Directions | None]:
        """A drop's links and, on a panel, the directions of each user's loudest.

        `near` is the result of `cells_in_range`. The cells' `snr_db` and `load` are `[C]`.
        """
        power, radio = 10 ** (snr_db / 10), self.radio(layout) if self.panel else None
        count = min(LINKS_WITH_DIRECTIONS, len(layout.site))
        if near is None:
            gains = self.gains(layout, users := drop(key, layout, self.users))
            links = aimed_links(Seed.of_key(key), layout, users, self.carrier_ghz, self.walls)
            rows = largest_rows(gains * power[:, None], count)
            return Heard.all_of(gains), radio and Directions(rows, _signatures(links, rows, radio))

        def of_block(block: Neighbourhood) -> tuple[Heard, Array | None]:
            heard, rows = block.heard(radio or self.rows, power, load)
            found = radio and _signatures(block.links, rows[:count], radio).swapaxes(1, 2)
            return heard, found

        where = key, layout, self.users, near, self.carrier_ghz, self.walls
        heard, found = over_neighbourhoods(of_block, *where)
        rows = jnp.indices((count, self.users))[0]  # A block lists the loudest first.
        return heard, None if found is None else Directions(rows, found.swapaxes(1, 2))


def _signatures(links: AimedLinks, rows: Array, radio: Radio) -> Array:
    """`[n, U, F]`, those of each user's links at these `rows`, `[n, U]`."""
    chosen = jax.tree.map(jnp.ravel, links.at(rows))
    return signatures(chosen, radio).reshape(*rows.shape, -1)


@dataclasses.dataclass(frozen=True)
class Deployment:
    """All that decides a drop. Its arrays are NumPy's, so that it can travel to a worker."""

    layout: Layout
    setup: Setup
    seed: int
    backoff_db: np.ndarray
    """`[C]`, how far each cell's power is below the strongest's."""

    @functools.cached_property
    def near(self) -> InRange | None:
        """In a city, the cells that each block of users can hear."""
        return cells_in_range(self.layout, self.setup.users)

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
        common = self.layout, seed_words(self.seed), shared
        common = jax.tree.map(lambda array: in_precision(array, precision), common)

        def rows_at(row: np.ndarray) -> Any:
            repeated = jax.tree.map(lambda x: np.broadcast_to(x, (len(row), *x.shape)), common)
            return index[row].astype(np.uint32), repeated

        with pinned_settings(precision):
            whole = program, self.setup, *static
            return devices.run(_each, whole, rows_at, len(index), tile)

    def attached(
        self, devices: Devices, drops: range, snr_db: Sequence[float], load: Any
    ) -> Attachment:
        """`[drops, SNRs, U]`, with gains that go with the strongest cell's SNR."""
        load = np.broadcast_to(np.asarray(load, float), self.backoff_db.shape)
        shared = np.subtract.outer(snr_db, self.backoff_db), load, self.near
        tile = min(self.setup.block(self.layout), 256)
        devices = devices._replace(
            is_small_job=False
        )  # A drop must not depend on how many there are.
        found: Attachment = self.run(devices, _attached, (), shared, np.array(drops), tile)
        return found._replace(gain=found.gain * 10 ** (-self.backoff_db / 10)[found.cell])

    def places(self, devices: Devices, drops: Any) -> np.ndarray:
        """Where the users of these drops stand, `[drops, U, 2]`, in metres."""
        tile = min(self.setup.block(self.layout), 256)
        return np.asarray(
            self.run(devices._replace(is_small_job=False), _places, (), (), np.array(drops), tile)
        )


def _each(rows: tuple[Array, Any], program: Callable[..., Any], *static: Any) -> Any:
    layout, seed, shared = jax.tree.map(lambda array: array[0], rows[1])

    def one(index: Array) -> Any:
        return program(layout, seed, index, shared, *static)

    if len(rows[0]) == 1:
        return jax.tree.map(lambda array: array[None], one(rows[0][0]))
    return jax.vmap(one)(rows[0])


def _places(layout: Layout, seed: Array, index: Array, _: Any, setup: Setup) -> Array:
    return drop_without_links(setup.key_at(layout, seed, index), layout, setup.users).place_m


def _attached(
    layout: Layout, seed: Array, index: Array, shared: tuple[Any, ...], setup: Setup
) -> Attachment:
    snr_db, load, near = shared
    # All cells' powers rise together, so one drawing at 0 dB serves every SNR.
    relative_db = snr_db[0] - snr_db[0].max()
    key = setup.key_at(layout, seed, index)
    heard, directions = setup.heard(key, layout, near, relative_db, load)
    if directions is not None:
        heard = with_beam_factors(heard, directions, len(load), setup.radio(layout).panel.ports)

    def at(snr_db: Array) -> Attachment:
        rest = heard.rest * 10 ** (snr_db.max() / 10) if near is not None else 0.0
        return attach(heard._replace(rest=rest), snr_db, load, setup.user_antennas)

    found = jax.vmap(at)(snr_db)
    if directions is None:
        return found
    apart = separations(directions.signatures[0], found.cell[0], len(load))
    return found._replace(separation=jnp.broadcast_to(apart, found.gain.shape))
