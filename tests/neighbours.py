"""A network in which every cell draws its channels and beams, and all users hear all of them."""

import jax
import numpy as np

import jaxsum


def cell_rates(key, gains, snr_db, alpha, draws, antennas=2, **model):
    """Each cell's sum rate at the true SINRs, and its standard error. Cells are fully loaded."""
    received = 10 ** (snr_db[:, None] / 10) * gains
    is_own = np.arange(len(gains))[:, None] == received.argmax(0)
    channels = np.asarray(jaxsum.rayleigh_channels(key, received, antennas=antennas, draws=draws))
    # Each cell ranks its users by their gains over the mean interference that they report.
    noise = 1 + np.where(is_own, 0, received).sum(0)
    known = channels * (is_own / np.sqrt(noise))[..., None]
    users, beams, _ = jax.tree.map(np.asarray, jaxsum.schedule(known, alpha, 0.0, **model))
    heard = abs(channels @ beams) ** 2 / np.maximum((users >= 0).sum(-1), 1)[..., None, None]
    is_served = users[:, :, None] == np.arange(gains.shape[1])[:, None]
    signal = (heard * is_served).sum(-1)
    rates = np.log2(1 + signal / (1 + (heard * ~is_served).sum((1, 3))[:, None])).sum(-1)
    return rates.mean(0), rates.std(0) / np.sqrt(draws)
