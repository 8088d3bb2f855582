"""How benchmarks are timed and reported."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax


class Timing(NamedTuple):
    """In seconds."""

    best: float
    first: float

    @property
    def compile(self) -> float:
        return max(0.0, self.first - self.best)


class Result(NamedTuple):
    """One line of the report."""

    work: str
    against: str
    ratio: float
    target: float | None
    higher_is_better: bool
    detail: str
    measure: str = "speed"
    """What is higher, where higher is better."""

    @property
    def met(self) -> bool:
        if self.target is None:
            return True
        return self.ratio >= self.target if self.higher_is_better else self.ratio <= self.target


def seconds(call: Callable[[], Any]) -> float:
    """Until every result is ready."""
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def race(*calls: Callable[[], Any], rounds: int = 5) -> list[Timing]:
    """Each call's best time. They take turns, so that a busy moment cannot favour one."""
    first = [seconds(call) for call in calls]
    times = [[seconds(call) for call in calls] for _ in range(rounds)]
    return [Timing(min(own), x) for own, x in zip(zip(*times, strict=True), first, strict=True)]


def shown(time: float) -> str:
    """In a fitting unit."""
    scale, unit = (1, "s") if time >= 1 else (1e3, "ms") if time >= 1e-3 else (1e6, "µs")
    return f"{time * scale:.3g} {unit}"


def speedup(
    work: str, against: str, ours: Timing, theirs: float, target: float | None, more: str = ""
) -> Result:
    """How many times faster than a peer that takes `theirs` seconds."""
    detail = f"{shown(ours.best)} against {shown(theirs)}; compile {ours.compile:.1f} s"
    return Result(work, against, theirs / ours.best, target, True, detail + (more and f"; {more}"))


def cost(work: str, against: str, ours: Timing, base: Timing, target: float | None) -> Result:
    """How many times the time of `base`."""
    detail = f"{shown(ours.best)} against {shown(base.best)}; compile {ours.compile:.1f} s"
    return Result(work, against, ours.best / base.best, target, False, detail)
