# 7 RASTA-PLP cepstra with shifted deltas (L2F 3.2.1).
name: plp-rasta-sdc
sample_rate: 16000
normalise: [utterance]
features: {stage: rasta_plp, input: audio, cepstra: 7, order: 12, dynamics: sdc}
frames: {stage: speech_frames, input: [features, speech], normalise: "${frontend.normalise}"}
