"""The channels to compare on, as `[draws, users, antennas]`."""

import numpy as np

from jaxsum._model.choices import MAX_ANTENNAS, MAX_USERS, check_count
from jaxsum._reading import limits
from jaxsum._reading.arrays import Stored
from jaxsum._reading.formats import as_damage, open_content
from jaxsum._reading.inputs import opened
from jaxsum._reading.options import ReadOptions
from jaxsum._workflows.sources import RandomCells

_AXES = ("draws", "users", "antennas")


def read_channels(path: str, axes: str | None, dataset: str | None) -> tuple[str, np.ndarray]:
    """The file's name, and its channels. Several axes of draws are joined, in their order."""
    with opened(path) as file:
        stored = open_content(file, ReadOptions(dataset=dataset))
        if not isinstance(stored, Stored):
            raise ValueError(f"{file.name}: it is a table. Save the channels as .npy, .npz or .mat")
        with as_damage(stored.source):
            array = stored.whole()
    found = f"{stored.source}: it has shape {array.shape}"
    names = (axes or "").lower().replace(" ", "").split(",")
    if array.dtype.kind != "c":
        raise ValueError(
            f"{found} and holds {array.dtype}, not complex channels. For gains, use jaxsum sweep"
        )
    is_whole = [names.count(x) for x in _AXES[1:]] == [1, 1] and set(names) <= set(_AXES)
    if not is_whole or len(names) != array.ndim:
        raise ValueError(
            f"{found}. Name each axis in order with --axes, such as --axes {','.join(_AXES)}. "
            "Any axis but those of users and antennas is one of draws"
        )
    array = np.moveaxis(array, [names.index(x) for x in _AXES[1:]], [-2, -1])
    users, antennas = array.shape[-2:]
    if not array.size or users > MAX_USERS or not 2 <= antennas <= MAX_ANTENNAS:
        raise ValueError(
            f"{found}, so --axes {axes} gives {users:,} users and {antennas:,} antennas. There "
            f"must be 1 to {MAX_USERS:,} users, 2 to {MAX_ANTENNAS} antennas, and a draw"
        )
    array = array.reshape(-1, users, antennas)
    for draw, user, _ in np.argwhere(~np.isfinite(array))[:1]:
        raise ValueError(
            f"{stored.source}: the channel of user {user} in draw {draw} is not finite. "
            "Use zeros for an absent user"
        )
    return stored.source, array


def drawn_channels(
    draws: int | None, users: int | None, antennas: int | None, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Rayleigh fading, each draw in a cell of its own like the paper's. Also the mean gains."""
    users = check_count("--users", 10 if users is None else users, 1, MAX_USERS)
    antennas = check_count("--antennas", 4 if antennas is None else antennas, 2, MAX_ANTENNAS)
    most = limits.LOADED_VALUES // (users * antennas)
    draws = check_count("--draws", min(1000, most) if draws is None else draws, 1, most)
    gains = RandomCells(0, draws, users, seed).load().gains
    parts = np.random.default_rng([seed, 1]).normal(size=(draws, users, antennas, 2))
    return parts.view(complex)[..., 0] * np.sqrt(gains / 2)[..., None], gains
