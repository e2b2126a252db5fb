# @package _global_
defaults:
  - /part/neural_ivector@system
  - _self_
  - override /frontend: whisper

system:
  name: i-lstm
  about: "an LSTM over 1 s i-vectors, its last state joined to their mean (LEAP 4.3)"
  classifier:
    stage: lstm
    input: segments
    fit: {augment: true, augment_dev: "${augment.dev}"}
    width: ${scale.lstm_width}
    layers: 2
    readout: last+input
    dense: ["${scale.dense}"]
    dropout: 0.25
    norm: ${scale.norm}
    recipe: ${scale.segment_recipe}
  outputs: {embeddings: classifier.embedding, segments: segments}
