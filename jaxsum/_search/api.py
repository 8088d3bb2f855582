"""The public searches."""

from typing import Unpack

from jaxsum._backend.keywords import lists_keywords
from jaxsum._model.calling import checked_call, compiled
from jaxsum._model.checks import check_argument, check_scenarios
from jaxsum._model.choices import METHODS, check_name, exact_model
from jaxsum._model.conversion import as_numbers
from jaxsum._model.keywords import DirectedKeywords, ModelKeywords, Numbers, as_scenarios
from jaxsum._search.fair import FairPolicy, fair_policy
from jaxsum._search.optimum import Optimum, optimum


@lists_keywords
def optimal_alpha(
    gains: Numbers, snr_db: Numbers, *, method: str = "golden", **keywords: Unpack[ModelKeywords]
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
        keywords: The model's, as for `sum_rate`.

    Example:
        >>> import jaxsum
        >>> best = jaxsum.optimal_alpha(jaxsum.paper_cell(10), snr_db=20)
        >>> print(f"{best.alpha:.2f} {best.rate:.2f}")
        0.76 18.03
    """
    model = exact_model(keywords)
    check_name("method", method, METHODS)
    scenarios = as_scenarios(gains, 0.0, snr_db, keywords)
    return checked_call(optimum, scenarios, model, method)


@lists_keywords
def fair_weights(
    gains: Numbers,
    snr_db: Numbers,
    *,
    fairness: Numbers = 1.0,
    **keywords: Unpack[DirectedKeywords],
) -> FairPolicy:
    """The weights and α of the scheme "weighted" that share the rate with a chosen fairness.

    They maximise (mean of r^q)^(1/q) over the present users' rates r, where q = 1 − `fairness`.
    The search is L-BFGS on exact gradients. It works under `jit` and `vmap`, but not `grad`.

    Args:
        gains: `[..., K]`, each user's linear power gain. Exactly 0 means no such user.
        snr_db: `[...]`, total transmit power over noise power, in dB.
        fairness: `[...]`, from 0 to 8. The mean is arithmetic at 0, geometric (proportional
            fairness) at 1, harmonic at 2, and ever closer to the weakest user's rate beyond.
        keywords: The model's, as for `sum_rate`.

    Example:
        >>> import jaxsum
        >>> policy = jaxsum.fair_weights(jaxsum.paper_cell(4), snr_db=10, fairness=2)
        >>> int(policy.weights.argmax())  # The farthest user gets the most help.
        3
    """
    model = exact_model({**keywords, "scheme": "weighted", "weights": 1.0})
    scenarios = as_scenarios(gains, 0.0, snr_db, keywords)
    fairness = as_numbers("fairness", fairness)
    check_argument("fairness", fairness)
    check_scenarios(scenarios)  # Now, not after a long search.
    return compiled(fair_policy, (model,))(*scenarios, fairness)
