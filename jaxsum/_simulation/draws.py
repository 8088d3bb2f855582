"""One block of draws of one scenario: channels, selection, and every user's rate."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsum._backend.folds import scaled, sum_over
from jaxsum._backend.fusion import stored, unfused
from jaxsum._model.arguments import Scenarios
from jaxsum._model.choices import PRIORITISED, Model
from jaxsum._model.power import power_rule
from jaxsum._model.units import mean_snr
from jaxsum._simulation.channels import UserLinks, estimated, normalise, squared_norm
from jaxsum._simulation.fading import Fading, rayleigh_fading
from jaxsum._simulation.gram import by_draw, equal_power_sinrs, in_whole_vectors, zf_gains
from jaxsum._simulation.precoding import RateOf, rate_of, sinrs
from jaxsum._simulation.scheduling import by_user, serve


class Propagation(NamedTuple):
    """What the simulator knows, and the exact model does not."""

    fading: Fading | None = None
    """What draws the channels. None for independent Rayleigh fading."""
    receiver: str = "bound"


RAYLEIGH = Propagation()


class Block(NamedTuple):
    """What D draws give at each of A thresholds."""

    rate: Array
    """`[A, D]`, the sum rates."""
    user_rates: Array
    """`[A, K]`, summed over the draws that count."""
    user_shares: Array


def with_beams(
    key: Array,
    always: Array,
    counted: Array,
    scenario: Scenarios,
    model: Model,
    propagation: Propagation,
    spare: int,
) -> Block:
    """Any model, at the thresholds `[A]`. `counted`, `[D]`, is 1 for a draw that counts, or 0."""
    gains, error = scenario.gains, scenario.csi_error
    for_fading, for_order = jax.random.split(key)
    shape = len(gains), model.antennas, len(counted)
    fading = unfused(lambda: _fading(for_fading, shape, gains.dtype, propagation), always)
    direction, strength = unfused(lambda: normalise(fading), always)
    links, rate = _links(direction, strength, scenario), _rate_of(scenario)
    if scenario.weights is not None and model.scheme in PRIORITISED:
        links = links.with_priorities(scenario.weights[:, None])
    rank = _rank(for_order, scenario, strength, model)
    true = None
    if error is not None and propagation.receiver == "informed":
        missed = rayleigh_fading(jax.random.fold_in(key, 2), shape, gains.dtype)
        whole = scaled(fading, _root(1 - error)) + scaled(missed, _root(error))
        true = _links(*normalise(whole), scenario._replace(csi_error=None))

    def at(alpha: Array) -> Block:
        users, sent = serve(links, rank, alpha[None], model, rate, spare)
        rates = sent.rates if true is None else rate(sinrs(true.of(users), sent.aims, sent.powers))
        users, rates = unfused(lambda: (users, rates), always)
        counts = (counted[None] * x for x in (rates, jnp.ones_like(rates)))
        sums = (by_user(users, x, len(gains)).sum(1) for x in counts)
        return Block(sum_over(lambda x: x, 0, rates), *sums)

    return jax.vmap(at)(scenario.alpha)


def without_beams(
    key: Array, always: Array, counted: Array, scenario: Scenarios, model: Model
) -> Block:
    """`with_beams` for groups under zero forcing, in Rayleigh fading."""
    users, dtype = scenario.users, scenario.gains.dtype
    for_fading, for_order = jax.random.split(key)
    # A user's channels do not depend on how many follow it.
    shape = in_whole_vectors(users), model.antennas, len(counted)
    fading = unfused(lambda: rayleigh_fading(for_fading, shape, dtype, True), always)
    strength = stored(squared_norm(fading))
    own = strength[:, :users].T
    links, score = _links(own, own, scenario), _rank(for_order, scenario, own, model)
    if model.scheme == "sus":
        score = jnp.where(score >= 0, links.snr, -1)
    gains = zf_gains(fading, strength, by_draw(score, -1), scenario.alpha[None], model)
    sinr = equal_power_sinrs(by_draw(links.effective_snr), gains, power_rule(model))
    rates = stored(_rate_of(scenario)(sinr.reshape(1, -1)).reshape(sinr.shape))
    sums = (jnp.tensordot(counted, x, 1, precision="highest") for x in (rates, jnp.sign(gains)))
    return Block(rates.sum(-1).T, *(x[:, :users] for x in sums))


def _links(direction: Array, strength: Array, scenario: Scenarios) -> UserLinks:
    """The links as the base station knows them, from the fading of its estimates."""
    snr, error = mean_snr(scenario.gains, scenario.snr_db)[:, None], scenario.csi_error
    if error is None:
        return UserLinks(direction, snr * strength)
    return estimated(
        UserLinks(direction, snr * strength * (1 - error[:, None])), snr, error[:, None]
    )


def _rate_of(scenario: Scenarios) -> RateOf:
    return rate_of(*jax.tree.map(lambda x: x[:, None], (scenario.sinr_db, scenario.link_rates)))


def _root(share: Array) -> Array:
    """The square root of each user's share, with the derivative 0, not infinity, at 0."""
    return jnp.where(share > 0, jnp.sqrt(jnp.where(share > 0, share, 1)), 0)[:, None, None]


def _fading(
    key: Array, shape: tuple[int, int, int], dtype: np.dtype, propagation: Propagation
) -> Array:
    if propagation.fading is None:
        return rayleigh_fading(key, shape, dtype)
    drawn = jnp.asarray(propagation.fading(key, (shape[2], *shape[:2])))
    return jnp.moveaxis(drawn, 0, -1).astype(np.result_type(dtype, np.complex64))


def _rank(key: Array, scenario: Scenarios, strength: Array, model: Model) -> Array:
    """`[K, D]`, −1 for an absent user. `strength` is the fading of the channel's estimate."""
    gains, weights, error = scenario.gains, scenario.weights, scenario.csi_error
    if model.scheme in ("rus", "cus"):
        weights = jnp.ones_like(gains)
    elif weights is None:
        weights = gains if error is None else gains * (1 - error)
    if model.scheme == "rus":
        strength = jax.random.uniform(key, strength.shape, strength.dtype)
    return jnp.where(gains[:, None] > 0, (weights / weights.max())[:, None] * strength, -1)
