"""Public calls on a group with fair weights, estimation error and the NR table.

Run as a script, it makes the calls that are named on its input, with whichever jaxsum it imports.
"""

import json
import sys
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxsum

ALPHA, ERROR, NR = 0.7, 0.03, jaxsum.nr_cqi_table()
UMA_FILE = Path(__file__).parents[1] / "tests" / "data" / "uma_path_loss_db.csv"


class Cell(NamedTuple):
    """Its sizes, and how many cells and draws are timed."""

    users: int
    antennas: int
    served: int
    cells: int
    draws: int

    @property
    def group(self) -> dict[str, Any]:
        return {"antennas": self.antennas, "max_users": self.served, "admit": "span"}

    @property
    def gains(self) -> np.ndarray:
        mean_db = np.random.default_rng(0).normal(6, 9, (self.cells, self.users)).clip(-10, 25)
        return (10 ** (mean_db / 10) * 4 / self.antennas).astype("float32")

    def user_rates(self, weights: Any = None, link: Any = NR) -> jax.Array:
        weights = self.gains**0.2 if weights is None else weights
        real = {"scheme": "weighted", "weights": weights, "csi_error": ERROR, "link": link}
        return jaxsum.user_rates(self.gains, ALPHA, 0.0, **real, **self.group).rate

    def utility(self, weights: jax.Array) -> jax.Array:
        return jnp.log(self.user_rates(weights) + 1e-3).sum()

    def best_rates_on_uma(self) -> jax.Array:
        loss_db = np.loadtxt(UMA_FILE, "float32", delimiter=",", skiprows=1, max_rows=512)
        gains = 10 ** (-loss_db.reshape(-1, self.users) / 10)
        return jaxsum.optimal_alpha(gains, 135.0, csi_error=ERROR, link=NR, **self.group).rate

    def simulated(self, alpha: Any = ALPHA, **model: Any) -> jax.Array:
        key, gains = jax.random.key(0), self.gains[0]
        return jaxsum.simulate(key, gains, alpha, 0.0, draws=self.draws, **self.group, **model).rate

    def simulated_on_real_links(self) -> jax.Array:
        weights = self.gains[0] ** 0.2
        return self.simulated(scheme="weighted", weights=weights, csi_error=ERROR, link=NR)


class FairCells(NamedTuple):
    """Those of 100 drops of a network, with the users' SINRs as gains, padded to 16 users."""

    layer_gains: tuple[float, ...] | None = None

    @property
    def gains(self) -> np.ndarray:
        random = np.random.default_rng(0)
        is_present = np.arange(16) < random.poisson(10, (5700, 1))
        return (is_present * 10 ** random.normal(0.5, 0.9, is_present.shape)).astype("float32")

    def rates_at_the_best_alpha(self) -> jax.Array:
        """Each cell's sum of its users' rates."""
        gains, model = self.gains, {"antennas": 32, "dimensions": 20, "max_users": 12}
        model |= {"scheme": "cus", "admit": "span", "link": NR, "csi_error": 0.1}
        model |= {"layer_gains": self.layer_gains} if self.layer_gains else {}
        best = jaxsum.optimal_alpha(gains, 0.0, **model)
        return jaxsum.user_rates(gains, best.alpha, 0.0, **model).rate.sum(1)


CELLS: dict[str, Any] = {
    "fair": FairCells(),
    "small": Cell(20, 8, 6, 256, 1 << 16),
    "middling": Cell(32, 32, 16, 1, 1 << 11),
    "large": Cell(64, 64, 16, 32, 1 << 12),
}

if __name__ == "__main__":
    print(jaxsum.__file__, flush=True)
    for line in sys.stdin:
        name, call = line.split()
        print(json.dumps(getattr(CELLS[name], call)().tolist()), flush=True)
