"""A caller's own policies among a workflow's schedulers: functions, or `module:function`."""

import dataclasses
import pkgutil
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxsum._model.choices import check_name
from jaxsum._runner.folder import another_sweep, stored_entry
from jaxsum._workflows.plan import Plan

if TYPE_CHECKING:
    from jaxsum._simulation.policy import Scheduler

_PROBES, _PROBE_USERS = 32, 8


def parse_schedulers(
    flag: str, given: Any, known: Sequence[str]
) -> tuple[tuple[str, ...], dict[str, "Scheduler"]]:
    """The distinct names in order, and the policies among them by name.

    `given` is a name, a function, several of either, or a mapping that names the functions.
    """
    names: list[str] = []
    policies: dict[str, Scheduler] = {}
    for label, item in _labelled(given):
        if isinstance(item, str) and ":" not in item:
            if label not in (None, item):
                raise ValueError(f"{flag} cannot rename {item!r} to {label!r}: use its own name")
            names.append(check_name(flag, item.strip().lower(), known))
            continue
        from jaxsum._simulation.policy import OwnPolicy, as_scheduler  # `--help` needs no JAX.

        if isinstance(item, str):
            label, item = label or item.strip(), _loaded(flag, item.strip())
        policy = as_scheduler(item, anew=True)
        name = str(label or policy.name)
        name += "-policy" * (name in known and label is None)
        if name in policies or name in known:
            raise ValueError(
                f"{flag} has two schedulers called {name!r}: name them, as in {{'mine': function}}"
            )
        policies[name] = (
            OwnPolicy(policy.function, name) if isinstance(policy, OwnPolicy) else policy
        )
        names.append(name)
    return tuple(dict.fromkeys(names)), policies


def _labelled(given: Any) -> list[tuple[Any, Any]]:
    """Each scheduler, after the name that the caller gave it, if any."""
    if isinstance(given, Mapping):
        return list(given.items())
    if isinstance(given, str):
        return [(None, item) for item in given.split(",")]
    if callable(given) or not isinstance(given, Iterable):
        return [(None, given)]
    return [pair for item in given for pair in _labelled(item)] or [(None, "")]


def _loaded(flag: str, text: str) -> Any:
    module, _, name = text.partition(":")
    if module.endswith(".py") or not all(x.isidentifier() for x in f"{module}.{name}".split(".")):
        raise ValueError(
            f"{flag} cannot read {text!r}: a policy is module:function, such as mine:policy for "
            "the function policy in mine.py"
        )
    try:
        return pkgutil.resolve_name(text)
    except (ImportError, AttributeError, SyntaxError) as error:
        raise ValueError(f"{flag} cannot load {text}: {error}") from error


def with_behaviours(plan: Plan, folder: Path | None) -> Plan:
    """The plan, with the rates by which a folder knows each of its policies again."""
    stored, found = (stored_entry(folder, "settings") or {}).get("behaviours") or {}, {}
    for name, policy in plan.policies.items():
        found[name] = _behaviour(policy, plan.antennas[0])
        if name in stored and np.allclose(found[name], stored[name], 1e-3, 1e-3):
            found[name] = stored[name]  # Another machine rounds differently.
        elif name in stored:
            raise another_sweep(folder, f"its policy {name} gave other rates")
    return dataclasses.replace(plan, behaviours=found or None)


def _behaviour(policy: "Scheduler", antennas: int) -> list[float]:
    """A policy's mean rates on fixed channels. Raises if it breaks the rules there."""
    from jaxsum._backend.devices import pinned_settings
    from jaxsum._simulation.policy import policy_rates

    # This generator's stream is frozen, and a folder stores what follows from it.
    random = np.random.RandomState(0)
    fading = random.normal(size=(_PROBES, _PROBE_USERS, antennas, 2)).view(complex)[..., 0]
    channels = fading * np.geomspace(8, 0.5, _PROBE_USERS)[:, None] / np.sqrt(antennas)
    priorities = random.uniform(0.5, 2, (_PROBES, _PROBE_USERS))
    channels[0], channels[1, -1] = 0, 0  # Networks have empty cells, and pad the others.
    with pinned_settings("float32"):
        rates, spent = policy_rates(policy, channels.astype("c8"), priorities.astype("f4"))
    policy.check(spent)
    means: list[float] = np.asarray(rates, float).mean(0).round(5).tolist()
    return means
