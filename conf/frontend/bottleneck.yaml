# The 80-dimensional layer of the phone recogniser (REL IV-A, JHU 3.2).
defaults: [/part/encoder@_here_, _self_]
name: bottleneck
frames: {stage: speech_frames, input: [phones.bottleneck, speech], normalise: "${frontend.normalise}"}
