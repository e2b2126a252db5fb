defaults: [ivector@_here_, _self_]
ubm: {components: "${scale.neural_ubm.components}"}
ivector: {rank: "${scale.neural_ivector.rank}"}
segments: {stage: segment_ivectors, input: [frames, ubm], uses: ivector, window_seconds: 1.0, hop_seconds: 0.2}
