# @package _global_
defaults:
  - _self_
  - override /frontend: whisper

system:
  name: dnn-attention
  about: "dense layers over frames, pooled by attention (REL IV-E)"
  pooling: attention # or its controls: mean, stats
  classifier:
    stage: dnn_attention
    input: frames
    fit: {augment: true, augment_dev: "${augment.dev}"}
    width: ${scale.dnn_attention.width}
    layers: ${scale.dnn_attention.layers}
    pooling: ${system.pooling}
    attention: ${scale.dnn_attention.attention}
    dropout: 0.2
    norm: ${scale.norm}
    hop_seconds: ${scale.hop_seconds}
    recipe: ${scale.recipe}
  outputs: {raw: classifier, embeddings: classifier.embedding, attention: classifier.attention}
