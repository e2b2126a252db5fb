"""A bare Whisper as a model: its own detection, with the ready models' speech detector and word check."""

from pathlib import Path

import torch

from lid.core.chain import AUDIO, LISTENS_UNTIL_SURE, UNCALIBRATED, WORDS, Chain
from lid.ready.files import model_path
from lid.ready.word_check import WordCheck
from lid.stages.whisper.model import SAMPLE_RATE
from lid.stages.whisper.weights import WhisperConfig
from lid.support import hub
from lid.support.errors import LidError

_READY_BY_WIDTH = {768: "default", 512: "fast"}
_ENGLISH_VOCABULARY = 51_864
_CHOICES = (
    "Name a model.ckpt, default, fast, large, or a multilingual Whisper such as openai/whisper-large-v3."
)


def bare_whisper(model: str) -> Chain:
    """``model`` is a name on the hub, or a folder."""
    if (Path(model).expanduser() / "model.ckpt").is_file():
        raise LidError(f"{model} is a run's folder. Name its checkpoint: {Path(model) / 'model.ckpt'}")
    config = hub.model_config(model)
    if "model_type" not in config:
        raise LidError(hub.wrong_format(model, config))
    if config["model_type"] != "whisper":
        raise LidError(f"{model} is a {config['model_type']} model. {_CHOICES}")
    # Its vocabulary gives an English model away before its weights are fetched.
    if (
        config.get("vocab_size") == _ENGLISH_VOCABULARY
        or len(WhisperConfig(hub.model_folder(model)).language_tokens) < 2
    ):
        raise LidError(
            f"{model} is a Whisper for English alone, or lacks the generation_config.json "
            f"that lists its languages. {_CHOICES}"
        )
    chain = Chain(SAMPLE_RATE, (), about={"name": model, LISTENS_UNTIL_SURE: True, UNCALIBRATED: True})
    settings = hub.pinned(model, None) | {"frames": False}
    chain.add("speech", chain.build("speech", "silero_detector", {}, [AUDIO]))
    chain.add("features", chain.build("features", "whisper", settings, [AUDIO, "speech"]))
    chain.add("own", chain.build("own", "whisper_detection", {}, ["features.logits"], ["features"]))
    chain.roles = {"speech": "speech", "scores": "own", "embeddings": "features.state"}
    _add_word_check(chain, WhisperConfig(hub.model_folder(model)).width)
    return chain


def _add_word_check(chain: Chain, width: int) -> None:
    """With what a ready model has learned of the transcripts, if its Whisper is of the same size."""
    reader = chain.build("transcripts", "transcripts", {}, [AUDIO, "speech", "own"], ["features", "own"])
    check = chain.build(
        WORDS,
        "word_check",
        {"unknown_by": "fit", "doubtful_share": 0.8},
        ["own", chain.add("transcripts", reader)],
        ["own"],
    )
    assert isinstance(check.stage, WordCheck)
    if width in _READY_BY_WIDTH:
        ready = torch.load(model_path(_READY_BY_WIDTH[width]), weights_only=True)
        (state,) = (stage["weights"] for stage in ready["stages"] if stage["stage"] == check.kind)
        check.stage.learn_from(ready["languages"], state | {"unknown_weights": check.stage.unknown_weights})
    chain.roles[WORDS] = chain.add(WORDS, check)
