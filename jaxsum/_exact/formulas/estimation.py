"""An MMSE estimate of the channel, with all of its error counted as noise."""

from jax import Array


def estimated_gain(gain: Array, csi_error: Array) -> Array:
    """The variance of the estimate, which is what `mus` ranks by."""
    return gain * (1 - csi_error)


def effective_snr(mean_snr: Array, csi_error: Array) -> Array:
    """snr·g_eff. Whoever the beams are for, the error passes its share of the whole power."""
    return estimated_gain(mean_snr, csi_error) / (1 + csi_error * mean_snr)
