# Log mel filter banks, the usual input of ECAPA-TDNN.
name: fbank
sample_rate: 16000
bands: 60
normalise: [utterance]
features: {stage: log_mel, input: audio, bands: "${frontend.bands}"}
frames: {stage: speech_frames, input: [features, speech], normalise: "${frontend.normalise}"}
