"""The library's schedulers as policies. They run the kernels of `schedule` and `wmmse`."""

import dataclasses
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsum._backend.folds import scaled
from jaxsum._baselines.api import ITERATIONS, wmmse_batch
from jaxsum._model.arguments import Scenarios, weight_span
from jaxsum._model.checks import check_argument
from jaxsum._model.choices import MAX_PANEL, Model, channel_model, check_count, check_name
from jaxsum._model.conversion import as_numbers
from jaxsum._model.keywords import Numbers
from jaxsum._model.links import LinkTable, as_table
from jaxsum._simulation.beams import spent_by
from jaxsum._simulation.channels import power
from jaxsum._simulation.policy import Scheduler, Sent, to_every_row
from jaxsum._simulation.scheduling import schedule_batch
from jaxsum._simulation.selection import check_set_count

RANKINGS = {"rate": jnp.log1p, "power": lambda snr: snr, "priority": jnp.ones_like}
"""What multiplies a user's priority, from the SNR that it would have alone."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Scheme(Scheduler):
    """A scheme of `schedule`."""

    alpha: Any
    link: LinkTable | None
    model: Model = dataclasses.field(metadata={"static": True})
    """Its antennas, and the most users served, are cut down to those of the channels."""
    rank_by: str | None = dataclasses.field(default=None, metadata={"static": True})
    """For the scheme "weighted", one of the `RANKINGS`."""

    @property
    def name(self) -> str:
        return "threshold" if self.rank_by else self.model.scheme

    def send(self, channels: Array, priorities: Array) -> Sent:
        (users, antennas), zero = channels.shape[-2:], jnp.zeros((), priorities.dtype)
        model = self.model.in_dimensions(antennas)._replace(array_gain=1.0)
        model = model._replace(max_users=min(model.max_users, users))
        check_set_count(users, model)
        strength = cast(Array, None)
        if self.rank_by is not None:
            # "weighted" ranks by weight times power over gain, so this gain leaves the weight.
            strength = jax.lax.stop_gradient(power(channels).sum(-1))
            priorities = _within_reach(priorities) * RANKINGS[self.rank_by](strength)
        table = (None, None) if self.link is None else self.link
        given = Scenarios(strength, self.alpha, zero, _within_reach(priorities), None, *table)
        found = schedule_batch(channels, given, None, model)
        is_on = found.powers != 0
        sizes = jnp.where(is_on, jnp.sqrt(jnp.where(is_on, found.powers, 1)), 0)
        beams = scaled(found.beams, sizes[..., None, :]).astype(channels.dtype)
        allowed = jnp.maximum(found.powers.sum(-1), 1)  # In the uplink, one for each user.
        return Sent(found.users, beams, jnp.nan_to_num(spent_by(beams) / allowed))


def _within_reach(priorities: Array) -> Array:
    """Over their largest, and with the smallest raised to what the precision can tell from 0."""
    largest = priorities.max(-1, keepdims=True)
    relative = priorities / jnp.where(largest > 0, largest, 1)
    least = 2 / weight_span(priorities.dtype)
    return jnp.where(priorities > 0, jnp.maximum(relative, least), priorities)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class WeightedMmse(Scheduler):
    """`wmmse`."""

    link: LinkTable | None
    iterations: int = dataclasses.field(metadata={"static": True})

    @property
    def name(self) -> str:
        return "wmmse"

    def send(self, channels: Array, priorities: Array) -> Sent:
        zero = jnp.zeros((), priorities.dtype)
        beams = wmmse_batch(channels, zero, priorities, self.iterations, self.link).beams
        sent = to_every_row(beams, priorities > 0)
        return sent._replace(spent=jnp.nan_to_num(sent.spent))


def _scheme(scheme: str, alpha: Any, max_users: int | None, link: Any, **service: str) -> Scheme:
    alpha = as_numbers("alpha", alpha)
    if np.ndim(alpha):
        raise ValueError(f"a policy has one alpha, got shape {np.shape(alpha)}: use jax.vmap")
    check_argument("alpha", alpha)
    keywords = {"scheme": scheme, "weights": 1 if scheme == "weighted" else None}
    keywords |= {"max_users": MAX_PANEL if max_users is None else max_users, "admit": "pairwise"}
    model = channel_model(keywords | service, MAX_PANEL)
    return Scheme(alpha, None if link is None else as_table(link), model)


def threshold(
    alpha: Numbers,
    *,
    max_users: int | None = None,
    admit: str = "span",
    rank_by: str = "rate",
    beamformer: str = "zf",
    power: str = "equal",
) -> Scheduler:
    """The policy that ranks the users, and serves each next one who passes the test at α.

    Args:
        alpha, admit, beamformer, power: As for `schedule`. Water-filling counts all users alike.
        max_users: The most users or layers served at once. By default, as many as antennas.
        rank_by: Users are ranked by their priority times the Shannon "rate" that they would have
            alone, times their channel's "power", or by their "priority" alone. With equal
            priorities the first two are `mus`. By "power", the priorities 1 / gain give `cus`, and
            weight / gain give `weighted`.

    Example:
        >>> from jaxsum import policies
        >>> beams = policies.threshold(0.3)([[2, 0], [1.9, 0.1], [0, 1j]], [1, 2, 1])
        >>> (beams != 0).any(0).tolist()
        [False, True, True]
    """
    policy = _scheme(
        "weighted", alpha, max_users, None, admit=admit, beamformer=beamformer, power=power
    )
    return dataclasses.replace(policy, rank_by=check_name("rank_by", rank_by, tuple(RANKINGS)))


def sus(
    alpha: Numbers, *, max_users: int | None = None, beamformer: str = "zf", power: str = "equal"
) -> Scheduler:
    """Yoo and Goldsmith's semi-orthogonal selection, as a policy.

    It serves the highest priority·log(1 + SNR / `max_users`), where the SNR is that of a user's
    component outside the span of those served. The arguments are those of `threshold`.
    """
    return _scheme("sus", alpha, max_users, None, beamformer=beamformer, power=power)


def greedy(
    max_users: int | None = None,
    *,
    beamformer: str = "zf",
    power: str = "equal",
    link: LinkTable | None = None,
) -> Scheduler:
    """The policy that adds the user who raises Σ priority·rate most, until none does.

    Args:
        max_users: The most users or layers served at once. By default, as many as antennas.
        beamformer, power: As for `schedule`.
        link: The table whose rates it compares. By default they are Shannon's.
    """
    return _scheme("greedy", 0.0, max_users, link, beamformer=beamformer, power=power)


def exhaustive(
    max_users: int | None = None,
    *,
    beamformer: str = "zf",
    power: str = "equal",
    link: LinkTable | None = None,
) -> Scheduler:
    """The policy that serves the set with the highest Σ priority·rate. See `greedy`."""
    return _scheme("exhaustive", 0.0, max_users, link, beamformer=beamformer, power=power)


def wmmse(*, iterations: int = ITERATIONS, link: LinkTable | None = None) -> Scheduler:
    """`jaxsum.wmmse` as a policy: beams and powers at a local maximum of Σ priority·rate."""
    table = None if link is None else as_table(link)
    return WeightedMmse(table, check_count("iterations", iterations, 0))
