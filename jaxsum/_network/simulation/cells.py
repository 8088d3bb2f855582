"""The cells of a simulation: what they know, how they weigh their users, and what they send."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsum._backend.folds import scaled
from jaxsum._baselines.policies import Scheme
from jaxsum._model.choices import EXACT_SCHEMES, PROPORTIONAL_FAIR, Model
from jaxsum._model.layers import over_layers
from jaxsum._model.links import LinkTable
from jaxsum._network.attachment import Attachment
from jaxsum._propagation.channels import Radio
from jaxsum._propagation.seeds import Seed
from jaxsum._simulation.channels import power
from jaxsum._simulation.layers import strongest_layers
from jaxsum._simulation.policy import Scheduler, Sent
from jaxsum._simulation.precoding import rate_of
from jaxsum._simulation.ranking import by_own_cdf
from jaxsum._simulation.states import inverse_of, running_mean

USUAL_MEMORY = 100.0
BATCHES = 16
"""The consecutive parts of a run, whose spread gives the standard errors."""
_ORDER = 0


class Simulator(NamedTuple):
    """The static choices of a simulation."""

    radio: Radio
    priorities: str
    """What multiplies the users' weights: "equal", "rus", "cus" or "proportional-fair"."""
    layers: int
    dimensions: int
    """The shape of the Gamma distribution on which `cus` compares layers."""
    draws: int
    """The draws of one block. They also give each layer's distribution."""
    most_users: int
    """The most users of a cell."""


class Cells(NamedTuple):
    """What the cells know of their users, and how they are set."""

    attachment: Attachment
    scheduler: Scheduler
    weights: Any
    """`[U]`, each user's fixed weight or priority."""
    load: Any
    """`[C]`, the share of the draws in which each cell sends."""
    layer_gains: Any
    """`[L]`, the layers' mean gains, by which `cus` weighs them."""
    csi_error: Any
    link: LinkTable | None

    def is_cut(self, simulator: Simulator) -> Array:
        """Whether a cell has no room for its users."""
        users = self.attachment
        is_cut: Array = (users.position >= simulator.most_users) & (users.cell < len(self.load))
        return is_cut.any()

    def in_precision(self, dtype: Any) -> "Cells":
        """With one float type, and with a weight for each user."""
        found: Cells = jax.tree.map(
            lambda x: jnp.asarray(x, dtype if jnp.result_type(x).kind == "f" else None), self
        )
        weights = jnp.broadcast_to(found.weights, found.attachment.cell.shape)
        return found._replace(weights=weights.astype(dtype))

    def rates_at(self, sinr: Array) -> Array:
        """The rates in bit/s/Hz at SINRs of any shape."""
        table = (None, None) if self.link is None else (x[:, None] for x in self.link)
        return rate_of(*table)(sinr.reshape(1, -1)).reshape(sinr.shape)


class History(NamedTuple):
    """What proportional fairness remembers from slot to slot."""

    throughput: Any
    """`[C, most_users]`, each user's running mean of the rates that its cell expects for it."""
    slot: Any
    memory: Any

    def priorities(self, layers: int) -> Array:
        """`[C, most_users·L]`."""
        return jnp.repeat(inverse_of(self.throughput), layers, -1)

    def after(self, sent: Sent, rows: Array, link: LinkTable | None) -> "History":
        """Once these beams were sent to the layers `[C, most_users·L, M]`."""
        layers = rows.shape[1] // self.throughput.shape[1]
        rates = over_layers(sent.rates(rows, link), layers, -1)
        throughput = running_mean(self.throughput, rates, self.slot, self.memory[None])
        return History(throughput, self.slot + 1, self.memory)


def by_name(model: Model, alpha: Any, link: LinkTable | None) -> tuple[Scheduler, str | None]:
    """A scheme as a policy at each cell's `alpha`, and the priorities if it brings its own."""
    if model.scheme not in EXACT_SCHEMES:
        return Scheme(alpha, link, model), None
    ranked = model._replace(scheme="weighted")
    if model.scheme == "mus":
        return Scheme(alpha, None, ranked, "power"), "equal"
    return Scheme(alpha, None, ranked, "priority"), "rus" if model.scheme == "rus" else "cus"


def layers_over_noise(known: Array, noise: Array, layers: int) -> Array:
    """`[draws, U, L, M]`, what a policy sees of channels `[draws, U, N, M]` at this `noise`."""
    return scaled(strongest_layers(known, layers), lax.rsqrt(noise)[None, :, None, None])


def merits(seed: Seed, rows: Array, cells: Cells, simulator: Simulator) -> Array:
    """`[draws, U, L]`, the layers' priorities, as far as they need no memory of earlier slots."""
    strength, weights = power(rows).sum(-1), cells.weights[None, :, None]
    if simulator.priorities not in ("rus", "cus"):
        return jnp.broadcast_to(weights, strength.shape)
    own = seed.split(_ORDER, jnp.arange(strength.size).reshape(strength.shape))
    chance = own.uniforms(strength.dtype)[0]
    if simulator.priorities == "rus":
        return chance
    # Users do not fade alike, so each has its own CDF.
    fading = by_own_cdf(strength, chance, simulator.dimensions)
    return fading * weights * cells.layer_gains[None, None]


def scheduled(
    seed: Seed, rows: Array, cells: Cells, history: History, simulator: Simulator
) -> tuple[Sent, History]:
    """What each cell sends in each draw, `[draws, C, ...]`, to layers at position·L + l."""

    def by_cell(values: Array) -> Array:
        """Regroup `[draws, U, L, ...]` by cell, as `[draws, C, most_users·L, ...]`."""
        packed = cells.attachment.packed(
            values.swapaxes(0, 1), len(cells.load), simulator.most_users
        )
        packed = jnp.moveaxis(packed, 2, 0)
        return packed.reshape(*packed.shape[:2], -1, *packed.shape[4:])

    def in_turn(history: History, slot: tuple[Array, Array]) -> tuple[History, Sent]:
        rows, merit = slot
        sent = cells.scheduler.send(rows, merit * history.priorities(simulator.layers))
        return history.after(sent, rows, cells.link), sent

    slots = by_cell(rows), by_cell(merits(seed, rows, cells, simulator))
    if simulator.priorities != PROPORTIONAL_FAIR:  # With no memory, all draws go at once.
        return cells.scheduler.send(*slots), history
    history, sent = lax.scan(in_turn, history, slots)
    return sent, history
