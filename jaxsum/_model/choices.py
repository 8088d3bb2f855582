"""Schemes, beamformers and the model's other static choices. Loads no JAX."""

import contextlib
import difflib
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

PAPER_SCHEMES = ("rus", "mus", "cus")
EXACT_SCHEMES = (*PAPER_SCHEMES, "weighted")
PRIORITISED = ("sus", "greedy", "exhaustive")
"""The schemes that compare rates, and so take priorities. Their kernels get those as weights."""
SCHEMES = (*EXACT_SCHEMES, *PRIORITISED)
WITHOUT_THRESHOLD = ("greedy", "exhaustive")
ORDERED = "ordered"
"""Within the package: "weighted", with weights that stand in the same order as the gains."""
EXACT_BEAMFORMERS = ("mrt", "zf")
BEAMFORMERS = (*EXACT_BEAMFORMERS, "rzf")
ADMISSIONS = ("pairwise", "span")
DIRECTIONS = ("downlink", "uplink")
POWERS = ("equal", "waterfilling")
RECEIVERS = ("bound", "informed")
PROPORTIONAL_FAIR = "proportional-fair"
PRIORITIES = ("equal", PROPORTIONAL_FAIR)
METHODS = ("golden", "gradient")

MAX_ANTENNAS = 64
MAX_PANEL = 1024
"""The most antennas of an array that fills no more than `MAX_ANTENNAS` dimensions."""
MAX_USERS = 4096
MOST_SERVED_EXACTLY = 16
MOST_USERS_OF_A_GROUP = 256
MOST_LAYERS = 4
MOST_USER_ANTENNAS = 16
MOST_FAIRNESS = 8
TRAFFIC_SCHEMES = ("cus", "rus")
"""Those under which a user's rate depends only on its own SINR and on how many are active."""
MOST_ACTIVE = 32
"""The files in progress at which a cell turns new ones away, by default."""
MOST_BLOCKED = 0.01
"""The share of its files that a cell may turn away before it counts as overloaded."""
LEAST_RATE = 0.05
"""In bit/s/Hz. A place that gets less, even alone in a silent network, is not covered."""
MEAN_SNR_RANGE_DB = (-60.0, 100.0)

# The paper's cell: a gain is (distance / 1 km)^−4.
CELL_KM = (0.5, 1.5)
PATH_LOSS_EXPONENT = 4


class Model(NamedTuple):
    """The choices that select a compiled program."""

    scheme: str
    beamformer: str
    antennas: int
    """The dimensions that the channels fill, which kernels treat as independent antennas."""
    max_users: int = 2
    admit: str = "pairwise"
    power: str = "equal"
    array_gain: float = 1.0
    """The real antennas over those dimensions. Gains are multiplied by it before any kernel."""
    direction: str = "downlink"

    def in_dimensions(self, dimensions: int) -> "Model":
        """The model whose channels fill fewer dimensions at the same mean power."""
        served = min(self.max_users, dimensions)
        return self._replace(
            antennas=dimensions,
            max_users=served,
            admit=self.admit if served > 2 else "pairwise",
            array_gain=self.antennas / dimensions,
        )

    @property
    def serves_groups(self) -> bool:
        """Whether more than the paper's two users may be served."""
        return self.max_users > 2

    @property
    def has_weights(self) -> bool:
        """Whether users are ranked by weights of their own, so that no integral pools them."""
        return self.scheme in ("weighted", ORDERED)

    @property
    def is_exact(self) -> bool:
        """Whether quadrature gives this model's rate."""
        known = self.scheme in EXACT_SCHEMES and self.beamformer in EXACT_BEAMFORMERS
        return known and self.why_no_exact_group() is None

    def why_no_exact_group(self) -> str | None:
        """What keeps so many users served from having an exact rate, with the advice."""
        if self.max_users > MOST_SERVED_EXACTLY:
            return (
                f"max_users={self.max_users} is past the exact rates, which serve up to "
                f"{MOST_SERVED_EXACTLY}: lower it, or use simulate"
            )
        if not self.serves_groups or (self.beamformer, self.admit) == ("zf", "span"):
            return None
        return (
            f"max_users={self.max_users} has no exact rate with beamformer={self.beamformer!r} and "
            f"admit={self.admit!r}: the nearest exact model is beamformer='zf' with admit='span'. "
            "Use that, or use simulate"
        )


