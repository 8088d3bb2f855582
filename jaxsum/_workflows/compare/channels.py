"""The channels to compare on, and the mean gains that they show."""

import os
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsum._backend.devices import Devices
from jaxsum._model.choices import (
    MAX_ANTENNAS,
    MAX_PANEL,
    MAX_USERS,
    MOST_USER_ANTENNAS,
    check_count,
)
from jaxsum._propagation.channels import sample
from jaxsum._propagation.layouts import SCENARIOS
from jaxsum._propagation.seeds import Seed
from jaxsum._reading import limits
from jaxsum._reading.arrays import Stored, arranged
from jaxsum._reading.formats import as_damage, open_input
from jaxsum._reading.options import ReadOptions
from jaxsum._workflows.axes import as_texts
from jaxsum._workflows.deployment import Drop
from jaxsum._workflows.scenario_request import ScenarioRequest
from jaxsum._workflows.scenarios import ScenarioDrops
from jaxsum._workflows.sources import RandomCells

_AXES = ("drops", "draws", "users", "user-antennas", "antennas", "parts")
_FEWEST_DRAWS = 8


class Channels(NamedTuple):
    """Drops of users, each with some draws of its fading."""

    source: str
    values: np.ndarray
    """The complex channel matrices, `[drops, draws, K, N, M]`."""
    gains: np.ndarray | None
    """`[drops, K]`, each user's mean power gain an antenna, if that is known."""
    why_no_gains: str = ""


def read_channels(given: Any, axes: Any, dataset: str | None) -> Channels:
    """The channels of a file or an array, whose axes are in the order of `axes`."""
    try:
        source, array = _whole_array(given, dataset)
    except ValueError as error:
        in_parts = ", or real and imaginary parts with --dataset REAL,IMAG"
        raise ValueError(
            str(error).replace("--dataset NAME", f"--dataset NAME{in_parts}")
        ) from None
    found = f"{source}: it has shape {array.shape}"
    if axes is None and not isinstance(given, str | os.PathLike) and array.ndim in (3, 4):
        axes = ("drops", "draws", "users", "antennas")[-array.ndim :]  # The library's order.
    if axes is not None:
        axes = [name.replace("_", "-") for name in as_texts(axes)]
    values = arranged(source, array, axes, _AXES, ("users", "antennas"))
    if values.shape[-1] != (1 if values.dtype.kind == "c" else 2):
        raise ValueError(
            f"{found} and holds {array.dtype}, not complex channels in one piece or two. Call an "
            "axis of real and imaginary parts `parts`, or name two arrays as --dataset REAL,IMAG. "
            "For gains, use jaxsum sweep"
        )
    values = values[..., 0] if values.dtype.kind == "c" else values[..., 0] + 1j * values[..., 1]
    users, user_antennas, antennas = values.shape[-3:]
    if not values.size or users > MAX_USERS or not 2 <= antennas <= MAX_PANEL:
        raise ValueError(
            f"{found}, so --axes gives {users:,} users and {antennas:,} antennas. There must be "
            f"1 to {MAX_USERS:,} users, 2 to {MAX_PANEL:,} antennas, and a draw"
        )
    if user_antennas > MOST_USER_ANTENNAS:
        raise ValueError(
            f"{found}, so --axes gives each user {user_antennas:,} antennas, past the limit of "
            f"{MOST_USER_ANTENNAS}. Are user-antennas and antennas swapped?"
        )
    by_user = values.reshape(*values.shape[:3], -1)
    for draw, user, _ in np.argwhere(~np.isfinite(by_user.reshape(-1, *by_user.shape[2:])))[:1]:
        raise ValueError(
            f"{source}: the channel of user {user} in draw {draw} is not finite. "
            "Use zeros for an absent user"
        )
    return Channels(source, values, *_mean_gains(by_user))


