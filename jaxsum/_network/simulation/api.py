"""The public `cellular.simulate`: its checks, and the choice among `programs.py`."""

from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsum._backend.keywords import declared, lists_keywords
from jaxsum._backend.tiling import tiled_for, tiling_for, tiling_in_force
from jaxsum._model.checks import check_argument, check_key, concrete
from jaxsum._model.choices import (
    DIRECTIONS,
    MOST_ACTIVE,
    PRIORITIES,
    PROPORTIONAL_FAIR,
    SCHEMES,
    WITHOUT_THRESHOLD,
    channel_model,
    check_array,
    check_count,
    check_name,
)
from jaxsum._model.keywords import (
    CellKeywords,
    DirectedKeywords,
    Numbers,
    as_csi_error,
    check_uplink,
)
from jaxsum._model.layers import as_layer_gains
from jaxsum._model.links import as_table
from jaxsum._network.arguments import (
    along,
    as_control,
    as_transmitters,
    as_weights_by_user,
    room_for,
)
from jaxsum._network.attachment import padded_size
from jaxsum._network.fit import check_layers
from jaxsum._network.links import Propagation, as_propagation
from jaxsum._network.simulation import downlink, files, programs
from jaxsum._network.simulation.cells import (
    BATCHES,
    USUAL_MEMORY,
    Cells,
    Simulator,
    by_name,
)
from jaxsum._network.uplink.control import PowerControl
from jaxsum._propagation.antennas import Panel, check_panel
from jaxsum._propagation.large_scale import check_drop
from jaxsum._propagation.layouts import Layout, Users, as_data
from jaxsum._simulation.policy import Policy, Scheduler, as_scheduler

USUAL_FILE_SIZE = 200.0
_OF_ANY_POLICY = ("link", "csi_error")


