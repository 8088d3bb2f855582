"""Both cuts of a maker's pattern come back as its file has them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxsum._propagation.patterns import Antennas
from jaxsum._reading.patterns import Pattern

ANGLES = (np.arange(360.0) + 180) % 360 - 180


@pytest.mark.parametrize("level", [0, 4], ids=["along the horizon", "through the peak"])
@pytest.mark.parametrize("back_db", [25, 32], ids=["that agree", "that disagree behind"])
def test_both_cuts(level, back_db):
    ahead = np.minimum(12 * ((ANGLES - 4) / 8) ** 2, 20 + np.sin(ANGLES))
    vertical = np.where(abs(ANGLES) <= 90, ahead, 25 + 0.2 * abs(np.arange(360) - 180 + level))
    sideways = np.minimum(
        12 * (ANGLES / (65 + 5 * np.sign(ANGLES))) ** 2, back_db - vertical[level]
    )
    pattern = Pattern(17.0, vertical[level] + sideways, vertical, "")
    antennas = Antennas.of(np.array([False]), np.array([0]), [pattern])

    def loss(below, clockwise):
        below, aside = (x.astype("f4") for x in np.broadcast_arrays(below, -clockwise))
        return 17 - 10 * np.log10(antennas.gain(below, aside, np.float32(4), 1.0))

    below = np.arange(-89, 90)
    assert_allclose(loss(below, np.zeros(1)), vertical[below], atol=1e-3)
    assert_allclose(loss(below, np.full(1, 180)), vertical[180 - below], atol=1e-3)
    kept = abs(ANGLES) <= (180 if back_db == 25 else 170)
    assert_allclose(loss(np.full(1, level), ANGLES)[kept], pattern.horizontal_db[kept], atol=1e-3)