def _whole_array(given: Any, dataset: str | None) -> tuple[str, np.ndarray]:
    if dataset is not None and dataset.count(",") == 1:
        (source, real), (_, imag) = (
            _whole_array(given, name.strip()) for name in dataset.split(",")
        )
        if real.shape != imag.shape or "c" in real.dtype.kind + imag.dtype.kind:
            raise ValueError(f"--dataset {dataset} must name two real arrays of one shape")
        return source.rpartition(", array")[0], real + 1j * imag
    with open_input(given, ReadOptions(dataset=dataset)) as (stored, _, _):
        if not isinstance(stored, Stored):
            raise ValueError(
                f"{stored.source}: it is a table. Save the channels as .npy, .npz or .mat"
            )
        with as_damage(stored.source):
            return stored.source, np.ma.filled(stored.whole(), 0)


def _mean_gains(values: np.ndarray) -> tuple[np.ndarray | None, str]:
    """The means over each drop's draws, or the reason that those are no mean gains."""
    if values.shape[1] < _FEWEST_DRAWS:
        return None, f"a drop has fewer than {_FEWEST_DRAWS} draws of the same users"
    power = np.square(abs(values), dtype=float).mean(-1)
    if _has_new_users(values[:8, :256], power[:8, :256]):
        return None, "the powers vary more than fading explains, so each draw holds new users"
    return power.sum(1) / np.maximum((power > 0).sum(1), 1), ""


def _has_new_users(values: np.ndarray, power: np.ndarray) -> bool:
    """Whether a typical user's power varies far more over the draws than its fading allows.

    Fading in m dimensions gives log ‖h‖² the variance ψ′(m), where 1 / m is the mean squared
    cosine between two of the user's own channels.
    """
    ratios = []
    for drop, user in np.ndindex(len(values), min(values.shape[2], 32)):
        own = power[drop, :, user]
        if (count := np.count_nonzero(own)) >= _FEWEST_DRAWS:
            unit = values[drop, own > 0, user] / np.sqrt(own[own > 0] * values.shape[3])[:, None]
            alike = (np.square(abs(unit @ unit.conj().T)).sum() - count) / (count * (count - 1))
            fading = alike + alike**2 / 2 + alike**3 / 6  # The series of ψ′(m) in 1 / m.
            ratios.append(np.log(own[own > 0]).var(ddof=1) / (fading + 0.1))
    return bool(ratios and np.median(ratios) > 2)


def drawn_channels(
    draws: int | None, users: int | None, antennas: int | None, seed: int
) -> Channels:
    """Rayleigh fading, each draw in a cell of its own like the paper's."""
    users = check_count("--users", 10 if users is None else users, 1, MAX_USERS)
    antennas = check_count("--antennas", 4 if antennas is None else antennas, 2, MAX_ANTENNAS)
    most = limits.LOADED_VALUES // (users * antennas)
    draws = check_count("--draws", min(1000, most) if draws is None else draws, 1, most)
    gains = RandomCells(0, draws, users, seed).load().gains
    parts = np.random.default_rng([seed, 1]).normal(size=(draws, users, antennas, 2))
    values = parts.view(complex)[..., 0] * np.sqrt(gains / 2)[..., None]
    return Channels("drawn channels", values[:, None, :, None], gains)


def scenario_channels(request: ScenarioRequest, draws: Any) -> tuple[Channels, float]:
    """Single cells of a 3GPP scenario, and the SNR of its usual power and bandwidth in dB."""
    source, panel = ScenarioDrops.of(request), request.panel
    assert panel is not None
    values = source.drops * source.users * request.user_antennas * panel.ports
    most = max(1, limits.LOADED_VALUES // values)
    draws = check_count("--draws", 128 if draws is None else draws, 1, most)
    drops = np.arange(source.drops)
    drawn, gains = source.deployment.run(Devices.in_use(), _one_cell, (draws,), (), drops)
    name = f"{source.name}, {panel} with {panel.ports} ports"
    return Channels(name, drawn, gains.astype(float)), SCENARIOS[request.scenario].snr_db


def _one_cell(own: Drop, _: tuple[()], draws: int) -> tuple[Array, Array]:
    layout, users, propagation = own.layout, own.drawn(), own.propagation
    gains, fading = propagation.gains(layout, users), Seed(*own.seed).split(own.place, 0)
    serving = propagation.paths(layout, users, fading).of_cells(gains.argmax(0))
    return sample(serving, propagation.radio(layout), jnp.arange(draws)), gains.max(0)
