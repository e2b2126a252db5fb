"""Stages that turn a waveform into frames."""

STAGES = {
    "cepstra": "cepstra.Cepstra",
    "rasta_plp": "autoregressive.RastaPlp",
    "fdlp": "autoregressive.Fdlp",
    "resample": "resample.Resample",
    "projection": "projection.Projection",
    "speech_frames": "normalise.SpeechFrames",
    "log_mel": "cepstra.LogMel",
}
