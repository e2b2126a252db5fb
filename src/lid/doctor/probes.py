"""Every built-in stage at a small size, with what it reads. A test holds this list to the registry."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from lid.core.chain import AUDIO
from lid.core.registry import STAGES
from lid.doctor.random_models import write_posteriors, write_wav2vec2, write_whisper


@dataclass(frozen=True)
class Probe:
    """A stage to try. Its output goes by the name of its ``kind``.

    Attributes:
        targets: Further inputs, for fitting alone.
        trained: Its gradients or EM statistics are compared with the CPU's too, so it may draw nothing.
        write: Fills a folder with what the stage reads, and gives the settings that name it.
        extra: A package without which the stage is left out.
    """

    kind: str
    inputs: Sequence[str]
    settings: dict[str, Any] = field(default_factory=dict)
    uses: Sequence[str] = ()
    targets: Sequence[str] = ()
    trained: bool = False
    write: Callable[[Path], dict[str, Any]] | None = None
    extra: str | None = None

    @property
    def family(self) -> str:
        """Its package."""
        return STAGES[self.kind].split(".")[-3]


_SPEECH = "energy_detector"
_FRAMES = "speech_frames"
_ALIGNED = [_FRAMES, "ubm"]
_PHONES = "posterior_archive"
_HEAD_INPUTS = [_SPEECH, "whisper.logits", "whisper.state"]
_BATCH_NORM = {"norm": "batch", "hop_seconds": 0.02}
_FRAME_LAYER = _BATCH_NORM | {"frame_layers": 1}
_RECIPE = {
    "muon": True,
    "warp": 0.1,
    "tempo": 0.1,
    "noise_floor": 0.5,
    "band_mask": 0.1,
    "time_mask": 0.1,
    "recentre": True,
    "jitter": 0.1,
}
_SUBSPACE = {"passes": 1, "iterations": 2}

PROBES = (
    Probe("cepstra", [AUDIO]),
    Probe("log_mel", [AUDIO]),
    Probe("rasta_plp", [AUDIO]),
    Probe("fdlp", [AUDIO], {"window_seconds": 1, "bands": 24, "order": 8, "cepstra": 8}),
    Probe("resample", [AUDIO], {"sample_rate": 8000}, extra="torchaudio"),
    Probe(_SPEECH, [AUDIO]),
    Probe("sohn_detector", [AUDIO]),
    Probe("silero_detector", [AUDIO], {"second_chance": True}),
    Probe("confirmed_speech", [_SPEECH, "sohn_detector"]),
    Probe("neural_detector", ["log_mel"], targets=[_SPEECH]),
    Probe(_FRAMES, ["cepstra", _SPEECH], {"normalise": ["sliding", "utterance"]}),
    Probe("projection", [_FRAMES], {"dim": 8}),
    Probe(
        "whisper", [AUDIO], {"layers": [-2], "statistics": True, "padding": "summary"}, write=write_whisper
    ),
    Probe("whisper_languages", ["whisper.logits"], uses=["whisper"]),
    Probe("whisper_detection", ["whisper.logits"], uses=["whisper"]),
    Probe("whisper_with_head", _HEAD_INPUTS, uses=["whisper"]),
    Probe("ready_head", _HEAD_INPUTS, uses=["whisper"]),
    Probe(
        "unknown_language",
        ["ready_head", *_HEAD_INPUTS],
        {"neighbours": 2},
        uses=["ready_head"],
    ),
    Probe(
        "taught_language",
        ["unknown_language", "unknown_language.point"],
        {"language": "qu"},
        uses=["unknown_language"],
    ),
    Probe(
        "transcripts",
        [AUDIO, "unknown_language"],
        {"sure": 1, "tokens": 3, "min_seconds": 0},
        uses=["whisper", "unknown_language"],
    ),
    Probe("word_check", ["unknown_language", "transcripts"], uses=["unknown_language"]),
    Probe("second_opinion", [AUDIO, "word_check"], {"sure": 1}, uses=["whisper", "unknown_language"]),
    Probe(
        "two_opinions",
        ["word_check", "second_opinion"],
        uses=["whisper", "unknown_language"],
        targets=["whisper.logits"],
    ),
    Probe("hub_encoder", [AUDIO], write=write_wav2vec2, extra="transformers"),
    Probe(
        "finetune",
        ["whisper", _SPEECH],
        {"recipe": {"time_mask": 0.1, "crop_seconds": (1, 2)}},
        uses=["whisper"],
    ),
    Probe("ecapa", [_FRAMES], {"channels": 32, "groups": 4, "joined": 64, "feature_mask": 0.1}),
    Probe("ubm", [_FRAMES], {"components": 8, "passes": 1}, trained=True),
    Probe("ivector", _ALIGNED, {"rank": 4, "passes": 1}, trained=True),
    Probe("segment_ivectors", _ALIGNED, uses=["ivector"]),
    Probe("supervector", _ALIGNED),
    Probe("occupancy", ["ubm"]),
    Probe("multinomial_ivector", ["occupancy"], {"rank": 2, **_SUBSPACE}),
    Probe("joint_ivector", _ALIGNED, _SUBSPACE, uses=["ivector"]),
    # Where rounding flips a ReLU, batch normalisation over so few clips can change the whole gradient.
    Probe("xvector", [_FRAMES], {"norm": "layer", "hop_seconds": 0.02, "dropout": 0}, trained=True),
    Probe("segment_xvectors", [_FRAMES], uses=["xvector"]),
    Probe("blstm", ["segment_xvectors"], {"dropout": 0}, trained=True),
    Probe("xvector_blstm", [_FRAMES], uses=["xvector", "segment_xvectors", "blstm"]),
    Probe("lstm", [_FRAMES], _FRAME_LAYER),
    Probe("hgru", [_FRAMES], _FRAME_LAYER | {"readout": "mean", "recipe": _RECIPE | {"head_boundary": 1}}),
    Probe("dnn_attention", ["log_mel"], _BATCH_NORM | {"recipe": _RECIPE}),
    Probe("feed_forward", ["segment_ivectors"]),
    Probe("transfer_dnn", ["ivector"]),
    Probe("relevance", ["feed_forward"]),
    Probe("weighted_ivector", [*_ALIGNED, "relevance"], uses=["ivector"]),
    Probe("phone_recogniser", ["cepstra"], {"width": 32}, extra="espeakng_loader"),
    Probe("hub_ctc", [AUDIO], write=write_wav2vec2, extra="transformers"),
    Probe(_PHONES, [AUDIO], write=write_posteriors),
    Probe("pllr", [_PHONES]),
    Probe("phone_alignment", [_FRAMES, _PHONES]),
    Probe("ngram_counts", [_PHONES], {"order": 2}),
    Probe("ngram_vector", ["ngram_counts"], uses=["ngram_counts"]),
    Probe("mean", ["segment_ivectors"]),
    *(Probe(kind, ["ivector"]) for kind in ("wccn", "lda", "cosine", "gaussian", "mmi", "logistic", "svm")),
    Probe("select", ["ivector"], {"numbers": [2, 0]}),
    Probe("nap", ["supervector"], {"rank": 1}),
    Probe("pca", ["supervector"], {"dim": 2}),
    Probe("calibration", [_SPEECH, "gaussian", "cosine"], {"duration": "saturating"}),
    Probe("out_of_set", ["calibration"], uses=["calibration"]),
    Probe("speech_gate", ["ivector", _SPEECH]),
    Probe(
        "probe_search",
        [_SPEECH, "whisper.statistics", "whisper.state", "whisper.logits", "supervector"],
        {"folds": 2, "poolings": ["mean"], "max_layers": 1, "max_members": 2, "supervector": True},
        uses=["whisper"],
    ),
)
