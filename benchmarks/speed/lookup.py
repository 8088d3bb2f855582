"""The cells of a network under `cus`, whose rates come from one table."""

import functools
from collections.abc import Iterator

import numpy as np

from benchmarks.peers import released
from benchmarks.real_cells import FairCells
from benchmarks.speed.timing import Result, cost, race, speedup

_RELEASE = "116df3c"


def fair_cells() -> Iterator[Result]:
    one, two = (FairCells(gains).rates_at_the_best_alpha for gains in (None, (2.6, 1.0)))
    work = "`optimal_alpha`, then `user_rates`, of 5,700 fair cells"
    with released.release(_RELEASE) as old:
        if old is not None:
            before = functools.partial(old, "fair", "rates_at_the_best_alpha")
            ours, theirs = race(one, before, rounds=3)
            np.testing.assert_allclose(one(), before(), rtol=1e-4, atol=1e-4)
            yield speedup(work, _RELEASE, ours, theirs.best, None)
    layered, plain = race(two, one, rounds=9)
    yield cost("the same with two layers", "one layer", layered, plain, 2)