@lists_keywords
def simulate(
    key: Array,
    layout: Layout,
    users: Users,
    panel: Panel,
    policy: Policy | str,
    snr_db: Numbers | None = None,
    *,
    control: PowerControl | None = None,
    slots: int | None = None,
    offered: Numbers | None = None,
    file_size: Numbers | None = None,
    most_active: int | None = None,
    priorities: Numbers | str = "equal",
    memory: float | None = None,
    alpha: Numbers | None = None,
    weights: Numbers | None = None,
    user_antennas: int = 1,
    layers: int | None = None,
    load: Numbers = 1.0,
    bias_db: Numbers = 0.0,
    users_per_cell: int | None = None,
    carrier_ghz: float = 3.5,
    walls: str = "mixed",
    **keywords: Unpack[DirectedKeywords],
) -> Any:
    """One drop on 3GPP's channels, under any scheduler. It uses no exact rate.

    In each slot, every cell's policy sees its users' layers over their mean noise and interference.
    Each handset then receives by MMSE, against every other beam of every cell. In the uplink a
    policy only chooses who sends, and each cell receives by MMSE against all who do.

    It gives `SimulatedRates` where all users always have data, and with `offered`,
    `SimulatedTraffic`.

    Args:
        key: One JAX random key, for the fading. The slots are independent.
        layout, users, panel, user_antennas, carrier_ghz, walls: As for `links`.
        policy: A function from one cell's channels and priorities to its beams: see
            `jaxsum.policies`. As under `jit`, it is traced once, so it must not read a value that
            changes. Or the name of a scheme of `schedule`.
        snr_db, bias_db, users_per_cell: As for `downlink`.
        direction, control: The "uplink" has no `snr_db`, and takes the `control` of `uplink`, or
            its default. Its users always have data, and have one antenna.
        slots: At least 16. By default 256, or 8,192 with `offered`. Memory does not grow with it.
        offered, most_active: As for `traffic`. Each file in progress is a user to the policy.
        file_size: In bit/s/Hz times slots. The default of 200 is 0.5 MB in 20 MHz, at 1 ms a slot.
        priorities: "equal", "proportional-fair", or `[U]`. The ranked schemes have their own.
        memory: For proportional fairness, the slots over which a throughput is a mean: 100.
            A file's is the mean since it arrived.
        alpha, weights, keywords: With a scheme's name, as for `downlink`: pass the result of
            `fitted_model`. A function takes only `link` and `csi_error`.
        layers: The most layers of one user. By default 2, or 1 with one antenna.
        load: One for all or `[C]`, the share of the slots in which a cell's neighbours hear it.

    Example:
        >>> import jax
        >>> from jaxsum import cellular, policies, tr38901
        >>> key, site = jax.random.key(0), tr38901.hex_layout(rings=0)
        >>> users, panel = tr38901.drop(key, site, 12), tr38901.Panel(4, 2, 2, 4)
        >>> found = jax.eval_shape(
        ...     lambda: cellular.simulate(key, site, users, panel, policies.greedy(), 130))
        >>> found.rate.shape, found.cell_rate.shape
        ((12,), (3,))
    """
    check_key(key)
    is_uplink = check_name("direction", keywords["direction"], DIRECTIONS) == "uplink"
    if is_uplink:
        _check_uplink(snr_db, offered, load, user_antennas, keywords["csi_error"])
    elif control is not None:
        raise ValueError("control is the handsets': pass direction='uplink' too")
    check_drop(layout, users)
    propagation = as_propagation(layout, carrier_ghz, 1, check_panel(panel), user_antennas, walls)
    count, people = len(layout.site), len(users.height_m)
    downlink.check_size("cellular.simulate", people, count)
    slots = check_count(
        "slots", (256 if offered is None else 8192) if slots is None else slots, BATCHES, 1 << 26
    )
    layer_gains = _layer_gains(keywords["layer_gains"], layers, propagation)
    alpha, weights = _of_one_drop(
        alpha=along("alpha", alpha, count), weights=as_weights_by_user(weights, people)
    )
    link = None if keywords["link"] is None else as_table(keywords["link"])
    scheduler, own = _scheduler(policy, panel, alpha, weights, link, keywords)
    rule, weights = _priorities(priorities, own, weights, people)
    if memory is not None and (rule != PROPORTIONAL_FAIR or offered is not None):
        raise ValueError(f"memory has no effect but on full buffers under {PROPORTIONAL_FAIR!r}")
    traffic = _traffic(offered, file_size, most_active, load, people)
    check_argument("memory", memory := USUAL_MEMORY if memory is None else memory)
    settings = as_transmitters(0.0 if is_uplink else snr_db, load, bias_db, count)
    error = along("csi_error", as_csi_error(keywords["csi_error"]), people, "users")
    _of_one_drop(**settings._asdict(), csi_error=error, priorities=weights)

    layout = as_data(layout)
    if is_uplink:
        control = as_control(PowerControl() if control is None else control, count, people)
        _of_one_drop(**control._asdict())
        attachment, settings, links, control = programs.attached_in_the_uplink(
            layout, users, settings, propagation, control
        )
    else:
        attachment, settings = programs.attached(layout, users, settings, propagation)
    crowd = concrete(jnp.bincount(attachment.cell, length=count).max())
    room = room_for(users_per_cell, crowd, people, count)
    if users_per_cell is None and crowd is not None:  # A policy's cost grows fast with its rows.
        room = min(padded_size(max(int(crowd), 1)), people)
    cells = Cells(attachment, scheduler, weights, settings.load, layer_gains, error, link)
    dimensions = check_array(panel.ports, keywords["dimensions"] or min(panel.ports, 64))[1]
    draws = downlink.blocks_of(slots, people)[1]
    simulator = Simulator(
        propagation.radio(layout), rule, len(layer_gains), dimensions, draws, room
    )
    drop = key, layout, users, settings.snr_db
    # The loops around the kernels have forms for each platform too.
    with tiled_for(tiling_in_force() or tiling_for(jax.default_backend())):
        if is_uplink:
            found, spent = programs.in_the_uplink(
                key, links, control, cells, memory, simulator, slots
            )
        elif traffic is None:
            found, spent = programs.full_buffers(
                *drop, cells, memory, simulator, propagation, slots
            )
        else:
            files.check_pool("cellular.simulate", count * people, simulator)
            static = simulator._replace(draws=files.POOL), propagation, traffic[2]
            found, spent = programs.with_files(
                *drop, cells, (*traffic[:2], -(-slots // BATCHES)), *static
            )
    scheduler.check(spent)
    return found


def _check_uplink(snr_db: Any, offered: Any, load: Any, user_antennas: int, error: Any) -> None:
    if snr_db is not None:
        raise ValueError("the uplink has no snr_db: drop it, or pass control=PowerControl(...)")
    is_given = {"offered": offered is not None, "user_antennas": user_antennas != 1}
    is_given["load"] = not (isinstance(load, int | float) and load == 1)
    for name in filter(is_given.get, is_given):
        raise ValueError(f"uplink users always have data, and send on one antenna: drop {name}")
    check_uplink(as_csi_error(error), layers=1)


def _traffic(offered: Any, size: Any, most_active: Any, load: Any, users: int) -> Any:
    """The checked traffic, the size of its files and the most in progress, or None."""
    if offered is None:
        if size is not None or most_active is not None:
            raise ValueError("file_size and most_active have no effect without offered: pass it")
        return None
    if not (isinstance(load, int | float) and load == 1):
        raise ValueError("with offered, the loads follow from the traffic: drop load")
    size = along("file_size", USUAL_FILE_SIZE if size is None else size, 1, "kinds of file")
    most = check_count("most_active", MOST_ACTIVE if most_active is None else most_active, 1, 256)
    return *_of_one_drop(offered=along("offered", offered, users, "users"), file_size=size), most


def _of_one_drop(**given: Any) -> tuple[Any, ...]:
    for name, values in given.items():
        if np.ndim(values) > 1:
            raise ValueError(f"{name} {np.shape(values)} is for several drops: use jax.lax.map")
    return tuple(given.values())


def _layer_gains(given: Any, layers: int | None, propagation: Propagation) -> Any:
    """`[L]`. Without any given, all layers count alike."""
    assert propagation.panel is not None
    if (gains := as_layer_gains(given)) is not None and layers not in (None, len(gains)):
        raise ValueError(f"layers={layers}, but layer_gains has {len(gains)}: drop one")
    wanted = layers if gains is None else len(gains)
    count = check_layers("layers", wanted, propagation.panel, propagation.user_antennas)
    return np.ones(count, np.float32) if gains is None else gains


def _scheduler(
    policy: Any, panel: Panel, alpha: Any, weights: Any, link: Any, keywords: Any
) -> tuple[Scheduler, str | None]:
    """A function or a scheme's name as a scheduler, and the priorities if it brings its own."""
    if not isinstance(policy, str):
        given = {"alpha": alpha is not None, "weights": weights is not None} | {
            name: keywords[name] is not None
            if own.default is None
            else keywords[name] != own.default
            for name, (_, own) in declared(CellKeywords).items()
            if name not in _OF_ANY_POLICY
        }
        for name in filter(given.get, given):
            raise ValueError(f"a policy chooses its users and beams itself: drop {name}")
        return as_scheduler(policy), None
    if keywords["antennas"] not in (2, panel.ports):
        raise ValueError(f"antennas={keywords['antennas']}, but the panel has {panel.ports} ports")
    if (alpha is None) != (check_name("scheme", policy, SCHEMES) in WITHOUT_THRESHOLD):
        mend = "needs a threshold: pass" if alpha is None else "has no threshold: drop"
        raise ValueError(f"scheme {policy!r} {mend} alpha")
    model = channel_model({**keywords, "scheme": policy, "weights": weights}, panel.ports)
    return by_name(model, 0.0 if alpha is None else alpha, link)


def _priorities(given: Any, own: str | None, weights: Any, users: int) -> tuple[str, Any]:
    """The rule of the priorities, and each user's fixed factor."""
    is_rule = isinstance(given, str)
    rule = check_name("priorities", given, PRIORITIES) if is_rule else "equal"
    if own is None:
        return rule, 1.0 if is_rule else along("priorities", given, users, "users")
    if not is_rule or rule != "equal":
        raise ValueError(
            "a ranked scheme has its own priorities: drop them, or pass policies.threshold(alpha)"
        )
    return own, 1.0 if weights is None else weights
