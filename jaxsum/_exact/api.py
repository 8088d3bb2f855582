"""The public exact rates."""

from typing import Unpack

import jax
import numpy as np
from jax import Array

from jaxsum._backend.keywords import lists_keywords
from jaxsum._exact import programs
from jaxsum._exact.kernels import RateTerms, UserRates
from jaxsum._model.arguments import PER_USER
from jaxsum._model.calling import checked_call
from jaxsum._model.checks import check_values
from jaxsum._model.choices import exact_model
from jaxsum._model.keywords import ModelKeywords, Numbers, as_scenarios
from jaxsum._model.links import as_levels


@lists_keywords
def sum_rate(
    gains: Numbers, alpha: Numbers, snr_db: Numbers, **keywords: Unpack[ModelKeywords]
) -> Array:
    """The exact ergodic sum rate in bit/s/Hz. For pairs it is λ·R_S + (1 − λ)·(R_M1 + R_M2).

    The model is that of Wang, Samarasinghe and Evans, "Optimizing User Selection Schemes in
    Vector Broadcast Channels", extended to more antennas, to weighted ranking and to groups.

    Args:
        gains: `[..., K]`, each user's linear power gain. Exactly 0 means no such user.
        alpha: `[...]`, in [0, 1]. The largest cosine between a candidate and those served.
        snr_db: `[...]`, total transmit power over noise power, in dB.
        scheme: What ranks the users: chance ("rus"), gain times fading ("mus"), fading alone
            ("cus"), or weight times fading ("weighted").
        beamformer: Zero forcing ("zf") or maximum ratio transmission ("mrt").
        antennas: The base station's antennas M, 2 to 64, or with `dimensions` up to 1,024.
        dimensions: How many of the M dimensions the channels fill, D from 2 to 64, and all by
            default. The cell is then that of D antennas and the gains g·M / D, and serves at most
            D users. It approximates a real array: see `effective_dimensions`.
        weights: `[..., K]`, positive, for the scheme "weighted" only. Their scale is immaterial.
        max_users: The most users served at once, from 1 to 16 and at most `antennas`. More than 2
            needs "zf" with `admit="span"`, and takes up to 256 users.
        admit: The test of the next user in rank: against each one served ("pairwise"), or against
            their span ("span"). For two users served, they are the same.
        csi_error: `[..., K]` or one for all, in [0, 1). The share of a channel's power that the
            base station's estimate misses. The rate is then an achievable lower bound.
        link: The rates that modulation and coding reach, in place of log(1 + SINR).
        layer_gains: `[L]`, up to 4, for users with several antennas. Each user then counts as L
            users with the gains g·G_l, and its weight times G_l. `max_users` and the limit of 256
            count those layers, and a user's results are sums over them. See `fit_channels`.
        direction: In the "uplink" the users send, and `snr_db` is each one's own power over the
            noise. It needs "zf", no `csi_error` and one layer.

    Returns:
        `[...]`, the broadcast shape of the arguments' leading axes.

    Raises:
        ValueError: For a concrete argument that makes no sense. A traced one gives NaN.

    Example:
        >>> import jaxsum
        >>> rate = jaxsum.sum_rate(jaxsum.paper_cell(10), alpha=0.5, snr_db=20)
        >>> print(f"{rate:.1f}")
        17.1
        >>> group = {"antennas": 8, "max_users": 6, "admit": "span"}
        >>> print(f"{jaxsum.sum_rate(jaxsum.paper_cell(10), 0.8, 20, **group):.1f}")
        43.8
    """
    model = exact_model(keywords)
    scenarios = as_scenarios(gains, alpha, snr_db, keywords)
    return checked_call(programs.sum_rate, scenarios, model)


@lists_keywords
def rate_terms(
    gains: Numbers, alpha: Numbers, snr_db: Numbers, **keywords: Unpack[ModelKeywords]
) -> RateTerms:
    """The parts of the sum rate: R_S, R_M1 and R_M2 in bit/s/Hz, and λ.

    Takes the arguments of `sum_rate`, for `max_users=2` only. At α = 0 no pair is served, and the
    pair's rates are their limits.

    Example:
        >>> import jaxsum
        >>> terms = jaxsum.rate_terms(jaxsum.paper_cell(5), alpha=0.5, snr_db=10)
        >>> print(f"{terms.p_single:.4f} {terms.first:.2f}")
        0.3164 6.81
    """
    model = exact_model(keywords)
    if model.max_users != 2:
        raise ValueError(
            f"rate_terms splits the rate of pairs, got max_users={model.max_users}: "
            "use sum_rate or user_rates"
        )
    scenarios = as_scenarios(gains, alpha, snr_db, keywords)
    return checked_call(programs.rate_terms, scenarios, model)


