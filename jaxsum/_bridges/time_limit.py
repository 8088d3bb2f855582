"""Who ends an episode: Gymnasium's `TimeLimit` if it was asked to, and else the environment.

`gymnasium.make` tells an environment nothing of `max_episode_steps`. A plain limit in the registry
would cut a longer `slots` short, and one in the environment a longer `max_episode_steps`. So the
registry's limit is marked as not the caller's, and a last step of `make` settles the matter.
"""

import dataclasses
from typing import Any

import gymnasium
from gymnasium.envs.registration import EnvSpec, WrapperSpec

from jaxsum._bridges.episodes import USUAL_SLOTS
from jaxsum._model.choices import check_count

_SAVED_MARK = 1 << 62  # Specs that version 0.3 saved hold this for an `_OwnLength`.


class _OwnLength(int):
    """An episode's length that the environment keeps to by itself."""


def _is_given(limit: int | None) -> bool:
    return not (limit in (None, _SAVED_MARK) or isinstance(limit, _OwnLength))


def settle(env: Any) -> Any:
    """Lift the default of 1,000 slots if the caller of `gymnasium.make` set a limit of its own."""
    if isinstance(env, gymnasium.wrappers.TimeLimit) and not _is_given(env._max_episode_steps):
        return env.env
    # In the spec too, so that an environment that is made from it is the same.
    env.unwrapped._episodes.length = env.unwrapped.spec.kwargs.setdefault("slots", None)
    return env


def limited(settings: dict[str, Any], max_episode_steps: int | None) -> dict[str, Any]:
    """A vector's settings. Gymnasium wraps no vector, so it keeps the limit itself."""
    if not _is_given(max_episode_steps):
        return settings
    if max_episode_steps == -1:  # Gymnasium's "no limit".
        return {"slots": None} | settings
    limit = check_count("max_episode_steps", max_episode_steps, 1)
    return settings | {"slots": min(settings.get("slots") or limit, limit)}


class _ForMakeAlone(tuple[WrapperSpec, ...]):
    """`make_vec` refuses a spec that counts any wrapper, though `settle` adds none."""

    def __len__(self) -> int:
        return 0


class _Spec(EnvSpec):
    """The registry's spec, which a vector inherits with its own keywords."""

    @property
    def max_episode_steps(self) -> int | None:
        """The length that the keywords give an episode, unless another was set."""
        if _is_given(self._limit):
            return self._limit
        length = limited(self.kwargs, self.kwargs.get("max_episode_steps"))
        slots = length.get("slots", USUAL_SLOTS)
        return None if slots is None else _OwnLength(slots)

    @max_episode_steps.setter
    def max_episode_steps(self, limit: int | None) -> None:
        self._limit = limit

    def to_json(self) -> str:
        """An ordinary spec, whose episodes are as long."""
        fields = {x.name: getattr(self, x.name) for x in dataclasses.fields(self) if x.init}
        own = limited(self.kwargs, self._limit) if _is_given(self._limit) else None
        fields["kwargs"] = dict(own or self.kwargs | {"slots": self.max_episode_steps})
        fields["kwargs"].pop("max_episode_steps", None)
        fields["additional_wrappers"] = ()
        return EnvSpec(**fields).to_json()


def register(name: str, entry_point: str, vector_entry_point: str) -> None:
    """Register an environment that takes the length of its episodes as `slots`."""
    gymnasium.registry[name] = _Spec(
        name,
        entry_point,
        vector_entry_point=vector_entry_point,
        additional_wrappers=_ForMakeAlone([WrapperSpec("settle", f"{__name__}:settle", {})]),
    )
