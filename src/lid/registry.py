"""The stages that a config or checkpoint may name. Nothing outside this table is ever imported for one."""

import inspect
from collections.abc import Mapping
from functools import cache
from importlib import import_module
from typing import Any, get_type_hints

from pydantic import BaseModel, ConfigDict, ValidationError, create_model

from lid.errors import LidError, suggest
from lid.stage import Stage

STAGES = {
    "cepstra": "frontends.cepstra.Cepstra",
    "rasta_plp": "frontends.autoregressive.RastaPlp",
    "fdlp": "frontends.autoregressive.Fdlp",
    "whisper": "frontends.whisper.Whisper",
    "resample": "frontends.resample.Resample",
    "projection": "frontends.projection.Projection",
    "speech_frames": "frontends.normalise.SpeechFrames",
    "energy_detector": "frontends.speech.EnergyDetector",
    "sohn_detector": "frontends.speech.SohnDetector",
    "neural_detector": "frontends.neural_detector.NeuralDetector",
    "log_mel": "frontends.cepstra.LogMel",
    "pllr": "frontends.pllr.Pllr",
    "ubm": "ivector.gmm.Ubm",
    "ivector": "ivector.total_variability.TotalVariability",
    "segment_ivectors": "ivector.segments.SegmentIvectors",
    "weighted_ivector": "ivector.relevance.WeightedIvector",
    "relevance": "ivector.relevance.Relevance",
    "supervector": "ivector.supervector.Supervector",
    "occupancy": "ivector.multinomial.Occupancy",
    "multinomial_ivector": "ivector.multinomial.MultinomialSubspace",
    "joint_ivector": "ivector.joint.JointSubspace",
    "xvector": "networks.tdnn.XVector",
    "segment_xvectors": "networks.tdnn.SegmentXVectors",
    "blstm": "networks.recurrent.AttentionBlstm",
    "xvector_blstm": "networks.recurrent.XVectorBlstm",
    "lstm": "networks.recurrent.Lstm",
    "hgru": "networks.hgru.Hgru",
    "feed_forward": "networks.feed_forward.FeedForward",
    "transfer_dnn": "networks.feed_forward.TransferDnn",
    "dnn_attention": "networks.feed_forward.DnnAttention",
    "phone_recogniser": "phonetics.recogniser.PhoneRecogniser",
    "hub_ctc": "phonetics.external.HubCtc",
    "posterior_archive": "phonetics.external.PosteriorArchive",
    "phone_alignment": "phonetics.posteriors.PhoneAlignment",
    "ngram_counts": "phonetics.ngrams.NgramCounts",
    "ngram_vector": "phonetics.ngrams.NgramVector",
    "mean": "backends.transforms.Mean",
    "wccn": "backends.transforms.Wccn",
    "lda": "backends.transforms.Lda",
    "nap": "backends.transforms.Nap",
    "pca": "backends.transforms.Pca",
    "cosine": "backends.gaussian.Cosine",
    "gaussian": "backends.gaussian.Gaussian",
    "mmi": "backends.gaussian.MmiGaussian",
    "logistic": "backends.logistic.Logistic",
    "svm": "backends.svm.Svm",
    "whisper_languages": "backends.whisper_heads.WhisperLanguages",
    "whisper_with_head": "backends.whisper_heads.WhisperWithHead",
    "calibration": "backends.calibration.Calibration",
    "out_of_set": "backends.open_set.OutOfSet",
    "speech_gate": "backends.open_set.SpeechGate",
}


def stage_class(kind: str) -> type[Stage]:
    if kind not in STAGES:
        raise LidError(f"'{kind}' is not a stage of this package. {suggest(str(kind), STAGES)}")
    module, _, name = STAGES[kind].rpartition(".")
    return getattr(import_module(f"lid.{module}"), name)


def checked_settings(name: str, kind: str, given: Mapping[str, Any]) -> BaseModel:
    """The stage's keyword arguments, with defaults filled in and each checked against its annotation."""
    schema = _schema(kind)
    try:
        return schema.model_validate(dict(given))
    except ValidationError as error:
        problem = error.errors()[0]
        key = ".".join(map(str, problem["loc"]))
        if problem["type"] == "extra_forbidden":
            raise LidError(
                f"Stage '{name}' has no setting '{key}'. {suggest(key, schema.model_fields)}"
            ) from None
        raise LidError(f"Stage '{name}': {key}={problem['input']!r} is refused. {problem['msg']}.") from None


@cache
def _schema(kind: str) -> type[BaseModel]:
    constructor = stage_class(kind).__init__
    hints = get_type_hints(constructor, include_extras=True)
    fields: dict[str, Any] = {
        name: (hints[name], ... if parameter.default is parameter.empty else parameter.default)
        for name, parameter in inspect.signature(constructor).parameters.items()
        if parameter.kind is parameter.KEYWORD_ONLY
    }
    return create_model(kind, __config__=ConfigDict(extra="forbid", allow_inf_nan=False), **fields)
