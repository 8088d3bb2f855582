"""What PyTorch and Gymnasium add to the time."""

from collections.abc import Iterator
from typing import Any

import gymnasium
import jax
import numpy as np
import torch

import jaxsum
import jaxsum.gym
import jaxsum.torch
from benchmarks import workloads
from benchmarks.speed.timing import Result, cost, race, speedup

_SCENARIOS, _COPIES = 4096, 256


def torch_step() -> Iterator[Result]:
    gains, alpha, snr_db = workloads.standard(_SCENARIOS)

    def fair_rate(module: Any, weights: Any, gains: Any, *rest: Any) -> Any:
        return module.user_rates(gains, *rest, scheme="weighted", weights=weights).rate ** 0.5

    def sum_rate(module: Any, *arrays: Any) -> Any:
        return module.sum_rate(*arrays)

    yield _step("`user_rates`", fair_rate, gains**0.2, gains, alpha, snr_db)
    yield _step("`sum_rate`", sum_rate, gains, alpha, snr_db)


def _step(name: str, objective: Any, *load: np.ndarray) -> Result:
    """The value, and the gradient in the first array."""
    arrays, tensors = jax.device_put(load), [torch.tensor(x) for x in load]
    in_jax = jax.jit(jax.value_and_grad(lambda *x: objective(jaxsum, *x).mean()))
    tensors[0].requires_grad_()

    def in_torch() -> Any:
        return torch.autograd.grad(objective(jaxsum.torch, *tensors).mean(), tensors[0])[0]

    ours, base = race(in_torch, lambda: in_jax(*arrays), rounds=50)
    np.testing.assert_allclose(in_torch(), in_jax(*arrays)[1], rtol=1e-2, atol=1e-7)
    return cost(f"a PyTorch step of {name}, {_SCENARIOS:,} scenarios", "in JAX", ours, base, 1.5)


def vector_env() -> Iterator[Result]:
    def play(mode: str, steps: int) -> Any:
        env = gymnasium.make_vec("jaxsum/Scheduler-v0", _COPIES, mode)
        env.reset(seed=0)
        actions = env.action_space.sample()
        return lambda: [env.step(actions) for _ in range(steps)]

    ours, theirs = race(play("vector_entry_point", 10), play("sync", 10))
    work = f"ten steps of {_COPIES} copies of `jaxsum/Scheduler-v0`"
    yield speedup(work, "`SyncVectorEnv`", ours, theirs.best, 20)
