"""A call of jaxsum for PyTorch: its description, its precision, and its tensors as JAX arrays."""

import contextlib
import dataclasses
import functools
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import torch
from torch import Tensor

from jaxsum._backend.threads import check_not_forked
from jaxsum._bridges.trees import rebuilt
from jaxsum._exact.api import coverage, sum_rate, user_rates
from jaxsum._model.checks import is_invalid
from jaxsum._model.interference import cell_gains
from jaxsum._model.links import LinkTable
from jaxsum._network.api import downlink, links_in_range, mean_rate
from jaxsum._network.energy import power_draw
from jaxsum._network.links import Geometry
from jaxsum._network.traffic.api import traffic
from jaxsum._network.uplink.api import uplink
from jaxsum._search.api import optimal_alpha
from jaxsum._simulation.beams import beam_rates

LINK = ("link.sinr_db", "link.rates")


def link_gains(geometry: Geometry, near: Any) -> Any:
    """The gains of `cellular.links`."""
    return links_in_range(geometry.layout, geometry.users, geometry.propagation, near).gains


def beam_rates_of_parts(channels: Any, beams: Any, snr_db: Any, link: Any = None) -> Any:
    """`beam_rates`, with the real and the imaginary parts on a last axis."""
    channels, beams = (x[..., 0] + 1j * x[..., 1] for x in (channels, beams))
    return beam_rates(channels, beams, snr_db, link=link)


FUNCTIONS: dict[str, Callable[..., Any]] = {
    function.__name__: function
    for function in (
        *(sum_rate, user_rates, coverage, optimal_alpha),
        *(cell_gains, link_gains, beam_rates_of_parts, power_draw),
    )
} | {
    function.__name__: functools.partial(function, alpha=None)
    for function in (downlink, mean_rate, traffic, uplink)
}


@dataclasses.dataclass(frozen=True)
class Call:
    """A function with all but its arrays. It gives its results, and then whether to look closer."""

    function: str
    names: tuple[str, ...]
    static: tuple[tuple[str, Any], ...]

    def plain(self, *arrays: Any) -> Any:
        given = dict(zip(self.names, arrays, strict=True))
        if LINK[0] in given:
            given["link"] = LinkTable(*map(given.pop, LINK))
        return FUNCTIONS[self.function](**rebuilt(given | dict(self.static)))

    def explain(self, arrays: Sequence[np.ndarray], has_nan: bool) -> None:
        """Raise or warn as the library does. Given concrete values, tracing alone mostly will."""
        jax.eval_shape(functools.partial(self.plain, *arrays))
        if has_nan:
            self.plain(*arrays)

    def __call__(self, *arrays: Any) -> tuple[Any, ...]:
        results = jax.tree.leaves(self.plain(*arrays))
        given = dict(zip(self.names, jax.lax.stop_gradient(arrays), strict=True))
        flagged = jnp.isnan(results[0]).any()
        if "gains" in given:
            flagged |= is_invalid(gains=given["gains"], snr_db=given["snr_db"])
            flagged |= jnp.any(given.get("load", 1) == 0)
        return tuple(result.astype(arrays[0].dtype) for result in (*results, flagged))


@contextlib.contextmanager
def on_behalf_of(tensor: Tensor) -> Iterator[None]:
    """JAX in this tensor's precision, for this thread and for the while."""
    check_not_forked()
    _start_jax()
    with jax.enable_x64(tensor.dtype == torch.float64):
        yield


@functools.cache
def _start_jax() -> None:
    """Start JAX without letting it reserve 75% of a GPU, which it shares with PyTorch."""
    name = "XLA_PYTHON_CLIENT_PREALLOCATE"
    is_set = name in os.environ
    os.environ.setdefault(name, "false")
    try:
        jax.devices()
    finally:
        if not is_set:
            del os.environ[name]


@functools.cache
def is_shared(kind: str) -> bool:
    """Whether JAX can work on this kind of PyTorch's devices. Cached, so it warns once."""
    if kind == "cpu" or (kind == "cuda" and jax.default_backend() == "gpu"):
        return True
    warnings.warn(
        f"JAX has no {kind} device, so jaxsum works on the CPU and copies the tensors. "
        "For an NVIDIA GPU, install the extra cuda12 or cuda13",
        stacklevel=2,
    )
    return False


def to_jax(tensor: Tensor) -> Any:
    """A copy: JAX takes its arrays to be constant, and may keep one for the way back."""
    device = tensor.device if is_shared(tensor.device.type) else "cpu"
    own = tensor.detach().to(device, copy=True, memory_format=torch.contiguous_format)
    # NumPy takes a tensor in a tenth of the time, and a compiled call takes that array as it is.
    return np.from_dlpack(own) if jax.default_backend() == "cpu" else jnp.from_dlpack(own)


def to_torch(array: Any, device: torch.device) -> Tensor:
    """A copy of a JAX array, as a tensor on `device`."""
    if jax.default_backend() == "cpu":
        return torch.from_numpy(np.array(array)).to(device)
    return torch.from_dlpack(array).to(device, copy=True)
