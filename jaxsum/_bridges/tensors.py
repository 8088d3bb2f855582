"""A public function of jaxsum, called with tensors: their type, their device, and its errors."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import torch
from torch import Tensor

from jaxsum._bridges.autograd import Through, on_behalf_of
from jaxsum._model.arguments import OF_CELLS
from jaxsum._model.checks import is_invalid
from jaxsum._model.conversion import as_gains, as_numbers, as_weights
from jaxsum._model.keywords import as_csi_error
from jaxsum._model.links import LinkTable, as_table

_NUMERIC = (*OF_CELLS, "sinr_db", "load")
_LINK = ("link.sinr_db", "link.rates")
_INTAKES: dict[str, Callable[[Any], Any]] = {"gains": as_gains, "weights": as_weights}


@dataclasses.dataclass(frozen=True)
class _Call:
    """A function with all but its arrays. It gives its results, and then whether to look closer."""

    function: Callable[..., Any]
    names: tuple[str, ...]
    static: tuple[tuple[str, Any], ...]

    def plain(self, *arrays: Any) -> Any:
        given = dict(zip(self.names, arrays, strict=True))
        if _LINK[0] in given:
            given["link"] = LinkTable(*map(given.pop, _LINK))
        return self.function(**given, **dict(self.static))

    def __call__(self, *arrays: Any) -> tuple[Any, ...]:
        results = jax.tree.leaves(self.plain(*arrays))
        given = dict(zip(self.names, jax.lax.stop_gradient(arrays), strict=True))
        flagged = jnp.isnan(results[0]).any() | is_invalid(
            gains=given["gains"], snr_db=given["snr_db"]
        )
        return *results, flagged.astype(arrays[0].dtype)


def call(function: Callable[..., Any], **arguments: Any) -> tuple[Tensor, ...]:
    """The arrays that `function` returns, as tensors."""
    link = arguments.pop("link", None)
    numeric = {x: y for x in _NUMERIC if (y := arguments.pop(x, None)) is not None or x == "gains"}
    if link is not None:
        is_table = isinstance(link, LinkTable)
        as_table(LinkTable(*map(_on_host, link)) if is_table else link)
        numeric |= zip(_LINK, link, strict=True)
    if not isinstance(error := numeric.get("csi_error", 0), Tensor) and as_csi_error(error) is None:
        numeric.pop("csi_error", None)
    dtype, device = _type_and_device(numeric)
    like = torch.empty(0, dtype=torch.promote_types(dtype, torch.float32), device=device)
    with on_behalf_of(like):
        tensors = [_as_tensor(name, value, like) for name, value in numeric.items()]
    if not torch.is_grad_enabled():
        tensors = [x.detach() for x in tensors]
    own = _Call(function, tuple(numeric), tuple(sorted(arguments.items())))
    *results, flagged = Through.apply(own, *tensors)
    if flagged:
        # Given concrete values, even a call that computes nothing raises and warns.
        with on_behalf_of(like):
            jax.eval_shape(functools.partial(own.plain, *map(_on_host, tensors)))
            if results[0].isnan().any():
                own.plain(*map(_on_host, tensors))
    return tuple(x.to(dtype) for x in results)


def _on_host(value: Any) -> Any:
    return value.detach().cpu().numpy() if isinstance(value, Tensor) else value


def _type_and_device(numeric: dict[str, Any]) -> tuple[torch.dtype, torch.device]:
    """As in PyTorch, a tensor without axes gives way to those that have some."""
    tensors = [x for x in numeric.values() if isinstance(x, Tensor)]
    devices = {x.device for x in tensors if x.ndim or x.device.type != "cpu"}
    if len(devices) > 1:
        raise ValueError(f"the tensors are on {sorted(map(str, devices))}: move them to one device")
    floats = [x for x in tensors if x.is_floating_point()]
    types = [x.dtype for x in [x for x in floats if x.ndim] or floats] or [
        torch.get_default_dtype()
    ]
    return functools.reduce(torch.promote_types, types), next(iter(devices), torch.device("cpu"))


def _as_tensor(name: str, value: Any, like: Tensor) -> Tensor:
    intake = _INTAKES.get(name, functools.partial(as_numbers, name))
    if not isinstance(value, Tensor):
        return torch.tensor(np.array(intake(value), float), dtype=like.dtype, device=like.device)
    if value.is_complex() or value.dtype == torch.bool:
        intake(_on_host(value))
    value = value.to(like)
    if name == "gains" and value.device.type == "cpu":
        raised = intake(known := _on_host(value))  # A gain too small for XLA stays present.
        value = value + torch.from_numpy(raised - known).to(like) if raised is not known else value
    return value
