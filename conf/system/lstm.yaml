# @package _global_
defaults:
  - _self_
  - override /frontend: whisper

system:
  name: lstm
  about: "a two-layer LSTM over frames (REL IV-E)"
  classifier:
    stage: lstm
    input: frames
    fit: {augment: true, augment_dev: "${augment.dev}"}
    width: ${scale.lstm_width}
    layers: 2
    readout: mean
    dropout: 0.25
    norm: ${scale.norm}
    frame_layers: ${scale.frame_layers}
    hop_seconds: ${scale.hop_seconds}
    recipe: ${scale.recipe}
  outputs: {raw: classifier, embeddings: classifier.embedding}
