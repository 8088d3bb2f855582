"""The model's keywords, which mean the same in every function. `sum_rate` explains them."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, TypeAlias, TypedDict

import numpy as np
from jax.typing import ArrayLike

from jaxsum._backend.keywords import Keyword
from jaxsum._backend.threads import check_not_forked
from jaxsum._model.arguments import Scenarios
from jaxsum._model.checks import concrete
from jaxsum._model.choices import refuse_in_the_uplink
from jaxsum._model.conversion import as_gains, as_numbers, as_weights
from jaxsum._model.layers import as_layer_gains
from jaxsum._model.links import LinkTable, as_table

Numbers: TypeAlias = ArrayLike | Sequence[Any]
"""An array, a number, or nested lists of numbers."""


class LinkKeywords(TypedDict, total=False):
    """The keywords that say what is known of the channels, and which rates they carry."""

    csi_error: Annotated[Numbers, Keyword(0.0)]
    link: Annotated[LinkTable | None, Keyword()]
    layer_gains: Annotated[Numbers | None, Keyword()]


class ChannelKeywords(LinkKeywords, total=False):
    """`LinkKeywords`, and the size of the array."""

    antennas: Annotated[int, Keyword(2)]
    dimensions: Annotated[int | None, Keyword()]


class ServiceKeywords(TypedDict, total=False):
    """The keywords that say how many users are served, after which test, and with which beams."""

    beamformer: Annotated[str, Keyword("zf")]
    max_users: Annotated[int, Keyword(2)]
    admit: Annotated[str, Keyword("pairwise")]


class CellKeywords(ChannelKeywords, ServiceKeywords, total=False):
    """All keywords of the model but those of the ranking."""


class RankingKeywords(TypedDict, total=False):
    """The keywords that say in which order users are tested."""

    scheme: Annotated[str, Keyword("mus")]
    weights: Annotated[Numbers | None, Keyword()]


class DirectionKeywords(TypedDict, total=False):
    """The keyword that says who sends."""

    direction: Annotated[str, Keyword("downlink")]


class DirectedKeywords(CellKeywords, DirectionKeywords, total=False):
    """`CellKeywords`, in either direction."""


class ModelKeywords(RankingKeywords, DirectedKeywords, total=False):
    """All keywords of the model."""


class ScheduleKeywords(
    RankingKeywords, ServiceKeywords, LinkKeywords, DirectionKeywords, total=False
):
    """The keywords for given channels, whose shape says the size of the array."""


def as_scenarios(gains: Any, alpha: Any, snr_db: Any, model: Mapping[str, Any]) -> Scenarios:
    """A caller's numeric arguments and keywords, ready for `jit`."""
    check_not_forked()
    weights, link = model.get("weights"), model.get("link")
    sinr_db, link_rates = (None, None) if link is None else as_table(link)
    scenarios = Scenarios(
        gains=as_gains(gains),
        alpha=as_numbers("alpha", alpha),
        snr_db=as_numbers("snr_db", snr_db),
        weights=None if weights is None else as_weights(weights),
        csi_error=as_csi_error(model["csi_error"]),
        sinr_db=sinr_db,
        link_rates=link_rates,
        layer_gains=as_layer_gains(model["layer_gains"]),
    )
    if model.get("direction") == "uplink":
        check_uplink(scenarios.csi_error, scenarios.layers)
    return scenarios


def check_uplink(csi_error: Any, layers: int) -> None:
    """Refuse an estimation error, unless it is known to be 0, and several layers."""
    known = 0 if csi_error is None else concrete(csi_error)
    has_error = known is None or bool(np.any(known != 0))
    refuse_in_the_uplink({"csi_error": has_error, "layer_gains": layers > 1})


def as_csi_error(csi_error: Any) -> Any:
    """The error as an array, or None for a plain 0, which has a faster program of its own."""
    csi_error = as_numbers("csi_error", csi_error)
    return None if type(csi_error) is float and csi_error == 0 else csi_error
