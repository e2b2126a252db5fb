"""The stages that a config or checkpoint may name. Nothing outside this table is ever imported for one."""

import inspect
from collections.abc import Mapping
from functools import cache
from importlib import import_module
from typing import Any, get_type_hints

from pydantic import BaseModel, ConfigDict, ValidationError, create_model

from lid.core.stage import Stage
from lid.support.errors import LidError, suggest

STAGES = {
    "cepstra": "stages.frontends.cepstra.Cepstra",
    "rasta_plp": "stages.frontends.autoregressive.RastaPlp",
    "fdlp": "stages.frontends.autoregressive.Fdlp",
    "whisper": "stages.whisper.encoder.Whisper",
    "resample": "stages.frontends.resample.Resample",
    "projection": "stages.frontends.projection.Projection",
    "speech_frames": "stages.frontends.normalise.SpeechFrames",
    "energy_detector": "stages.detectors.energy.EnergyDetector",
    "sohn_detector": "stages.detectors.energy.SohnDetector",
    "neural_detector": "stages.detectors.neural.NeuralDetector",
    "log_mel": "stages.frontends.cepstra.LogMel",
    "pllr": "stages.phonetics.pllr.Pllr",
    "ubm": "stages.ivector.gmm.Ubm",
    "ivector": "stages.ivector.total_variability.TotalVariability",
    "segment_ivectors": "stages.ivector.segments.SegmentIvectors",
    "weighted_ivector": "stages.ivector.relevance.WeightedIvector",
    "relevance": "stages.ivector.relevance.Relevance",
    "supervector": "stages.ivector.supervector.Supervector",
    "occupancy": "stages.ivector.multinomial.Occupancy",
    "multinomial_ivector": "stages.ivector.multinomial.MultinomialSubspace",
    "joint_ivector": "stages.ivector.joint.JointSubspace",
    "xvector": "stages.networks.tdnn.XVector",
    "segment_xvectors": "stages.networks.tdnn.SegmentXVectors",
    "blstm": "stages.networks.recurrent.AttentionBlstm",
    "xvector_blstm": "stages.networks.recurrent.XVectorBlstm",
    "lstm": "stages.networks.recurrent.Lstm",
    "hgru": "stages.networks.hgru.Hgru",
    "feed_forward": "stages.networks.feed_forward.FeedForward",
    "transfer_dnn": "stages.networks.feed_forward.TransferDnn",
    "dnn_attention": "stages.networks.feed_forward.DnnAttention",
    "phone_recogniser": "stages.phonetics.recogniser.PhoneRecogniser",
    "hub_ctc": "stages.phonetics.external.HubCtc",
    "posterior_archive": "stages.phonetics.external.PosteriorArchive",
    "phone_alignment": "stages.phonetics.posteriors.PhoneAlignment",
    "ngram_counts": "stages.phonetics.ngrams.NgramCounts",
    "ngram_vector": "stages.phonetics.ngrams.NgramVector",
    "mean": "stages.backends.transforms.Mean",
    "wccn": "stages.backends.transforms.Wccn",
    "lda": "stages.backends.transforms.Lda",
    "nap": "stages.backends.transforms.Nap",
    "pca": "stages.backends.transforms.Pca",
    "cosine": "stages.backends.gaussian.Cosine",
    "gaussian": "stages.backends.gaussian.Gaussian",
    "mmi": "stages.backends.gaussian.MmiGaussian",
    "logistic": "stages.backends.logistic.Logistic",
    "svm": "stages.backends.svm.Svm",
    "whisper_languages": "stages.whisper.heads.WhisperLanguages",
    "whisper_with_head": "stages.whisper.heads.WhisperWithHead",
    "calibration": "stages.backends.calibration.Calibration",
    "out_of_set": "stages.backends.open_set.OutOfSet",
    "speech_gate": "stages.backends.open_set.SpeechGate",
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