def check_name(argument: str, value: object, known: Sequence[str]) -> str:
    """Return `value` if it is one of the `known` names."""
    if isinstance(value, str) and value in known:
        return value
    close = difflib.get_close_matches(str(value).lower(), known, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise ValueError(f"unknown {argument} {value!r}: choose from {', '.join(known)}.{hint}")


def check_count(argument: str, value: object, low: int, high: int | None = None) -> int:
    """Return `value` as an int if it is a whole number from `low` to `high`."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool) and float(value) % 1 == 0:
        count = int(value) if isinstance(value, numbers.Integral) else int(float(value))
        if count >= low and (high is None or count <= high):
            return count
    span = f"of at least {low:,}" if high is None else f"from {low:,} to {high:,}"
    static = "" if isinstance(value, numbers.Real) else " (a Python int; static under jit)"
    raise ValueError(f"{argument} must be a whole number {span}{static}, got {value!r}")


def exact_model(keywords: Mapping[str, Any]) -> Model:
    """The model of a function that is evaluated by quadrature, from checked keywords."""
    for argument, value, exact, every in (
        ("scheme", keywords["scheme"], EXACT_SCHEMES, SCHEMES),
        ("beamformer", keywords["beamformer"], EXACT_BEAMFORMERS, BEAMFORMERS),
    ):
        if value not in exact and value in every:
            raise ValueError(
                f"{argument} {value!r} has no exact rate: use simulate, "
                f"or choose from {', '.join(exact)}"
            )
        check_name(argument, value, exact)
    model = fading_model(keywords)
    if reason := model.why_no_exact_group():
        raise ValueError(reason)
    return model


def check_group_size(users: int, model: Model, layers: int = 1) -> None:
    """Refuse, before any long work, a cell too large for the exact rate of a group."""
    if model.serves_groups and users > (most := MOST_USERS_OF_A_GROUP // layers):
        each = f" of {layers} layers" * (layers > 1)
        raise ValueError(
            f"exact rates with max_users={model.max_users} take up to {most} users{each}, "
            f"got {users:,}: use simulate"
        )


def fading_model(keywords: Mapping[str, Any]) -> Model:
    """The model of a function that draws the fading, or averages over it, from checked keywords."""
    antennas, dimensions = check_array(keywords["antennas"], keywords["dimensions"])
    return channel_model(keywords, antennas).in_dimensions(dimensions)


def check_array(antennas: object, dimensions: object) -> tuple[int, int]:
    """The numbers of antennas and of dimensions, which by default are all of them."""
    try:
        count = check_count(
            "antennas", antennas, 2, MAX_ANTENNAS if dimensions is None else MAX_PANEL
        )
    except ValueError as error:
        more = f". With dimensions, it may reach {MAX_PANEL:,}" * (dimensions is None)
        raise ValueError(f"{error}{more}") from None
    if dimensions is None:
        return count, count
    if getattr(dimensions, "shape", None) == ():  # Such as a rounded `effective_dimensions`.
        with contextlib.suppress(TypeError):
            dimensions = float(dimensions)  # type: ignore[arg-type]
    return count, check_count("dimensions", dimensions, 2, min(count, MAX_ANTENNAS))


def channel_model(keywords: Mapping[str, Any], antennas: int) -> Model:
    """The model for channel matrices of so many `antennas`, from checked keywords."""
    scheme = check_name("scheme", keywords["scheme"], SCHEMES)
    beamformer = check_name("beamformer", keywords["beamformer"], BEAMFORMERS)
    _check_weights_go_with(scheme, keywords["weights"])
    admit, power = keywords["admit"], keywords.get("power", "equal")
    max_users = check_count("max_users", keywords["max_users"], 1)
    if max_users > antennas:
        raise ValueError(
            f"max_users={max_users} exceeds antennas={antennas}: "
            "each user served needs an antenna, so lower max_users"
        )
    if check_name("admit", admit, ADMISSIONS) == "span" and scheme not in EXACT_SCHEMES:
        raise ValueError(
            f"admit='span' is a test of the ranked schemes, and {scheme!r} chooses in its own way: "
            f"drop admit, or choose from {', '.join(EXACT_SCHEMES)}"
        )
    if check_name("power", power, POWERS) != "equal" and beamformer != "zf":
        raise ValueError(
            f"power='waterfilling' needs beams that do not interfere, got {beamformer!r}: use 'zf'"
        )
    # The span of one user is that user, so both tests then share a program.
    admit = admit if max_users > 2 else "pairwise"
    direction = check_name("direction", keywords.get("direction", "downlink"), DIRECTIONS)
    if direction == "uplink":
        refuse_in_the_uplink({"beamformer": beamformer != "zf", "power": power != "equal"})
    return Model(scheme, beamformer, antennas, max_users, admit, power, direction=direction)


def refuse_in_the_uplink(is_given: Mapping[str, bool]) -> None:
    """Raise for the first of these keywords, or flags, that has a value for the downlink alone."""
    reasons = {
        "beamformer": "a receiver that does not null the others hears each at its own gain, which "
        "no downlink rate describes. Choose zf",
        "power": "handsets cannot share power. Drop it",
        "csi_error": "a user there suffers the errors of all who send, and not its own. Drop it",
        "layer": "a handset sends one layer, on one antenna. Drop it, or fit the model for one",
    }
    for name in filter(is_given.__getitem__, is_given):
        plain = name.removeprefix("--").replace("-", "_")
        reason = next(text for start, text in reasons.items() if plain.startswith(start))
        raise ValueError(f"this {name} does not hold in the uplink: {reason}")


def _check_weights_go_with(scheme: str, weights: object) -> None:
    if scheme == "weighted" and weights is None:
        raise ValueError("scheme 'weighted' needs weights: pass one weight a user")
    if scheme != "weighted" and weights is not None:
        mend = "pass them as priorities" if scheme in PRIORITISED else "drop them"
        raise ValueError(f"scheme {scheme!r} takes no weights: {mend}, or use scheme='weighted'")
