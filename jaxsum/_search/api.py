"""The public searches."""

from jaxsum._model.calling import Numbers, as_scenarios, checked_call, compiled
from jaxsum._model.choices import METHODS, MOST_FAIRNESS, check_name, exact_model
from jaxsum._model.intake import as_numbers
from jaxsum._model.links import LinkTable
from jaxsum._model.suspicion import check_scenarios, refuse
from jaxsum._search.fair import FairPolicy, fair_policy, is_a_fairness
from jaxsum._search.optimum import Optimum, optimum


def optimal_alpha(
    gains: Numbers,
    snr_db: Numbers,
    *,
    method: str = "golden",
    scheme: str = "mus",
    beamformer: str = "zf",
    antennas: int = 2,
    weights: Numbers | None = None,
    max_users: int = 2,
    admit: str = "pairwise",
    csi_error: Numbers = 0.0,
    link: LinkTable | None = None,
) -> Optimum:
    """The threshold α that maximises the sum rate, and that rate in bit/s/Hz.

    The curve may have several peaks, or peak at an end. A scan brackets them all before `method`
    climbs each one that could be the highest. Derivatives are implicit: they follow from the
    slope in α being 0 at a peak, and an α at an end has derivative 0. With a `link` the top may
    be flat, and α is then the smallest that reaches it.

    Args:
        gains: `[..., K]`, each user's linear power gain. Exactly 0 means no such user.
        snr_db: `[...]`, total transmit power over noise power, in dB.
        method: Golden-section search ("golden"), or gradient ascent ("gradient").
        scheme, beamformer, antennas, weights, max_users, admit, csi_error, link: As for `sum_rate`.

    Example:
        >>> import jaxsum
        >>> best = jaxsum.optimal_alpha(jaxsum.paper_cell(10), snr_db=20)
        >>> print(f"{best.alpha:.2f} {best.rate:.2f}")
        0.76 18.03
    """
    model = exact_model(scheme, beamformer, antennas, weights, max_users, admit)
    check_name("method", method, METHODS)
    scenarios = as_scenarios(gains, 0.0, snr_db, weights, csi_error, link)
    return checked_call(optimum, scenarios, model, method)


def fair_weights(
    gains: Numbers,
    snr_db: Numbers,
    *,
    fairness: Numbers = 1.0,
    beamformer: str = "zf",
    antennas: int = 2,
    max_users: int = 2,
    admit: str = "pairwise",
    csi_error: Numbers = 0.0,
    link: LinkTable | None = None,
) -> FairPolicy:
    """The weights and α of the scheme "weighted" that share the rate with a chosen fairness.

    They maximise (mean of r^q)^(1/q) over the present users' rates r, where q = 1 − `fairness`.
    The search is L-BFGS on exact gradients. It works under `jit` and `vmap`, but not `grad`.

    Args:
        gains: `[..., K]`, each user's linear power gain. Exactly 0 means no such user.
        snr_db: `[...]`, total transmit power over noise power, in dB.
        fairness: `[...]`, from 0 to 8. The mean is arithmetic at 0, geometric (proportional
            fairness) at 1, harmonic at 2, and ever closer to the weakest user's rate beyond.
        beamformer, antennas, max_users, admit, csi_error, link: As for `sum_rate`.

    Example:
        >>> import jaxsum
        >>> policy = jaxsum.fair_weights(jaxsum.paper_cell(4), snr_db=10, fairness=2)
        >>> int(policy.weights.argmax())  # The farthest user gets the most help.
        3
    """
    model = exact_model("weighted", beamformer, antennas, 1.0, max_users, admit)
    scenarios = as_scenarios(gains, 0.0, snr_db, None, csi_error, link)
    fairness = as_numbers("fairness", fairness)
    refuse("fairness", fairness, is_a_fairness, f"fairness must lie in [0, {MOST_FAIRNESS}]")
    check_scenarios(scenarios)  # Now, not after a long search.
    return compiled(fair_policy, (model,))(*scenarios, fairness)