@lists_keywords
def user_rates(
    gains: Numbers, alpha: Numbers, snr_db: Numbers, **keywords: Unpack[ModelKeywords]
) -> UserRates:
    """Each user's ergodic rate in bit/s/Hz, and its probability of being served, `[..., K]`.

    Takes the arguments of `sum_rate`. The rates add up to the sum rate.

    Example:
        >>> import jaxsum
        >>> users = jaxsum.user_rates([4.0, 1.0, 0.0], alpha=0.5, snr_db=10, scheme="cus")
        >>> [round(share, 3) for share in users.share.tolist()]
        [0.625, 0.625, 0.0]
    """
    model = exact_model(keywords)
    scenarios = as_scenarios(gains, alpha, snr_db, keywords)
    return checked_call(programs.user_rates, scenarios, model)


@lists_keywords
def coverage(
    gains: Numbers,
    alpha: Numbers,
    snr_db: Numbers,
    sinr_db: Numbers,
    **keywords: Unpack[ModelKeywords],
) -> Array:
    """The chance that each user is served with an SINR above each level, `[..., K, T]`.

    Its integral over log(1 + SINR) is the user's rate. Its error is absolute: at most 1e-4 in
    float32 and 1e-7 in float64, and for groups 1e-3 and 1e-5.

    Args:
        gains, alpha, snr_db: As for `sum_rate`.
        sinr_db: `[T]`, the levels in dB, in any order.
        keywords: The model's, as for `sum_rate`.
        link: Checked, so that one set of keywords serves every function. No table changes an SINR.

    Example:
        >>> import jaxsum
        >>> covered = jaxsum.coverage([1.0], 0.5, snr_db=10, sinr_db=[0, 10])
        >>> [round(x, 3) for x in covered[0].tolist()]
        [0.995, 0.736]
    """
    model = exact_model(keywords)
    scenarios = as_scenarios(gains, alpha, snr_db, keywords)
    scenarios = scenarios._replace(sinr_db=as_levels("sinr_db", sinr_db), link_rates=None)
    return checked_call(programs.coverage, scenarios, model)


@lists_keywords
def sum_rate_grid(
    gains: Numbers, alpha: Numbers, snr_db: Numbers, **keywords: Unpack[ModelKeywords]
) -> Array:
    """The sum rate of every scenario at every SNR and α, `[..., S, A]`, in bit/s/Hz.

    It equals a broadcast `sum_rate`. It is many times faster where the grid can share its
    integrals: for groups, and for pairs with neither `csi_error` nor `link`.

    Args:
        gains: `[..., K]`, each user's linear power gain. Exactly 0 means no such user.
        alpha: `[A]`, thresholds in [0, 1].
        snr_db: `[S]`, total transmit power over noise power, in dB.
        keywords: The model's, as for `sum_rate`.

    Example:
        >>> import jaxsum
        >>> jaxsum.sum_rate_grid(jaxsum.paper_cell(10), [0.2, 0.5, 0.8], [0, 10]).shape
        (2, 3)
    """
    model = exact_model(keywords)
    given = as_scenarios(gains, alpha, snr_db, keywords)
    for argument, axis in (("alpha", given.alpha), ("snr_db", given.snr_db)):
        if np.ndim(axis) != 1:
            raise ValueError(
                f"{argument} must have one axis, got shape {np.shape(axis)}: "
                f"pass [{argument}] for one value, or use sum_rate, which broadcasts"
            )

    def spread(per_user: Array) -> Array:
        return per_user[..., None, None, :] if np.ndim(per_user) else per_user

    by_user = jax.tree.map(spread, {name: getattr(given, name) for name in PER_USER})
    scenarios = given._replace(snr_db=given.snr_db[:, None], **by_user)
    try:
        return checked_call(programs.sum_rate_grid, scenarios, model)
    except ValueError:
        # This names the entry by the caller's own axes.
        check_values(gains=given.gains, alpha=given.alpha)
        raise
