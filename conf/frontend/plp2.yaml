# Frequency-domain, then time-domain linear prediction (BUT 3.2).
name: plp2
sample_rate: 8000
normalise: [warp]
features: {stage: fdlp, input: audio, window_seconds: 10, bands: 96, spacing: linear, order: 19, cepstra: 20}
frames: {stage: speech_frames, input: [features, speech], normalise: "${frontend.normalise}"}
