# @package _global_
defaults:
  - /part/neural_ivector@system
  - _self_
  - override /frontend: whisper

system:
  name: i-segment-mean
  about: "the mean of 1 s i-vectors, WCCN, transfer network (LEAP 3.5, system A)"
  mean: {stage: mean, input: segments}
  wccn: {stage: wccn, input: mean, fit: {augment: true}, shrinkage: 0.1, length_norm: true}
  classifier:
    stage: transfer_dnn
    input: wccn
    fit: {augment: true, augment_dev: "${augment.dev}"}
    hidden: ${scale.dnn_hidden}
    dropout: 0.3
    cluster_weight: 0.5
    recipe: ${scale.vector_recipe}
  outputs: {embeddings: mean, segments: segments}
