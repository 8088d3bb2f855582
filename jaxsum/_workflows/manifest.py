"""A `Plan` as a folder's manifest stores it. That is a stored format: see docs/large-sweeps.md."""

import dataclasses
from typing import Any

from jaxsum._model.choices import MOST_SERVED_EXACTLY
from jaxsum._workflows.plan import Plan


def manifest_entries(plan: Plan) -> dict[str, Any]:
    """The plan's entries. What is not used goes unsaid, so that older folders still match."""
    stored = dataclasses.asdict(dataclasses.replace(plan, policies={}))
    del stored["exact_only_for_pairs"], stored["policies"]
    stored["overhead"] = plan.overhead or None
    for field in dataclasses.fields(plan):
        if field.default is None and stored[field.name] is None:
            del stored[field.name]
    if all(model.admit == "pairwise" for model in plan.models):
        del stored["admit"]
    for name in ("antennas", "max_users"):
        if len(stored[name]) == 1:  # One size is stored as a number, not a list.
            stored[name] = stored[name][0]
    return {"settings": stored, "exact_max_users": MOST_SERVED_EXACTLY}
