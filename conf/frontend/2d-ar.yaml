# The same in mel bands and 1 s windows (LEAP 3.1.2).
name: 2d-ar
sample_rate: 8000
normalise: [utterance]
features: {stage: fdlp, input: audio, window_seconds: 1, bands: 36, spacing: mel, order: 12, cepstra: 13}
frames: {stage: speech_frames, input: [features, speech], normalise: "${frontend.normalise}"}
