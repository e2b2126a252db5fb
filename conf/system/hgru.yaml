# @package _global_
defaults:
  - _self_
  - override /frontend: whisper

system:
  name: hgru
  about: "a hierarchical GRU with attention and duration-dependent heads (REL III-C)"
  pooling: attention # or its controls: mean, stats
  classifier:
    stage: hgru
    input: frames
    fit: {augment: true, augment_dev: "${augment.dev}"}
    widths: ${scale.hgru.widths}
    pooling: ${system.pooling}
    attention: ${scale.hgru.attention}
    dense: ${scale.hgru.dense}
    dropout: 0.2
    readout: ${scale.readout}
    norm: ${scale.norm}
    frame_layers: ${scale.frame_layers}
    hop_seconds: ${scale.hop_seconds}
    recipe: ${scale.recipe}
  outputs: {raw: classifier, embeddings: classifier.embedding, attention: classifier.attention}

scale:
  recipe:
    head_boundary: ${scale.head_boundary}
