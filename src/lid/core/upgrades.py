"""What a released checkpoint means by all that it does not store. Loading fills it in.

A new setting gets a line here, with the value that does what was done before it. Its default is then free.
"""

from collections.abc import Mapping
from typing import Any

Settings = dict[str, Any]

_FRAME_NETWORK = {"norm": "layer", "hop_seconds": None}
_UNSTORED_SETTINGS: dict[str, Settings] = {
    "blstm": {"norm": "layer"},
    "dnn_attention": _FRAME_NETWORK,
    "ecapa": {"hop_seconds": None, "dense": None},
    "hgru": _FRAME_NETWORK | {"readout": "last", "frame_layers": 0},
    "lstm": _FRAME_NETWORK | {"frame_layers": 0},
    "probe_search": {"supervector": False},
    "ready_head": {"population_weight": 0.0},
    "silero_detector": {"second_chance": False},
    "speech_gate": {"max_seconds": None},
    "supervector": {"scaling": "map"},
    "transcripts": {"min_seconds": 0.0},
    "unknown_language": {"neighbours": 1, "sure_cosine": None, "doubt": "likeliest"},
    "whisper": {"padding": "none"},
    "whisper_detection": {"neighbours": 1},
    "word_check": {"unknown_by": "fit"},
    "xvector": _FRAME_NETWORK,
}
# Of any stage's recipe. Only training reads one, so none of these is filled in.
_UNSTORED_RECIPE: Settings = {
    "steps": None,
    "usual_steps": None,
    "passes": [1, 1000],
    "choose_by": "loss",
    "muon": False,
    "joined": None,
    "recentre": False,
    **dict.fromkeys(("warp", "tempo", "noise_floor", "band_mask", "time_mask"), 0.0),
}
# These were in their stage's fingerprint at any value.
_ALWAYS_TELLING = {"whisper": "padding", "ecapa": "time_mask", "finetune": "time_mask"}
_SECOND_VERSIONS = ("silero_detector", "relevance", "weighted_ivector", "xvector_blstm")


def upgraded(stored: Mapping[str, Any], is_built_in: bool) -> dict[str, Any]:
    """A checkpoint's record of a stage, as today's would be. A plug-in's version stays unknown."""
    kind = stored["stage"]
    version = {"version": "2" if kind in _SECOND_VERSIONS else "1"} if is_built_in else {}
    return version | dict(stored) | {"settings": _UNSTORED_SETTINGS.get(kind, {}) | stored["settings"]}


def telling(kind: str, settings: Settings) -> Settings:
    """The settings that make a stage's fingerprint, which labelling folders and caches hold.

    Those at their value from before they existed are left out, so that a stored model keeps its own.
    """

    def without(given: Settings, unstored: Settings) -> Settings:
        always = _ALWAYS_TELLING.get(kind)
        return {
            name: value for name, value in given.items() if name == always or unstored.get(name, ...) != value
        }

    kept = without(settings, _UNSTORED_SETTINGS.get(kind, {}))
    if isinstance(recipe := kept.get("recipe"), dict):
        kept["recipe"] = without(recipe, _UNSTORED_RECIPE)
    return kept
