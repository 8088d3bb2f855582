"""A public function of jaxsum, called with tensors: their type, their device, and its errors."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from jaxsum._bridges.autograd import Through, is_eager
from jaxsum._bridges.calls import LINK, Call, on_behalf_of
from jaxsum._bridges.operator import through_operator
from jaxsum._bridges.trees import is_leaf
from jaxsum._model.arguments import OF_CELLS
from jaxsum._model.conversion import as_gains, as_numbers, as_weights
from jaxsum._model.keywords import as_csi_error
from jaxsum._model.links import LinkTable, as_table

_NUMERIC = (
    *(*OF_CELLS, "sinr_db", "layer_gains", "channels", "beams"),
    *("load", "bias_db", "user_power", "offered"),
    *("antenna_share", "power_share", "asleep", "full", "idle"),
)
_INTAKES: dict[str, Callable[[Any], Any]] = {"gains": as_gains, "weights": as_weights}


def call(function: str, **arguments: Any) -> tuple[Tensor, ...]:
    """The arrays that the public function of this name returns, as tensors."""
    link = arguments.pop("link", None)
    if link is not None and not isinstance(link, LinkTable):
        as_table(link)
    return _call(function, *((None, None) if link is None else link), **arguments)


@torch.compiler.allow_in_graph
def _call(function: str, thresholds: Any, rates: Any, **arguments: Any) -> tuple[Tensor, ...]:
    """`call`, which `torch.compile` traces with fake tensors and does not read as Python."""
    numeric = {
        name: value
        for name in (*_NUMERIC, *filter(is_leaf, arguments))
        if name in arguments and ((value := arguments.pop(name)) is not None or name == "gains")
    }
    if thresholds is not None:
        numeric |= zip(LINK, (thresholds, rates), strict=True)
    eager = is_eager([value for value in numeric.values() if isinstance(value, Tensor)])
    arguments = {name: _fixed(value) for name, value in arguments.items()}
    if thresholds is not None and eager:
        as_table(LinkTable(on_host(thresholds), on_host(rates)))
    error = numeric.get("csi_error", 0)
    if isinstance(error, torch.SymFloat | torch.SymInt) and error == 0:
        error = 0  # PyTorch then compiles again if it ever changes.
    if not isinstance(error, Tensor) and not _has_symbols(error) and as_csi_error(error) is None:
        numeric.pop("csi_error", None)
    dtype, device = _type_and_device(numeric)
    like = torch.empty(0, dtype=torch.promote_types(dtype, torch.float32), device=device)
    with on_behalf_of(like):
        tensors = [_as_tensor(name, value, like, eager) for name, value in numeric.items()]
    own = Call(function, tuple(numeric), tuple(sorted(arguments.items())))
    if not eager:
        moving = tuple(isinstance(value, Tensor) for value in numeric.values())
        return tuple(result.to(dtype) for result in through_operator(own, tensors, moving))

    if not torch.is_grad_enabled():
        tensors = [tensor.detach() for tensor in tensors]
    *results, flagged = Through.apply(own, *tensors)
    if flagged:
        with on_behalf_of(like):
            own.explain([*map(on_host, tensors)], bool(results[0].isnan().any()))
    return tuple(result.to(dtype) for result in results)


def _has_symbols(value: Any) -> bool:
    """Whether `torch.compile` has put a symbol in place of a Python number that changes."""
    if isinstance(value, list | tuple):
        return any(map(_has_symbols, value))
    return isinstance(value, torch.SymFloat | torch.SymInt)


def _fixed(value: Any) -> Any:
    """A static keyword without symbols. PyTorch compiles again for another value."""
    if isinstance(value, list | tuple):
        return tuple(map(_fixed, value))
    if isinstance(value, torch.SymInt):
        return int(value)
    return float(value) if isinstance(value, torch.SymFloat) else value


def _from_symbols(value: Any, like: Tensor) -> Tensor:
    """Numbers as a tensor. PyTorch keeps the factor of a product variable, but not a fill value."""
    if isinstance(value, list | tuple):
        return torch.stack([_from_symbols(item, like) for item in value])
    product: Tensor = like.new_ones(()) * value
    return product


def as_parts(name: str, values: Any) -> Any:
    """Real or complex numbers, with their two parts on a last axis, as calls take real tensors."""
    if not isinstance(values, Tensor):
        values = np.asarray(as_numbers(name, values, "fiuc"))
        return np.stack([values.real, values.imag], -1)
    imag = values.imag if values.is_complex() else torch.zeros_like(values)
    return torch.stack([values.real, imag], -1)


def on_host(value: Any) -> Any:
    """A tensor as a NumPy array. Anything else stays as it is."""
    return value.detach().cpu().numpy() if isinstance(value, Tensor) else value


def _type_and_device(numeric: dict[str, Any]) -> tuple[torch.dtype, torch.device]:
    """The results' type and device. As in PyTorch, a tensor without axes has less say."""
    tensors = [value for value in numeric.values() if isinstance(value, Tensor)]
    devices = {tensor.device for tensor in tensors if tensor.ndim or tensor.device.type != "cpu"}
    if len(devices) > 1:
        raise ValueError(f"the tensors are on {sorted(map(str, devices))}: move them to one device")
    floats = [tensor for tensor in tensors if tensor.is_floating_point()]
    types = [tensor.dtype for tensor in [tensor for tensor in floats if tensor.ndim] or floats] or [
        torch.get_default_dtype()
    ]
    return functools.reduce(torch.promote_types, types), next(iter(devices), torch.device("cpu"))


def _as_tensor(name: str, value: Any, like: Tensor, eager: bool) -> Tensor:
    intake = _INTAKES.get(name, functools.partial(as_numbers, name))
    if _has_symbols(value):
        value = _from_symbols(value, like)
    if not isinstance(value, Tensor):
        return torch.tensor(np.array(intake(value), float), dtype=like.dtype, device=like.device)
    if value.is_complex() or value.dtype == torch.bool:
        intake(np.zeros(1, complex if value.is_complex() else bool))
    value = value.to(like)
    if name == "gains" and not eager:
        tiny = torch.finfo(value.dtype).tiny
        return value + ((value > 0) & (value < tiny)).to(like) * (4 * tiny)
    if name == "gains" and value.device.type == "cpu":
        raised = intake(known := on_host(value))  # A gain too small for XLA stays present.
        value = value + torch.from_numpy(raised - known).to(like) if raised is not known else value
    return value
