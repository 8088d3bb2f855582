"""A network in which every cell draws its channels and beams, and all users hear all of them."""

import jax
import numpy as np

import jaxsum


def user_rates(key, gains, snr_db, alpha, draws, antennas=2, **model):
    """`[draws, cells, users]`, the rates at the true SINRs. Cells are fully loaded."""
    gains, snr_db = np.asarray(gains), np.asarray(snr_db)
    received = 10 ** (snr_db[:, None] / 10) * gains
    is_own = np.arange(len(gains))[:, None] == received.argmax(0)
    channels = np.asarray(jaxsum.rayleigh_channels(key, received, antennas=antennas, draws=draws))
    # Each cell ranks its users by their gains over the mean interference that they report.
    noise = 1 + np.where(is_own, 0, received).sum(0)
    known = channels * (is_own / np.sqrt(noise))[..., None]
    model["gains"] = received * is_own / noise
    users, beams, _ = jax.tree.map(np.asarray, jaxsum.schedule(known, alpha, 0.0, **model))
    heard = abs(channels @ beams) ** 2 / np.maximum((users >= 0).sum(-1), 1)[..., None, None]
    is_served = users[:, :, None] == np.arange(gains.shape[1])[:, None]
    signal = (heard * is_served).sum(-1)
    return np.log2(1 + signal / (1 + (heard * ~is_served).sum((1, 3))[:, None]))


def cell_rates(key, gains, snr_db, alpha, draws, **model):
    """Each cell's sum rate, and its standard error."""
    rates = user_rates(key, gains, snr_db, alpha, draws, **model).sum(-1)
    return rates.mean(0), rates.std(0) / np.sqrt(draws)
