# 13 cepstra with deltas and double deltas (REL IV-A).
name: mfcc
sample_rate: 16000
normalise: [utterance]
features: {stage: cepstra, input: audio, cepstra: 13, bands: 24, dynamics: deltas}
frames: {stage: speech_frames, input: [features, speech], normalise: "${frontend.normalise}"}
