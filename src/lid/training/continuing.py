"""A network whose run is made longer goes on from what its folder's last run trained.

Only the same folder counts. Otherwise a sweep over ``steps`` would depend on the order of its jobs.
"""

import json
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from lid.core.chain import Node
from lid.core.stage import Network
from lid.pipeline.cache.entries import Cache
from lid.support.digest import digest
from lid.training.resuming import saved_progress

_LENGTH = ("epochs", "steps", "usual_steps", "passes", "patience")


@dataclass(frozen=True)
class Lineage:
    """The ``key`` under which a stage is cached, and that of the ``shorter`` run from which it goes on."""

    key: str
    shorter: str | None = None

    @classmethod
    def of(cls, node: Node, key: str, data_key: str, clips: int, folder: Path, cache: Cache) -> "Lineage":
        """``key`` is that of a fit from scratch, and ``data_key`` covers all of it but the node."""
        if not isinstance(node.stage, Network) or "recipe" not in node.settings:
            return cls(key)
        recipe = node.stage.recipe
        epochs, steps = recipe.length(clips)
        length = epochs * (steps or math.ceil(clips / recipe.batch_size))
        settings = node.settings | {"recipe": node.settings["recipe"] | dict.fromkeys(_LENGTH)}
        family = digest(
            "lineage", node.kind, node.stage.version, settings, node.upstream, data_key, str(folder.resolve())
        )
        last = cache.recalled(family)
        if last and last["from_scratch"] == key:
            return cls(last["key"], last["shorter"])
        goes_on = last and last["length"] < length and not cache.holds(cache.path("stages", key))
        own = (
            cls(digest(key, last["key"]), last["key"])
            if goes_on and _trained(cache, last["key"])
            else cls(key)
        )
        cache.note(family, {"from_scratch": key, "length": length, "key": own.key, "shorter": own.shorter})
        return own

    def trained(self, cache: Cache) -> dict[str, Any] | None:
        """The ``history``, ``weights`` and ``best`` weights of the shorter run, if it is still there."""
        return _trained(cache, self.shorter) if self.shorter else None


def _trained(cache: Cache, key: str) -> dict[str, Any] | None:
    entry = cache.path("stages", key)
    if cache.holds(entry):
        weights = torch.load(entry / "weights.pt", map_location="cpu", weights_only=True)
        history = json.loads((entry / "facts.json").read_text())["history"]
        found: dict[str, Any] | None = {"history": history, "weights": weights, "best": weights}
    else:
        found = saved_progress(entry.with_suffix(".resume") / "last.ckpt")
    return found if found and found["history"] and "steps" in found["history"][-1] else None
