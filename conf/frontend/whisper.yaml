# Hidden layers of a frozen Whisper encoder, in place of REL IV-A's bottleneck features.
defaults: [/part/encoder@_here_, _self_]
name: whisper
dim: 80 # null leaves the frames whole
projection: discriminant # or pca
spoken: {stage: speech_frames, input: [features, speech], normalise: "${frontend.normalise}"}
frames: {stage: projection, input: spoken, dim: "${frontend.dim}", method: "${frontend.projection}"}
