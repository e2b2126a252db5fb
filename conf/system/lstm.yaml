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
    norm: ${oc.select:scale.norm,layer}
    frame_layers: ${oc.select:scale.frame_layers,0}
    hop_seconds: ${oc.select:scale.hop_seconds,null}
    recipe: ${scale.recipe}
  outputs: {raw: classifier, embeddings: classifier.embedding}
