# 7 cepstra with shifted deltas 7-1-3-7 (L2F 3.2.1).
name: mfcc-sdc
sample_rate: 16000
normalise: [utterance]
features: {stage: cepstra, input: audio, cepstra: 7, bands: 24, dynamics: sdc}
frames: {stage: speech_frames, input: [features, speech], normalise: "${frontend.normalise}"}
