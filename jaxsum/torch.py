"""The exact functions for PyTorch: tensors in and out, with autograd.

Arguments, keywords and errors are those of the functions of the same names in `jaxsum`. Results
have the tensors' float type and device.

Example:
    >>> import torch, jaxsum.torch
    >>> gains = torch.tensor([4.0, 1.0, 0.25], requires_grad=True)
    >>> jaxsum.torch.sum_rate(gains, alpha=0.5, snr_db=10).backward()
    >>> bool((gains.grad > 0).all())
    True
"""

from typing import Any, Unpack

from jaxsum._backend.extras import require as _require
from jaxsum._backend.keywords import lists_keywords as _lists_keywords
from jaxsum._bridges.tensors import call as _call
from jaxsum._exact.kernels import UserRates
from jaxsum._model.keywords import ModelKeywords
from jaxsum._search.optimum import Optimum

_require("torch", "torch", "jaxsum.torch")


from torch import Tensor  # noqa: E402

__all__ = ["cell_gains", "coverage", "optimal_alpha", "sum_rate", "user_rates"]


@_lists_keywords
def sum_rate(gains: Any, alpha: Any, snr_db: Any, **model: Unpack[ModelKeywords]) -> Tensor:
    """The exact ergodic sum rate in bit/s/Hz, `[...]`. See `jaxsum.sum_rate`."""
    return _call("sum_rate", gains=gains, alpha=alpha, snr_db=snr_db, **model)[0]


@_lists_keywords
def user_rates(gains: Any, alpha: Any, snr_db: Any, **model: Unpack[ModelKeywords]) -> UserRates:
    """Each user's rate and its chance of being served, `[..., K]`. See `jaxsum.user_rates`."""
    return UserRates._make(_call("user_rates", gains=gains, alpha=alpha, snr_db=snr_db, **model))


@_lists_keywords
def optimal_alpha(
    gains: Any, snr_db: Any, *, method: str = "golden", **model: Unpack[ModelKeywords]
) -> Optimum:
    """The best α and its rate, `[...]`. See `jaxsum.optimal_alpha`."""
    return Optimum._make(_call("optimal_alpha", gains=gains, snr_db=snr_db, method=method, **model))


@_lists_keywords
def coverage(
    gains: Any, alpha: Any, snr_db: Any, sinr_db: Any, **model: Unpack[ModelKeywords]
) -> Tensor:
    """The chance of being served above each SINR, `[..., K, T]`. See `jaxsum.coverage`."""
    return _call("coverage", gains=gains, alpha=alpha, snr_db=snr_db, sinr_db=sinr_db, **model)[0]


def cell_gains(
    gains: Any,
    snr_db: Any,
    *,
    load: Any = 1.0,
    users_per_cell: int | None = None,
    user_antennas: int = 1,
) -> Tensor:
    """Each cell's own users under interference, `[..., C, U]`. See `jaxsum.cell_gains`."""
    sizes = {"users_per_cell": users_per_cell, "user_antennas": user_antennas}
    return _call("cell_gains", gains=gains, snr_db=snr_db, load=load, **sizes)[0]
