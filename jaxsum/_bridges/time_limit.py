"""Who ends an episode: Gymnasium's `TimeLimit` if it was asked to, and else the environment.

`gymnasium.make` tells an environment nothing of `max_episode_steps`. A limit of 1,000 in the
registry would cut a longer `slots` short, and one in the environment a longer `max_episode_steps`.
So the registry holds a mark for "not given", and a last step of `make` settles the matter.
"""

from typing import Any

import gymnasium
from gymnasium.envs.registration import WrapperSpec

from jaxsum._model.choices import check_count

NOT_GIVEN = 1 << 62


def settle(env: Any) -> Any:
    """Lift the default of 1,000 slots if the caller of `gymnasium.make` set a limit of its own."""
    if isinstance(env, gymnasium.wrappers.TimeLimit) and env._max_episode_steps == NOT_GIVEN:
        return env.env
    # In the spec too, so that an environment that is made from it is the same.
    env.unwrapped._episodes.length = env.unwrapped.spec.kwargs.setdefault("slots", None)
    return env


class _ForMakeAlone(tuple[WrapperSpec, ...]):
    """`make_vec` refuses a spec that counts any wrapper, though `settle` adds none."""

    def __len__(self) -> int:
        return 0


LAST_STEPS = _ForMakeAlone([WrapperSpec("settle", f"{__name__}:settle", {})])


def limited(settings: dict[str, Any], max_episode_steps: int | None) -> dict[str, Any]:
    """A vector's settings. Gymnasium wraps no vector, so it keeps the limit itself."""
    if max_episode_steps in (None, NOT_GIVEN):
        return settings
    if max_episode_steps == -1:  # Gymnasium's "no limit".
        return {"slots": None} | settings
    limit = check_count("max_episode_steps", max_episode_steps, 1)
    return settings | {"slots": min(settings.get("slots") or limit, limit)}
